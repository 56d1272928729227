"""The rules `tube` and `escape`, each with near misses that must fail."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from certificate_cases import certified, checked, transplanted, with_goal
from held_cases import (
    BALANCE,
    PROVABLE,
    drift,
    jump,
    kick,
    rotation,
    tied,
    valley,
    valley_by_kinks,
    valley_on_the_seam,
)

from clbf.checker.certificate import EXCLUDED, WITNESSED

SAFE, TOO_SLOW = drift(0.2), drift(1.2)


def with_tree(text, **arrays):
    certificate = certified(text)
    tree = replace(certificate.goals["sampled"].tree, **arrays)
    return with_goal(certificate, "sampled", tree=tree)


def alone(text):
    """The evidence for `sampled`, so that no other obligation is the one to fail."""
    certificate = certified(text)
    verdicts = dict.fromkeys(certificate.obligations, "skipped")
    verdicts["sampled"] = certificate.obligations["sampled"]
    names = ("sampled", "defined") if verdicts["sampled"] == "verified" else "sampled"
    goals = {name: goal for name, goal in certificate.goals.items() if name.startswith(names)}
    return replace(certificate, obligations=verdicts, goals=goals)


def one_leaf(text, law, multipliers):
    """A proof that uses one law on all of the domain."""
    states = len(certified(text).goals["sampled"].tree.frame)
    tree = replace(
        certified(text).goals["sampled"].tree,
        nodes=np.array([WITNESSED]),
        cuts=np.zeros(0),
        inputs=np.reshape(np.array(law, dtype=float), (1, -1, 1 + states)),
        multipliers=np.reshape(multipliers, (1, -1, 1)),
    )
    return with_goal(alone(text), "sampled", tree=tree)


@pytest.mark.parametrize(
    ("true", "false"),
    [
        (SAFE, drift(1.001)),
        (SAFE, drift(0.2, gust=2.001)),
        (SAFE, drift(0.2, force=0.999)),
        (jump(0.02), jump(0.02, push=12.001)),
        (PROVABLE["fading"], PROVABLE["fading"].replace("3 - x^2", "3 - 2.01*x^2")),
        (PROVABLE["curved"], PROVABLE["curved"].replace("4*d", "6.01*d")),
        (PROVABLE["corner"], PROVABLE["corner"].replace("ball(0.5)", "ball(1.51)")),
    ],
    ids=["period", "disturbance", "input", "jump", "moving face", "inner disturbance", "ball"],
)
def test_a_proof_does_not_pass_for_a_false_neighbour(true, false):
    assert not transplanted(alone(true), true).rule
    assert transplanted(alone(true), false).rule == "tube"


@pytest.mark.parametrize("spec", [valley, valley_by_kinks, valley_on_the_seam])
def test_each_piece_of_h_meets_each_case_of_a_jump_on_its_kink(spec):
    # On either side h falls, but a run that slides between them climbs at 0.1.
    assert not transplanted(alone(spec(-3)), spec(-3)).rule
    assert transplanted(alone(spec(-3)), spec(0.1)).rule == "tube"


def test_a_jump_in_a_disturbance_is_heeded_in_every_cell():
    assert transplanted(alone(kick(1)), kick(10)).rule == "tube"


def test_an_input_that_the_state_fixes_is_not_held():
    # With u = -x put in, the dynamics are those of a spec that has no input and is safe.
    text = tied(0).replace("input u where", "#").replace("x' = u", "x' = -x")
    assert not transplanted(alone(text), text).rule
    check = transplanted(alone(text), tied(0))
    assert check.reason == "an input that is fixed by the state cannot be held"


def test_a_fixed_input_may_be_rounded():
    proof = alone(BALANCE).goals["sampled"]
    for size, rule in (1e3, ""), (1e20, "tube"):
        tree = replace(proof.tree, inputs=proof.tree.inputs + np.diag([size, 0]))
        assert (
            checked(BALANCE, with_goal(alone(BALANCE), "sampled", tree=tree)).rule or ""
        ) == rule


def test_a_law_that_overshoots_fails():
    # Under u = -k·x, the state goes from 1 to 1 - k·T, which is in C for k·T <= 2.
    def text(period):
        return f"state x in [-3, 3]\ninput u\nx' = u\nbarrier x^2 <= 1\nperiod {period}"

    proof = one_leaf(text(0.1), [0, -10], [-4.0, -4.0, 0.0])
    assert not transplanted(proof, text(0.1)).rule
    assert transplanted(proof, text(0.2001)).rule == "tube"


def test_the_end_of_the_period_does_not_stand_for_all_of_it():
    # Under u = -1 the state rises from p = 1, v > 0, and is below 1 again after a period.
    def text(fastest):
        return (
            f"state p in [0, 3] assumed\nstate v in [-0.2, {fastest}] assumed\n"
            "input u in [-2, 2]\np' = v\nv' = u\nbarrier p <= 1\nperiod 1"
        )

    proof = one_leaf(text(-0.01), [-1, 0, 0], [0.0] * 5)
    tree = replace(
        proof.goals["sampled"].tree, frame=np.eye(2), root=np.array([[-4.0] * 2, [4] * 2])
    )
    proof = with_goal(proof, "sampled", tree=tree)
    assert not transplanted(proof, text(-0.01)).rule
    assert transplanted(proof, text(0.01)).rule == "tube"


def test_h_may_not_rise_by_more_than_it_lacks():
    multipliers = np.full_like(certified(SAFE).goals["sampled"].tree.multipliers, -5.0001)
    check = checked(SAFE, with_tree(SAFE, multipliers=multipliers))
    assert (check.rule, check.reason) == ("tube", "a multiplier is too far below 0")


def test_a_law_need_be_admissible_only_on_c_and_by_no_negative_multiplier():
    def text(force):
        return f"state x in [-3, 3]\ninput u in [-{force}, 2]\nx' = u\nbarrier x^2 <= 1\nperiod 0.1"

    proof = one_leaf(text(2), [0, -1], [-0.5, -0.5, 0, 0.5, 0.5])
    assert not transplanted(proof, text(1.01)).rule
    assert transplanted(proof, text(0.999)).rule == "tube"
    check = transplanted(one_leaf(text(2), [0, -1], [-0.5, -0.5, 0, 0.5, -1e-9]), text(2))
    assert check.reason == "a multiplier is too far below 0"


def test_a_leaf_that_meets_c_cannot_be_excluded():
    arrays = {"inputs": np.zeros((0, 1, 2)), "multipliers": np.zeros((0, 5, 1))}
    nodes = certified(SAFE).goals["sampled"].tree.nodes
    proof = with_tree(SAFE, nodes=np.where(nodes == WITNESSED, EXCLUDED, nodes), **arrays)
    assert checked(SAFE, proof).rule == "excluded"


@pytest.mark.parametrize(
    "fields",
    [
        {"tolerance": np.array([-1e-9])},
        {"tolerance": np.array([np.nan])},
        {"tolerance": np.zeros(2)},
        {"halvings": -1},
        {"halvings": 7},
    ],
)
def test_values_out_of_range(fields):
    assert checked(SAFE, with_goal(certified(SAFE), "sampled", **fields)).rule == "tree"


def test_other_evidence_does_not_stand_for_tubes():
    certificate = certified(SAFE)
    goals = {**certificate.goals, "sampled": certificate.goals["cbf"]}
    assert checked(SAFE, replace(certificate, goals=goals)).rule == "obligations"
    goals = {**certificate.goals, "cbf": certificate.goals["sampled"]}
    assert checked(SAFE, replace(certificate, goals=goals)).rule == "obligations"


@pytest.mark.parametrize(
    "true",
    [drift(0.999), drift(1.2, gust=0.8), TOO_SLOW + "assume -1 <= x <= 1"],
    ids=["period", "disturbance", "assumption"],
)
def test_an_escape_does_not_pass_for_a_true_neighbour(true):
    assert not transplanted(alone(TOO_SLOW), TOO_SLOW).rule
    assert transplanted(alone(TOO_SLOW), true).rule == "escape"


def test_an_escape_must_cover_every_input():
    assert transplanted(alone(TOO_SLOW), drift(1.2, force=2.001)).rule == "cover"


@pytest.mark.parametrize(
    "fields",
    [
        {"state": (Fraction(1001, 1000),)},
        {"state": (Fraction(0),)},
        {"state": ()},
        {"steps": 0},
        {"steps": 33},
    ],
)
def test_an_escape_needs_its_state_and_its_steps(fields):
    assert checked(TOO_SLOW, with_goal(alone(TOO_SLOW), "sampled", **fields)).rule == "escape"


def test_a_run_that_has_come_back_is_no_escape():
    text = rotation("2*pi")
    tree = certified(text).goals["sampled"].tree
    whole_turn = replace(tree, inputs=np.full_like(tree.inputs, 6.28))
    assert checked(text, with_goal(alone(text), "sampled", tree=whole_turn)).rule == "escape"

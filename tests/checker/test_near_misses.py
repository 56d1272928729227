"""Evidence for conditions, disturbances and input sets that move. Each near miss is rejected."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from certificate_cases import checked, transplanted, with_goal
from twin_specs import TWINS

import clbf
from clbf.certificates.write import certificate_of
from clbf.checker.certificate import WITNESSED, Counterexample, Exact, Tree


@cache
def evidence(text, name):
    return certificate_of(clbf.verify(clbf.loads(text), only=name, timeout=600))


def rule_broken(text, certificate):
    check = checked(text, certificate)
    assert check.status == "invalid", str(check)
    return check.rule


@pytest.mark.parametrize("twins", TWINS)
def test_evidence_holds_for_its_own_spec_and_not_for_its_twin(twins):
    name, true, false = TWINS[twins]
    for text, twin, verdict in ((true, false, "verified"), (false, true, "refuted")):
        check = checked(text, evidence(text, name))
        assert not check.rule, str(check)
        assert check[name].verdict == verdict
        moved = transplanted(evidence(text, name), twin)
        assert moved.rule in ("excluded", "witness", "exact", "equilibrium", "counterexample"), str(
            moved
        )


@pytest.mark.parametrize("twins", ["cones", "uncertain_rate"])
def test_a_leak_inside_the_neighbourhood_is_for_the_equilibrium_rule(twins):
    name, true, false = TWINS[twins]
    whole = {"nodes": np.array([-3]), "cuts": np.zeros(0)}
    for text, rule in ((true, ""), (false, "equilibrium")):
        small = text.replace("[-3, 3]", "[-1e-7, 1e-7]").replace("[-2, 2]", "[-1e-7, 1e-7]")
        tree = evidence(true, name).goals[name]
        n = len(tree.frame)
        box = {"frame": np.eye(n), "root": np.full((2, n), 2e-7) * [[-1], [1]], **whole}
        witness = {"inputs": tree.inputs[:0], "multipliers": tree.multipliers[:0]}
        assert (
            transplanted(with_goal(evidence(true, name), name, **box, **witness), small).rule
            == rule
        )


def one_leaf(text, inputs, multipliers, grid=()):
    """A claim about x in [-1, 1], with one witnessed leaf as its proof."""
    leaf = Tree(
        *(np.eye(1), np.array([[-1.0], [1.0]]), np.array([WITNESSED]), np.zeros(0)),
        *(np.array([inputs], float).reshape(1, -1, 2), np.array([multipliers], float)),
        *(np.zeros((0, 1)), grid),
    )
    return with_evidence(text, leaf, "verified")


def with_evidence(text, found, verdict):
    blank = evidence("state x in [-1, 1]\nx' = 0\nclaim c: forall exists x < 2", "c")
    verdicts = {**blank.obligations, "c": verdict}
    forged = replace(blank, goals={"c": found}, obligations=verdicts)
    return transplanted(forged, "state x in [-1, 1]\n" + text)


def test_a_condition_that_is_an_inequality_takes_no_negative_multiplier():
    claim = "x' = if(x >= 0, {0}x - 0.1, -1)\nclaim c: forall exists dot(x) < 0"
    assert not one_leaf(claim.format("-"), [], [[1], [0]]).rule
    assert one_leaf(claim.format("+"), [], [[-1], [0]]).rule == "witness"


def test_the_input_cannot_follow_the_disturbance():
    claim = "input u in [-2, 2]\ndisturbance d in [-1, 1]\nx' = u - sin(d)\n"
    claim += "claim c: forall exists -{0} < dot(x) < {0}"
    assert not one_leaf(claim.format(0.9), [0, 0], [[], []]).rule
    assert one_leaf(claim.format(0.5), [0, 0], [[], []]).rule == "witness"
    name, true, _ = TWINS["blind"]
    inputs = np.pad(evidence(true, name).goals[name].inputs, ((0, 0), (0, 0), (0, 1)))
    assert rule_broken(true, with_goal(evidence(true, name), name, inputs=inputs)) == "tree"


@pytest.mark.parametrize(
    ("cuts", "rule"),
    [([0], "witness"), ([1, 1], "witness"), ([5, -5], "witness"), ([0] * 2000, "tree")],
)
def test_no_grid_leaves_a_disturbance_out(cuts, rule):
    claim = (
        "disturbance d in [-1, 1]\nx' = 1.001 - 100*(d - 0.3)^2\nclaim c: forall exists dot(x) < "
    )
    grid, multipliers = (tuple(map(Fraction, cuts)),), [[]] * (len(cuts) + 1)
    assert one_leaf(claim + "1", [], multipliers, grid).rule == rule
    assert one_leaf(claim + "1.002", [], multipliers, grid).rule == rule.replace("witness", "")


@pytest.mark.parametrize(
    ("inputs", "row", "law", "rule"),
    [
        ("where 0 <= u <= x + 1", "dot(x) < 1", [0, 0], ""),
        ("where 0 <= u <= x + 1", "dot(x) < 1", [1e-300, 0], "witness"),
        ("where 1e-30 <= u <= x + 2", "dot(x) < 1", [0, 0], "admissible"),
        ("where 0 <= u <= x + 1 - 1e-30", "dot(x) < 1", [0, 0], "witness"),
        ("where -1 <= u <= x + 1", "dot(x) < 0", [0, 0], "witness"),
    ],
)
def test_only_an_input_of_exactly_0_needs_no_margin(inputs, row, law, rule):
    claim = f"input u {inputs}\nx' = u\nclaim c: forall exists {row}"
    assert one_leaf(claim, law, [[], []]).rule == rule


@pytest.mark.parametrize(
    ("row", "law", "rule"),
    [
        ("dot(x) >= x", (0, 1), ""),
        ("dot(x) > x", (0, 1), "exact"),
        ("dot(x) >= 2*x", (0, 2), "exact"),
        ("dot(x) >= x", (1,), "exact"),
        ("dot(x) >= x", (), "exact"),
    ],
)
def test_an_exact_law_must_be_admissible_and_meet_the_rows(row, law, rule):
    proof = Exact((tuple(map(Fraction, law)),) if law else ())
    claim = f"input u in [-1, 1]\nx' = u\nclaim c: forall exists {row}"
    assert with_evidence(claim, proof, "verified").rule == rule


def refutation(state, multipliers, faces=(), directions=(), disturbances=()):
    def exact(values):
        return tuple(x if isinstance(x, str) else Fraction(str(x)) for x in values)

    moves, draws = (tuple(map(exact, rows)) for rows in (directions, disturbances))
    return Counterexample(exact([state]), exact(multipliers), exact(faces), moves, False, draws)


_JUMP = "x' = if(x >= 0.5, 1, -1)\nclaim c: forall exists dot(x) < 0"
_GUST = "disturbance d in [-1, 1]\nx' = d\nclaim c: forall exists dot(x) < 1"
_BALL = "disturbance d, e in ball(1)\nx' = 0.6*d + 0.8*e\nclaim c: forall exists dot(x) < 1"
_BLIND = "input u\ndisturbance d in [-1, 1]\nx' = u + d\nclaim c: forall exists -1 < dot(x) < 1"
_MIXED = "x' = 0\nclaim c: forall exists x <= 1 and x < 2 and 0*x < 1"
_FACES = "input u where 0 <= u <= x\nx' = u\nclaim c: forall exists dot(x) < 9"
_STEP = "x' = 0\nclaim c: forall x + if(x >= 0.3, 1e-9, -1e-9) == 0.3 exists x > 2"
REFUTATIONS = {
    "a_row_must_apply": (_JUMP, refutation(0.5, [1, 0]), refutation(0.4999, [1, 0])),
    "a_disturbance_must_be_in_range": (
        *(_GUST, refutation(0, [1], disturbances=[["hi"]])),
        refutation(0, [1], disturbances=[[1.0001]]),
    ),
    "a_disturbance_must_be_given": (
        *(_GUST, refutation(0, [1], disturbances=[[1]])),
        refutation(0, [1]),
    ),
    "a_ball_is_no_box": (
        *(_BALL, refutation(0, [1], disturbances=[[0.6, 0.8]])),
        refutation(0, [1], disturbances=[[0.6, 0.8001]]),
    ),
    "a_ball_has_no_ends": (
        *(_BALL, refutation(0, [1], disturbances=[[0.6, 0.8]])),
        refutation(0, [1], disturbances=[["hi", "hi"]]),
    ),
    "one_disturbance_can_be_met": (
        *(_BLIND, refutation(0, [1, 0, 0, 1], disturbances=[["lo"], ["hi"]])),
        refutation(0, [1, 1], disturbances=[["hi"]]),
    ),
    "an_input_set_of_one_point_is_not_empty": (
        *(_FACES, refutation(-0.001, [0], [1, 1])),
        refutation(0, [0], [1, 1]),
    ),
    "a_jump_holds_no_root": (
        *(_STEP, None),
        refutation(0.3, [1], directions=[[0.001, 0]]),
    ),
    "a_weak_row_is_met_with_0": (_MIXED, None, refutation(1, [1, 0, 0])),
    "no_multiplier_shows_nothing": (_MIXED, None, refutation(1, [0, 0, 0])),
}


@pytest.mark.parametrize("name", REFUTATIONS)
def test_a_counterexample_that_only_just_fails_is_rejected(name):
    text, good, bad = REFUTATIONS[name]
    assert good is None or not with_evidence(text, good, "refuted").rule
    assert with_evidence(text, bad, "refuted").rule == "counterexample"


@pytest.mark.parametrize("factor", [0, 1e3, -1e3, 1.7e308, -1.7e308])
def test_no_multiplier_on_a_softmax_proves_its_false_twin(factor):
    name, true, false = TWINS["sharp_softmax"]
    multipliers = evidence(true, name).goals[name].multipliers * 0 + factor
    forged = with_goal(evidence(true, name), name, multipliers=multipliers)
    assert transplanted(forged, false).rule == "witness"

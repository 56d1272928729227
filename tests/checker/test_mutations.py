"""Near misses of good certificates. Each is rejected, with its rule and its place."""

import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from certificate_cases import certified, checked, example, proved, transplanted, with_goal
from random_specs import INPUT_SETS, expression
from spec_texts import PLANT

import clbf
from clbf.backends.executors import InProcess
from clbf.certificates.check import check_spec
from clbf.checker.certificate import (
    EQUILIBRIUM,
    EXCLUDED,
    WITNESSED,
    Certificate,
    Counterexample,
    Exact,
)
from clbf.grammar.parser import parse

TOY, WEAK, PENDULUM = map(example, ("toy", "toy_weak", "pendulum"))


def assert_rejected(check, rules, place):
    assert check.status == "invalid"
    assert check.rule in rules.split(), str(check)
    assert check.place.startswith(place), str(check)
    assert not check.obligations


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def relabelled(tree, kind):
    """The last witnessed leaf as one of another kind."""
    nodes = changed(tree.nodes, np.flatnonzero(tree.nodes == WITNESSED)[-1], kind)
    return {"nodes": nodes, "inputs": tree.inputs[:-1], "multipliers": tree.multipliers[:-1]}


TREES = {
    "dropped_leaf": ("cbf", "cover", lambda t: {"nodes": t.nodes[:-1]}),
    "dropped_pair_of_leaves": ("cbf", "cover", lambda t: {"nodes": t.nodes[:-2]}),
    "dropped_witness": ("cbf", "tree", lambda t: {"inputs": t.inputs[:-1]}),
    "cycle": ("cbf", "cover", lambda t: {"nodes": np.roll(t.nodes, 1)}),
    "unknown_axis": ("cbf", "tree", lambda t: {"nodes": changed(t.nodes, 0, 2)}),
    "unknown_leaf": ("cbf", "tree", lambda t: {"nodes": changed(t.nodes, -1, -4)}),
    "split_outside": ("cbf", "cover", lambda t: {"cuts": changed(t.cuts, 0, 9)}),
    "shifted_splits": ("compat", "witness excluded cover", lambda t: {"cuts": t.cuts + 1e-2}),
    "root_short_of_pi": ("cbf", "cover", lambda t: {"root": changed(t.root, (1, 0), np.pi)}),
    "shrunk_frame": ("cbf", "cover", lambda t: {"frame": t.frame * 0.999}),
    "singular_frame": ("cbf", "cover", lambda t: {"frame": np.ones((2, 2))}),
    "input_too_large": ("cbf", "admissible", lambda t: {"inputs": t.inputs * 1.001}),
    "slope_too_large": ("cbf", "admissible", lambda t: {"inputs": changed(t.inputs, (0, 0, 1), 3)}),
    "wrong_sign": ("cbf", "witness", lambda t: {"inputs": -t.inputs}),
    "negative_multiplier": ("clf", "witness", lambda t: {"multipliers": t.multipliers - 1e-300}),
    "nan_input": ("cbf", "tree", lambda t: {"inputs": changed(t.inputs, (0, 0, 0), np.nan)}),
    "nan_cut": ("cbf", "tree", lambda t: {"cuts": changed(t.cuts, -1, np.nan)}),
    "nan_gain": ("clf", "tree", lambda t: {"gain": t.gain * np.nan}),
    "infinite_root": ("cbf", "tree", lambda t: {"root": t.root * np.inf}),
    "huge_multipliers": (
        "cbf",
        "witness",
        lambda t: {"multipliers": t.multipliers * 0 + 1.7e308, "inputs": -t.inputs},
    ),
    "false_exclusion": ("clf", "excluded", lambda t: relabelled(t, EXCLUDED)),
    "no_equilibrium_here": ("cbf", "equilibrium", lambda t: relabelled(t, EQUILIBRIUM)),
    "wrong_gain": ("clf", "equilibrium", lambda t: {"gain": -t.gain}),
    "no_gain": ("clf", "equilibrium", lambda t: {"gain": t.gain[:0]}),
    "saturating_gain": ("clf", "equilibrium", lambda t: {"gain": t.gain * 1e3}),
}


@pytest.mark.parametrize("name", TREES)
def test_a_damaged_tree_is_rejected(name):
    (goal, rules, change), good = TREES[name], certified(TOY)
    assert_rejected(checked(TOY, with_goal(good, goal, **change(good.goals[goal]))), rules, goal)


def test_one_shifted_split_is_found_at_its_leaf():
    text = "state x in [-1, 1]\ninput u in [-1, 1]\nx' = u\nclaim c: forall exists x*u < 0.01"
    halves = {
        "nodes": np.array([0, WITNESSED, WITNESSED]),
        "inputs": np.array([[[0.5, 0]], [[-0.5, 0]]]),
        "multipliers": np.zeros((2, 1, 0)),
    }
    good, bad = (with_goal(certified(text), "c", cuts=np.array([x]), **halves) for x in (0.0, 0.03))
    assert checked(text, good).status == "proved"
    assert_rejected(checked(text, bad), "witness", "c, node 1 (around x = -0.485)")


def without(table, key):
    assert key in table
    return {name: value for name, value in table.items() if name != key}


def test_nothing_that_is_owed_can_be_left_out():
    text = example("cartpole")
    good = certified(text)
    assert any(name.startswith("defined.") for name in good.goals)
    for name in good.goals:
        check = checked(text, replace(good, goals=without(good.goals, name)))
        assert_rejected(check, "obligations", name)
    for name in good.obligations:
        check = checked(text, replace(good, obligations=without(good.obligations, name)))
        assert_rejected(check, "obligations", name)


@pytest.mark.parametrize(
    ("text", "name", "verdict"),
    [
        (WEAK, "cbf", "verified"),
        (TOY, "cbf", "refuted"),
        (TOY, "cbf", "unknown"),
        (TOY, "other", "verified"),
    ],
)
def test_a_verdict_must_match_its_evidence(text, name, verdict):
    forged = replace(certified(text), obligations={**certified(text).obligations, name: verdict})
    assert_rejected(checked(text, forged), "obligations", name)


def test_a_bad_choice_of_scale_refutes_nothing():
    good = certified(TOY)
    goals = without(good.goals, "scale.tight") | {"scale": good.goals["scale.tight"]}
    forged = replace(
        good, scale=None, goals=goals, obligations={**good.obligations, "scale": "refuted"}
    )
    assert_rejected(checked(TOY, forged), "obligations", "scale")


@pytest.mark.parametrize(
    ("text", "field", "factor", "rules", "place"),
    [
        (TOY, "scale", Fraction(1001, 1000), "witness", "scale"),
        (TOY, "scale", Fraction(998, 1000), "counterexample", "scale.tight"),
        (TOY, "scale", -1, "values", ""),
        (PENDULUM, "scale", Fraction(1001, 1000), "exact", "scale"),
        (PENDULUM, "band", Fraction(11, 10), "witness excluded exact", ""),
        (PENDULUM, "band", 2, "values", ""),
        (PENDULUM, "band", 0, "values", ""),
    ],
)
def test_a_chosen_value_cannot_be_improved(text, field, factor, rules, place):
    good = certified(text)
    forged = replace(good, **{field: getattr(good, field) * factor})
    assert_rejected(checked(text, forged), rules, place)


def test_the_band_is_the_specs_own_or_else_stated():
    assert_rejected(checked(TOY, replace(certified(TOY), band=Fraction(1, 9))), "values", "")
    assert_rejected(checked(PENDULUM, replace(certified(PENDULUM), band=None)), "values", "")


@pytest.mark.parametrize("change", [Fraction(1, 10**11), Fraction(-1, 10**11), Fraction(1, 10**20)])
def test_the_matrix_of_lqr_is_right_to_its_last_digit(change):
    text = PLANT + "claim c: forall x > 3 exists lqr() > 0"
    ((place, ((a, b), row)),) = certified(text).lqr.items()
    assert (a, b) == (Fraction("1.73205080757"), 1)
    forged = replace(certified(text), lqr={place: ((a + change, b), row)})
    assert_rejected(checked(text, forged), "lqr", "<string>:5:")


@pytest.mark.parametrize("entry", ["1e-9", "-1e-9", "0", "5.00000000001e-13"])
def test_a_large_entry_of_lqr_leaves_no_choice_of_a_small_one(entry):
    text = "state x, y in [-2, 2]\ninput u, v\nx' = u - x\ny' = v - y\n"
    text += "claim c: forall x > 3 exists lqr([1e24, 1e-12], [1, 1]) > 0"
    ((place, (row, small)),) = certified(text).lqr.items()
    assert small == (0, Fraction("5e-13"))
    assert checked(text, certified(text)).status == "proved"
    forged = replace(certified(text), lqr={place: (row, (Fraction(0), Fraction(entry)))})
    assert_rejected(checked(text, forged), "lqr", "<string>:5:")


def test_the_matrix_of_lqr_is_the_stabilizing_solution():
    text = "state x in [0, 1]\ninput u\nx' = x + u\nclaim c: forall x > 3 exists lqr([3], [1]) > 0"
    ((place, matrix),) = certified(text).lqr.items()
    assert matrix == ((3,),)
    for lqr in ({place: ((Fraction(-1),),)}, {place: ((Fraction(1),),)}, {}):
        assert_rejected(checked(text, replace(certified(text), lqr=lqr)), "lqr", "<string>:4:")


@pytest.mark.parametrize(
    ("source", "target"), [("toy", "toy_weak"), ("converter", "converter_wide_band")]
)
def test_a_proof_does_not_carry_over_to_a_false_spec(source, target):
    good = certified(example(source))
    assert checked(example(target), good).rule == "fingerprint"
    check = transplanted(good, example(target))
    assert_rejected(check, "admissible witness excluded counterexample", "")
    assert ", node " in check.place or check.place == "scale.tight"
    # Nor does `compat` by itself.
    verdicts = dict.fromkeys(good.obligations, "skipped") | {"compat": "verified"}
    alone = replace(good, obligations=verdicts, scale=None, goals={"compat": good.goals["compat"]})
    check = transplanted(alone, example(target))
    assert_rejected(check, "admissible witness excluded", "compat, node ")


@pytest.mark.parametrize("inputs", INPUT_SETS.values(), ids=INPUT_SETS)
def test_a_planted_violation_is_never_confirmed(inputs):
    rng = random.Random(inputs)
    row = f"tanh({expression(rng, 'xy', 2)}) + sin({expression(rng, 'xy', 1)})*u/3 + v/9"
    bump = f"exp(-1e6*((x - {rng.uniform(0, 1):.4f})^2 + (y - {rng.uniform(0, 1):.4f})^2))"
    text = f"state x, y in [-2, 2]\n{inputs}\nx' = u\ny' = v\n"
    text += f"claim c: forall x + y >= 0 exists {row} + HEIGHT*{bump} < 2"
    good = certified(text.replace("HEIGHT", "0"))
    assert good.obligations["c"] == "verified"
    assert_rejected(transplanted(good, text.replace("HEIGHT", "5")), "witness", "c, node ")


def test_an_equilibrium_leaf_cannot_hide_an_instability():
    stable = example("origin_unstable").replace("x/1000000", "-x/1000000")
    assert proved(stable)["clf"].verdict == "verified"
    unstable = stable.replace("-x/1000000", "+x/1000000")
    assert_rejected(transplanted(certified(stable), unstable), "equilibrium witness", "clf")


def forged(text, evidence, verdict):
    """Says this of the claim `c`, whatever the compiler would make of the spec."""
    obligations = {"defined": "skipped", "c": verdict}
    return checked(
        text,
        Certificate(parse(text).fingerprint(), {}, {}, None, None, obligations, {"c": evidence}),
    )


def claim(condition, inputs="input u in [-1, 1]"):
    return f"state x in [0, 1]\n{inputs}\nx' = u\nclaim c: forall {condition}"


@pytest.mark.parametrize(
    ("true", "false"),
    [
        ("exists x^2 < 1.001", "exists x^2 < 1"),
        ("exists x - pi/3 < 0", "exists x - 3/pi < 0"),
        ("x < 0.5 exists 2*x < 1", "x <= 0.5 exists 2*x < 1"),
        ("sin(x) <= 0.5 exists sin(x) < 0.6", "sin(x) >= 0.5 exists sin(x) < 0.6"),
        ("x > 1 exists u > 5", "x >= 1 exists u > 5"),
        ("x == 2 exists u > 5", "x == 1 exists u > 5"),
        ("exists (x - 0.5)^2 > -0.01", "exists (x - 0.5)^2 > 0"),
        ("exists (x - 0.5)^3 > -0.13", "exists (x - 0.5)^3 > -0.12"),
        ("exists exp(x) > -1", "exists atan(x - 9) > -1"),
    ],
)
def test_the_exact_rule_stops_at_the_edge(true, false):
    assert forged(claim(true), Exact(), "verified")["c"].verdict == "verified"
    assert_rejected(forged(claim(false), Exact(), "verified"), "exact", "c")


def test_the_exact_rule_takes_no_input_for_granted():
    empty = claim("exists x < 2", "input u where u >= 1 and u <= 0")
    assert_rejected(forged(empty, Exact(), "verified"), "exact", "c")


def refutation(x, rows=(1,), faces=(), directions=(), unbounded=False):
    rows, faces, *directions = (tuple(map(Fraction, v)) for v in (rows, faces, *directions))
    state = x if x in ("lo", "hi") else Fraction(x)
    return Counterexample((state,), rows, faces, tuple(directions), unbounded)


HALF_LINE = claim("exists x + u < 0", "input u where u >= -1")
ROOT_OF_HALF = claim("x^2 == 0.5 exists x + u/2 < 0")
SADDLE = claim("exists (x^2 - 0.5)*u < 0")
ACROSS = {"directions": [("1e-3", 0)]}


@pytest.mark.parametrize(
    ("text", "good", "bad"),
    [
        (claim("exists x + u < 0"), refutation("hi"), refutation("0.999")),
        (claim("exists x + u < 0"), refutation("hi"), refutation("1.5")),
        (claim("exists x + u < 0"), refutation("hi"), refutation("0.5", [0])),
        (claim("exists x + u < 0"), refutation("hi"), refutation("hi", [1, 1])),
        (claim("exists x + u < 0"), refutation("hi"), refutation("hi", unbounded=True)),
        (claim("exists x < 0.5 and x < 2"), refutation("hi", [1, 0]), refutation(0, [1, "-0.5"])),
        (claim("x < 0.5 exists x < 0.2"), refutation("0.2"), refutation("0.5")),
        (claim("exists 1 < 0"), refutation("lo"), refutation(-1)),
        (claim("exists x*(1/x) < 0"), refutation("hi"), refutation("lo")),
        (claim("exists 2*x + u < 0", "input u in ball(1)"), refutation("0.5"), refutation("0.49")),
        (HALF_LINE, refutation(1, [1], [1]), refutation("0.5", [1], [0])),
        (ROOT_OF_HALF, refutation("0.707", **ACROSS), refutation("0.707")),
        (ROOT_OF_HALF, refutation("0.707", **ACROSS), refutation("0.709", **ACROSS)),
        (ROOT_OF_HALF, refutation("0.707", **ACROSS), refutation("0.7", directions=[(0, 0)])),
        (ROOT_OF_HALF, refutation("0.707", **ACROSS), refutation("0.7", directions=[("0.25", 0)])),
        (
            SADDLE,
            refutation("0.707", unbounded=True, **ACROSS),
            refutation("0.707", unbounded=True),
        ),
    ],
)
def test_a_counterexample_that_misses_is_rejected(text, good, bad):
    assert forged(text, good, "refuted")["c"].verdict == "refuted"
    assert_rejected(forged(text, bad, "refuted"), "counterexample", "c")


def test_a_counterexample_cannot_move_to_where_the_condition_holds():
    good = certified(WEAK)
    for name in (name for name, verdict in good.obligations.items() if verdict == "refuted"):
        moved = with_goal(good, name, state=(Fraction(1, 10), Fraction(1, 10)))
        assert_rejected(checked(WEAK, moved), "counterexample", name)
    at_rest = with_goal(good, "clf", state=("equilibrium", "equilibrium"))
    assert checked(WEAK, at_rest).reason == "it is the equilibrium"


PAIR = "barrier x^2 + y^2 <= 1\nlyapunov x^2 + y^2\n"


@pytest.mark.parametrize(
    "text",
    [
        *(
            PLANT + f"claim c: forall exists {row} < 0"
            for row in ("u^2", "u*u", "1/u", "abs(u)", "2^u", "dot(u)", "z", "f(x)")
        ),
        PLANT + "claim c: forall u < 0 exists x < 0",
        PLANT + "claim c: forall exists x == 0",
        PLANT + "claim c: forall exists x^2000 < 0",
        PLANT + "claim cbf: forall exists x < 0",
        PLANT + "claim c: forall exists x < 9\nclaim c: forall exists x < 0",
        PLANT + PAIR + "equilibrium y = 1e-30",
        PLANT + PAIR + "equilibrium x = 3",
        PLANT + PAIR + "band 1",
        PLANT + PAIR + "band 0",
        PLANT + PAIR + "band x - x + 0.5",
        PLANT + PAIR + "barrier x <= 1",
        PLANT + PAIR + "x' = 0",
        PLANT + PAIR + "let x = 0",
        PLANT + PAIR + "let a = b\nlet b = a",
        PLANT + PAIR + "safe x < 1",
        PLANT + PAIR + "input w in [1, 2]",
        PLANT + PAIR + "input w in [1, -1]",
        PLANT + PAIR + "input w in ball(-1)",
        PLANT + PAIR + "input w where w^2 <= x",
        PLANT + PAIR + "input w where w <= 0/0",
        PLANT + PAIR + "state z in [0, 1]",
        PLANT + "barrier softmax(-1)",
        PLANT + "barrier x + u <= 1",
        PLANT + "barrier x^2 <= 1\nlyapunov x + u",
        PLANT + "lyapunov x^2",
        PLANT,
    ],
)
def test_the_checker_holds_a_spec_to_the_language_by_itself(text):
    with pytest.raises(clbf.SpecError):
        forged(text, Exact(), "verified")


def test_a_verdict_of_no_known_kind_is_no_proof():
    text = claim("exists x > 2")
    verdicts = {"defined": "verified", "c": "true"}
    certificate = Certificate(parse(text).fingerprint(), {}, {}, None, None, verdicts, {})
    assert check_spec(parse(text), certificate, InProcess()).status == "partial"


def test_a_huge_number_in_the_spec_is_refused():
    assert forged(claim("exists ((9^999)^999)^999 > x"), Exact(), "verified").rule == "limits"

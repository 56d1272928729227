"""Conditions, weak rows, moving faces and disturbances in each encoding, against direct answers.

The coefficients are states, which real z3 is given values for, so one query serves many cases.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import z3
from solver_cases import z3_answer

from clbf.compiler import smtlib
from clbf.compiler.ir.goal import Atom, Equilibrium, Goal
from clbf.compiler.ir.query import Unsupported
from clbf.compiler.ir.sets import Ball, InputSet, Interval, Polyhedron
from clbf.compiler.passes.prepare.eliminate_disturbances import eliminate_disturbances
from clbf.compiler.pipeline import DIALECTS, ENCODINGS, compile_goals
from clbf.compiler.symbolic.expr import ONE, ZERO, call, const, var

x, u, v, d, e = map(var, "xuvde")


def span(name, lo, hi):
    return Interval(name, const(Fraction(lo)), const(Fraction(hi)))


U = span("u", -1, 1)


def goal(rows, inputs=(U,), disturbances=(), states="x"):
    inputs = InputSet(tuple(inputs))
    rest = Equilibrium((ZERO,) * len(states), (ZERO,) * len(inputs.names))
    domain = tuple(span(name, -9, 9) for name in states)
    return Goal("g", domain, (), inputs, tuple(rows), rest, disturbances=InputSet(disturbances))


def script(goals, encoding):
    return smtlib.script(compile_goals(goals, encoding, DIALECTS["smtlib"]), DIALECTS["smtlib"])


def fails(given, **state):
    """Whether the goal fails at the state. All encodings must agree."""
    goals = given if isinstance(given, list) else [given]
    (answer,) = {z3_answer(script(goals, encoding), **state) for encoding in ENCODINGS}
    return {"sat": True, "unsat": False}[answer]


@pytest.mark.parametrize("relations", ["< <", "< < <", "<=", "<= <=", "< <=", "<= < <="])
@pytest.mark.parametrize("kind", ["interval", "box", "free", "moving"])
def test_rows_with_conditions_agree_with_linear_arithmetic(kind, relations):
    """Row i is a_i + b_i·u + c_i·v, and applies when w_i <= 0. The last row has no input."""
    relations = [*relations.split(), "<"]
    count, has_v = len(relations), kind != "interval"
    inputs = {
        "interval": [U],
        "box": [U, span("v", 0, 2)],
        "free": [Polyhedron(("u",)), span("v", 0, 2)],
        "moving": [Polyhedron(("u", "v"), (u + v - x, x * u - v, -u - 1))],
    }[kind]

    def left_sides(value, u, v):
        steered = [
            value(f"a{i}") + value(f"b{i}") * u + value(f"c{i}") * v * int(has_v)
            for i in range(count - 1)
        ]
        return [*steered, value(f"a{count - 1}")]

    rows = [
        Atom(side, relation, when=(Atom(var(f"w{i}"), "<="),))
        for i, (side, relation) in enumerate(zip(left_sides(var, u, v), relations, strict=True))
    ]
    states = ["x", *(f"{letter}{i}" for letter in "abcw" for i in range(count))]
    scripts = {name: script([goal(rows, inputs, states=states)], name) for name in ENCODINGS}
    random, seen = np.random.default_rng([*f"{kind}{relations}".encode()]), []
    while min(seen.count("sat"), seen.count("unsat")) < 5:
        at = {name: int(random.integers(-2, 3)) for name in states}
        p, q = z3.Reals("u v")
        direct = z3.Solver()
        direct.add(
            {
                "interval": [p >= -1, p <= 1],
                "box": [p >= -1, p <= 1, q >= 0, q <= 2],
                "free": [q >= 0, q <= 2],
                "moving": [p + q <= at["x"], at["x"] * p <= q, p >= -1],
            }[kind]
        )
        for i, side in enumerate(left_sides(at.get, p, q)):
            if at[f"w{i}"] <= 0:
                direct.add(side < 0 if relations[i] == "<" else side <= 0)
        expected = "unsat" if direct.check() == z3.sat else "sat"
        if seen.count(expected) < 7:
            seen.append(expected)
            for encoding, text in scripts.items():
                assert z3_answer(text, **at) == expected, (encoding, at)


def test_a_row_without_input_fails_where_no_other_row_applies():
    rows = [
        Atom(x, "<", when=(Atom(x - 1, "=="),)),
        Atom(u, "<", when=(Atom(x - 2, "=="),)),
        Atom(v, "<", when=(Atom(x - 3, "=="),)),
    ]
    given = goal(rows, [Ball(("u", "v"), ONE)])
    assert [fails(given, x=at) for at in (0, 1, 2, 3)] == [False, True, False, False]


def test_a_case_that_is_undefined_elsewhere_hides_no_state():
    root = Atom(u - call("sqrt", x), "<", when=(Atom(-x, "<="),))
    given = goal([root, Atom(u - x, "<", when=(Atom(x, "<="),))])
    assert [fails(given, x=at) for at in (-1, -0.5, 4)] == [True, False, False]


D, DISC = span("d", -1, 1), Ball(("d", "e"), ONE)


@pytest.mark.parametrize(
    ("row", "disturbances", "edge"),
    [
        (x + u + d / 2, (D,), 0.5),
        (x + u + d / 2, (span("d", 1, 3),), -0.5),
        (x + u + 3 * d + 4 * e, (DISC,), -4),
        (x + (2 + d) * u, (D,), 1),
        (x + d * u, (D,), 0),  # An input that saw d would serve up to 1 at both ends.
        (x + d * e * u + d, (D, span("e", 1, 3)), -0.5),
        (x + u + 1 - d**2, (D,), 0),  # The worst is inside.
        (x + u + call("abs", d), (D,), 0),
        (x + (d**2 - Fraction(1, 2)) * u, (D,), 0),  # No single d defeats both ends.
        (x + d * u + d**2, (D,), -1),  # It takes two values of d to defeat every input.
        (x + u / d, (span("d", 1, 2),), 0.5),
        (x + u / d + d, (span("d", 1, 2),), -1.5),
        (x + u - 1 / d, (span("d", 1, 2),), 1.5),
        (x + u + 1 / (1 + d**2), (D,), 0),
        (x + u * d, (Ball(("d",), ONE),), 0),
    ],
)
def test_a_disturbed_row_fails_from_its_edge_on(row, disturbances, edge):
    given = goal([Atom(row, "<")], disturbances=disturbances)
    assert fails(given, x=edge)
    assert not fails(given, x=edge - 1 / 64)


@pytest.mark.parametrize(
    ("term", "copies"),
    [(1 / d, 0), (call("exp", d), 0), (call("tan", d), 2), (call("sin", d), 2), (1 / d + d, 2)],
)
def test_only_a_monotone_function_of_a_disturbance_goes_by_its_ends(term, copies):
    given = goal([Atom(x + u * term, "<")], disturbances=(span("d", 1, 2),))
    assert len(eliminate_disturbances(given).domain) == 1 + copies


def test_each_row_meets_a_disturbance_of_its_own():
    rows = [Atom(x + u + d * call("abs", d) / 2, "<"), Atom(x - u - d * call("abs", d) / 2, "<")]
    given = goal(rows, disturbances=(D,))
    assert (fails(given, x=-0.5), fails(given, x=-0.51)) == (True, False)


def test_a_weak_row_that_touches_a_ball_is_no_proof():
    """u >= 1 leaves one point of the disc, and no weights show that v < 0 fails there."""
    given = goal([Atom(1 - u, "<="), Atom(v + x, "<")], [Ball(("u", "v"), ONE)])
    assert fails(given, x=0)
    assert compile_goals([given], "reduced").relaxed
    assert z3_answer(script([given], "quantified"), x=-1) == "unsat"


def test_goals_with_inputs_are_joined():
    first = goal([Atom(x + u, "<"), Atom(-u, "<")])
    second = goal([Atom(-x - 3 + u + d**2, "<"), Atom(-u, "<")], disturbances=(D,))
    assert [fails([first, second], x=at) for at in (0, -1, -2)] == [True, False, True]


def test_a_jump_that_is_left_whole_takes_every_case_on_its_surface():
    jump = call("switch", x, -ONE, -ONE, ONE)
    given = goal([Atom(jump, "<")], inputs=())
    assert [fails(given, x=at) for at in (-1, 0, 1)] == [False, True, True]
    with pytest.raises(Unsupported, match="could not be split"):
        script([replace(given, input_set=InputSet((U,)), rows=(Atom(jump * u, "<"),))], "reduced")

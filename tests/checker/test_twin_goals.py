"""The checker derives the compiler's goals: the same names, rows and conditions, in one order."""

import random
from fractions import Fraction
from functools import partial

import pytest
from flint import arb
from labels import expectations
from random_specs import piecewise
from spec_texts import ROOT

import clbf
from clbf.checker.arithmetic import ball_arithmetic as checker_balls
from clbf.checker.arithmetic.expr import number
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.obligations import obligations
from clbf.compiler.obligations import obligation, obligation_names
from clbf.compiler.symbolic import ball_arithmetic as compiler_balls
from clbf.compiler.symbolic.expr import const

SPECS = [
    path
    for path in sorted(ROOT.glob("tests/cases/*/*.clbf"))
    if expectations(path).get(None) != {"error"}
]
BAND, SCALE = Fraction(1, 10), Fraction(3, 7)


def atoms(goal):
    return [*goal.premises, *(atom for row in goal.rows for atom in (row, *row.when))]


def expressions(goal):
    found = [atom.expr for atom in atoms(goal)]
    return found + ([goal.hold.period, *goal.hold.assumptions] if goal.hold else [])


def local_parts(punctures):
    return [e for case in punctures for e in (case.lyapunov, *(case.dynamics or ()))]


@pytest.mark.parametrize("path", SPECS, ids=lambda path: path.stem)
def test_both_sides_derive_the_same_goals(path):
    assert_twins(clbf.load(path)._model)


@pytest.mark.parametrize("seed", range(12))
def test_so_they_do_for_random_kinks_and_jumps(seed):
    draw = random.Random(seed)
    kind, kinks = (
        draw.choice(["", "assumed", "periodic"]),
        partial(piecewise, draw, "xy", jumps=False),
    )
    lines = [
        f"state x in [-2, 2]\nstate y in [-pi, pi] {kind}\ndisturbance d in [-1, 1]",
        f"input u where -1 <= u <= 1 + ({kinks(1)})^2",
        f"x' = {piecewise(draw, 'xyd', 2)} + u\ny' = {piecewise(draw, 'xy', 2)}",
        f"assume {piecewise(draw, 'xy', 1)} < 3",
        f"barrier {piecewise(draw, 'xy', 2)} <= 1\nperiod 0.1",
        draw.choice([f"lyapunov {kinks(2)}\ntarget x <= y", f"barrier {kinks(2)} <= 2\nrate 1"]),
        f"claim c: forall {kinks(1)} >= 0 exists {piecewise(draw, 'xy', 2)} < 1"
        f" and dot({kinks(1)}) <= u",
    ]
    assert_twins(clbf.loads("\n".join(lines))._model)


def assert_twins(model):
    rng = random.Random(0)
    system = System(model.spec, {str(place): p for place, p in model.matrices.items()})
    derived = obligations(system, number(BAND), number(SCALE))
    assert list(derived) == obligation_names(model)
    names = (*model.states, *model.inputs, *model.disturbances.names)
    point = {name: arb(rng.uniform(0.2, 0.9)) for name in names}
    for name, theirs in derived.items():
        ours = obligation(model, name, const(BAND), const(SCALE))
        assert sorted(g.name for g in theirs.goals) == sorted(g.name for g in ours.goals)
        twins = {goal.name: goal for goal in (*theirs.goals, *theirs.guards)}
        assert set(twins) == {goal.name for goal in (*ours.goals, *ours.guards)}
        for goal in (*ours.goals, *ours.guards):
            twin = twins[goal.name]
            assert (twin.states, twin.negated) == (list(goal.states), goal.negated)
            assert bool(twin.disturbances) == bool(goal.disturbances.factors)
            assert [len(row.when) for row in twin.rows] == [len(row.when) for row in goal.rows]
            assert [a.relation for a in atoms(twin)] == [a.relation for a in atoms(goal)]
            assert not goal.hold or len(goal.hold.seams) == len(twin.hold.seams)
            cases = [goal.puncture.of_row(i) for i in range(len(goal.rows)) if goal.puncture]
            left = [*expressions(goal), *local_parts(cases), *goal.equilibrium.state]
            right = [*expressions(twin), *local_parts(twin.punctured)]
            right += [system.rest[x] for x in twin.states]
            left, right = (
                [*left, *goal.equilibrium.input],
                right + [system.rest[u] for u in model.inputs],
            )
            values = compiler_balls.enclose(left, point), checker_balls.enclose(right, point)
            for a, b in zip(*values, strict=True):
                assert a.is_finite() == b.is_finite(), goal.name
                assert a.overlaps(b), goal.name

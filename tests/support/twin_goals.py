"""Holds the goals of the compiler against those of the checker."""

import random
from fractions import Fraction

from flint import arb

from clbf.checker.arithmetic import ball_arithmetic as checker_balls
from clbf.checker.arithmetic.expr import number
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.obligations import obligations
from clbf.compiler.obligations import obligation, obligation_names
from clbf.compiler.symbolic import ball_arithmetic as compiler_balls
from clbf.compiler.symbolic.expr import const

BAND, SCALE = Fraction(1, 10), Fraction(3, 7)


def atoms(goal):
    return [*goal.premises, *(atom for row in goal.rows for atom in (row, *row.when))]


def expressions(goal):
    found = [atom.expr for atom in atoms(goal)]
    return found + ([goal.hold.period, *goal.hold.assumptions] if goal.hold else [])


def local_parts(punctures):
    """With V = 0, as at the other end of a seam, the argument fails whatever the dynamics are."""
    flows = (case.dynamics or () for case in punctures if case.lyapunov.rational != 0)
    return [*(case.lyapunov for case in punctures), *(e for flow in flows for e in flow)]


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

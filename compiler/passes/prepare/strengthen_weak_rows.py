"""Makes a weak row strict where weights might not show that it conflicts with others.

Weights exist wherever the weak rows bound a polyhedron, and for weak rows alone. They need not
where a weak row touches a ball in one point, and a strict row is 0 there: u >= 1 and v < 0 have
no solution in the unit disc, and no line separates them from it. A stricter goal has more
violations, so the query is then a relaxation.
"""

from dataclasses import replace

from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import Ball
from clbf.compiler.passes.prepare.eliminate_disturbances import is_curved


def strengthen_weak_rows(goal: Goal, keeps_inputs: bool = False) -> Goal:
    """With `keeps_inputs` no weights will be sought, and only disturbances can call for this."""
    rows = [_strict(r) if r.relation == "<=" and is_curved(r, goal) else r for r in goal.rows]
    inputs = goal.input_set
    is_mixed = any(
        r.relation == "<" and not r.expr.variables.isdisjoint(inputs.names) for r in rows
    )
    if is_mixed and not keeps_inputs:
        balls = (f.names for f in inputs.factors if isinstance(f, Ball) and len(f.names) > 1)
        round_inputs = {name for names in balls for name in names}
        rows = [_strict(row) if row.expr.variables & round_inputs else row for row in rows]
    return replace(goal, rows=tuple(rows))


def _strict(row: Atom) -> Atom:
    return replace(row, relation="<")

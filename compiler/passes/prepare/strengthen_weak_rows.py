"""Makes a weak row strict where weights might not show that it conflicts with others.

Weights exist wherever the weak rows bound a polyhedron, and for weak rows alone. They need not
where a weak row touches a ball in one point, and a strict row is 0 there: u >= 1 and v < 0 have
no solution in the unit disc, and no line separates them from it. A stricter goal has more
violations, so the query is then a relaxation.

So is a face of the input set that turns with the state, where V must fall. With such a face the set
may be larger at one state than at all near it, and then V may fall at each state while every run
stalls. An input that meets the face strictly serves the states nearby too.
"""

from dataclasses import replace

from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import Ball, turns
from clbf.compiler.passes.prepare.eliminate_disturbances import is_curved


def strengthen_weak_rows(goal: Goal, keeps_inputs: bool = False) -> Goal:
    """With `keeps_inputs` no weights will be sought, so a ball does not call for this."""
    inputs = goal.input_set

    def must_be_strict(row: Atom) -> bool:
        return is_curved(row, goal) or (goal.descends and turns(row.expr, inputs.names))

    rows = [_strict(r) if r.relation == "<=" and must_be_strict(r) else r for r in goal.rows]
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

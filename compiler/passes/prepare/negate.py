"""Turns goals into the search for a state that violates one of them."""

from collections.abc import Sequence

from clbf.compiler.ir import polyhedra
from clbf.compiler.ir.formula import TRUE, Formula, all_of, any_of, atom, conflict, negation
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.query import Query, Variable
from clbf.compiler.ir.sets import Polyhedron
from clbf.compiler.symbolic.expr import var


def negate(goals: Sequence[Goal]) -> Query:
    """The goals share one domain, but for those at a point, which mention no state any more."""
    roaming = [goal for goal in goals if not all(x.is_point for x in goal.domain)] or goals[:1]
    (domain,) = {goal.domain for goal in roaming}
    assert len(goals) == 1 or not any(goal.input_set.factors for goal in goals)
    states = tuple(Variable(x.name, "state", x.lo, x.hi) for x in domain)
    return Query(goals[0].name, states, any_of(map(_violation, goals)))


def _violation(goal: Goal) -> Formula:
    parts = [atom(premise.expr, premise.relation) for premise in goal.premises]
    if goal.puncture:
        offsets = (var(x) - at for x, at in zip(goal.states, goal.equilibrium.state, strict=True))
        parts.append(any_of(negation(Atom(offset, "==")) for offset in offsets))
    return all_of([*parts, _no_input_will_do(goal)])


def _no_input_will_do(goal: Goal) -> Formula:
    factors = goal.input_set.factors
    # The model takes a polyhedron that is empty by less than rounding error. Duality does not.
    if any(isinstance(factor, Polyhedron) and polyhedra.is_empty(factor) for factor in factors):
        return TRUE
    inputs = frozenset(goal.input_set.names)
    steered = [row.expr for row in goal.rows if row.expr.variables & inputs]
    used = [f for f in factors if any(row.variables.intersection(f.names) for row in steered)]
    # A row with no input fails or holds by itself, and needs no multiplier.
    alone = [negation(row) for row in goal.rows if not row.expr.variables & inputs]
    return any_of([*alone, conflict(used, steered)])

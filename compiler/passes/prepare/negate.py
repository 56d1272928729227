"""Turns goals into the search for a state that violates one of them."""

from collections.abc import Sequence

from clbf.compiler.ir import polyhedra
from clbf.compiler.ir.formula import (
    TRUE,
    ForallInputs,
    Formula,
    all_of,
    any_of,
    atom,
    negation,
)
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.query import Query, Unsupported, Variable
from clbf.compiler.ir.sets import InputSet, Interval, Polyhedron
from clbf.compiler.symbolic.expr import topological, var
from clbf.compiler.symbolic.functions import SELECTIONS


def negate(goals: Sequence[Goal]) -> Query:
    """Goals that share a variable share its range, unless one fixes it and so has no use for it."""
    assert len(goals) == 1 or not any(goal.input_set.factors for goal in goals)
    found: dict[str, Variable] = {}
    for goal in goals:
        for x in goal.domain:
            new = Variable(x.name, "state" if x in _states(goal) else "auxiliary", x.lo, x.hi)
            old = found.setdefault(x.name, new)
            if old.lo is old.hi and not x.is_point:
                found[x.name] = new
            assert x.is_point or found[x.name] == new
    variables = tuple(found.values())
    return Query(goals[0].name, variables, any_of(map(_violation, goals)))


def _states(goal: Goal) -> tuple[Interval, ...]:
    """Without the copies of disturbances."""
    return goal.domain[: len(goal.equilibrium.state)]


def _violation(goal: Goal) -> Formula:
    parts = [atom(premise.expr, premise.relation) for premise in goal.premises]
    if goal.puncture:
        rest = zip(_states(goal), goal.equilibrium.state, strict=True)
        parts.append(any_of(negation(Atom(var(x.name) - at, "==")) for x, at in rest))
    return all_of([*parts, _no_input_will_do(goal)])


def _applies(row: Atom) -> Formula:
    return all_of(atom(condition.expr, condition.relation) for condition in row.when)


def _no_input_will_do(goal: Goal) -> Formula:
    factors = goal.input_set.factors
    # The model takes a polyhedron that is empty by less than rounding error. Duality does not.
    if any(isinstance(factor, Polyhedron) and polyhedra.is_empty(factor) for factor in factors):
        return TRUE
    inputs = frozenset(goal.input_set.names)
    # A row with no input fails or holds by itself, and needs no multiplier.
    alone = [
        all_of([_applies(row), negation(row)])
        for row in goal.rows
        if not row.expr.variables & inputs
    ]
    steered = [row for row in goal.rows if row.expr.variables & inputs]
    if not steered:
        return any_of(alone)
    rows = tuple(row.expr for row in steered)
    tests = [condition.expr for row in steered for condition in row.when]
    # A jump of a premise, as within a continuous h, has one value at each state.
    unsplit = {*topological(tests)} - {*topological([premise.expr for premise in goal.premises])}
    if any(node.op in SELECTIONS for node in (*topological(rows), *unsplit)):
        # One input must serve every case, and a solver's model would choose the case first.
        raise Unsupported("its kinks or jumps could not be split into cases")
    used = InputSet(tuple(f for f in factors if any(r.variables & {*f.names} for r in rows)))
    weak = frozenset(i for i, row in enumerate(steered) if row.relation == "<=")
    conditions = tuple(map(_applies, steered))
    if len(set(conditions)) == 1:
        return any_of([*alone, all_of([conditions[0], ForallInputs(used, rows, weak)])])
    return any_of([*alone, ForallInputs(used, rows, weak, conditions)])

"""Makes one row of several, by weights λ.

Affine rows have no common strict solution in a convex set iff, for some λ >= 0 that is not 0,
Σ λ_i row_i >= 0 on the whole set: a hyperplane separates their values from the negative orthant.

A row that does not apply has the weight 0. With weak rows, by Motzkin's theorem, a strict row must
have weight, or the sum must be positive. The strict row -1 < 0 makes these two cases one.
"""

from collections.abc import Iterable

from clbf.compiler.ir.formula import ForallInputs, Formula, all_of, any_of, at_most, below
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, inner, total


def combine_rows(query: Query) -> Query:
    draft = QueryRewriter(query)

    def rule(given: ForallInputs) -> Formula:
        if len(given.rows) == 1 and given.is_plain:
            return given
        rows = [*given.rows, *[-ONE] * bool(given.weak)]
        weights = [draft.fresh("lambda", ZERO, role="weight") for _ in rows]
        draft.require(not_all_zero(weights))
        if given.weak:
            draft.require(not_all_zero(w for i, w in enumerate(weights) if i not in given.weak))
        # These are no side conditions: where no row applies, the goal may fail in another way.
        pairs = zip(weights, given.conditions, strict=False)
        idle = [any_of([at_most(weight, 0), condition]) for weight, condition in pairs]
        return all_of([*idle, ForallInputs(given.input_set, (inner(weights, rows),))])

    return draft.map_conflicts(rule)


def not_all_zero(weights: Iterable[Expr]) -> Formula:
    """The open condition that a normalization replaces with a closed one."""
    return below(0, total(weights))

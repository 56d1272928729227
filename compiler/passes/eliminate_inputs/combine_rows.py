"""Makes one row of several, by weights λ.

Affine rows have no common strict solution in a convex set iff, for some λ >= 0 that is not 0,
Σ λ_i row_i >= 0 on the whole set: a hyperplane separates their values from the negative orthant.
"""

from collections.abc import Iterable

from clbf.compiler.ir.formula import ForallInputs, Formula, below
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import ZERO, Expr, inner, total


def combine_rows(query: Query) -> Query:
    draft = QueryRewriter(query)

    def rule(given: ForallInputs) -> Formula:
        if len(given.rows) == 1:
            return given
        weights = [draft.fresh("lambda", ZERO, role="weight") for _ in given.rows]
        draft.require(not_all_zero(weights))
        return ForallInputs(given.input_set, (inner(weights, given.rows),))

    return draft.map_conflicts(rule)


def not_all_zero(weights: Iterable[Expr]) -> Formula:
    """The open condition that a normalization replaces with a closed one."""
    return below(0, total(weights))

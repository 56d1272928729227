"""Trades the inputs of each ball for one multiplier τ in the second-order cone.

The cone is its own dual: a + q·u >= 0 wherever ‖u‖ <= R iff ‖q‖ <= τ and a >= R·τ for some τ.
"""

from clbf.compiler.ir.formula import ForallInputs, Formula, all_of, at_most, conflict
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.ir.sets import Ball
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import ZERO, inner


def conic_farkas(query: Query) -> Query:
    draft = QueryRewriter(query)

    def rule(given: ForallInputs) -> Formula:
        (row,) = given.rows
        cones, others = [], []
        for factor in given.input_set.factors:
            if isinstance(factor, Ball):
                tau = draft.fresh("tau", ZERO, role="multiplier")
                rest, q = affine_parts(row, factor.names)
                row = rest - factor.radius * tau
                cones.append(at_most(inner(q, q), tau**2))
            else:
                others.append(factor)
        return all_of([*cones, conflict(others, [row])])

    return draft.map_conflicts(rule)

"""Writes π and every other transcendental constant as a variable between two close rationals."""

from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.ir.range_analysis import bound
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import ZERO, Expr
from clbf.compiler.symbolic.functions import ALGEBRAIC


def enclose_constants(query: Query) -> Query:
    draft = QueryRewriter(query, relaxes=True)

    def is_transcendental(node: Expr) -> bool:
        return not node.variables and node.op not in ALGEBRAIC

    return draft.map_nodes(
        lambda node: enclosed(node, draft) if is_transcendental(node) else node, is_transcendental
    )


def enclosed(constant: Expr, draft: QueryRewriter) -> Expr:
    """A fresh variable between the floats on either side of a constant."""
    if ball_arithmetic.sign(constant) == 0:
        return ZERO
    lo, hi = ball_arithmetic.float_bounds(constant)
    return draft.fresh("pi" if constant.op == "pi" else "constant", bound(lo), bound(hi))

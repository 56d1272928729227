"""Writes 1/d as a variable t with t·d = 1, since SMT-LIB takes 1/0 for some number.

That leaves out the states with d = 0. A goal does not speak of them: `defined` does.
"""

from collections.abc import Callable

from clbf.compiler.ir.formula import equal
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.ir.range_analysis import Ranges
from clbf.compiler.symbolic.expr import Expr


def lower_quotients(query: Query) -> Query:
    return _lower(QueryRewriter(query), lambda divisor: True)


def lower_unsafe_quotients(query: Query) -> Query:
    """Keeps each quotient whose divisor is provably not 0 anywhere within the bounds."""
    draft = QueryRewriter(query)
    return _lower(draft, Ranges(draft.variables).may_vanish)


def _lower(draft: QueryRewriter, is_chosen: Callable[[Expr], bool]) -> Query:
    def rule(node: Expr) -> Expr:
        if node.op != "recip" or not is_chosen(node.args[0]):
            return node
        inverse = draft.fresh("inverse")
        draft.require(equal(inverse * node.args[0], 1))
        return inverse

    return draft.map_nodes(rule)

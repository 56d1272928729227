"""Keeps dReal from the operations at which it is known to lose models.

It merges a product of products into powers, and cancels quotients. A power above the square is
empty there if it underflows, or if its base is negative and its exponent huge; what cancels to a
number is folded in doubles. Adding a variable that is 0 to a factor hides its form.

Its logarithm, by which it also inverts exp, is wrong on subnormal numbers, and its sine, cosine and
tangent miss their last digits at roots and far peaks. Each gets a little slack.
"""

from functools import cache

from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.ir.range_analysis import Ranges
from clbf.compiler.symbolic.expr import ZERO, Expr, call, const, rebuild

_TINY = 2.0**-200
"""Far above the subnormal numbers."""
_FAR, _NEAR_ERROR, _FAR_ERROR = 1e6, 2.0**-54, 2.0**-36
"""The slack of a wave whose argument is below `_FAR`, which is less than any δ, and of others."""
_MERGING = frozenset(["mul", "pow", "recip"])


def shield_terms(query: Query) -> Query:
    draft = QueryRewriter(query, relaxes=True)
    ranges = Ranges(draft.variables)
    zero = cache(lambda: draft.fresh("zero", ZERO, ZERO))

    def slack(size: float) -> Expr:
        return draft.fresh("slack", const(-size), const(size))

    def rule(node: Expr) -> Expr:
        match node.op, node.args:
            case "mul" | "pow" | "sqrt", args:
                return rebuild(node, [x + zero() if x.op in _MERGING else x for x in args])
            case "exp", _ if ranges[node][0] < _TINY:
                return node + slack(_TINY)
            case "log", (x,) if ranges[x][0] < _TINY:
                return call("log", x + slack(_TINY))
            case "sin" | "cos" | "tan", (x,):
                return node + slack(_NEAR_ERROR if max(map(abs, ranges[x])) < _FAR else _FAR_ERROR)
        return node

    return draft.map_nodes(rule)

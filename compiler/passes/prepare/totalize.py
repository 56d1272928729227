"""Gives each partial operation some value where it is undefined.

Lowering leaves out the states at which any term of a query is undefined. For one goal that is
right, as the goal does not speak of them. Where goals are joined, such a state may violate another
goal, such as the one that says that the term is defined, and so it has to stay. The same goes
for a term of a case that is not in force at the state.
"""

from clbf.compiler.ir.formula import any_of, at_most, below, equal
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.ir.range_analysis import Ranges
from clbf.compiler.symbolic.expr import ZERO, Expr, call


def totalize(query: Query) -> Query:
    draft = QueryRewriter(query)
    ranges = Ranges(draft.variables)

    def rule(node: Expr) -> Expr:
        match node.op, node.args:
            case "recip", (x,) if ranges.may_vanish(x):
                y = draft.fresh("inverse")
                cases = equal(x, 0), equal(y * x, 1)
            case "tan", (x,) if ranges.may_vanish(cos := call("cos", x)):
                y = draft.fresh("tan")
                cases = equal(cos, 0), equal(y * cos, call("sin", x))
            case "sqrt", (x,) if not ranges[x][0] >= 0:
                y = draft.fresh("sqrt", ZERO)
                cases = below(x, 0), equal(y**2, x)
            case "log", (x,) if not ranges[x][0] > 0:
                y = draft.fresh("log")
                cases = at_most(x, 0), equal(call("exp", y), x)
            case _:
                return node
        draft.require(any_of(cases))
        return y

    return draft.map_nodes(rule)

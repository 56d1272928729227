"""Writes tan x as sin x / cos x."""

from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import Expr, call


def lower_tan(query: Query) -> Query:
    def rule(node: Expr) -> Expr:
        return call("sin", *node.args) / call("cos", *node.args) if node.op == "tan" else node

    return QueryRewriter(query).map_nodes(rule)

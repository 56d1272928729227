"""Writes log, tanh and atan exactly, as variables that are defined by exp, sin and cos."""

from clbf.compiler.ir.formula import equal
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import ONE, PI, Expr, call


def lower_functions(query: Query) -> Query:
    draft = QueryRewriter(query)

    def rule(node: Expr) -> Expr:
        match node.op, node.args:
            case "log", (x,):
                y = draft.fresh("log")
                draft.require(equal(call("exp", y), x))
            case "tanh", (x,):
                y = draft.fresh("tanh", -ONE, ONE)
                draft.require(equal((1 - y) * call("exp", 2 * x), 1 + y))
            case "atan", (x,):
                y = draft.fresh("atan", -PI / 2, PI / 2)
                draft.require(equal(call("sin", y), x * call("cos", y)))
            case _:
                return node
        return y

    return draft.map_nodes(rule)

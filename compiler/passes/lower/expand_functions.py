"""Writes each function that has no symbol in SMT-LIB in terms of those that have one."""

from clbf.compiler.ir.query import Query, QueryRewriter, Unsupported
from clbf.compiler.symbolic.expr import Expr, call
from clbf.compiler.symbolic.functions import FUNCTIONS


def expand_functions(query: Query) -> Query:
    def rule(node: Expr) -> Expr:
        if node.op not in FUNCTIONS or isinstance(form := FUNCTIONS[node.op].smt, str):
            return node
        if form is None:
            raise Unsupported(f"SMT-LIB has no way to say `{node.op}`")
        expansion: Expr = form(call, *node.args)
        return expansion

    return QueryRewriter(query).map_nodes(rule)

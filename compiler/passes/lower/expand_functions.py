"""Writes each function that has no symbol in SMT-LIB in terms of those that have one."""

from clbf.compiler.ir.query import Inexpressible, Query, QueryRewriter
from clbf.compiler.symbolic.expr import Expr, call
from clbf.compiler.symbolic.functions import FUNCTIONS


def expand_functions(query: Query) -> Query:
    def rule(node: Expr) -> Expr:
        if node.op not in FUNCTIONS or isinstance(form := FUNCTIONS[node.op].smt, str):
            return node
        if form is None:
            # One input must serve every case, and a solver's model would choose the case first.
            raise Inexpressible(
                "this goal has more kinks and jumps than can be split into cases; "
                "use the native prover"
            )
        expansion: Expr = form(call, *node.args)
        return expansion

    return QueryRewriter(query).map_nodes(rule)

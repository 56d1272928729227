"""Writes functions such as log and atan exactly, as variables defined by exp, sin and cos."""

from clbf.compiler.ir.formula import equal
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import ONE, PI, Expr, call
from clbf.compiler.symbolic.functions import FUNCTIONS

_BOUNDS = {None: (None, None), "1": (-ONE, ONE), "pi/2": (-PI / 2, PI / 2)}


def lower_functions(query: Query) -> Query:
    draft = QueryRewriter(query)

    def rule(node: Expr) -> Expr:
        if node.op not in FUNCTIONS or not (implicit := FUNCTIONS[node.op].implicit):
            return node
        y = draft.fresh(node.op, *_BOUNDS[implicit.reach])
        draft.require(equal(*implicit.sides(call, *node.args, y)))
        return y

    return draft.map_nodes(rule)

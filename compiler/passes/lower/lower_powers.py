"""Writes each power by squares and products, as many as the exponent has bits.

SMT-LIB has no power operator. A square is printed as a product.
"""

from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import Expr


def lower_powers(query: Query) -> Query:
    return QueryRewriter(query).map_nodes(_square_and_multiply)


def _square_and_multiply(node: Expr) -> Expr:
    if node.op != "pow":
        return node
    result = base = node.args[0]
    for bit in f"{node.data:b}"[1:]:
        result = result**2 * base if bit == "1" else result**2
    return result

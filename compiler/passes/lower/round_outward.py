"""Leaves nothing for a floating-point solver to round.

dReal takes 1/3 for the nearest double, folds constants in doubles, and reads x > 1 as "x is at
least the next double". Each can lose a model. So bounds are widened to doubles, every constant but
a short binary fraction becomes a variable between two doubles, and strict inequalities are closed.
"""

from dataclasses import replace
from fractions import Fraction
from functools import cache

from clbf.compiler.ir.formula import atom
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.ir.range_analysis import bound
from clbf.compiler.passes.lower.enclose_constants import enclosed
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import ONE, Expr, const, inner

_GRID = 2**20
"""Multiples of 1/_GRID below _GRID have 40 bits, so thousands of them add up without error."""


def round_outward(query: Query) -> Query:
    variables = tuple(
        replace(
            v,
            lo=v.lo and bound(ball_arithmetic.float_bounds(v.lo)[0]),
            hi=v.hi and bound(ball_arithmetic.float_bounds(v.hi)[1]),
        )
        for v in query.variables
    )
    draft = QueryRewriter(replace(query, variables=variables))

    @cache
    def number(value: Fraction) -> Expr:
        if abs(value) < _GRID and (value * _GRID).denominator == 1:
            return const(value)
        return -number(-value) if value < 0 else enclosed(const(value), draft)

    def rule(node: Expr) -> Expr:
        if not node.variables and node.op != "const":
            return enclosed(node, draft)
        return inner(map(number, node.data), (ONE, *node.args)) if node.op == "sum" else node

    rounded = draft.map_nodes(rule, lambda node: not node.variables)
    closed = QueryRewriter(rounded).map_atoms(
        lambda a: atom(a.expr, "<=") if a.relation == "<" else a
    )
    return replace(closed, relaxed=query.relaxed or closed != query)

"""Minimizes one row over the input set, in closed form.

a + q·u >= 0 on all of U iff a + s(q) >= 0, where s(q) = min q·u is a sum over the factors of U:
mid·q - rad·|q| for an interval, and -R·‖q‖ for a ball. Over a polyhedron it is the least value at
a vertex, provided that q·u falls along no ray or line.
"""

import itertools
import math

from clbf.compiler.ir import polyhedra
from clbf.compiler.ir.formula import ForallInputs, Formula, all_of, at_most, conflict, equal
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.ir.sets import Ball, Interval
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import Expr, call, inner, total, var


def support_function(query: Query) -> Query:
    return QueryRewriter(query).map_conflicts(_minimize)


def _minimize(given: ForallInputs) -> Formula:
    if len(given.rows) > 1 or not given.is_plain:
        return given
    names = given.input_set.names
    least, slopes = affine_parts(given.rows[0], names)
    slope = dict(zip(names, slopes, strict=True))
    rest = []
    for factor in given.input_set.factors:
        q = [slope[name] for name in factor.names]
        if isinstance(factor, Interval):
            least += (factor.lo + factor.hi) / 2 * q[0] - (factor.hi - factor.lo) / 2 * _norm(q)
        elif isinstance(factor, Ball):
            least -= factor.radius * _norm(q)
        else:
            rest.append((factor, q, polyhedra.generators(factor)))
    known = [(q, found) for _, q, found in rest if found]
    vertices = math.prod(len(found.points) for _, found in known)
    if len(known) < len(rest) or vertices > polyhedra.MAX_GENERATORS:
        # These are left to `linear_farkas`, which needs only their faces.
        row = least + total(inner(q, map(var, factor.names)) for factor, q, _ in rest)
        return conflict([factor for factor, _, _ in rest], [row])
    values = [[inner(q, point) for point in found.points] for q, found in known]
    return all_of(
        [
            *(at_most(0, least + total(choice)) for choice in itertools.product(*values)),
            *(at_most(0, inner(q, ray)) for q, found in known for ray in found.rays),
            *(equal(inner(q, line), 0) for q, found in known for line in found.lines),
        ]
    )


def _norm(q: list[Expr]) -> Expr:
    return call("abs", q[0]) if len(q) == 1 else call("sqrt", inner(q, q))

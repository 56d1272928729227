"""Decides two rows A and B over a polytope with no extra variable.

The values (A, B) fill a polygon, which meets the negative quadrant iff a vertex does, or an edge
v-w cuts across it: A_v < 0, B_w < 0 and A_v·B_w > A_w·B_v. The edge need not be asked for A_w >= 0
and B_v >= 0, as an end of it does the job otherwise. That keeps every atom of the violation closed,
so that a δ-complete solver finds no false model where a vertex hands over to an edge.

Rows with conditions go pair by pair. With one input that does for any number, by Helly's theorem.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache

from clbf.compiler.ir import polyhedra
from clbf.compiler.ir.formula import ForallInputs, Formula, all_of, any_of, at_most
from clbf.compiler.ir.polyhedra import Generators, Vector
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.ir.sets import Ball
from clbf.compiler.symbolic.calculus import jacobian
from clbf.compiler.symbolic.expr import Expr, inner, substitute

MAX_VERTICES = 32
MAX_PAIRED_ROWS = 16


def eliminate_two_rows(query: Query) -> Query:
    return QueryRewriter(query).map_conflicts(_eliminate)


def _eliminate(given: ForallInputs) -> Formula:
    factors = given.input_set.factors
    found = (polyhedra.generators(factor) for factor in factors if not isinstance(factor, Ball))
    polytopes = [g for g in found if g and not g.rays and not g.lines]
    is_paired = given.conditions and len(given.input_set.names) == 1
    if given.weak or not 2 <= len(given.rows) <= (MAX_PAIRED_ROWS if is_paired else 2):
        return given
    if len(polytopes) < len(factors):
        return given
    if math.prod(len(polytope.points) for polytope in polytopes) > MAX_VERTICES:
        return given
    names = given.input_set.names
    vertices = {
        index: tuple(x for g, i in zip(polytopes, index, strict=True) for x in g.points[i])
        for index in itertools.product(*(range(len(g.points)) for g in polytopes))
    }
    edges = list(_edges(polytopes, vertices))
    if not given.conditions:
        return _conflict(given.rows, names, list(vertices.values()), edges)
    cases = []
    for count in (1, 2):
        for chosen in itertools.combinations(zip(given.conditions, given.rows, strict=True), count):
            conditions, rows = zip(*chosen, strict=True)
            fails = _conflict(rows, names, list(vertices.values()), edges * (count - 1))
            cases.append(all_of([*conditions, fails]))
    return any_of(cases)


def _conflict(
    rows: Sequence[Expr],
    names: Sequence[str],
    vertices: Sequence[Vector],
    edges: Sequence[tuple[Vector, Vector]],
) -> Formula:
    """Of two rows, or of one with no edges."""
    slopes = jacobian(rows, names)

    @cache
    def rows_at(u: Vector) -> list[Expr]:
        # Put into the dynamics, a constant input merges with the drift, and enclosures are tighter.
        return substitute(rows, dict(zip(names, u, strict=True)))

    clauses = [any_of(at_most(0, row) for row in rows_at(v)) for v in vertices]
    for v, w in edges:
        step = [to - start for start, to in zip(v, w, strict=True)]
        # A_v·B_w - A_w·B_v is A·ΔB - B·ΔA at any point of the line. Least cancels at its foot.
        along = inner(v, step) / inner(step, step)
        a, b = rows_at(tuple(x - along * d for x, d in zip(v, step, strict=True)))
        cross = a * inner(slopes[1], step) - b * inner(slopes[0], step)
        for start, end, turn in ((v, w, cross), (w, v, -cross)):
            misses = [at_most(0, rows_at(start)[0]), at_most(0, rows_at(end)[1]), at_most(turn, 0)]
            clauses.append(any_of(misses))
    return all_of(clauses)


def _edges(
    polytopes: Sequence[Generators], vertices: dict[tuple[int, ...], Vector]
) -> Iterator[tuple[Vector, Vector]]:
    """An edge of a product runs along an edge of one factor, at a vertex of each other."""
    for index, vertex in vertices.items():
        for k, polytope in enumerate(polytopes):
            for i, j in polytope.edges:
                if index[k] == i:
                    yield vertex, vertices[(*index[:k], j, *index[k + 1 :])]

"""Polyhedral input sets: their faces in floating point, and their exact double description."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from clbf.compiler.ir.query import Inexpressible
from clbf.compiler.ir.sets import Interval, Polyhedron
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, const, inner, substitute
from clbf.compiler.symbolic.float_evaluation import Floats, floats

MAX_GENERATORS = 128
Vector: TypeAlias = tuple[Expr, ...]
_Rays: TypeAlias = dict[Vector, frozenset[int]]
"""Each extreme ray of a cone, with the constraints that are tight on it."""


@dataclass(frozen=True)
class Generators:
    """The set is the convex hull of the points, plus the cone of the rays, plus the lines."""

    points: tuple[Vector, ...]
    edges: tuple[tuple[int, int], ...]
    """Pairs of adjacent points."""
    rays: tuple[Vector, ...] = ()
    lines: tuple[Vector, ...] = ()
    flat: bool = False
    """Whether some constraint is tight on the whole set."""


class _OutOfReach(Exception):
    """There are too many generators, or the sign of a constant cannot be established."""


@lru_cache(maxsize=32)
def generators(factor: Interval | Polyhedron) -> Generators | None:
    """None if they are too many, or cannot be worked out exactly."""
    if isinstance(factor, Interval):
        return Generators(((factor.lo,), (factor.hi,)), ((0, 1),))
    # The set is the slice t = 1 of the cone of (t, u) with t >= 0 and offset·t + normal·u <= 0.
    faces = [(a, *b) for a, b in (affine_parts(c, factor.names) for c in factor.constraints)]
    try:
        rays, lines = _cone([(-ONE, *[ZERO] * len(factor.names)), *faces])
    except (_OutOfReach, OverflowError):
        return None
    points = [ray for ray, tight in rays.items() if 0 not in tight]
    pairs = itertools.combinations(enumerate(points), 2)
    return Generators(
        points=tuple(tuple(x / point[0] for x in point[1:]) for point in points),
        edges=tuple((i, j) for (i, v), (j, w) in pairs if _adjacent(rays, v, w)),
        rays=tuple(ray[1:] for ray, tight in rays.items() if 0 in tight),
        lines=tuple(line[1:] for line in lines),
        flat=not rays or bool(frozenset.intersection(*rays.values())),
    )


def is_empty(polyhedron: Polyhedron) -> bool:
    if found := generators(polyhedron):
        return not found.points
    if _signs_at_centre(polyhedron) <= {-1, 0}:
        return False
    raise Inexpressible(
        f"no point of `{polyhedron}` could be found exactly; write its bounds as rational "
        "numbers, and use `let` for an input that the others determine"
    )


def has_interior(polyhedron: Polyhedron) -> bool:
    """False also where that is in doubt."""
    found = generators(polyhedron)
    return not found.flat if found else _signs_at_centre(polyhedron) <= {-1}


def _signs_at_centre(polyhedron: Polyhedron) -> set[int | None]:
    """Of the constraints, at the point that a floating-point search finds deepest inside."""
    from scipy.optimize import linprog  # Slow to import, and most specs do without.

    names = polyhedron.names
    parts = [affine_parts(face, names) for face in polyhedron.constraints]
    matrix = np.array([[*floats(normal), 1] for _, normal in parts])
    bounds = [*[(None, None)] * len(names), (None, 1)]
    search = linprog([0] * len(names) + [-1], matrix, -floats([a for a, _ in parts]), bounds=bounds)
    if not search.success:
        return {None}
    centre = dict(zip(names, map(const, search.x[:-1]), strict=True))
    return {ball_arithmetic.sign(value) for value in substitute(polyhedron.constraints, centre)}


def _cone(faces: Sequence[Vector]) -> tuple[_Rays, list[Vector]]:
    """The extreme rays and the lines of the cone on which each face·y is at most 0."""
    size = len(faces[0])
    lines = [tuple(const(int(i == j)) for j in range(size)) for i in range(size)]
    rays: _Rays = {}
    for k, face in enumerate(faces):
        pivot = next((line for line in lines if _side(face, line)), None)
        if pivot:
            # The face cuts a line, half of which stays. All else slides along it onto the face.
            lines.remove(pivot)
            pivot = tuple(-_side(face, pivot) * x for x in pivot)
            lines = [_meet(face, line, pivot) for line in lines]
            rays = {_meet(face, ray, pivot): tight | {k} for ray, tight in rays.items()}
            rays[pivot] = frozenset(range(k))
            continue
        sides = {ray: _side(face, ray) for ray in rays}
        crossings = {
            _meet(face, outside, inside): rays[outside] & rays[inside] | {k}
            for outside, inside in itertools.product(rays, repeat=2)
            if sides[outside] > 0 > sides[inside] and _adjacent(rays, outside, inside)
        }
        rays = {ray: on if sides[ray] else on | {k} for ray, on in rays.items() if sides[ray] <= 0}
        rays |= crossings
        if len(rays) > MAX_GENERATORS:
            raise _OutOfReach
    return rays, lines


def _side(face: Vector, vector: Vector) -> int:
    if (sign := ball_arithmetic.sign(inner(face, vector))) is None:
        raise _OutOfReach
    return sign


def _meet(face: Vector, start: Vector, inward: Vector) -> Vector:
    """Where `start`, moved along `inward`, is on the face."""
    step = inner(face, start) / inner(face, inward)
    return tuple(x - step * d for x, d in zip(start, inward, strict=True))


def _adjacent(rays: _Rays, first: Vector, second: Vector) -> bool:
    common = rays[first] & rays[second]
    return sum(common <= tight for tight in rays.values()) == 2


def half_spaces(faces: Sequence[Expr], names: Sequence[str]) -> tuple[Floats, Floats]:
    """(N, c) of the constraints N·u + c ≤ 0, each entry rounded to nearest."""
    parts = [affine_parts(face, names) for face in faces]
    normals = np.array([floats(b) for _, b in parts]).reshape(len(faces), len(names))
    return normals, floats([a for a, _ in parts])

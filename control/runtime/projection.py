"""The nearest admissible input. Exported Python holds this module as it stands.

Vectors are lists of floats: for a handful of inputs they are several times faster than arrays.
"""

import math
from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

Vector = Sequence[float]
NOISE = 1e-13
"""A component this small, beside the vector that it came from, is taken for rounding error."""


def inner(left: Vector, right: Vector) -> float:
    return sum(map(mul, left, right), 0.0)


def magnitude(left: Vector, right: Vector) -> float:
    """The size of the terms of an inner product, to which its rounding error is in proportion."""
    return sum(map(abs, map(mul, left, right)), 0.0)


def along(point: Vector, step: float, direction: Vector) -> list[float]:
    return [p + step * d for p, d in zip(point, direction, strict=True)]


class Sphere(NamedTuple):
    """The inputs from `start` up to `stop` have a 2-norm of at most `radius`."""

    start: int
    stop: int
    radius: float


def into_balls(spheres: Sequence[Sphere], u: list[float]) -> None:
    for start, stop, radius in spheres:
        length = math.hypot(*u[start:stop])
        if length > radius:
            u[start:stop] = [c * (radius / length) for c in u[start:stop]]


class Faces(NamedTuple):
    """The inputs from `start` up to `stop` have normal·u <= offset, for normals of length 1."""

    start: int
    stop: int
    normals: Sequence[Vector]
    offsets: Vector


class Admissible(NamedTuple):
    """An input set in floating point, without the faces that depend on the state."""

    rest: Vector
    """The admissible input nearest to that of the equilibrium."""
    lower: Vector
    upper: Vector
    spheres: Sequence[Sphere]
    polyhedra: Sequence[Faces]
    size: float
    """The magnitude of a large input."""

    def nearest(self, point: Vector, distance: float, direction: Vector) -> list[float]:
        """The admissible input nearest to point + distance·direction."""
        target = along(point, distance, direction)
        u = list(map(min, map(max, target, self.lower), self.upper))
        into_balls(self.spheres, u)
        for start, stop, normals, offsets in self.polyhedra:
            part = slice(start, stop)
            if not all(inner(n, u[part]) <= b for n, b in zip(normals, offsets, strict=True)):
                pull = [distance * c for c in direction[part]]
                u[part] = walk(normals, offsets, self.rest[part], point[part], pull)
        return u


def walk(
    normals: Sequence[Vector], offsets: Vector, u: Vector, point: Vector, pull: Vector
) -> Vector:
    """The point of a polyhedron nearest to point + pull, by active sets from its point u.

    Every step stays in the polyhedron. The two summands are resolved apart, so that a huge pull
    across a face does not drown the place of the point along it.
    """
    active: list[int] = []
    for _ in range(20 * (len(offsets) + len(u))):
        basis, triangle = factorize([normals[face] for face in active])
        near, near_forces = resolve(basis, triangle, along(point, -1.0, u))
        far, far_forces = resolve(basis, triangle, pull)
        move = along(near, 1.0, far)
        least = 10 * NOISE * (math.hypot(*near) + math.hypot(*far))
        step, blocking = 1.0, None
        for face, (normal, offset) in enumerate(zip(normals, offsets, strict=True)):
            speed = inner(normal, move)
            if speed > least and len(active) < len(u):
                room = max(offset - inner(normal, u), 0.0) / speed
                if room < step:
                    step, blocking = room, face
        u = along(u, step, move)
        if blocking is not None:
            active.append(blocking)
            continue
        forces = along(near_forces, 1.0, far_forces)
        pulling = [face for face, force in zip(active, forces, strict=True) if force < 0]
        if not pulling:
            break
        active.remove(min(pulling))  # Bland's rule, against cycling at a degenerate vertex.
    return u


def factorize(normals: Sequence[Vector]) -> tuple[list[Vector], list[Vector]]:
    """Independent normals as an orthonormal basis, and the coordinates of each in it."""
    basis: list[Vector] = []
    triangle: list[Vector] = []
    for normal in normals:
        remainder, column = orthogonalize(basis, normal)
        length = math.hypot(*remainder)
        basis.append([c / length for c in remainder])
        triangle.append([*column, length])
    return basis, triangle


def orthogonalize(basis: Sequence[Vector], vector: Vector) -> tuple[Vector, list[float]]:
    """What an orthonormal basis leaves of a vector, and its coordinates. Twice is enough."""
    coordinates = [0.0] * len(basis)
    for _ in range(2):
        for i, axis in enumerate(basis):
            share = inner(axis, vector)
            coordinates[i] += share
            vector = along(vector, -share, axis)
    return vector, coordinates


def resolve(
    basis: Sequence[Vector], triangle: Sequence[Vector], vector: Vector
) -> tuple[Vector, Vector]:
    """A vector as its part along the active faces and a multiple of each one's normal."""
    noise = NOISE * math.hypot(*vector)
    tangent, forces = orthogonalize(basis, vector)
    for i in reversed(range(len(basis))):
        forces[i] /= triangle[i][i]
        for j in range(i):
            forces[j] -= forces[i] * triangle[i][j]
    if math.hypot(*tangent) <= noise:
        tangent = [0.0] * len(vector)
    return tangent, [force if abs(force) > noise else 0.0 for force in forces]

"""The nearest point of half-spaces and balls. Exported Python holds this module as it stands."""

import math
from collections.abc import Sequence
from functools import partial
from operator import mul

from clbf.control.runtime.laws import least_pull
from clbf.control.runtime.projection import (
    Sphere,
    Vector,
    along,
    factorize,
    inner,
    magnitude,
    resolve,
)

TIGHTEST = 1e24
"""The largest multiplier of a ball."""
SWEEPS = 40
"""The multipliers of several balls are found one after another, at most this often."""


def project(point: Vector, planes: Sequence[Vector]) -> Vector:
    """The point nearest to `point` with normal·u <= offset, for each plane (*normal, offset).

    This is the dual method of Goldfarb and Idnani (1983), which needs no feasible start. A plane
    that contradicts the active ones is passed over, and so is one that is not finite.
    """
    u, size = point, len(point)
    active: list[int] = []
    passed: list[int] = []
    units: list[Vector] = []
    forces: list[float] = []
    basis, triangle = factorize([])
    for _ in range(4 * (len(planes) + size)):
        entering = most_violated(u, planes, active + passed)
        if entering is None or len(passed) == 2 * size:
            break
        length = math.hypot(*planes[entering][:size])
        plane, force = [c / length for c in planes[entering]], 0.0
        while True:  # Each turn but the last releases an active plane.
            tangent, shares = resolve(basis, triangle, plane[:size])
            slope = inner(tangent, tangent) if len(active) < size else 0.0
            step = (inner(plane, u) - plane[size]) / slope if slope > 0 else math.inf
            leaving = None
            for i, share in enumerate(shares):
                if share > 0 and forces[i] / share < step:
                    step, leaving = forces[i] / share, i
            if not step < math.inf:
                passed.append(entering)
                break
            u, forces, force = along(u, -step, tangent), along(forces, -step, shares), force + step
            if leaving is None:
                active, units, forces = [*active, entering], [*units, plane], [*forces, force]
            else:
                del active[leaving], units[leaving], forces[leaving]
            basis, triangle = factorize([unit[:size] for unit in units])
            if leaving is None:
                break
        # A long step leaves rounding errors across the active planes, which this takes out.
        for unit, axis, column in zip(units, basis, triangle, strict=True):
            u = along(u, (unit[size] - inner(unit, u)) / column[-1], axis)
    return u


def most_violated(u: Vector, planes: Sequence[Vector], excluded: Sequence[int]) -> int | None:
    found, farthest = None, 0.0
    for i, plane in enumerate(planes):
        excess = inner(plane, u) - plane[-1]
        if excess > 0 and i not in excluded:
            length = math.hypot(*plane[:-1])
            rounding = 1e-14 * magnitude(plane, u)
            if excess > rounding and length > 0 and excess / length > farthest:
                found, farthest = i, excess / length
    return found


def project_within(spheres: Sequence[Sphere], point: Vector, planes: Sequence[Vector]) -> Vector:
    """As `project`, and within balls.

    A ball's multiplier μ adds μ‖u‖² to the squared distance. In coordinates that are stretched by
    √(1 + μ), that is a plain projection again.
    """
    shrink = [1.0] * len(point)

    def attempt(sphere: Sphere, multiplier: float) -> tuple[Vector, float]:
        start, stop, radius = sphere
        shrink[start:stop] = [1 / math.sqrt(1 + multiplier)] * (stop - start)
        scaled = [[*map(mul, plane, shrink), plane[-1]] for plane in planes]
        u = list(map(mul, project(list(map(mul, point, shrink)), scaled), shrink))
        excess = math.hypot(*u[start:stop]) / radius - 1
        return u, excess if abs(excess) > 1e-14 else 0.0

    if not spheres:
        return project(point, planes)
    u = point
    for _ in range(SWEEPS if len(spheres) > 1 else 1):
        moved = 0.0
        for sphere in spheres:
            before, u = u, least_pull(partial(attempt, sphere), TIGHTEST)
            part = slice(sphere.start, sphere.stop)
            moved += math.hypot(*along(u[part], -1.0, before[part])) / sphere.radius
        if not moved > 1e-13:
            break
    return u

"""Points that span a polyhedron of inputs, in floating point. No proof rests on them."""

import numpy as np

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.compiler.symbolic.float_evaluation import Floats

_FAR = 1e7
"""Where an unbounded polyhedron is cut off, in units of its distance from 0."""
_NEAR = (4.0, 100.0)
_ALL_VERTICES = 8
"""With more inputs than this, the vertices may be too many to list."""
_DIRECTIONS = 200


def outline(normals: Floats, offsets: Floats, needed: Floats) -> tuple[Floats, Floats, bool]:
    """A central point, vertices pulled in toward it, and whether the polyhedron is bounded.

    One that is not is followed far beyond what may be `needed` of each input.
    """
    from scipy.optimize import linprog  # Slow to import, and most specs do without.

    m, units = normals.shape[1], _units(normals, offsets, needed)
    faces = np.c_[normals * units, offsets]
    faces /= np.linalg.norm(faces[:, :-1], axis=1, keepdims=True) + TINY
    if not np.isfinite(faces).all():
        raise OverflowError("the faces of an input set differ too much in size")
    depth = np.c_[faces[:, :-1], np.ones(len(faces))]
    inscribed = linprog([0] * m + [-1], depth, -faces[:, -1], bounds=[(None, None)] * m + [(0, 1)])
    centre = inscribed.x[:m] if inscribed.success else np.zeros(m)

    def within(far: float) -> Floats:
        walls = np.c_[np.r_[np.eye(m), -np.eye(m)], np.r_[-centre, centre] - far]
        steps: Floats = _vertices(np.r_[faces, walls], centre) - centre
        return steps

    steps = within(_FAR)
    if bounded := bool(np.abs(steps).max() < _FAR / 2):
        steps *= 1 - 1e-9
    else:
        # The way to a far vertex keeps clear of the faces, so nearer ones are needed too.
        farthest = _FAR * max(1, (needed / units).max())
        steps = np.vstack([within(far) for far in {*_NEAR, _FAR, farthest}]) * (1 - 1e-7)
    return centre * units, (centre + steps) * units, bounded


def _units(normals: Floats, offsets: Floats, needed: Floats) -> Floats:
    """For each input, the farthest that a face crosses its axis, or that the others move it."""
    sizes = np.abs(normals)
    inverses = 1 / np.where(sizes > 0, sizes, np.inf)
    units: Floats = (np.abs(offsets[:, None]) * inverses).max(0)
    for i in range(len(units)):
        units = np.where(units > 0, units, ((sizes @ units)[:, None] * inverses).max(0))
        units[i] = units[i] or needed[i]
    return units


def _vertices(faces: Floats, centre: Floats) -> Floats:
    from scipy.optimize import linprog
    from scipy.spatial import HalfspaceIntersection, QhullError

    m = len(centre)
    if m == 1:
        ends, side = -faces[:, 1] / faces[:, 0], faces[:, 0]
        return np.array([[ends[side < 0].max()], [ends[side > 0].min()]])
    if m > _ALL_VERTICES:
        drawn = np.random.default_rng(0).standard_normal((_DIRECTIONS, m))
        directions = np.r_[faces[::-1, :-1][: _DIRECTIONS + 2 * m], drawn]
        found = (linprog(-d, faces[:, :-1], -faces[:, -1], bounds=(None, None)) for d in directions)
        return np.unique([centre, *(best.x for best in found if best.success)], axis=0)
    try:
        vertices: Floats = HalfspaceIntersection(faces, centre).intersections
    except QhullError:  # It has no interior.
        return centre[None]
    return vertices

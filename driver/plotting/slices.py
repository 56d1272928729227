"""Planes through the state space, and the leaves of a proof as they cut such a plane."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from clbf.backends.evidence import TreeProof
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.numeric_model import NumericModel
from clbf.control.sampling import to_boundary

Polygon: TypeAlias = list[tuple[float, float]]
_SMALL = 0.45
"""A view closes in on C where C spans less than this share of the domain."""


@dataclass(frozen=True, eq=False)
class Plane:
    """The states that differ from `through` only on `axes`, of which there are one or two."""

    axes: tuple[int, ...]
    through: Floats
    lower: Floats
    upper: Floats
    """The corners of the view, with an entry for each axis."""

    def grid(self, points: int) -> Floats:
        """States along the last axis. Of the others, the last runs along the first of `axes`."""
        lines = np.meshgrid(*np.linspace(self.lower, self.upper, points).T)
        states = np.tile(self.through, (*lines[0].shape, 1))
        states[..., self.axes] = np.stack(lines, axis=-1)
        return states


def framed(plant: NumericModel, axes: tuple[int, ...], through: Floats, marks: Floats) -> Plane:
    """The whole domain or, if C is a speck in it, the part around C and some marked states."""
    lower, upper = plant.lower[list(axes)], plant.upper[list(axes)]
    if plant.model.barrier and plant.contains(through):
        directions = np.zeros((400, len(through)))
        directions[:, axes] = np.random.default_rng(0).normal(size=(400, len(axes))) * (
            upper - lower
        )
        rim = to_boundary(plant, np.tile(through, (400, 1)), directions)
        shown = np.concatenate([rim, marks])[:, axes]
        least, most = shown.min(axis=0), shown.max(axis=0)
        spans = most - least
        close = (spans < _SMALL * (upper - lower)) & (spans > 1e-9 * np.abs(most))
        lower = np.where(close, np.maximum(lower, least - spans / 3), lower)
        upper = np.where(close, np.minimum(upper, most + spans / 3), upper)
    return Plane(axes, through, lower, upper)


def leaves(proof: TreeProof, origin: Floats, plane: Plane) -> Iterator[tuple[int, Polygon]]:
    """The kind and the outline of each leaf that meets the view. A line is 1 high, from 0."""
    inverse = np.linalg.inv(proof.frame)
    corner = plane.through.copy()
    corner[list(plane.axes)] = 0.0
    # On the plane, each coordinate of the proof is z = c + a·s + b·t.
    slopes = np.pad(inverse[:, plane.axes], ((0, 0), (0, 2 - len(plane.axes))))
    forms = np.column_stack([inverse @ (corner - origin), slopes]).tolist()
    (left, bottom), (right, top) = [*plane.lower, 0.0][:2], [*plane.upper, 1.0][:2]
    view = [(left, bottom), (right, bottom), (right, top), (left, top)]
    for form, lo, hi in zip(forms, *proof.root.tolist(), strict=True):
        view = _split(_split(view, form, lo)[1], form, np.nextafter(hi, np.inf))[0]
    splits_before = np.cumsum(proof.nodes >= 0) - 1
    pending = [(0, view)]
    while pending:
        node, polygon = pending.pop()
        if len(polygon) < 3:
            continue
        kind, split = int(proof.nodes[node]), int(splits_before[node])
        if kind < 0:
            yield kind, polygon
        else:
            below, above = _split(polygon, forms[kind], float(proof.cuts[split]))
            pending += [(2 * split + 1, below), (2 * split + 2, above)]


def _split(polygon: Polygon, form: list[float], cut: float) -> tuple[Polygon, Polygon]:
    """The parts of a convex polygon with z < cut and with z >= cut."""
    c, a, b = form
    heights = [c + a * s + b * t - cut for s, t in polygon]
    below: Polygon = []
    above: Polygon = []
    for i, ((s, t), height) in enumerate(zip(polygon, heights, strict=True)):
        (last_s, last_t), last = polygon[i - 1], heights[i - 1]
        if (last < 0) != (height < 0):
            share = last / (last - height)
            crossing = last_s + share * (s - last_s), last_t + share * (t - last_t)
            below.append(crossing)
            above.append(crossing)
        (below if height < 0 else above).append((s, t))
    return below, above

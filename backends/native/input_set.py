"""The input set as the prover sees it: free coordinates, extreme points and a rigorous test."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic.intervals import PAD, TINY
from clbf.backends.native.arithmetic.tracing import pick
from clbf.backends.native.polytope_vertices import outline
from clbf.compiler.ir.polyhedra import half_spaces
from clbf.compiler.ir.sets import Ball, Factor, InputSet, Interval, Polyhedron
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import Expr, substitute, unit
from clbf.compiler.symbolic.float_evaluation import Floats, floats

_INSIDE = 1 - 2.0**-36
"""Extreme points are pulled in by this factor, so that rounding cannot put them outside."""


def eliminate_fixed_inputs(input_set: InputSet) -> tuple[InputSet, dict[str, Expr]]:
    """The set over its free inputs, and the value of each other input in terms of those.

    An interval without width fixes its input. Two opposite faces of a polyhedron fix the first of
    its inputs that they involve.
    """
    factors: list[Factor] = []
    values: dict[str, Expr] = {}
    for factor in input_set.factors:
        if isinstance(factor, Interval) and factor.is_point:
            values[factor.name] = factor.lo
        elif isinstance(factor, Polyhedron):
            factors.append(_flatten(factor, values))
        else:
            factors.append(factor)
    return InputSet(tuple(factors)), values


def _flatten(polyhedron: Polyhedron, values: dict[str, Expr]) -> Polyhedron:
    names, faces = list(polyhedron.names), list(polyhedron.constraints)
    for i in range(len(faces)):
        face = unit(faces[i])
        if -face not in map(unit, faces):
            continue
        weights = zip(names, affine_parts(face, names)[1], strict=True)
        pivots = [(name, w) for name, w in weights if not w.variables and ball_arithmetic.sign(w)]
        for name, weight in pivots[:1]:
            value = {name: -affine_parts(face, [name])[0] / weight}
            faces = [
                0 * f if unit(f) in (face, -face) else substitute([f], value)[0] for f in faces
            ]
            values.update(zip(values, substitute(list(values.values()), value), strict=True))
            values.update(value)
            names.remove(name)
    kept = (face for face in faces if face.variables or ball_arithmetic.sign(face) not in (-1, 0))
    return Polyhedron(tuple(names), tuple(kept))


@dataclass(frozen=True)
class _Polytope:
    part: slice
    vertices: Floats
    bounded: bool


class FloatInputSet:
    """A set whose inputs are all free. Inputs have the shape (inputs, boxes)."""

    def __init__(self, input_set: InputSet, preferred: Floats, units: Floats | None = None) -> None:
        names = self.names = input_set.names
        self.count, self.constraints = len(names), input_set.constraints
        self._lo, self._hi = np.full((2, self.count, 1), np.inf) * [[[-1]], [[1]]]
        self._balls: list[tuple[slice, float]] = []
        self._polytopes: list[_Polytope] = []
        self.rest = preferred[:, None].astype(float)
        """An admissible input at or near the preferred one."""
        self.scale = np.full((self.count, 1), np.inf)
        """Half the extent of each input."""
        self.units = np.ones((self.count, 1)) if units is None else units[:, None].copy()
        """The same; or if it has no bound, how much of it has an effect that counts."""
        self.separate = np.zeros((self.count, 1), dtype=bool)
        """Whether an input has an interval to itself."""
        flat = [c for f in input_set.factors if not isinstance(f, Ball) for c in f.constraints]
        self._normals, self._offsets = half_spaces(flat, names)
        start = 0
        for factor in input_set.factors:
            part = slice(start, start + len(factor.names))
            start = part.stop
            self._add(factor, part)
        self.vertices = sum(polytope.vertices.size for polytope in self._polytopes)
        """The floats that `extreme` goes through, beyond one for each input."""
        self.bounded = bool(np.isfinite(self.scale).all())
        self.units = np.where(np.isinf(self.scale), self.units, self.scale)

    def _add(self, factor: Factor, part: slice) -> None:
        if isinstance(factor, Interval):
            lo, hi = floats([factor.lo, factor.hi])
            self.separate[part] = True
            gap = min((hi - lo) / 2, (1 - _INSIDE) * max(-lo, hi))
            self._lo[part], self._hi[part], self.scale[part] = lo + gap, hi - gap, (hi - lo) / 2
            self.rest[part] = np.clip(self.rest[part], lo + gap, hi - gap)
        elif isinstance(factor, Ball):
            radius = self.scale[part] = max(ball_arithmetic.float_bounds(factor.radius)[0], 0.0)
            self._balls.append((part, radius))
            self.rest[part] *= min(1, radius * _INSIDE / (np.linalg.norm(self.rest[part]) + TINY))
        elif factor.constraints and factor.names:
            normals, offsets = half_spaces(factor.constraints, factor.names)
            centre, vertices, bounded = outline(normals, offsets, self.units[part, 0])
            self._polytopes.append(_Polytope(part, vertices, bounded))
            if bounded:
                self.scale[part, 0] = np.ptp(vertices, axis=0) / 2
            if not (normals @ self.rest[part, 0] + offsets < 0).all():
                self.rest[part, 0] = centre

    def extreme(self, q: Floats, reach: Floats) -> Floats:
        """An input that makes q·u least. An unbounded one stays within `reach` units of `rest`."""
        u: Floats = np.where(q > 0, self._lo, self._hi)
        if not self.bounded:
            u = np.where(np.isinf(u), self.rest - np.sign(q) * reach * self.units, u)
        for part, radius in self._balls:
            direction = q[part] / (np.abs(q[part]).max(0) + TINY)
            u[part] = direction * (-radius * _INSIDE / (np.linalg.norm(direction, axis=0) + 1e-100))
        for polytope in self._polytopes:
            part, rest = polytope.part, self.rest[polytope.part]
            steps = polytope.vertices - rest.T
            shares = np.ones((len(steps), q.shape[1]))
            if not polytope.bounded:
                lengths = np.abs(steps / self.units[part, 0]).max(1)
                shares = np.minimum(1, reach / (lengths[:, None] + TINY))
            best = ((steps @ q[part]) * shares).argmin(0)
            u[part] = rest + pick(steps[:, :, None], best) * pick(shares, best)
        return u

    def reach(self, drifts: Floats, effects: Floats) -> Floats:
        """The units of unbounded input that outweigh all else in each row, from their sizes."""
        free, moves = np.isinf(self.scale), effects * self.units
        others = drifts + np.where(free, 0, moves).sum(1)
        ratios = others / (np.where(free, moves, 0).max(1, initial=0) + TINY)
        reach = np.where(ratios < 1e100, ratios, 0).max(0) + np.where(
            free, np.abs(self.rest) / self.units, 0
        ).max(initial=0)
        return np.where(reach > 1e-100, reach, 1.0)

    def room(self, base: Floats, centre: Floats, slopes: Floats) -> Floats:
        """For each input, a factor up to 1 that keeps base + factor·(centre + slopes·ξ) inside."""
        spread = np.abs(slopes).sum(1)
        above, below = (
            # A base at a limit has all the room it needs for a move away from that limit.
            np.where(needed > 0, free / np.maximum(needed, TINY), 1)
            for free, needed in (
                (self._hi - base, centre + spread),
                (base - self._lo, spread - centre),
            )
        )
        factor: Floats = np.minimum(1, np.minimum(above, below))
        for part, radius in self._balls:
            free = radius * _INSIDE - np.linalg.norm(base[part], axis=0)
            needed = np.linalg.norm(np.abs(centre[part]) + spread[part], axis=0)
            factor[part] = np.minimum(1, free / (needed + TINY))
        for polytope in self._polytopes:
            part = polytope.part
            faces = self._normals[:, part].any(1)
            normals = self._normals[faces, part]
            free = -(normals @ base[part] + self._offsets[faces, None])
            needed = normals @ centre[part] + np.abs(np.tensordot(normals, slopes[part], 1)).sum(1)
            factor[part] = np.minimum(1, (free / np.maximum(needed, TINY)).min(0))
        return np.maximum(factor, 0)

    def step_share(self, u: Floats, step: Floats) -> Floats:
        """The largest share of a step, up to all of it, that keeps an admissible u admissible."""
        slack = np.maximum(-(self._normals @ u + self._offsets[:, None]), 0)
        rise = self._normals @ step
        share: Floats = np.where(rise > 0, slack / rise, 1).min(0, initial=1)
        for part, radius in self._balls:
            square, cross = (step[part] ** 2).sum(0), (step[part] * u[part]).sum(0)
            spare = np.maximum(radius**2 - (u[part] ** 2).sum(0), 0)
            share = np.fmin(share, (np.sqrt(cross**2 + square * spare) - cross) / square)
        return share

    def admits(self, inputs: Floats) -> NDArray[np.bool_]:
        """Whether u = inputs·(1, ξ) surely lies in the set for all ξ; (inputs, 1 + n, boxes)."""
        pad = PAD * (1 + (len(inputs) + inputs.shape[1]) / 32)
        largest = np.abs(inputs).sum(1)
        values = np.tensordot(self._normals, inputs, 1)
        offsets = self._offsets[:, None]
        slack = ((np.abs(self._normals) + TINY) @ largest + np.abs(offsets)) * pad + TINY
        inside: NDArray[np.bool_] = (
            values[:, 0] + np.abs(values[:, 1:]).sum(1) + offsets + slack < 0
        ).all(0) & np.isfinite(largest).all(0)
        for part, radius in self._balls:
            inside &= ((largest[part] / radius) ** 2).sum(0) * (1 + pad) < 1
        return inside

"""Makes the largest of some quadratics least, for many small problems at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.arithmetic.kernel import Kernel
from clbf.backends.native.arithmetic.tracing import pick
from clbf.compiler.symbolic.float_evaluation import Floats

_ACCURACY = 3e-3
"""As a share of the least value."""


@dataclass(frozen=True)
class Quadratics:
    """Rows c + b·v + v·Q·v/2, with the shapes (rows, ...), (rows, m, ...) and (rows, m, m, ...)."""

    c: Floats
    b: Floats
    q: Floats

    def __call__(self, v: Floats) -> Floats:
        values: Floats = self.c + ((self.b + (self.q * v).sum(2) / 2) * v).sum(1)
        return values

    def priced(self, count: int, price: Floats) -> "Quadratics":
        """With price·|v|²/2 added to the first rows."""
        q = self.q.copy()
        for i in range(q.shape[1]):
            q[:count, i, i] += price
        return Quadratics(self.c, self.b, q)

    def take(self, which: np.ndarray) -> "Quadratics":
        return Quadratics(self.c[..., which], self.b[..., which], self.q[..., which])


def through(rows: Callable[[Floats], Floats], m: int) -> Quadratics:
    """The quadratics that agree with functions of v at 0, and at a few points 1/2 from it."""
    steps, c = np.eye(m) / 2, rows(np.zeros(m))
    above, below = (np.stack([rows(sign * step) for step in steps], 1) for sign in (1, -1))
    q = np.empty((len(c), m, m, *c.shape[1:]))
    for i in range(m):
        q[:, i, i] = 4 * (above[:, i] + below[:, i] - 2 * c)
        for j in range(i):
            both = rows(steps[i] + steps[j])
            q[:, i, j] = q[:, j, i] = 4 * (both - above[:, i] - above[:, j] + c)
    return Quadratics(c, above - below, q)


def minimax(rows: Quadratics, costs: int) -> Floats:
    """The v, within about 2 of 0, at which the largest of the first `costs` rows is least.

    The other rows must not be positive. This is the ellipsoid method with deep cuts, whose pace
    does not depend on how thin the set of good v is. The ellipsoid is v + axes·(unit ball).
    """
    m, count = rows.b.shape[1:]
    v, best, found = np.zeros((3, m, count))
    axes = np.repeat(np.eye(m)[..., None] * 2 * np.sqrt(m), count, axis=2)
    left, least = np.arange(count), np.full(count, np.inf)
    for _ in range(min(12 * m * m + 12, 250)):
        v, axes, best, least, going = _cutter(costs)(rows.c, rows.b, rows.q, v, axes, best, least)
        if going.mean() < 0.6:
            found[:, left] = best
            v, axes, best, least = (x[..., going] for x in (v, axes, best, least))
            left, rows = left[going], rows.take(going)
        if not len(left):
            break
    found[:, left] = best
    return found


@cache
def _cutter(costs: int) -> Kernel[tuple[Any, ...]]:
    def cut(
        c: Floats, b: Floats, q: Floats, v: Floats, axes: Floats, best: Floats, least: Floats
    ) -> tuple[Any, ...]:
        """The next ellipsoid, the best v so far with its value, and whether to go on."""
        m, bends = len(v), (q * v).sum(2)
        values = c + ((b + bends / 2) * v).sum(1)
        cost = values[:costs].max(0)
        limits = np.concatenate([values[costs:], np.zeros_like(values[:1])])
        outside = limits.max(0) > 0
        ranked = [
            np.where(outside, -np.inf, values[:costs]),
            np.where(outside, limits[:-1], -np.inf),
        ]
        which = np.concatenate(ranked).argmax(0)
        better = ~outside & (cost < least)
        best, least = np.where(better, v, best), np.where(better, cost, least)
        normal = (axes * pick(b + bends, which)[:, None]).sum(0)
        reach = np.sqrt((normal * normal).sum(0)) + TINY
        depth = (pick(values, which) - np.where(outside, 0, least)) / reach
        going = (depth < 1) & (outside | (reach > _ACCURACY * np.abs(least)))
        depth, normal = np.minimum(depth, 0.9), normal / reach
        axis = (axes * normal).sum(1)
        across = m * np.sqrt((1 - depth * depth) / max(m * m - 1, 1))
        axes = axes * across + axis[:, None] * normal * (m * (1 - depth) / (m + 1) - across)
        return v - axis * ((1 + m * depth) / (m + 1)), axes, best, least, going

    return Kernel(cut)

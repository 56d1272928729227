"""Chooses the law u = offset + gain·x that a box is tried with. Any choice is sound.

While an input is held, the bound on a barrier is quadratic in it. The best input is found at some
states of the box, and a plane is fitted to those.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.input_set import FloatInputSet
from clbf.backends.native.sampled.tubes import Flags
from clbf.compiler.ir.hold import HeldBounds
from clbf.compiler.ir.sets import Ball, Interval
from clbf.compiler.symbolic.calculus import jacobian, lie_derivative
from clbf.compiler.symbolic.expr import Expr, const, substitute, var
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats

_STIFFNESS = 64.0
"""How much more a limit of the input weighs than a barrier. Its inverse is the margin given up."""
_ROUNDS = 14
_STEPS = np.array([1, 0.4, 0.1, 0.02, 0.003])
_GOOD_ENOUGH = 0.5
"""A box keeps its parent's law if that has this share of the margin, so that the laws are few."""


@dataclass(frozen=True)
class _Quadratics:
    """Rows c + b·v + v·Q·v/2, with the shapes (rows, ...), (rows, m, ...) and (rows, m, m, ...)."""

    c: Floats
    b: Floats
    q: Floats

    def __call__(self, v: Floats) -> Floats:
        values: Floats = self.c + ((self.b + (self.q * v).sum(2) / 2) * v).sum(1)
        return values

    def take(self, which: np.ndarray) -> "_Quadratics":
        return _Quadratics(self.c[..., which], self.b[..., which], self.q[..., which])


def extreme_disturbances(bounds: HeldBounds, curved: bool) -> Floats:
    """Some points of the disturbances' set, one a column. Inner ones too, if rows are `curved`."""
    groups = []
    for factor in bounds.disturbances.factors:
        if isinstance(factor, Interval):
            count = 5 if curved and len(bounds.disturbances.names) < 3 else 2
            lo, hi = floats([factor.lo, factor.hi])
            groups.append(np.linspace(lo, hi, count)[:, None])
        elif isinstance(factor, Ball):
            k = len(factor.names)
            grid = np.array(list(product((-1.0, 0.0, 1.0), repeat=k))) if k < 3 else np.eye(k)
            grid = np.unique(np.r_[grid, -grid, np.zeros((1, k))], axis=0)
            lengths = np.maximum(np.linalg.norm(grid, axis=1), 1)[:, None]
            groups.append(grid / lengths * floats([factor.radius])[0])
    points = np.array([np.concatenate([[], *parts]) for parts in product(*groups)])
    return points[np.random.default_rng(0).permutation(len(points))[:32]].T


class Laws:
    def __init__(self, bounds: HeldBounds, inputs: FloatInputSet, disturbances: Floats) -> None:
        self._inputs, self._disturbances = inputs, disturbances
        self._period = floats([bounds.period])[0]
        names, period = bounds.disturbances.names, bounds.period
        alike = {other: var(d) for d, other in zip(names, bounds.earlier, strict=True)}
        field = dict(zip(bounds.states, substitute(bounds.flow, alike), strict=True))
        rows: list[Expr] = []
        self._owners: list[tuple[int, int, bool]] = []
        """Of each row: its barrier, its case, and whether it is of the second order."""
        for i, barrier in enumerate(bounds.barriers):
            for j, case in enumerate(barrier.cases):
                rise = period * lie_derivative(case.rate, field) if barrier.curvature else const(0)
                if barrier.curvature:
                    rows += [case.rate / 2, case.rate + rise / 2]
                    self._owners += [(i, j, True)] * 2
                if barrier.surfaces or not barrier.curvature:
                    rows += [case.rate, case.rate + rise]
                    self._owners += [(i, j, False)] * 2
        free = bounds.free.names
        for limit in bounds.free.constraints:
            rows.append(limit)
            if not limit.variables.isdisjoint(bounds.states):
                rows.append(limit + period * lie_derivative(limit, field))
        slopes = [e for row in jacobian(rows, free) for e in row]
        bends = [e for row in jacobian(slopes, free) for e in row]
        self._rows = len(rows)
        self._evaluate = Evaluator([*rows, *slopes, *bends], [*bounds.states, *free, *names])

    def choose(
        self, centre: Floats, shape: Floats, old: Floats, room: Floats, regime: list[Flags]
    ) -> Floats:
        """Laws for the boxes centre + shape·ξ, of the shape (inputs, 1 + states, boxes).

        `room` is how far each h is from 1 at least. `regime` tells for each barrier where its rate
        is smooth, in the first row, and where each case applies.
        """
        n, count = centre.shape
        if not (self._inputs.count and count):
            return old
        xi = np.c_[np.zeros(n), np.eye(n), -np.eye(n)] * 0.8
        x = centre[:, None] + np.einsum("ijb,js->isb", shape, xi)
        rows, scale = self._model(x, room, regime)
        rest = self._inputs.rest
        before = (
            old[:, 0, None] + np.einsum("ijb,jsb->isb", old[:, 1:], x) - rest[:, None]
        ) / scale
        flat = (a.reshape(*a.shape[:-2], -1) for a in (rows.c, rows.b, rows.q))
        best = _minimax(_Quadratics(*flat), before.reshape(len(old), -1)).reshape(before.shape)
        best = rest[:, None] + scale * best
        middle, slopes = best.mean(1), (best[:, 1 : 1 + n] - best[:, 1 + n :]) / 1.6
        kept = (
            old[:, 0] + (old[:, 1:] * centre).sum(1),
            np.einsum("ijb,jkb->ikb", old[:, 1:], shape),
        )
        planes = [kept, *self._admissible(middle, slopes)]
        values = [c[:, None] + np.einsum("ijb,js->isb", s, xi) - rest[:, None] for c, s in planes]
        scores = np.array([rows(u / scale).max((0, 1)) for u in values])
        choice = scores[1:].argmin(0)
        middle, slopes = (np.where(choice, planes[2][k], planes[1][k]) for k in (0, 1))
        gains = np.linalg.solve(shape.T, slopes.T).T
        new = np.concatenate([(middle - (gains * centre).sum(1))[:, None], gains], 1)
        least = scores[1:].min(0)
        good = scores[0] <= np.maximum(least * _GOOD_ENOUGH, least)
        good &= self._inputs.admits(np.concatenate([kept[0][:, None], kept[1]], 1))
        return np.where(good | ~np.isfinite(new).all((0, 1)), old, new)

    def _admissible(self, middle: Floats, slopes: Floats) -> list[tuple[Floats, Floats]]:
        """Two planes that stay in the input set: one is flattened, and one is also moved inward."""
        inputs, flat = self._inputs, np.zeros_like(slopes)
        rest = np.broadcast_to(inputs.rest, middle.shape)

        def inside(u: Floats) -> Floats:
            share = inputs.room(rest, u - rest, flat) * (1 - 2.0**-20)
            return np.asarray(rest + (u - rest) * share)

        spread = np.abs(slopes).sum(1)
        centres = inside(middle), inside((inside(middle + spread) + inside(middle - spread)) / 2)
        return [(c, slopes * inputs.room(c, 0 * c, slopes)[:, None] * 0.999) for c in centres]

    def _model(self, x: Floats, room: Floats, regime: list[Flags]) -> tuple[_Quadratics, Floats]:
        """The rows in v, where u = rest + scale·v, each in units of its own size on the box."""
        m, count = self._inputs.count, self._disturbances.shape[1]
        shape = (count, *x.shape[1:])
        points = [x[:, None], self._inputs.rest[:, None, None], self._disturbances[..., None, None]]
        values = self._evaluate(
            np.concatenate([np.broadcast_to(p, (len(p), *shape)) for p in points])
        )
        c, b, q = np.split(values, [self._rows, self._rows * (1 + m)])
        b, q = b.reshape(self._rows, m, *shape), q.reshape(self._rows, m, m, *shape)
        own = len(self._owners)
        used = np.isfinite(c + b.sum(1) + q.sum((1, 2)))
        for row, (barrier, case, smooth) in enumerate(self._owners):
            used[row] &= regime[barrier][1 + case] & (regime[barrier][0] == smooth)
            c[row] -= room[barrier] / self._period
        c, b, q = (
            np.where(used, c, 0),
            np.where(used[:, None], b, 0),
            np.where(used[:, None, None], q, 0),
        )
        drift = np.abs(c[:own]).max((0, 1, 2)) + 0.01 / self._period
        needed = 4 * drift / (np.abs(b[:own]).max((0, 2, 3)) + TINY)
        scale = np.where(
            np.isfinite(self._inputs.scale), self._inputs.scale, np.minimum(needed, 1e100)
        )
        b, q = b * scale[:, None, None], q * (scale[:, None] * scale)[:, :, None, None]
        sizes = (np.abs(b).sum(1) + np.abs(q).sum((1, 2)) / 2).max((1, 2)) + TINY
        sizes[:own] = sizes[:own].max(0) + drift * 1e-3
        sizes[own:] /= _STIFFNESS
        sizes = sizes[:, None, None]
        c, b, q = np.where(used, c / sizes, -1e6), b / sizes[:, None], q / sizes[:, None, None]
        b, q = np.moveaxis(b, 2, 1), np.moveaxis(q, 3, 1)
        rows = _Quadratics(*(a.reshape(-1, *a.shape[2:]) for a in (c, b, q)))
        return rows, scale[:, None]


def _minimax(rows: _Quadratics, start: Floats) -> Floats:
    """Newton's method on a softmax of the rows that sharpens as it goes. It stays near |v| ≤ 2."""
    m = len(start)
    v = np.clip(np.nan_to_num(start), -2, 2)
    left, sharp = np.arange(v.shape[1]), np.full(v.shape[1], 0.1)
    for _ in range(_ROUNDS):
        here = v[:, left]
        values = rows(here)
        top = values.max(0)
        sharp = np.minimum(sharp, np.maximum(sharp / 3, np.abs(top) / 8) + 1e-12)
        weights = np.exp((values - top) / sharp)
        value = top + sharp * np.log(weights.sum(0))
        weights /= weights.sum(0)
        slopes = rows.b + (rows.q * here).sum(2)
        slope = (slopes * weights[:, None]).sum(0)
        apart = slopes - slope
        hessian = np.einsum("rin,rjn->nij", apart * (weights / sharp)[:, None], apart)
        bend = np.einsum("rijn,rn->nij", rows.q, weights)
        diagonal = np.einsum("nii->ni", bend)
        bend *= (diagonal >= 0).all(1)[:, None, None]
        ridge = np.abs(slope).sum(0) / 2 + 1e-9 * np.einsum("nii->n", hessian + bend) + 1e-30
        system = hessian + bend + ridge[:, None, None] * np.eye(m)
        step = -np.linalg.solve(system, slope.T[..., None])[..., 0].T
        linear, square = (slopes * step).sum(1), ((rows.q * step).sum(2) * step).sum(1) / 2
        lengths = _STEPS[:, None, None]
        trials = values + lengths * (linear + lengths * square)
        peak = trials.max(1)
        peak += sharp * np.log(np.exp((trials - peak[:, None]) / sharp).sum(1))
        gain = value - peak.min(0)
        moved = here + step * _STEPS[peak.argmin(0)]
        v[:, left] = np.where(gain > 0, np.clip(moved, -2, 2), here)
        going = np.nonzero((gain > np.abs(top) / 200) | (sharp > np.abs(top) / 4 + 1e-11))[0]
        if not len(going):
            break
        left, sharp, rows = left[going], sharp[going], rows.take(going)
    return v

"""Chooses the law u = offset + gain·x that a box is tried with. Any choice is sound.

While an input is held, the bound on a barrier is quadratic in it. The best input is found at some
states of the box, and a plane is fitted to those.
"""

from fractions import Fraction
from itertools import product

import numpy as np

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.input_set import FloatInputSet
from clbf.backends.native.sampled.common_law import fit_common_law
from clbf.backends.native.sampled.quadratics import Quadratics, minimax, through
from clbf.backends.native.sampled.tubes import Flags
from clbf.compiler.ir.hold import HeldBounds
from clbf.compiler.ir.sets import Ball, Interval
from clbf.compiler.symbolic.calculus import lie_derivative
from clbf.compiler.symbolic.expr import ZERO, Expr, substitute, var
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats

_FAR = Fraction(3, 2)
_SLACK = 1e-4
"""The share of its room by which an input stays away from each limit."""
_GOOD_ENOUGH = 0.5
"""A box keeps its parent's law if that has this share of the margin, so that the laws are few."""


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
        # A tube is wider than the runs, and may meet a jump that they stop short of.
        ahead, far = ({x: var(x) + k * period * f for x, f in field.items()} for k in (1, _FAR))
        for i, barrier in enumerate(bounds.barriers):
            for j, case in enumerate(barrier.cases):
                rise = period * lie_derivative(case.rate, field) / 2
                rows += [case.rate + r for r in (ZERO, rise, *substitute([rise], ahead))]
                self._owners += [(i, j, True)] * 3
                if barrier.surfaces:
                    rows += [case.rate, *(substitute([case.rate], x)[0] for x in (ahead, far))]
                    self._owners += [(i, j, False)] * 3
        limits = bounds.free.constraints
        rows += dict.fromkeys([*limits, *substitute(limits, ahead)])
        rows = substitute(rows, bounds.fixed)
        self._evaluate = Evaluator(rows, [*bounds.states, *bounds.free.names, *names])

    def choose(
        self,
        centre: Floats,
        shape: Floats,
        old: Floats,
        keep: Flags,
        room: Floats,
        regime: list[Flags],
    ) -> Floats:
        """Laws for the boxes centre + shape·ξ, of the shape (inputs, 1 + states, boxes).

        The `old` law may stay where `keep` is set.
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
        costs = len(self._owners) * self._disturbances.shape[1]
        best = rest[:, None] + scale * _gentle_inputs(rows, costs)
        middle, slopes = best.mean(1), (best[:, 1 : 1 + n] - best[:, 1 + n :]) / 1.6
        kept = (
            old[:, 0] + (old[:, 1:] * centre).sum(1),
            np.einsum("ijb,jkb->ikb", old[:, 1:], shape),
        )
        planes = [kept, *self._admissible(middle, slopes)]
        values = [c[:, None] + np.einsum("ijb,js->isb", s, xi) - rest[:, None] for c, s in planes]
        scores = np.array([_score(rows(u / scale), costs) for u in values])
        scores[1] -= (
            np.nan_to_num(np.abs(scores[1]), posinf=0) / 50
        )  # On a small box, slopes are only noise.
        choice = scores[1:].argmin(0)
        middle, slopes = (np.choose(choice, parts) for parts in zip(*planes[1:], strict=True))
        gains = np.linalg.solve(shape.T, slopes.T).T
        new = np.concatenate([(middle - (gains * centre).sum(1))[:, None], gains], 1)
        least = scores[1:].min(0)
        good = keep & (scores[0] <= np.maximum(least * _GOOD_ENOUGH, least))
        good &= self._inputs.admits(np.concatenate([kept[0][:, None], kept[1]], 1))
        return np.where(good | ~np.isfinite(new).all((0, 1)), old, new)

    def common(
        self, x: Floats, origin: Floats, shape: Floats, room: Floats, regime: list[Flags]
    ) -> tuple[Floats, Flags]:
        """One law for these states of the boundary, and the states at which it fails."""
        rows, scale = self._model(x[:, None], room, regime)
        rows = Quadratics(rows.c[..., 0, :], rows.b[..., 0, :], rows.q[..., 0, :])
        units = np.median(scale[:, 0], axis=1, keepdims=True)
        ratios = units / scale[:, 0]
        rows = Quadratics(rows.c, rows.b * ratios, rows.q * ratios * ratios[:, None])
        z = np.linalg.solve(shape, x - origin).astype(float)
        law, fails = fit_common_law(rows, len(self._owners) * self._disturbances.shape[1], z)
        gains = np.linalg.solve(shape.T, (units * law[:, 1:]).T).T
        return np.c_[self._inputs.rest + units * law[:, :1] - gains @ origin, gains], fails

    def _admissible(self, middle: Floats, slopes: Floats) -> list[tuple[Floats, Floats]]:
        """Planes that stay in the input set: a level one, a flattened one, and one moved inward."""
        inputs, flat = self._inputs, np.zeros_like(slopes)
        rest = np.broadcast_to(inputs.rest, middle.shape)

        def inside(u: Floats) -> Floats:
            share = inputs.room(rest, u - rest, flat) * (1 - 2.0**-20)
            return np.asarray(rest + (u - rest) * share)

        spread = np.abs(slopes).sum(1)
        centres = inside(middle), inside((inside(middle + spread) + inside(middle - spread)) / 2)
        tilted = [(c, slopes * inputs.room(c, 0 * c, slopes)[:, None] * 0.999) for c in centres]
        return [(centres[0], flat), *tilted]

    def _needed(self, rows: Quadratics) -> Floats:
        """How much of each input outweighs the drift; or the limits, if it acts on no dot(h)."""
        own = len(self._owners)
        sizes, effects = (np.nan_to_num(np.abs(a)).max((-3, -2)) for a in (rows.c, rows.b))
        drift, direct = sizes[:own].max(0) + 0.01 / self._period, effects[:own:3].max(0)
        distances = np.where(effects[own:] > 0, sizes[own:, None] / (effects[own:] + TINY), 0)
        needed = np.where(direct > 0, drift / (direct + TINY), distances.max(0, initial=0.5))
        return np.asarray(np.minimum(2 * needed, 1e100))

    def _model(self, x: Floats, room: Floats, regime: list[Flags]) -> tuple[Quadratics, Floats]:
        """The rows in v, where u = rest + scale·v, for each disturbance and state."""
        inputs, own = self._inputs, len(self._owners)
        states, d = x[:, None], self._disturbances[..., None, None]

        def fit(scale: Floats) -> Quadratics:
            def at(v: Floats) -> Floats:
                parts = states, (inputs.rest + scale * v[:, None])[:, None, None], d
                shape = (d.shape[1], *x.shape[1:])
                return self._evaluate(
                    np.vstack([np.broadcast_to(p, (len(p), *shape)) for p in parts])
                )

            return through(at, inputs.count)

        scale = np.where(np.isfinite(inputs.scale), inputs.scale, 1) + 0 * x[0, :1]
        rows = fit(scale)
        if not inputs.bounded:
            scale = np.where(np.isfinite(inputs.scale), scale, self._needed(rows))
            rows = fit(scale)
        c, b, q = rows.c, rows.b, rows.q
        c[own:] += np.abs(c[own:]) * _SLACK
        used = np.isfinite(c + b.sum(1) + q.sum((1, 2)))
        for row, (barrier, case, smooth) in enumerate(self._owners):
            used[row] &= regime[barrier][1 + case] & (regime[barrier][0] == smooth)
            c[row] -= room[barrier] / self._period
        c, b = np.where(used, c, -1e100), np.where(used[:, None], b, 0)
        q = np.where(used[:, None, None], q, 0)
        arrays = c, np.moveaxis(b, 2, 1), np.moveaxis(q, 3, 1)
        return Quadratics(*(a.reshape(-1, *a.shape[2:]) for a in arrays)), scale[:, None]


def _gentle_inputs(rows: Quadratics, costs: int) -> Floats:
    """Near the best v at each state, but drawn towards 0, so that v does not jump within a box."""
    m, count = rows.b.shape[1], rows.b.shape[-1]
    centre = Quadratics(rows.c[..., 0, :], rows.b[..., 0, :], rows.q[..., 0, :])
    best = minimax(centre, costs)
    least = centre(best)[:costs].max(0)
    price = 2 * np.abs(least) / ((best * best).sum(0) + 0.05)
    gentle = centre(minimax(centre.priced(costs, price), costs))[:costs].max(0)
    # A price of a third of this cannot cost more than a third of the margin.
    rows = rows.priced(costs, np.where(gentle < least / 3, price, price / 3))
    flat = (a.reshape(*a.shape[:-2], -1) for a in (rows.c, rows.b, rows.q))
    return minimax(Quadratics(*flat), costs).reshape(m, -1, count)


def _score(values: Floats, costs: int) -> Floats:
    """The worst row over the states of each box. A law that breaks a limit is worse than any."""
    broken = values[costs:].max((0, 1), initial=0)
    return np.where(broken > 0, np.inf, values[:costs].max((0, 1)))

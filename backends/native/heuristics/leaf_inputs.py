"""Chooses an input and multipliers for each box. `leaves` and `FloatInputSet.admits` judge them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.arithmetic.taylor import (
    CENTRE,
    HI,
    LINEAR,
    LO,
    QUADRATIC_SIZE,
    REMAINDER,
    TaylorModels,
    size,
)
from clbf.backends.native.heuristics.minimax import minimax
from clbf.backends.native.input_set import FloatInputSet
from clbf.backends.native.rules import leaves
from clbf.compiler.symbolic.float_evaluation import Floats

_EFFORT = 2.0
"""A feedback is strong enough to outweigh the drift this many times, at the edge of its box."""
_SHARES = np.array([1, 0.7, 0.45, 0.25, 0.12, 0.05, 0.015, 0.004, 0])[:, None, None, None]
"""The shares of the best input at one point that are tried for the whole box."""


@dataclass
class Attempt:
    """The best witness that was found for each box, and what it tells about the box."""

    inputs: Floats
    multipliers: Floats
    excess: Floats
    """The bound on the worst row, in units of its variation. Negative where the box is closed."""
    slopes: Floats
    """How much each axis adds to that row, (n, boxes)."""
    rough: Floats
    """The remainder of that row."""

    def improve(self, other: "Attempt", boxes: NDArray[np.intp]) -> None:
        better = other.excess < self.excess[boxes]
        for name, values in vars(other).items():
            getattr(self, name)[..., boxes[better]] = values[..., better]


class Witnesses:
    def __init__(
        self, over: TaylorModels, controls: FloatInputSet, equalities: NDArray[np.bool_]
    ) -> None:
        self._over, self._controls, self._equalities = over, controls, equalities

    def find(
        self, premises: Floats, rows: Floats, widths: Floats
    ) -> tuple[Attempt, Floats, Floats]:
        """The attempts, a point ξ of each box that meets the premises, and the violation there.

        `widths` is the size of each box as a share of the domain.
        """
        over, controls = self._over, self._controls
        point = self._representative(premises)
        values = rows[:, :, CENTRE] + (rows[:, :, over.linear] * point).sum(2)
        sizes = size(rows)
        variations = rows[:, :, REMAINDER:CENTRE].sum(2)
        reach = np.ones(len(widths))
        if not controls.bounded:
            ratios = sizes[:, 0] / (sizes[:, 1:].max(1) + TINY) + np.abs(controls.rest).max()
            reach = np.minimum(
                np.where(ratios < 1e100, ratios, 0).max(0) * _EFFORT / widths**0.5, 1e100
            )
        extent = np.where(np.isinf(controls.scale), reach, controls.scale)
        units = variations[:, 0] + (variations[:, 1:] * extent).sum(1) + sizes[:, 0] * 1e-9 + TINY
        units = np.where(units < np.inf, units, sizes[:, 0] + 1)
        scaled = values / units[:, None]
        best, weights, violation = minimax(
            scaled[:, 0], scaled[:, 1:], controls, reach, 3 * len(rows) + controls.count
        )
        inputs = np.zeros((controls.count, 1 + over.n, len(widths)))
        inputs[:, 0] = self._temper(rows, scaled, units, best) if controls.count else best
        attempt = self._judge(premises, rows, inputs, units)
        failed = np.nonzero((attempt.excess >= 0) & (violation < 0))[0]
        if controls.count and len(failed):
            rows, units = rows[..., failed], units[:, failed]
            mixture = (weights[:, failed] + 0.1) / units
            best, weights = best[:, failed], weights[:, failed]
            inputs = self._feedback(rows, mixture, best)
            if len(rows) > 1:
                scaled = rows[:, :, CENTRE : LINEAR + over.n] / units[:, None, None]
                tracking = self._tracking(
                    scaled, weights, best, point[:, failed], extent[:, failed]
                )
                inputs = np.where((weights > 0).sum(0) > 1, tracking, inputs)
            attempt.improve(self._judge(premises[..., failed], rows, inputs, units), failed)
        return attempt, point, violation

    def _representative(self, premises: Floats) -> Floats:
        point = np.zeros((self._over.n, premises.shape[2]))
        for premise, equality in zip(premises, self._equalities, strict=True):
            slope = premise[self._over.linear]
            value = premise[CENTRE] + (slope * point).sum(0)
            step = (value if equality else np.maximum(value, 0)) / ((slope * slope).sum(0) + TINY)
            point = np.fmax(np.fmin(point - step * slope, 1), -1)
        return point

    def _temper(self, rows: Floats, scaled: Floats, units: Floats, best: Floats) -> Floats:
        """Draws the input back toward rest, as far as that lowers the rows over the whole box."""
        rest = self._controls.rest
        linear = rows[:, :, self._over.linear] / units[:, None, None]
        forms = np.concatenate([scaled[:, :, None], linear], axis=2)
        base = forms[:, 0] + (forms[:, 1:] * rest[:, None]).sum(1)
        tried = base + _SHARES * (forms[:, 1:] * (best - rest)[:, None]).sum(1)
        bounds = tried[:, :, 0] + np.abs(tried[:, :, 1:]).sum(2)
        share = _SHARES[bounds.max(1).argmin(0), 0, 0, 0]
        return np.where(share == 1, best, rest + share * (best - rest))

    def _feedback(self, rows: Floats, mixture: Floats, best: Floats) -> Floats:
        """u = rest - κ·b, which adds -κ·b² to the mixed row and so helps on both sides of b = 0."""
        over, controls = self._over, self._controls
        forms = (rows[:, :, CENTRE : LINEAR + over.n] * mixture[:, None, None]).sum(0)
        b = forms[1:]
        drift = rows[:, 0, CENTRE:] + (rows[:, 1:, CENTRE:] * controls.rest[:, None]).sum(1)
        demand = (np.abs(drift).sum(1) * mixture).sum(0) * _EFFORT
        extent = np.abs(b).sum(1) + TINY
        law = b / extent[:, None] * -np.minimum(demand / extent, 1e100)[:, None]
        law *= controls.room(controls.rest, law[:, 0], law[:, 1:])[:, None] * (1 - 2.0**-6)
        law = _shorten(law, 8)
        law[:, 0] += controls.rest
        # An input whose effect keeps its sign does best at its bound, whatever the others do.
        steady = controls.separate & (2 * np.abs(b[:, 0]) > extent)
        law[:, 1:] *= ~steady[:, None]
        law[:, 0] = np.where(steady, best, law[:, 0])
        return law

    def _tracking(
        self, forms: Floats, weights: Floats, best: Floats, point: Floats, extent: Floats
    ) -> Floats:
        """An input that moves with the state, so as to stay between rows that pull both ways."""
        controls = self._controls
        room = controls.room(best, np.zeros_like(best), extent[:, None]) * extent
        active = np.where(weights > 0, 1, 0.1)[:, None]
        drifts = (forms[:, 0, 1:] + (forms[:, 1:, 1:] * best[:, None]).sum(1)) * active
        effects = forms[:, 1:, 0] * room * active
        # Least squares on the rows' slopes, damped where an input has little room.
        effects = np.moveaxis(np.nan_to_num(effects, posinf=0, neginf=0), 2, 0)
        gram = effects @ effects.swapaxes(1, 2)
        gram += np.eye(len(forms)) * (0.1 + 1e-9 * gram.max((1, 2), keepdims=True))
        moves = effects.swapaxes(1, 2) @ np.linalg.solve(gram, np.moveaxis(drifts, 2, 0))
        slopes = np.moveaxis(moves, 0, 2) * -room[:, None]
        slopes *= controls.room(best, -(slopes * point).sum(1), slopes)[:, None] * (1 - 2.0**-10)
        slopes = _shorten(slopes, 12)
        return np.concatenate([(best - (slopes * point).sum(1))[:, None], slopes], axis=1)

    def _judge(self, premises: Floats, rows: Floats, inputs: Floats, units: Floats) -> Attempt:
        over, every = self._over, np.arange(rows.shape[-1])
        coefficients, remainder, most = leaves.close_loop(over, rows, inputs)
        multipliers = np.zeros((len(rows), len(premises), len(every)))
        for i, (premise, equality) in enumerate(zip(premises, self._equalities, strict=True)):
            if equality or (premise[HI] > 0).any():
                multipliers[:, i] = self._multiplier(coefficients, premise, equality)
                coefficients, remainder = leaves.relax(
                    coefficients, remainder, premise, multipliers[:, i]
                )
        bounds = leaves.upper_bound(over, coefficients, remainder, most)
        closed = (bounds < 0).all(0) & self._controls.admits(inputs)
        scaled = np.where(np.isnan(bounds), np.inf, bounds / units)
        worst = scaled.argmax(0)
        slopes = _by_axis(over, coefficients[worst, :, every].T)
        excess = np.where(closed, -1.0, np.maximum(scaled[worst, every], 0))
        return Attempt(inputs, multipliers, excess, slopes, remainder[worst, every])

    def _multiplier(self, coefficients: Floats, premise: Floats, equality: bool) -> Floats:
        """The best of the multipliers that cancel a linear coefficient, and 0."""
        over = self._over
        linear, normal = coefficients[:, 1 : 1 + over.n], premise[over.linear]
        tried = linear / normal
        tried = np.where((np.abs(tried) < 1e290) & (equality | (tried > 0)), tried, 0)
        squares = premise[over.quadratic][over.squares]
        cost = premise[REMAINDER] + (premise[QUADRATIC_SIZE] - np.abs(squares).sum(0) / 2) / 2
        bounds = np.abs(linear[:, None] - tried[:, :, None] * normal).sum(2)
        bounds += np.abs(tried) * cost - tried * (premise[CENTRE] + squares.sum(0) / 4)
        best = np.take_along_axis(tried, bounds.argmin(1)[:, None], 1)[:, 0]
        return np.where(bounds.min(1) < np.abs(linear).sum(1), _shorten(best, 16), 0)


def _shorten(values: Floats, bits: int) -> Floats:
    """Drops low bits, which a certificate need not store."""
    mask = np.int64(-1) << (52 - bits)
    return (np.ascontiguousarray(values).view(np.int64) & mask).view(np.float64)


def _by_axis(over: TaylorModels, coefficients: Floats) -> Floats:
    """How much each axis adds to the variation of a quadratic, from (terms, boxes)."""
    sizes = np.abs(coefficients)
    result: Floats = sizes[1 : 1 + over.n] + over.incidence @ sizes[1 + over.n :]
    return result


def sensitivity(over: TaylorModels, attempt: Attempt, premises: Floats, widths: Floats) -> Floats:
    """How much a cut across each axis is worth, (n, boxes). `widths` are shares of the domain."""
    widths = widths / widths.max(0)

    def shares(slopes: Floats, remainder: Floats) -> Floats:
        total = slopes.sum(0) + remainder + TINY
        parts: Floats = np.where(total < np.inf, (slopes + remainder * widths) / total, widths)
        return parts

    worth = shares(attempt.slopes, attempt.rough)
    for premise in premises:
        crossing = (premise[HI] > 0) & (premise[LO] < 0)
        worth += shares(_by_axis(over, premise[CENTRE:]), premise[REMAINDER]) * crossing / 2
    # No axis may starve, or a box would grow thin for ever without getting small.
    result: Floats = np.fmax(worth, widths / 256)
    return result

"""Chooses the multipliers that close a box, and where to cut one that stays open."""

from dataclasses import dataclass

import numpy as np

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.arithmetic.taylor import (
    CENTRE,
    HI,
    LINEAR,
    LINEAR_SIZE,
    QUADRATIC_SIZE,
    REMAINDER,
    TaylorModels,
)
from clbf.backends.native.sampled.tubes import Enclosure, Flags, Rise, excess
from clbf.compiler.symbolic.float_evaluation import Floats

MIDDLE, END, RATES = range(3)
"""The three kinds of row of each barrier."""


@dataclass(frozen=True)
class Attempt:
    closed: Flags
    multipliers: Floats
    """(3·barriers + limits, premises, boxes)."""
    worth: Floats
    """What is gained by a cut along each variable, as shares of what keeps a box open."""
    vague: Floats
    """The share that is due to remainders, and so to no variable in particular."""
    excess: Floats
    near: Flags
    """Whether the law serves at the centre of the box, so that it may do for a part of it."""


class _Row:
    """One kind of row, in all its cells and cases, with the best multipliers found so far."""

    def __init__(
        self, over: TaylorModels, rows: Floats, applies: Flags, premises: Floats, least: Floats
    ) -> None:
        self._over, self._rows, self._applies, self._least = over, rows, applies, least
        self._premises = np.tile(premises, (len(rows) // len(premises), 1, 1, 1))
        count = rows.shape[2]
        self.multipliers = np.repeat(least[:, None], count, axis=1)
        self.excess = np.full(count, np.inf)
        self.quadratic = np.zeros((over.terms, count))
        self.remainder = np.full(count, np.inf)
        self._try(np.arange(count), self.multipliers)
        if len(boxes := np.flatnonzero(self.excess >= 0)):
            self._try(boxes, np.zeros((len(least), len(boxes))))

    def _try(self, boxes: np.ndarray, multipliers: Floats) -> None:
        rows = self._rows[..., boxes]
        bounds, quadratics = excess(self._over, rows, self._premises[..., boxes], multipliers)
        bounds = np.where(self._applies[:, boxes], bounds, -np.inf)
        better = np.nonzero(bounds.max(0) < self.excess[boxes])[0]
        worst, chosen = bounds.argmax(0)[better], boxes[better]
        self.excess[chosen], self.multipliers[:, chosen] = (
            bounds[worst, better],
            multipliers[:, better],
        )
        self.quadratic[:, chosen] = quadratics[worst, :, better].T
        self.remainder[chosen] = rows[worst, REMAINDER, better]

    def _fit_together(self, boxes: np.ndarray) -> None:
        """Least squares over all premises that may bind, within the multipliers' bounds."""
        premises, trial = self._premises[0][..., boxes], self.multipliers[:, boxes]
        is_own = self._least < 0
        binds = (premises[:, HI] > 0) | is_own[:, None]
        slopes = premises[:, LINEAR : LINEAR + self._over.n]
        rest = self.quadratic[1 : 1 + self._over.n, boxes]
        norms = (slopes * slopes).sum(1) + TINY
        own, others = (np.flatnonzero(binds.any(1) & side) for side in (is_own, ~is_own))
        # The barrier's own premise comes before each other one, which may be its opposite.
        for i in [j for other in others for j in (*own, other)] * 6:
            value = np.maximum(trial[i] + (rest * slopes[i]).sum(0) / norms[i], self._least[i])
            value = np.where(binds[i], value, 0)
            rest, trial[i] = rest - (value - trial[i]) * slopes[i], value
        if len(boxes):
            self._try(boxes, np.nan_to_num(trial))

    def improve(self, wanted: Flags) -> None:
        """For each premise, the barrier's own first: least squares, then steps that shrink."""
        if len(self._least) > 1:
            self._fit_together(
                np.flatnonzero(wanted & np.isfinite(self.excess) & (self.excess >= 0))
            )
        for index in np.argsort(self._least, kind="stable"):
            premise, least = self._premises[0, index], self._least[index]
            active = wanted & np.isfinite(self.excess) & ((premise[HI] > 0) | (least < 0))
            slopes = premise[LINEAR:]
            norm = (slopes * slopes).sum(0) + TINY
            shift = (self.quadratic[1:] * slopes).sum(0) / norm
            rest = self.quadratic[1:] - shift * slopes
            step = np.sqrt((rest * rest).sum(0) / norm)
            # A ball's premise is curved, and least squares says little of its multiplier.
            curved = premise[QUADRATIC_SIZE] > premise[LINEAR_SIZE]
            before, sizes = self.excess.copy(), range(5 if curved.any() else 3)
            for change in (shift, *(sign * step / 2**k for k in sizes for sign in (1, -1))):
                boxes = np.nonzero(active & (self.excess >= 0) & np.isfinite(change))[0]
                if len(boxes):
                    trial = self.multipliers[:, boxes]
                    trial[index] = np.maximum(trial[index] + change[boxes], least)
                    self._try(boxes, trial)
                active &= (self.excess < before) | (least < 0) | curved


def attempt(over: TaylorModels, enclosure: Enclosure, period: float) -> Attempt:
    _, premises, _, count = enclosure.premises.shape
    multipliers = np.zeros((3 * len(enclosure.rises) + len(enclosure.limits), premises, count))
    closed, worst = enclosure.valid.copy(), np.full(count, -np.inf)
    worth, vague = np.zeros((over.n, count)), np.ones(count)
    near = np.ones(count, dtype=bool)
    for index, limit in enumerate(enclosure.limits, 3 * len(enclosure.rises)):
        if not (limit[:, HI] < 0).all():
            always = np.ones((len(limit), count), dtype=bool)
            row = _Row(over, limit, always, enclosure.premises, np.zeros(premises))
            row.improve(closed)
            closed, multipliers[index] = closed & (row.excess < 0), row.multipliers
    admissible = closed.copy()
    for index, rise in enumerate(enclosure.rises):
        # The barrier's own premise may count against the row: h can rise by all that it lacks of 1.
        least = np.where(np.arange(premises) == index, -(1 - 2.0**-40) / period, 0)
        rows = _rows(over, rise, enclosure, least, closed)
        second = rise.smooth & (np.maximum(rows[MIDDLE].excess, rows[END].excess) < 0)
        holds = rise.clear | second | (rows[RATES].excess < 0)
        culprit = ~holds & (closed | ~np.isfinite(worst))
        closed &= holds
        for kind, row in enumerate(rows):
            used = (second if kind != RATES else ~second) & ~rise.clear
            multipliers[3 * index + kind] = np.where(used, row.multipliers, 0)
            blamed = culprit & (rise.smooth != (kind == RATES)) & (row.excess > worst)
            gains = _variation(over, row.quadratic)
            total = gains.sum(0) + 2 * row.remainder + TINY
            level = _variation(over, enclosure.premises[0, index, CENTRE:])
            # A row that fails by more than it varies needs the box to get clear of the barrier.
            own = gains / np.fmax(total, row.excess)
            worth = np.where(blamed, own + level / (level.sum(0) + TINY) / 4, worth)
            vague = np.where(blamed, 1 - gains.sum(0) / total, vague)
            worst = np.where(blamed, row.excess, worst)
            near &= ~blamed | (row.quadratic[0] / 3 + gains[-1] + row.remainder / 2 < 0)
    worth, vague = np.nan_to_num(worth), np.nan_to_num(vague, nan=1)
    return Attempt(closed, multipliers, worth, vague, worst, near & admissible)


def _rows(
    over: TaylorModels, rise: Rise, enclosure: Enclosure, least: Floats, hopeful: Flags
) -> list[_Row]:
    """Multipliers are searched for only in the boxes that no other barrier keeps open."""
    cells = len(enclosure.premises)
    always = np.ones((cells, len(rise.clear)), dtype=bool)
    middle, end, rates = (
        _Row(over, models, applies, enclosure.premises, least)
        for models, applies in (
            (rise.middle, always),
            (rise.end, always),
            (rise.rates, np.concatenate(rise.applies)),
        )
    )
    wanted = hopeful & ~rise.clear & (rates.excess >= 0)
    end.improve(wanted & rise.smooth)
    middle.improve(wanted & rise.smooth & (end.excess < 0))
    rates.improve(wanted & ~rise.smooth)
    return [middle, end, rates]


def _variation(over: TaylorModels, quadratic: Floats) -> Floats:
    sizes = np.abs(quadratic)
    total: Floats = sizes[1 : 1 + over.n] + over.incidence @ sizes[1 + over.n :]
    return total

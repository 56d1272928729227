"""The rule `tube` in rigorous arithmetic: where runs can go, and how far a barrier can rise."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic import taylor
from clbf.backends.native.arithmetic.intervals import PAD, TINY, down, up
from clbf.backends.native.arithmetic.tape import Program
from clbf.backends.native.arithmetic.taylor import CENTRE, HI, LO, REMAINDER, TaylorModels, size
from clbf.compiler.ir.hold import HeldBounds
from clbf.compiler.symbolic.ball_arithmetic import float_bounds
from clbf.compiler.symbolic.expr import Expr, var
from clbf.compiler.symbolic.float_evaluation import Floats, floats

Flags: TypeAlias = NDArray[np.bool_]
_PICARD_ROUNDS = 8
_LAW_ERROR = 2.0**-42
"""Of the sum of a law's terms. The checker demands a quarter of it."""


class Affine(NamedTuple):
    """centre + slopes·ξ ± error, with the shapes (k, boxes), (k, variables, boxes), (k, boxes)."""

    centre: Floats
    slopes: Floats
    error: Floats

    @property
    def largest(self) -> Floats:
        total: Floats = np.abs(self.centre) + np.abs(self.slopes).sum(1) + self.error
        return total

    def models(self, over: TaylorModels) -> Floats:
        out = over.empty(*self.centre.shape)
        over.affine(*self, out)
        return out


@dataclass(frozen=True)
class Rise:
    """The rows of one barrier. Each array of models is (cells or cases, fields, boxes)."""

    clear: Flags
    """Whether h < 1 on the whole tube."""
    smooth: Flags
    """Whether dot(h) has no jump on the tube, and a bounded derivative."""
    middle: Floats
    """dot(h)/2."""
    end: Floats
    """dot(h) + T·M/2."""
    rates: Floats
    """dot(h) over the tube, for each case and, running faster, each cell."""
    applies: Flags
    """(cases, cells, boxes)."""

    @property
    def regime(self) -> Flags:
        return np.vstack([self.smooth, self.applies.any(1)])


@dataclass(frozen=True)
class Enclosure:
    valid: Flags
    """Whether the tube holds every run."""
    limits: Floats
    """(limits, cells, fields, boxes), over the tube."""
    premises: Floats
    """(cells, premises, fields, boxes). Those of the disturbances' balls come last."""
    rises: list[Rise]


class Tubes:
    """Encloses runs from boxes of z, where the states are origin + frame·z ± tolerance."""

    def __init__(
        self, bounds: HeldBounds, origin: tuple[Expr, ...], frame: Floats, tolerance: Floats
    ) -> None:
        self.bounds, self._frame, self._tolerance = bounds, frame, tolerance[:, None]
        self._origin = np.array([float_bounds(x) for x in origin]).T[:, :, None]
        self._domain = outer([(i.lo, i.hi) for i in bounds.domain])[:, :, None]
        self._ranges = outer(bounds.ranges)
        self.period = float_bounds(bounds.period)[1]
        states, inputs, disturbances = bounds.states, bounds.inputs, bounds.disturbances.names
        self.over = over = taylor.basis(len(states) + len(disturbances) + 1)
        """The variables are the states, the disturbances and the time."""
        self._premises = Program([*bounds.premises, *map(var, states)], states, over)
        self._flow = Program(bounds.flow, bounds.flow_names(inputs), over)
        self._step = Program(bounds.step, bounds.step_names(inputs), over)
        names = [*states, *inputs, *disturbances]
        self._start = Program([*(b.rate for b in bounds.barriers), *bounds.balls], names, over)
        roots = [*bounds.limits]
        for barrier in bounds.barriers:
            roots += [barrier.level, bounds.period * barrier.curvature / 2]
            roots += [*barrier.surfaces, *(e for c in barrier.cases for e in (c.rate, *c.when))]
        self._place = {root: i for i, root in enumerate(dict.fromkeys(roots))}
        self._on_tube = Program(list(self._place), [*names, *bounds.earlier, *bounds.later], over)
        self.floats_per_box = self._on_tube.floats_per_box

    @cached_property
    def _fixed(self) -> list[Floats]:
        """For each fixed input, a law in the free ones."""
        return [floats(row)[None, :, None] for row in self.bounds.weights]

    def states(self, lo: Floats, hi: Floats) -> Affine:
        least, most = self._origin
        n = len(lo)
        magnitude = np.abs(least) + np.abs(self._frame) @ (np.maximum(-lo, hi) + TINY)
        error = up(most - least + magnitude * (PAD * (1 + n / 32)) + self._tolerance)
        slopes = np.zeros((n, self.over.n, lo.shape[1]))
        slopes[:, :n] = self._frame[:, :, None] * ((hi - lo) / 2)
        return Affine(least + self._frame @ ((lo + hi) / 2), slopes, error)

    def premises(self, x: Affine) -> tuple[Floats, Flags]:
        """Their models, and whether a box holds no state of C."""
        premises, states = np.split(self._premises(x.models(self.over)), [-len(x.centre)])
        gone = ((states[:, HI] < self._domain[0]) | (states[:, LO] > self._domain[1])).any(0)
        least = -self.over.maximum(-premises[:, CENTRE:]) - premises[:, REMAINDER] * (1 + PAD)
        return premises, gone | (np.fmax(least, premises[:, LO]) > 0).any(0)

    def enclose(self, x: Affine, premises: Floats, laws: Floats, halvings: int) -> Enclosure:
        """For u = laws·(1, x), with laws of the shape (inputs, 1 + states, boxes)."""
        over, count = self.over, laws.shape[2]
        free = _inputs(laws, x)
        fixed = (_inputs(weights, free) for weights in self._fixed)
        u = np.concatenate([part.models(over) for part in (free, *fixed)])
        anywhere = self._between(self._ranges, count, None)
        start, starts, tubes = x.models(over), [], []
        others, periods = np.concatenate([u, anywhere]), np.full(count, self.period)
        tube, valid = picard(over, self._flow, start, others, periods)
        time = self._between(np.array([[0.0], [self.period]]), count, over.n - 1)
        tube = self._step(np.concatenate([tube, others, start, time]))
        for cell in self._cells(halvings):
            d = self._between(cell, count, len(start))
            starts.append(self._start(np.concatenate([start, u, d])))
            tubes.append(self._on_tube(np.concatenate([tube, u, d, anywhere, anywhere])))
        rates, balls = np.split(np.array(starts), [len(self.bounds.barriers)], axis=1)
        on_tube = np.array(tubes)
        limits = on_tube[:, [self._place[limit] for limit in self.bounds.limits]].swapaxes(0, 1)
        given = np.concatenate([np.broadcast_to(premises, (len(balls), *premises.shape)), balls], 1)
        rises = [self._rise(i, rates[:, i], on_tube) for i in range(rates.shape[1])]
        return Enclosure(valid, limits, given, rises)

    def _rise(self, index: int, rate: Floats, on_tube: Floats) -> Rise:
        barrier = self.bounds.barriers[index]

        def of(*roots: Expr) -> Floats:
            return on_tube[:, [self._place[root] for root in roots]]

        bend = of(self.bounds.period * barrier.curvature / 2)[:, 0]
        # A surface may move with the disturbance, as that of sign(x - d) does.
        surfaces = of(*barrier.surfaces)
        smooth = ((surfaces[:, :, LO] > 0) | (surfaces[:, :, HI] < 0)).all((0, 1))
        smooth &= np.isfinite(bend[0, HI] - bend[0, LO])
        applies = np.array([~(of(*c.when)[:, :, LO] > 0).any(1) for c in barrier.cases])
        rates = of(*(case.rate for case in barrier.cases)).swapaxes(0, 1)
        end = np.empty_like(rate)
        end[:, CENTRE:] = rate[:, CENTRE:] + bend[:, CENTRE:]
        error = rate[:, REMAINDER] + bend[:, REMAINDER] + (size(rate) + size(bend)) * PAD
        self.over.finish(end, down(rate[:, LO] + bend[:, LO]), up(rate[:, HI] + bend[:, HI]), error)
        middle = rate / 2
        middle[:, [HI, REMAINDER]] += TINY
        clear = of(barrier.level)[0, 0, HI] < 0
        return Rise(clear, smooth, middle, end, rates.reshape(-1, *rate.shape[1:]), applies)

    def _cells(self, halvings: int) -> list[Floats]:
        ends = np.linspace(self._ranges[0], self._ranges[1], 2**halvings + 1)
        pieces = [np.c_[column[:-1], column[1:]] for column in ends.T]
        return [np.array(cell).reshape(-1, 2).T for cell in product(*pieces)]

    def _between(self, cell: Floats, count: int, first: int | None) -> Floats:
        """Values between two corners: as the variables from the `first` on, or as intervals."""
        k, (lo, hi) = cell.shape[1], np.repeat(cell[:, :, None], count, axis=2)
        slopes, radius = np.zeros((k, self.over.n, count)), (hi - lo) / 2
        if first is not None:
            slopes[np.arange(k), first + np.arange(k)] = radius
        error = radius * (first is None) + (np.abs(lo) + np.abs(hi)) * PAD
        return Affine((lo + hi) / 2, slopes, error).models(self.over)


def picard(
    over: TaylorModels, flow: Program, start: Floats, others: Floats, durations: Floats
) -> tuple[Floats, Flags]:
    """A tube for the runs from each box, and whether it is proved to hold them.

    A run that stays in start + W has moved by [0, duration]·flow. If that lies inside W, it stays.
    """
    lo, hi = np.zeros((2, len(start), len(durations)))
    left = np.arange(len(durations))
    for _ in range(_PICARD_ROUNDS):
        slack = (hi[:, left] - lo[:, left]) / 8 + 4 * TINY
        below, above = lo[:, left] - slack, hi[:, left] + slack
        tube = _moved(over, start[..., left], below, above)
        rates = flow(np.concatenate([tube, others[..., left]]))
        lo[:, left] = down(np.minimum(rates[:, LO], 0) * durations[left])
        hi[:, left] = up(np.maximum(rates[:, HI], 0) * durations[left])
        left = left[~((lo[:, left] > below) & (hi[:, left] < above)).all(0)]
        if not len(left):
            break
    return _moved(over, start, lo, hi), ~np.isin(np.arange(len(durations)), left)


def _moved(over: TaylorModels, models: Floats, lo: Floats, hi: Floats) -> Floats:
    out, shift = models.copy(), (lo + hi) / 2
    finite = np.isfinite(shift)
    out[:, CENTRE] += np.where(finite, shift, 0)
    rounding = (np.abs(models[:, CENTRE]) + np.abs(lo) + np.abs(hi)) * PAD
    error = np.where(finite, models[:, REMAINDER] + (hi - lo) / 2 + rounding, np.inf)
    over.finish(out, down(models[:, LO] + lo), up(models[:, HI] + hi), error)
    return out


def outer(ranges: list[tuple[Expr, Expr]]) -> Floats:
    return (
        np.array([(float_bounds(lo)[0], float_bounds(hi)[1]) for lo, hi in ranges]).reshape(-1, 2).T
    )


def _inputs(laws: Floats, x: Affine) -> Affine:
    offsets, gains = laws[:, 0], laws[:, 1:]
    terms = np.abs(offsets) + (np.abs(gains) * x.largest).sum(1)
    return Affine(
        offsets + (gains * x.centre).sum(1),
        np.einsum("ijb,jkb->ikb", gains, x.slopes),
        (np.abs(gains) * x.error).sum(1) + terms * (_LAW_ERROR * (1 + len(x.centre) / 32)),
    )


def excess(
    over: TaylorModels, rows: Floats, premises: Floats, multipliers: Floats
) -> tuple[Floats, Floats]:
    """An upper bound on each row - Σ multiplier·premise, and its quadratic.

    The shapes are (k, fields, boxes), (k, premises, fields, boxes) and (premises, boxes).
    """
    used = multipliers.any(1)
    premises, weights = premises[:, used], multipliers[used]
    pad = PAD * (1 + len(weights) / 32)
    coefficients = rows[:, CENTRE:] - (premises[:, :, CENTRE:] * weights[:, None]).sum(1)
    errors = np.abs(weights) * (premises[:, :, REMAINDER] + size(premises) * pad)
    error = rows[:, REMAINDER] + size(rows) * pad + np.where(weights == 0, 0, errors).sum(1)
    ends = -weights * np.where(weights > 0, premises[:, :, LO], premises[:, :, HI])
    ends = np.concatenate([rows[:, HI, None], np.where(weights == 0, 0, ends)], 1)
    most = ends.sum(1) + np.abs(ends).sum(1) * pad + TINY
    bound = np.fmin(most, over.maximum(coefficients) + error * (1 + pad))
    return np.where(np.isnan(bound), np.inf, bound), coefficients

"""Chooses an input and multipliers for each box. `leaves` and `FloatInputSet.admits` judge them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic import kernel
from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.arithmetic.kernel import Kernel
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
from clbf.backends.native.arithmetic.tracing import candidates, pick
from clbf.backends.native.heuristics.minimax import is_small, minimax_among
from clbf.backends.native.heuristics.multipliers import choose_multipliers, shorten
from clbf.backends.native.normal_form import NormalForm
from clbf.backends.native.rules import leaves
from clbf.backends.native.rules.exact import exact_rows
from clbf.compiler.symbolic.float_evaluation import Floats

_STEPS, _SCENARIOS = 3, 4
"""Of the simplex method for each row, and of the disturbances that an input is chosen against."""
_LEAST_UNIT = 1 / 64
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
    bounds: Floats
    """Of every row, in the same units."""
    slopes: Floats
    """How much each axis adds to each row less its premises, (rows, n, boxes)."""
    rough: Floats
    """The remainder of each."""

    def __getitem__(self, boxes: NDArray[np.intp]) -> "Attempt":
        return Attempt(*(array[..., boxes] for array in vars(self).values()))

    def improve(self, other: "Attempt", boxes: NDArray[np.intp]) -> None:
        better = other.excess < self.excess[boxes]
        for name, values in vars(other).items():
            own = getattr(self, name)
            own[..., boxes] = np.where(better, values, own[..., boxes])


class Game(NamedTuple):
    """The input against the rows, at one point of each box."""

    point: Floats
    """It meets the premises to first order."""
    violation: Floats
    """The worst row under the best input, in units of the row's variation."""
    weights: Floats
    """The multipliers of the rows."""
    units: Floats
    """The variation of each row."""
    reach: Floats
    """How far an unbounded input goes."""
    extent: Floats
    """How far each input does."""


@dataclass(frozen=True)
class Models:
    """Of a normal form on a batch of boxes."""

    premises: Floats
    conditions: Floats
    """Those of each row, (slots, rows, fields, boxes)."""
    rows: Floats
    applies: NDArray[np.bool_]
    """Where a row's conditions are ruled out, its model is that of -1."""

    def without(self, rows: NDArray[np.bool_]) -> "Models":
        applies = self.applies & ~rows[:, None]
        if applies.all():
            return self
        met = np.zeros((*self.rows.shape[1:3], 1))
        met[0, [LO, HI, CENTRE]] = -1
        return replace(self, rows=np.where(applies[:, None, None], self.rows, met), applies=applies)

    def __getitem__(self, boxes: NDArray[np.intp]) -> "Models":
        return Models(*(array[..., boxes] for array in vars(self).values()))


class Witnesses:
    """The last coordinates of the models are those of a cell of disturbances."""

    def __init__(self, over: TaylorModels, normal: NormalForm) -> None:
        self._over, self._controls, self._slots = over, normal.controls, normal.slots
        self._states = len(normal.goal.domain)
        self._equalities = np.array([p.relation == "==" for p in normal.premises], dtype=bool)
        self._exact, self._idle = exact_rows(normal)
        self._surfaces = np.array([*(c.relation == "==" for c in normal.conditions), False])
        scenarios = min(over.n - self._states + 1, _SCENARIOS)
        self.traceable = is_small(len(normal.rows) * scenarios, normal.controls, _STEPS)
        """Whether all of `find` can be one kernel. Otherwise these parts of it are."""
        self._ruled_out = Kernel(partial(leaves.ruled_out, over, equalities=self._surfaces))
        self._bound, self._constant = Kernel(self._bounds), Kernel(self._temper)
        self._moving = Kernel(self._laws)

    def arrange(self, roots: Floats) -> Models:
        """From the models of the normal form's roots."""
        ends = np.cumsum([len(self._equalities), len(self._surfaces) - 1])
        premises, conditions, rows = np.split(roots, ends)
        rows = rows.reshape(len(self._slots), -1, *roots.shape[1:])
        applies = np.ones((len(rows), roots.shape[2]), dtype=bool)
        if len(conditions):
            conditions = np.concatenate([conditions, np.zeros_like(conditions[:1])])
            applies = ~np.any(self._ruled_out(conditions)[self._slots], 1)
        return Models(premises, conditions[self._slots.T], rows, applies).without(self._exact)

    def find(self, models: Models, widths: Floats) -> tuple[Attempt, Game]:
        """The attempts. `widths` is the size of each box as a share of the domain."""
        over, controls, rows = self._over, self._controls, models.rows
        point, points = self._representatives(models)
        sizes, variations = size(rows), rows[:, :, REMAINDER:CENTRE].sum(2)
        reach = np.ones_like(widths)
        if not controls.bounded:
            reach = controls.reach(sizes[:, 0], sizes[:, 1:]) * _EFFORT / widths**0.5
        extent = np.where(np.isinf(controls.scale), reach, 1) * controls.units
        whole = sizes[:, 0] + (sizes[:, 1:] * extent).sum(1) + TINY
        own = variations[:, 0] + (variations[:, 1:] * extent).sum(1)
        own = np.where(own < np.inf, own, whole)
        # A row that hardly varies must not dwarf the others.
        own = own + whole * (np.minimum((own / whole).max(0), 1) * _LEAST_UNIT + 1e-9)
        # The input is chosen against ever more disturbances, each the worst for the input so far.
        best, cell = controls.rest, over.n - self._states
        rows = rows[:0] if cell else rows
        for count in range(1, min(cell + 1, _SCENARIOS) + 1):
            if cell:
                rows = np.concatenate([rows, self._at_worst(models.rows, point, best)])
            units, applies = np.tile(own, (count, 1)), np.tile(models.applies, (count, 1))
            at = np.tile(points, (count, 1, 1))
            forms = self._tangents(rows, at) / units[:, None, None]
            best, weights, violation = minimax_among(
                forms[:, 0, 0], forms[:, 1:, 0], applies, controls, reach, _STEPS
            )
        rough = (rows[:, 1:, REMAINDER] + rows[:, 1:, QUADRATIC_SIZE] / 2) / units[:, None]
        inputs = np.zeros_like(own, shape=(controls.count, 1 + over.n, len(widths)))
        inputs[:, 0] = self._constant(forms, rough, best) if controls.count else best
        attempt = self.judge(models, inputs, own)
        (failed,) = candidates((attempt.excess >= 0) & (violation < 0))
        if controls.count and len(failed):
            given = rows, forms, at, units, applies, best, weights, extent
            laws = self._moving(*(array[..., failed] for array in given))
            for tried in self._judge_all(models, laws, own, failed):
                attempt.improve(tried, failed)
        if self._idle is not None and len(failed := candidates(attempt.excess >= 0)[0]):
            idle, zero = (
                models[failed].without(self._idle),
                np.zeros_like(attempt.inputs[..., failed]),
            )
            tried = self.judge(idle, zero, own[:, failed])
            tried.excess = np.where((tried.bounds < 0).all(0), -1.0, np.inf)
            attempt.improve(tried, failed)
        weights = weights.reshape(count, *own.shape).sum(0)
        return attempt, Game(point, violation, weights, own, reach, extent)

    def _tangents(self, rows: Floats, points: Floats) -> Floats:
        """The value and the gradient of each part of each row, at the row's own point."""
        over = self._over
        matrices = over.matrix(rows[:, :, CENTRE:].reshape(-1, over.terms, rows.shape[-1]))
        matrices = matrices.reshape(*rows.shape[:2], *matrices.shape[1:])[:, :, :-1]
        linear, points = rows[:, :, over.linear], points[:, None]
        bent = (matrices[:, :, :, :-1] * points[:, :, None]).sum(3)
        values = rows[:, :, CENTRE] + ((linear + bent) * points).sum(2)
        return np.concatenate([values[:, :, None], linear + 2 * bent], 2)

    def _at_worst(self, rows: Floats, point: Floats, u: Floats) -> Floats:
        """The rows to first order in the states, each with the disturbances that raise it most."""
        over, n = self._over, self._states
        matrices = over.matrix(rows[:, :, CENTRE:].reshape(-1, over.terms, rows.shape[-1]))
        matrices = matrices.reshape(*rows.shape[:2], *matrices.shape[1:])
        closed = matrices[:, 0, n:-1] + (matrices[:, 1:, n:-1] * u[:, None, None]).sum(1)
        slopes = closed[:, :, -1] + (closed[:, :, :-1] * point).sum(2)
        bends = np.moveaxis(np.diagonal(closed[:, :, n:-1], 0, 1, 2), 2, 1)
        worst = np.where(np.abs(slopes) < -bends, -slopes / bends, np.where(slopes < 0, -1.0, 1.0))
        y = np.concatenate([worst, np.ones_like(worst[:, :1])], 1)[:, None]
        forms = (matrices[:, :, :, n:] * y[:, :, None]).sum(3)
        fixed = rows.copy()
        fixed[:, :, CENTRE] = (forms[:, :, n:] * y).sum(2)
        fixed[:, :, LINEAR : LINEAR + n] = 2 * forms[:, :, :n]
        fixed[:, :, LINEAR + n : LINEAR + over.n] = 0
        fixed[:, :, LINEAR + over.n :] *= (over.right < n)[:, None]
        return fixed

    def _representatives(self, models: Models) -> tuple[Floats, Floats]:
        """A point that meets the premises, and one for each row that meets its conditions too."""
        premises = models.premises
        point = np.zeros_like(premises, shape=(1, self._over.n, premises.shape[2]))
        for premise, equality in zip(premises, self._equalities, strict=True):
            point = self._toward(point, premise[None], equality[None])
        points = np.repeat(point, len(models.rows), 0)
        for conditions, surfaces in zip(
            models.conditions, self._surfaces[self._slots.T], strict=True
        ):
            points = self._toward(points, conditions, surfaces)
        return point[0], points

    def _toward(self, points: Floats, atoms: Floats, equalities: NDArray[np.bool_]) -> Floats:
        slope = atoms[:, self._over.linear]
        value = atoms[:, CENTRE] + (slope * points).sum(1)
        step = np.where(equalities[:, None], value, np.maximum(value, 0))
        step = step / ((slope * slope).sum(1) + TINY)
        moved: Floats = np.fmax(np.fmin(points - step[:, None] * slope, 1), -1)
        return moved

    def _temper(self, forms: Floats, rough: Floats, best: Floats) -> Floats:
        """Draws the input back toward rest, as far as that lowers the rows over the whole box."""
        rest = self._controls.rest
        base = forms[:, 0] + (forms[:, 1:] * rest[:, None]).sum(1)
        tried = base + _SHARES * (forms[:, 1:] * (best - rest)[:, None]).sum(1)
        bounds = tried[:, :, 0] + np.abs(tried[:, :, 1:]).sum(2)
        bounds = bounds + _SHARES[:, 0] * (np.minimum(rough, 1e100) * np.abs(best - rest)).sum(1)
        share = pick(_SHARES[:, 0, 0], bounds.max(1).argmin(0))
        return np.where(share == 1, best, rest + share * (best - rest))

    def _laws(
        self,
        rows: Floats,
        forms: Floats,
        points: Floats,
        units: Floats,
        applies: NDArray[np.bool_],
        best: Floats,
        weights: Floats,
        extent: Floats,
    ) -> list[Floats]:
        """Inputs that are affine in the state."""
        laws = [self._feedback(rows, (weights + 0.1) * applies / units, best)]
        if len(rows) > 1:
            point = (points * weights[:, None]).sum(0) / (weights.sum(0) + TINY)
            laws.append(self._tracking(forms, weights, best, point, extent))
        return laws

    def _feedback(self, rows: Floats, mixture: Floats, best: Floats) -> Floats:
        """u = rest - κ·b, which adds -κ·b² to the mixed row and so helps on both sides of b = 0."""
        over, controls = self._over, self._controls
        forms = (rows[:, :, CENTRE : LINEAR + over.n] * mixture[:, None, None]).sum(0)
        b = forms[1:]
        drift = rows[:, 0, CENTRE:] + (rows[:, 1:, CENTRE:] * controls.rest[:, None]).sum(1)
        demand = (np.abs(drift).sum(1) * mixture).sum(0) * _EFFORT
        extent = np.abs(b).sum(1) + TINY
        # With no drift at all, any push will do.
        demand = np.where(demand > 1e-200, demand, (extent * controls.units).max(0))
        law = b / extent[:, None] * -np.minimum(demand / extent, 1e100)[:, None]
        law *= controls.room(controls.rest, law[:, 0], law[:, 1:])[:, None] * (1 - 2.0**-6)
        law = shorten(law, 8)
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
        effects = np.nan_to_num(effects, posinf=0, neginf=0)
        slopes, damped = (_least_squares(effects, drifts, d) * -room[:, None] for d in (1e-5, 0.1))
        fits = controls.room(best, -(slopes * point).sum(1), slopes).min(0) == 1
        slopes = np.where(fits, slopes, damped)
        slopes *= controls.room(best, -(slopes * point).sum(1), slopes)[:, None] * (1 - 2.0**-18)
        slopes = shorten(slopes, 20)
        return np.concatenate([(best - (slopes * point).sum(1))[:, None], slopes], axis=1)

    def _judge_all(
        self, models: Models, laws: list[Floats], units: Floats, boxes: NDArray[np.intp]
    ) -> list[Attempt]:
        if kernel.active() or len(laws) == 1:
            return [self.judge(models[boxes], law, units[:, boxes]) for law in laws]
        # In NumPy the number of calls counts for more than the number of boxes.
        tiled = np.tile(boxes, len(laws))
        tried = self.judge(models[tiled], np.concatenate(laws, 2), units[:, tiled])
        return [tried[part] for part in np.arange(len(tiled)).reshape(len(laws), -1)]

    def judge(self, models: Models, inputs: Floats, units: Floats) -> Attempt:
        inputs[:, 1 + self._states :] = 0  # The input does not know the disturbances.
        return self._bound(models.premises, models.conditions, models.rows, inputs, units)

    def _bounds(
        self, premises: Floats, conditions: Floats, rows: Floats, inputs: Floats, units: Floats
    ) -> Attempt:
        over = self._over
        coefficients, remainder, most = leaves.close_loop(over, rows, inputs)
        atoms = [*premises[:, None], *conditions]
        equalities = [*self._equalities[:, None], *self._surfaces[self._slots.T]]
        multipliers = choose_multipliers(over, coefficients, remainder, atoms, equalities)
        for i, atom in enumerate(atoms):
            if (multipliers[:, i] != 0).any():
                coefficients, remainder = leaves.relax(
                    coefficients, remainder, atom, multipliers[:, i]
                )
        bounds = leaves.upper_bound(over, coefficients, remainder, most)
        closed = (bounds < 0).all(0) & self._controls.admits(inputs)
        scaled = np.where(np.isnan(bounds), np.inf, bounds / units)
        slopes = by_axis(over, coefficients) / units[:, None]
        excess = np.where(closed, -1.0, np.maximum(scaled.max(0), 0))
        return Attempt(inputs, multipliers, excess, scaled, slopes, remainder / units)


def _least_squares(matrix: Floats, targets: Floats, damping: float) -> Floats:
    """Damped, from (rows, unknowns, boxes) and (rows, columns, boxes)."""
    wide = matrix.shape[0] < matrix.shape[1]  # Then the other Gram matrix is smaller.
    factor = matrix.swapaxes(0, 1) if wide else matrix
    gram = (factor[:, :, None] * factor[:, None]).sum(0)
    gram += np.eye(len(gram))[:, :, None] * (damping + 1e-9 * gram.max((0, 1)))
    right = targets if wide else (matrix[:, :, None] * targets[:, None]).sum(0)
    system = np.concatenate([gram, right], 1)
    for i in range(len(gram)):  # Gauss and Jordan; a positive definite matrix needs no pivoting.
        row = system[i] / system[i, i]
        system -= system[:, i, None] * row
        system[i] = row
    solution = system[:, len(gram) :]
    return (matrix[:, :, None] * solution[:, None]).sum(0) if wide else solution


def by_axis(over: TaylorModels, coefficients: Floats) -> Floats:
    """How much each axis adds to the variation of quadratics, from (..., terms, boxes)."""
    sizes = np.abs(coefficients)
    result: Floats = sizes[..., 1 : 1 + over.n, :] + over.incidence @ sizes[..., 1 + over.n :, :]
    return result

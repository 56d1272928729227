"""Further attempts on a box, for rows that are a softmax's weighted mean of its terms' rates."""

from dataclasses import replace

import numpy as np

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.arithmetic.kernel import Kernel
from clbf.backends.native.arithmetic.taylor import (
    CENTRE,
    HI,
    LINEAR_SIZE,
    LO,
    REMAINDER,
    TaylorModels,
)
from clbf.backends.native.arithmetic.tracing import candidates, pick
from clbf.backends.native.heuristics.leaf_inputs import Attempt, Game, Models, Witnesses, by_axis
from clbf.backends.native.heuristics.minimax import is_small, minimax_among
from clbf.backends.native.heuristics.multipliers import shorten
from clbf.backends.native.heuristics.splits import shares
from clbf.backends.native.normal_form import NormalForm
from clbf.backends.native.rules import leaves
from clbf.backends.native.rules.softmax import Softmax, by_intervals, by_models, under_input
from clbf.compiler.symbolic.float_evaluation import Floats

_ROUNDS, _STEPS = 2, 2
"""Of the weights that an input is chosen against, and of the simplex method for each row."""
_SHARP = 0.2
"""A softmax whose remainder is this share of its slopes has no use for its Taylor model."""


class SoftmaxWitnesses:
    def __init__(
        self, over: TaylorModels, normal: NormalForm, softmax: Softmax, witnesses: Witnesses
    ) -> None:
        self._over, self._softmax, self._witnesses = over, softmax, witnesses
        self._controls = normal.controls
        self._others = [i for i in range(len(normal.rows)) if i not in softmax.rows]
        self._own = {softmax.above[0], (softmax.below or softmax.above)[0]}
        """The premises on the sum."""
        rows = len(self._others) + _ROUNDS * len(softmax.rows)
        self.traceable = is_small(rows, normal.controls, _STEPS)
        self._factored, self._worst = Kernel(self._with_models), Kernel(self._worst_weights)

    def improve(self, attempt: Attempt, game: Game, models: Models, roots: Floats) -> Floats:
        """Closes more boxes. Returns what cuts are worth where the softmax is sharp, and else 0."""
        count = len(self._softmax.terms)
        terms, exponents, factors = np.split(roots, [count, 2 * count])
        factors = factors.reshape(len(self._softmax.rows), count + 1, -1, *roots.shape[1:])
        if len(failed := candidates(attempt.excess >= 0)[0]):
            tried = attempt[failed]
            given = models.premises, models.conditions, terms, factors, game.units
            witness = tried.inputs, tried.bounds, tried.multipliers
            found = self._factored(*(array[..., failed] for array in given), *witness)
            attempt.improve(self._with_bounds(tried, *found), failed)
        premise = models.premises[self._softmax.above[0]]
        sharp = ~(premise[REMAINDER] < _SHARP * premise[LINEAR_SIZE])
        worth: Floats = np.zeros_like(attempt.slopes[0])
        if len(failed := candidates((attempt.excess >= 0) & sharp)[0]):
            own = (
                array[..., failed] for array in (terms, exponents, factors, game.units, game.reach)
            )
            tried, worth[:, failed] = self._for_all_weights(attempt[failed], models[failed], *own)
            attempt.improve(tried, failed)
        return np.where(sharp, worth, 0)

    def _for_all_weights(
        self,
        attempt: Attempt,
        models: Models,
        terms: Floats,
        exponents: Floats,
        factors: Floats,
        units: Floats,
        reach: Floats,
    ) -> tuple[Attempt, Floats]:
        """One input against every mean that the ranges of the weights allow."""
        others = models.rows[self._others, :, CENTRE] / units[self._others, None]
        others[:, 0] += attempt.slopes[self._others].sum(1) + attempt.rough[self._others]
        rows, applies, inputs = [others], [models.applies[self._others]], attempt.inputs
        for _ in range(_ROUNDS):
            rows.append(self._worst(terms, exponents, factors, inputs)[2])
            applies.append(models.applies[list(self._softmax.rows)])
            inputs = self._against(np.concatenate(rows), np.concatenate(applies), reach)
        tried = self._witnesses.judge(models, inputs, units)
        most, chosen, _, losses = self._worst(terms, exponents, factors, inputs)
        bounds, multipliers = tried.bounds.copy(), tried.multipliers.copy()
        for i, row in enumerate(self._softmax.rows):
            self._keep_better(bounds, multipliers, row, most[i] / units[row], chosen[i])
        return self._with_bounds(tried, bounds, multipliers), losses

    def _with_bounds(self, attempt: Attempt, bounds: Floats, multipliers: Floats) -> Attempt:
        closed = np.all(bounds < 0, 0) & self._controls.admits(attempt.inputs)
        excess = np.where(closed, -1.0, np.inf)
        return replace(attempt, bounds=bounds, multipliers=multipliers, excess=excess)

    def _keep_better(
        self, bounds: Floats, multipliers: Floats, row: int, bound: Floats, multiplier: Floats
    ) -> None:
        """Takes over a bound that is negative, with its multiplier on the sum."""
        better = (bound < 0) & ~(bounds[row] < 0)
        own = dict.fromkeys(self._own, multiplier)
        if len(own) > 1 and self._softmax.below:
            own[self._softmax.above[0]] = np.maximum(multiplier, 0)
            own[self._softmax.below[0]] = np.maximum(-multiplier, 0)
        for premise, value in own.items():
            multipliers[row, premise] = np.where(better, value, multipliers[row, premise])
        bounds[row] = np.where(better, bound, bounds[row])

    def _with_models(
        self,
        premises: Floats,
        conditions: Floats,
        terms: Floats,
        factors: Floats,
        units: Floats,
        inputs: Floats,
        bounds: Floats,
        multipliers: Floats,
    ) -> tuple[Floats, Floats]:
        """The bounds of an attempt, where its own witness does once the terms are kept apart."""
        over, softmax = self._over, self._softmax
        bounds, multipliers = bounds.copy(), multipliers.copy()
        for row, own in zip(softmax.rows, factors, strict=True):
            net = multipliers[row, softmax.above[0]]
            for premise in self._own - {softmax.above[0]}:
                net = net - multipliers[row, premise]
            own, level = under_input(over, own, inputs), softmax.level(net)
            coefficients, remainder = (x[None] for x in by_models(over, terms, own, net, level))
            for i, atom in enumerate([*premises, *conditions[:, row]]):
                if i not in self._own:
                    multiplier = multipliers[row, i][None]
                    coefficients, remainder = leaves.relax(
                        coefficients, remainder, atom, multiplier
                    )
            most = by_intervals(terms, own[:, HI], net, level)
            bound = leaves.upper_bound(over, coefficients, remainder, most[None])[0]
            self._keep_better(bounds, multipliers, row, bound / units[row], net)
        return bounds, multipliers

    def _worst_weights(
        self, terms: Floats, exponents: Floats, factors: Floats, inputs: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """For each row a bound, its multiplier, and the worst mean as (a, b); and what cuts gain.

        The worst weights are high where gᵢ is above the multiplier, and low elsewhere.
        """
        over, softmax, found = self._over, self._softmax, []
        lo, hi, total = terms[:, LO], np.minimum(terms[:, HI], 1e150), softmax.above[1]
        heaviest, steep = np.minimum(hi, total), by_axis(over, exponents[:, CENTRE:])
        losses = shares((steep * heaviest[:, None]).sum(0)) / 2
        for own in factors:
            rates = under_input(over, own, inputs)
            most = np.fmin(rates[:-1, HI], 1e150)
            tried = np.concatenate([most, 0 * most[:1]])
            tried = tried if softmax.below else np.maximum(tried, 0)
            gaps = most - tried[:, None]
            bounds = np.maximum(lo * gaps, hi * gaps).sum(1) + softmax.level(tried)
            least = pick(tried, bounds.argmin(0))
            # Half the margin is spent on clearing the largest gᵢ, which a huge pᵢ may multiply.
            spare = np.maximum(-(bounds.min(0) + rates[-1, HI]), 0) / (2 * total)
            chosen = shorten(least + spare, 24)
            weights = np.where(most > least, heaviest, lo)
            weights += (most == least) * np.maximum(total - weights.sum(0), 0)
            weights = np.concatenate([weights, 1 + 0 * weights[:1]])
            mean = (own[:, :, CENTRE] * weights[:, None]).sum(0)
            slack = rates[:, HI] - own[:, 0, CENTRE] - (own[:, 1:, CENTRE] * inputs[:, 0]).sum(1)
            mean[0] += (np.fmin(slack, 1e150) * weights).sum(0)
            found.append(
                (by_intervals(terms, rates[:, HI], chosen, softmax.level(chosen)), chosen, mean)
            )
            stakes = np.minimum(np.abs(most - least), np.maximum(most - least, 0) + np.abs(least))
            lost = shares(steep) * ((heaviest - np.minimum(lo, total)) * stakes)[:, None]
            losses += shares(
                lost.sum(0) + (by_axis(over, rates[:, CENTRE:]) * weights[:, None]).sum(0)
            )
        bounds, multipliers, means = (np.stack(parts) for parts in zip(*found, strict=True))
        return bounds, multipliers, means, losses

    def _against(self, rows: Floats, applies: np.ndarray, reach: Floats) -> Floats:
        controls = self._controls
        extent = np.where(np.isinf(controls.scale), reach, 1) * controls.units
        rows = np.nan_to_num(rows, posinf=0, neginf=0)
        rows = rows / (np.abs(rows[:, 0]) + (np.abs(rows[:, 1:]) * extent).sum(1) + TINY)[:, None]
        inputs = np.zeros_like(rows, shape=(controls.count, 1 + self._over.n, rows.shape[-1]))
        inputs[:, 0] = minimax_among(rows[:, 0], rows[:, 1:], applies, controls, reach, _STEPS)[0]
        return inputs

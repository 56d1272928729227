"""Second-order Taylor models, for many functions on many boxes at once.

A model of f says that for each ξ in [-1, 1]ⁿ at which f is defined, f(ξ) lies in an interval and
within `error` of a quadratic. The first axis of its array holds the two ends, the error, and the
coefficients: of 1, of each ξᵢ, and of each ξᵢξⱼ with i ≤ j. The other axes are free.
"""

import math

import numpy as np

from clbf.checker.arithmetic.functions import FUNCTIONS
from clbf.checker.arithmetic.intervals import EPS, Interval, above, outward, point
from clbf.checker.certificate import Floats

LO, HI, ERROR, CENTRE, LINEAR = range(5)


def _series(function: str | int, x: Interval) -> list[Interval]:
    """f, then as `Function.series`. An integer stands for that power."""
    if isinstance(function, int):
        return [point(float(math.comb(function, k))) * x ** max(function - k, 0) for k in range(4)]
    on_intervals, series = FUNCTIONS[function].on_intervals, FUNCTIONS[function].series
    assert on_intervals
    assert series
    y = on_intervals(x)
    return [y, *series(x, y)]


def span(model: Floats) -> Interval:
    return Interval(model[LO], model[HI])


def _size(coefficients: Floats) -> Floats:
    return above(np.abs(coefficients).sum(0), len(coefficients))


class Models:
    """The operations on models in n variables. Those with a `_` leave the interval unset."""

    def __init__(self, n: int) -> None:
        self.n = n
        self._i, self._j = np.triu_indices(n)
        self._linear, self._quadratic = slice(LINEAR, LINEAR + n), slice(LINEAR + n, None)
        self.fields = LINEAR + n + len(self._i)

    def affine(self, coefficients: Floats, error: Floats) -> Floats:
        model = np.zeros((self.fields, *error.shape))
        model[ERROR], model[CENTRE : CENTRE + len(coefficients)] = error, coefficients
        return self._settle(model, Interval(-np.inf, np.inf))

    def constant(self, value: Interval) -> Floats:
        """The model that knows only an interval."""
        model, middle = np.zeros((self.fields, *value.lo.shape)), value.lo / 2 + value.hi / 2
        middle = np.where(np.isfinite(middle), middle, 0)
        model[:LINEAR] = value.lo, value.hi, (value + point(-middle)).most, middle
        return model

    def combine(self, weights: Interval, models: Floats) -> Floats:
        """The weighted sum along the second axis of the models."""
        return self._settle(self._combine(weights, models), (weights * span(models)).sum())

    def multiply(self, a: Floats, b: Floats) -> Floats:
        return self._settle(self._multiply(a, b), span(a) * span(b))

    def compose(self, function: str | int, a: Floats) -> Floats:
        """f(c + d) = f(c) + f'(c)·d + f''(c)/2·d² + f'''(η)/6·d³, with η between c and c + d."""
        centre, values = point(a[CENTRE]), span(a)
        between = Interval(np.minimum(values.lo, centre.lo), np.maximum(values.hi, centre.hi))
        one, d = np.zeros_like(a), a.copy()
        one[CENTRE], d[CENTRE] = 1, 0
        terms = _series(function, centre)[:3]
        weights = Interval([term.lo for term in terms], [term.hi for term in terms])
        model = self._combine(weights, np.stack([one, d, self._multiply(d, d)], 1))
        third = point(_series(function, between)[3].most)
        model[ERROR] = above(model[ERROR] + (third * abs(between + -centre) ** 3).hi, 1)
        return self._settle(model, _series(function, values)[0])

    def larger(self, a: Floats, b: Floats, gap: Floats, floor: float) -> Floats:
        """max(a, b) is w·a + (1 - w)·b + [0, max(-w·l, (1 - w)·h)], if gap = a - b is in [l, h]."""
        lo, hi = np.minimum(gap[LO], 0), np.maximum(gap[HI], 0)
        w = np.where(lo == 0, 1, np.where(hi == 0, 0, np.nan_to_num(hi / (hi - lo), nan=0.5)))
        w = 1 - (1 - w)  # Then 1 - w is exact.
        sag = np.where((lo == 0) | (hi == 0), 0, above(np.maximum(-w * lo, (1 - w) * hi), 1))
        parts = np.stack([a, b, self.constant(Interval(0 * w, sag))], 1)
        model = self._combine(point(np.array([w, 1 - w, np.ones_like(w)])), parts)
        least = np.maximum(np.maximum(a[LO], b[LO]), floor)
        return self._settle(model, Interval(least, np.maximum(a[HI], b[HI])))

    def select(self, c: Floats, branches: Floats) -> Floats:
        """The first branch where c < 0, the last where c > 0, and else a model of them all."""
        below, beyond = branches[:, 0], branches[:, -1]
        model = below / 2 + beyond / 2
        distances = _size(branches[CENTRE:] - model[CENTRE:, None])
        model[ERROR] = above((distances + branches[ERROR]).max(0), 2)
        model = self._settle(model, Interval(branches[LO].min(0), branches[HI].max(0)))
        return np.where(c[HI] < 0, below, np.where(c[LO] > 0, beyond, model))

    def highest(self, weights: Floats, models: Floats) -> Floats:
        """An upper bound on a weighted sum, by completing one square after another.

        The quadratic is yᵀMy with y = (ξ, 1). For p > 0, m + p ≥ 0 and |ξ| ≤ 1, m·ξ² + 2wξ is at
        most m + p + w²/p. With p at least the size of w, the bound so far plus the sum of all |M|
        never grows, so each of the n steps errs by a few roundings of the first such sum.
        """
        model, n = self._combine(point(weights), models), self.n
        matrix = np.zeros((n + 1, n + 1, *model.shape[1:]))
        matrix[self._i, self._j] = model[self._quadratic]
        matrix[:, n] = np.concatenate([model[self._linear], model[CENTRE, None]])
        matrix = matrix / 2 + matrix.swapaxes(0, 1) / 2
        bound = np.zeros(model.shape[1:])
        for _ in range(n):
            m, w = matrix[0, 0], matrix[0, 1:]
            p = np.maximum(_size(w), -m)
            bound += m + p
            matrix = matrix[1:, 1:] + w[:, None] * (w / p)
        slack = above(model[ERROR] + _size(model[CENTRE:]) * (4 * (n + 2) * EPS), 2)
        highest: Floats = bound + matrix[0, 0] + slack
        return highest

    def _combine(self, weights: Interval, models: Floats) -> Floats:
        count, doubt = models.shape[1], weights.hi - weights.lo
        model: Floats = np.einsum("fk...,k...->f...", models, weights.lo)
        rounding = doubt + above(weights.most * ((count + 1) * EPS), 0)
        errors = weights.most * models[ERROR] + rounding * _size(models[CENTRE:])
        model[ERROR] = above(np.where(weights.most == 0, 0, errors).sum(0), count + 4)
        return model

    def _multiply(self, a: Floats, b: Floats) -> Floats:
        i, j = LINEAR + self._i, LINEAR + self._j
        model: Floats = a * b[CENTRE]
        model[LINEAR:] += b[LINEAR:] * a[CENTRE]
        model[self._quadratic] += a[i] * b[j]
        model[LINEAR + self.n + np.flatnonzero(i != j)] += a[j[i != j]] * b[i[i != j]]
        (a1, a2), (b1, b2) = ((_size(x[self._linear]), _size(x[self._quadratic])) for x in (a, b))
        a_size, b_size = np.abs(a[CENTRE]) + a1 + a2, np.abs(b[CENTRE]) + b1 + b2
        dropped = a1 * b2 + a2 * (b1 + b2)  # The terms of degree 3 and 4.
        carried = a[ERROR] * (b_size + b[ERROR]) + a_size * b[ERROR]
        model[ERROR] = above(dropped + carried + a_size * b_size * (4 * EPS), 10)
        return model

    def _settle(self, model: Floats, known: Interval) -> Floats:
        """Sets the interval. Where the quadratic says less than that, or overflowed, it goes."""
        reach = above(_size(model[LINEAR:]) + model[ERROR], 1)
        finite = np.isfinite(reach + model[CENTRE])
        known &= outward(model[CENTRE] - reach, model[CENTRE] + reach).where(finite)
        model[LO], model[HI] = known.lo, known.hi
        if (poor := ~(finite & (2 * model[ERROR] <= known.hi - known.lo))).any():
            model[:, poor] = self.constant(Interval(known.lo[poor], known.hi[poor]))
        return model

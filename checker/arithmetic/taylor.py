"""Second-order Taylor models, for many functions on many boxes at once.

A model of f says that for each ξ in [-1, 1]ⁿ at which f is defined, f(ξ) lies in an interval and
within `error` of a quadratic. The first axis of its array holds the two ends, the error, and the
coefficients: of 1, of each ξᵢ, and of each ξᵢξⱼ with i ≤ j. The other axes are free.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from clbf.checker.arithmetic import kernel
from clbf.checker.arithmetic.functions import FUNCTIONS, SELECTIONS
from clbf.checker.arithmetic.intervals import EPS, Interval, above, outward, point
from clbf.checker.certificate import Floats

LO, HI, ERROR, CENTRE, LINEAR = range(5)


def _series(function: str | int, x: Interval) -> list[Interval]:
    """f, then as `Function.series`. An integer stands for that power."""
    if isinstance(function, int):
        return [point(float(math.comb(function, k))) * x ** max(function - k, 0) for k in range(4)]
    entry: Any = FUNCTIONS[function]
    y = entry.on_intervals(x)
    return [y, *entry.series(x, y)]


def span(model: Floats) -> Interval:
    return Interval(model[LO], model[HI])


def _size(coefficients: Floats) -> Floats:
    return above(np.abs(coefficients).sum(0), len(coefficients))


class Models:
    """The operations on models in n variables. `times` and `weighted` leave it unsettled."""

    def __init__(self, n: int) -> None:
        self.n = n
        self._i, self._j = np.triu_indices(n)
        self._linear, self._quadratic = slice(LINEAR, LINEAR + n), slice(LINEAR + n, None)
        self.fields = LINEAR + n + len(self._i)

    def apply(self, op: str, detail: Any, *args: Floats, by: Any = None, more: int = 0) -> Floats:
        """`operate`, or one like it that gives `more` fields, by the kernel if that pays."""
        function = by or operate, self.n, op, detail
        if not kernel.wanted(1, args[0].size):
            return (by or operate)(*function[1:], *args)
        given = np.stack(args, 1).reshape(self.fields, len(args), -1)
        calls = [(function, len(args), *range(len(args)))]
        found = kernel.run(calls, np.zeros(0), given, 1, self.fields + more)
        return found.reshape(len(found), *args[0].shape[1:])

    def affine(self, coefficients: Floats, error: Floats) -> Floats:
        model, used = np.zeros((self.fields, *error.shape)), CENTRE + len(coefficients)
        model[ERROR], model[CENTRE:used] = error, coefficients
        model[:used] = self._settle(model[:used], Interval(-np.inf, np.inf))
        return model

    def box(self, lo: Floats, hi: Floats, first: int = 0) -> Floats:
        """Models of variables between these ends, in the ξ from number `first` on."""
        slopes = np.eye(self.n, len(lo), -first)[..., None] * ((hi - lo) / 2)
        error = above((np.abs(lo) + np.abs(hi)) * (2 * EPS), 1)
        return self.affine(np.concatenate([[(lo + hi) / 2], slopes]), error)

    def constant(self, value: Interval, fields: int = 0) -> Floats:
        """The model that knows only an interval."""
        middle = value.lo / 2 + value.hi / 2
        middle = np.where(np.abs(middle) < np.inf, middle, 0)
        model = np.zeros_like(middle, shape=(fields or self.fields, *middle.shape))
        model[:LINEAR] = np.stack([value.lo, value.hi, (value + point(-middle)).most, middle])
        return model

    def combine(self, weights: Interval, models: Floats) -> Floats:
        """The weighted sum along the second axis of the models."""
        return self.apply("settle", None, self.weighted(weights, models))

    def compose(self, function: str | int, a: Floats) -> Floats:
        """f(c + d) = f(c) + f'(c)·d + f''(c)/2·d² + f'''(η)/6·d³, with η between c and c + d."""
        centre, values = point(a[CENTRE]), span(a)
        between = Interval(np.minimum(values.lo, centre.lo), np.maximum(values.hi, centre.hi))
        one, d = np.zeros_like(a), a.copy()
        one[CENTRE], d[CENTRE] = 1, 0
        terms = _series(function, centre)[:3]
        weights = Interval(np.stack([t.lo for t in terms]), np.stack([t.hi for t in terms]))
        model = self.weighted(weights, np.stack([one, d, self.times(d, d)], 1))
        third = point(_series(function, between)[3].most)
        model[ERROR] = above(model[ERROR] + (third * abs(between + -centre) ** 3).hi, 1)
        return self._settle(model, _series(function, values)[0])

    def larger(self, a: Floats, b: Floats, gap: Floats, floor: float) -> Floats:
        """max(a, b) is w·a + (1 - w)·b + [0, max(-w·l, (1 - w)·h)], if gap = a - b is in [l, h]."""
        lo, hi = np.minimum(gap[LO], 0), np.maximum(gap[HI], 0)
        w = np.where(lo == 0, 1, np.where(hi == 0, 0, np.where(hi < np.inf, hi / (hi - lo), 0.5)))
        w = 1 - (1 - w)  # Then 1 - w is exact.
        sag = np.where((lo == 0) | (hi == 0), 0, above(np.maximum(-w * lo, (1 - w) * hi), 1))
        parts = np.stack([a, b, self.constant(Interval(0 * w, sag))], 1)
        model = self.weighted(point(np.stack([w, 1 - w, np.ones_like(w)])), parts)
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
        """An upper bound on a weighted sum along the second axis of the models."""
        bound: Floats = self.apply("highest", None, self.weighted(point(weights), models))[0]
        return bound

    def _highest(self, model: Floats) -> Floats:
        """Completes one square after another. The model may have been negated as a whole.

        The quadratic is yᵀMy with y = (ξ, 1). For p > 0, m + p ≥ 0 and |ξ| ≤ 1, m·ξ² + 2wξ is at
        most m + p + w²/p. With p at least the size of w, the bound so far plus the sum of all |M|
        never grows, so each of the n steps errs by a few roundings of the first such sum.
        """
        n = self.n
        matrix = np.zeros_like(model, shape=(n + 1, n + 1, *model.shape[1:]))
        matrix[self._i, self._j] = model[self._quadratic]
        matrix[:, n] = np.concatenate([model[self._linear], model[CENTRE, None]])
        matrix = matrix / 2 + matrix.swapaxes(0, 1) / 2
        bound = np.zeros_like(model[ERROR])
        for _ in range(n):
            m, w = matrix[0, 0], matrix[0, 1:]
            p = np.maximum(_size(w), -m)
            bound += m + p
            matrix = matrix[1:, 1:] + w[:, None] * (w / p)
        slack = above(np.abs(model[ERROR]) + _size(model[CENTRE:]) * (4 * (n + 2) * EPS), 2)
        return np.stack([bound + matrix[0, 0] + slack])

    def weighted(self, weights: Interval, models: Floats) -> Floats:
        total: Floats = self._share(weights, models, models.shape[1]).sum(1)
        return total

    def _share(self, weight: Interval, model: Floats, count: Any) -> Floats:
        """A term of a sum of so many, which may then be added up as floats, field by field."""
        share, ends = model * weight.lo, (weight * span(model)).summand(count)
        rounding = weight.hi - weight.lo + above(weight.most * ((count + 1) * EPS), 0)
        error = weight.most * model[ERROR] + rounding * _size(model[CENTRE:])
        share[ERROR] = above(np.where(weight.most == 0, 0, error), count + 4)
        share[LO], share[HI] = ends.lo, ends.hi
        return share

    def times(self, a: Floats, b: Floats) -> Floats:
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
        finite = np.abs(reach + model[CENTRE]) < np.inf
        known &= outward(model[CENTRE] - reach, model[CENTRE] + reach).where(finite)
        model[LO], model[HI] = known.lo, known.hi
        useful = finite & (2 * model[ERROR] <= known.hi - known.lo)
        return np.where(useful, model, self.constant(known, len(model)))


_models = cache(Models)


def operate(n: int, op: str, detail: Any, *args: Floats) -> Floats:
    """An operation by its name. A sum is a `share` for each term, and then `settle`.

    These two, and `copy`, take only so many fields as `detail` says; the others are 0.
    """
    over, short = _models(n), [x[:detail] for x in args]
    if op == "share":
        total, weight, term, count = short
        return total + over._share(span(weight), term, count[HI])
    if op in ("copy", "settle"):
        return short[0] if op == "copy" else over._settle(short[0], span(short[0]))
    if op == "mul":
        return over._settle(over.times(*args), span(args[0]) * span(args[1]))
    if op == "highest":
        return over._highest(*args)
    if op in SELECTIONS:
        return over.select(args[0], np.stack(args[1:], 1))
    if op != "pow" and FUNCTIONS[op].pieces:
        return over.larger(args[0], args[1], args[2], FUNCTIONS[op].image[0])
    return over.compose(detail or op, *args)

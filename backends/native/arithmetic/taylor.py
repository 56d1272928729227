"""Second-order Taylor models over a batch of boxes, with every rounding error accounted for.

A box is the image of ξ in [-1, 1]ⁿ. A model encloses a function on it twice: by an interval, and by
a quadratic in ξ with a remainder. An array of models has the shape (functions, fields, boxes). The
fields are named below; the quadratic's coefficients follow `CENTRE`: n linear, then those of
ξᵢξⱼ for i ≤ j. Coefficients are always finite.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic.intervals import PAD, TINY, Rule, down, product, up
from clbf.compiler.symbolic.float_evaluation import Floats

LO, HI, REMAINDER, LINEAR_SIZE, QUADRATIC_SIZE, CENTRE = range(6)
"""The sizes are upper bounds on the sums of absolute coefficients."""
LINEAR = CENTRE + 1
ZERO_REGISTER = 0
"""Where a tape keeps the constant 0."""


class TaylorModels:
    """The monomials of degree up to 2 in n variables."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.left, self.right = np.triu_indices(n)
        self.terms = 1 + n + len(self.left)
        self.linear = slice(LINEAR, LINEAR + n)
        self.quadratic = slice(LINEAR + n, None)
        self.pad = PAD * (1 + self.terms / 32)
        """Covers a sum over all terms, and a few dozen operations besides."""
        self.squares = self.left == self.right
        self.incidence = (np.eye(n)[self.left] + np.eye(n)[self.right]).T / 2
        """The share of each variable in each quadratic term."""
        self._halves = np.where(self.squares, 0.5, 1.0)[:, None]
        # The symmetric matrix M of a quadratic, over (ξ, 1), as places and weights of coefficients.
        places = np.zeros((n + 1, n + 1), dtype=np.intp)
        places[self.left, self.right] = np.arange(1 + n, self.terms)
        places[:n, n] = np.arange(1, 1 + n)
        self._places = np.maximum(places, places.T)
        self._shares = (0.5 + 0.5 * np.eye(n + 1))[:, :, None]

    def empty(self, functions: int, boxes: int) -> Floats:
        return np.empty((functions, CENTRE + self.terms, boxes))

    def like(self, functions: int, other: Floats) -> Floats:
        """Room for models on the boxes of another array, which may be traced."""
        return np.empty_like(other, shape=(functions, CENTRE + self.terms, other.shape[-1]))

    def outer(self, a: Floats, b: Floats) -> Floats:
        """The quadratic coefficients of the product of linear forms, on the axis before last."""
        i, j = self.left, self.right
        result: Floats = a.take(i, -2) * b.take(j, -2)
        result += a.take(j, -2) * b.take(i, -2)
        result *= self._halves
        return result

    def matrix(self, coefficients: Floats) -> Floats:
        """From (functions, terms, boxes) to (functions, n + 1, n + 1, boxes)."""
        result: Floats = coefficients.take(self._places, 1)
        result *= self._shares
        return result

    def maximum(self, coefficients: Floats) -> Floats:
        """An upper bound on each quadratic over its box, by completing one square after another.

        For any p ≥ max(-m, 0) and |ξ| ≤ 1: m·ξ² + 2wξ ≤ (m + p) + w²/p. Taking p no less than the
        size of w keeps the size of the matrix from growing, which bounds the rounding errors.
        """
        matrix = self.matrix(coefficients)
        bound = np.abs(coefficients).sum(1) * (self.pad * (1 + self.n)) + TINY
        for i in range(self.n):
            own, others = matrix[:, i, i], matrix[:, i, i + 1 :]
            pivot = np.maximum(np.abs(others).sum(1), -own) + TINY
            bound += own + pivot
            matrix[:, i + 1 :, i + 1 :] += others[:, None] * (others / pivot[:, None])[:, :, None]
        result: Floats = bound + matrix[:, -1, -1]
        return result

    def finish(self, out: Floats, lo: Floats, hi: Floats, remainder: Floats) -> None:
        """Completes models whose coefficients are set.

        Where the remainder is wider than the interval, the interval becomes the model.
        """
        sizes = np.abs(out[:, LINEAR:])
        linear = out[:, LINEAR_SIZE] = sizes[:, : self.n].sum(1) * (1 + self.pad)
        quadratic = out[:, QUADRATIC_SIZE] = sizes[:, self.n :].sum(1) * (1 + self.pad)
        centre = out[:, CENTRE]
        remainder = out[:, REMAINDER] = remainder * (1 + self.pad) + TINY
        reach = (linear + quadratic + remainder) * (1 + PAD) + np.abs(centre) * PAD
        out[:, LO] = lo = np.fmax(lo, centre - reach)
        out[:, HI] = hi = np.fmin(hi, centre + reach)
        useful = (2 * remainder <= hi - lo) & (reach < np.inf)
        if not useful.all():
            middle = (lo + hi) / 2
            finite, poor = np.isfinite(middle), ~useful
            np.copyto(out[:, LINEAR_SIZE:CENTRE], 0.0, where=poor[:, None])
            np.copyto(out[:, LINEAR:], 0.0, where=poor[:, None])
            np.copyto(centre, np.where(finite, middle, 0.0), where=poor)
            radius = np.where(finite, up(np.maximum(hi - middle, middle - lo)), np.inf)
            np.copyto(out[:, REMAINDER], radius, where=poor)

    def multiply(self, a: Floats, b: Floats, out: Floats) -> None:
        a0, b0 = a[:, CENTRE], b[:, CENTRE]
        np.multiply(a[:, CENTRE:], b0[:, None], out=out[:, CENTRE:])
        out[:, LINEAR:] += b[:, LINEAR:] * a0[:, None]
        out[:, self.quadratic] += self.outer(a[:, self.linear], b[:, self.linear])
        a_size, b_size = size(a), size(b)
        remainder = (
            a[:, QUADRATIC_SIZE] * (b[:, LINEAR_SIZE] + b[:, QUADRATIC_SIZE])
            + a[:, LINEAR_SIZE] * b[:, QUADRATIC_SIZE]
            + a[:, REMAINDER] * (b_size + b[:, REMAINDER])
            + a_size * (b[:, REMAINDER] + b_size * PAD)
        )
        self.finish(out, *product(a[:, LO], a[:, HI], b[:, LO], b[:, HI]), remainder)

    def compose(self, rule: Rule, a: Floats, out: Floats) -> None:
        """f(c + d) = f + f'·d + f''/2·d² + f'''(η)/6·d³, with η between c and c + d."""
        centre, lo, hi = a[:, CENTRE], a[:, LO], a[:, HI]
        value, slope, bend = rule.series(centre)
        linear = a[:, self.linear]
        out[:, CENTRE] = value
        np.multiply(a[:, LINEAR:], slope[:, None], out=out[:, LINEAR:])
        out[:, self.quadratic] += self.outer(linear * bend[:, None], linear)
        least, most = np.minimum(lo, centre), np.maximum(hi, centre)
        step = np.maximum(most - centre, centre - least)
        rest = a[:, QUADRATIC_SIZE] + a[:, REMAINDER]
        whole = a[:, LINEAR_SIZE] + rest
        slope, bend = np.abs(slope), np.abs(bend)
        remainder = (
            slope * a[:, REMAINDER]
            + bend * rest * (a[:, LINEAR_SIZE] + whole)
            + (rule.third(least, most) + TINY) * step * step * step
            + (np.abs(value) + (slope + bend * whole) * whole) * (2 * PAD)
            + (1 + whole) * TINY * (1 + whole)
        )
        self.finish(out, *rule.range(lo, hi), remainder)

    def larger(self, a: Floats, b: Floats, gap: Floats, floor: float, out: Floats) -> None:
        """max(a, b), given the model of a - b and a bound below the result.

        For any w in [0, 1] and a - b in [l, h], it is w·a + (1 - w)·b plus something between 0 and
        max(-w·l, (1 - w)·h). The chord's slope, w = h/(h - l), makes that least.
        """
        lo, hi = np.minimum(gap[:, LO], 0.0), np.maximum(gap[:, HI], 0.0)
        share = np.where(lo == 0, 1.0, np.where(hi == 0, 0.0, hi / (hi - lo)))
        rest = 1 - np.where(share >= 0, share, 0.5)
        share = 1 - rest  # So the two add up to exactly 1.
        sag = np.where((lo == 0) | (hi == 0), 0.0, np.maximum(-share * lo, rest * hi) / 2)
        out[:, CENTRE:] = a[:, CENTRE:] * share[:, None] + b[:, CENTRE:] * rest[:, None]
        out[:, CENTRE] += sag
        remainder = sag
        for weight, piece in ((share, a), (rest, b)):
            error = weight * (piece[:, REMAINDER] + size(piece) * PAD)
            remainder = remainder + np.where(weight == 0, 0.0, error)
        least = np.fmax(np.fmax(a[:, LO], b[:, LO]), floor)
        self.finish(out, least, np.maximum(a[:, HI], b[:, HI]), remainder)

    def select(self, c: Floats, branches: Sequence[Floats], out: Floats) -> None:
        """The first branch where c < 0, the last where c > 0, and else a model of them all."""
        below, above = branches[0], branches[-1]
        out[:, CENTRE:] = below[:, CENTRE:] / 2 + above[:, CENTRE:] / 2
        lo, hi, remainder = below[:, LO], below[:, HI], np.zeros_like(c[:, LO])
        for branch in branches:
            distance = np.abs(branch[:, CENTRE:] - out[:, CENTRE:]).sum(1)
            remainder = np.maximum(remainder, distance + branch[:, REMAINDER])
            lo, hi = np.minimum(lo, branch[:, LO]), np.maximum(hi, branch[:, HI])
        self.finish(out, lo, hi, remainder)
        np.copyto(out, below, where=c[:, HI, None] < 0)
        np.copyto(out, above, where=c[:, LO, None] > 0)

    def affine(self, centre: Floats, linear: Floats, error: Floats, out: Floats) -> None:
        out[:, CENTRE] = centre
        out[:, self.linear] = linear
        out[:, self.quadratic] = 0
        unknown = np.full_like(centre, np.inf)
        self.finish(out, -unknown, unknown, error)


basis = cache(TaylorModels)


def size(models: Floats) -> Floats:
    """A bound on each quadratic, without its remainder."""
    varying = models[..., LINEAR_SIZE, :] + models[..., QUADRATIC_SIZE, :]
    total: Floats = np.abs(models[..., CENTRE, :]) + varying
    return total


def constants(bounds: Floats, terms: int) -> Floats:
    """Models, for one box, of numbers that are known to lie between floats."""
    lo, hi = bounds
    models = np.zeros((len(lo), CENTRE + terms, 1))
    finite = np.isfinite(hi - lo)
    models[:, LO, 0], models[:, HI, 0] = down(lo), up(hi)
    models[:, CENTRE, 0] = np.where(finite, lo, 0)
    models[:, REMAINDER, 0] = np.where(finite, up(hi - lo), np.inf)
    return models


class Combination:
    """Fixed linear combinations of registers. Each weight may be off by a rounding."""

    def __init__(self, sums: list[list[tuple[float, int]]]) -> None:
        arity = max(map(len, sums))
        # A weight of 0 on a register that the sum uses anyway would turn its infinity into NaN.
        padded = [terms + [(0.0, ZERO_REGISTER)] * (arity - len(terms)) for terms in sums]
        weights = np.array([[weight for weight, _ in terms] for terms in padded])
        registers: NDArray[np.intp] = np.array([[r for _, r in terms] for terms in padded])
        self.used, columns = np.unique(registers, return_inverse=True)
        self._columns = columns.reshape(registers.shape)
        self._matrix = np.zeros((len(sums), len(self.used)))
        np.add.at(self._matrix, (np.arange(len(sums))[:, None], self._columns), weights)
        self._weights = weights[:, :, None]
        self._ends = np.stack([weights < 0, weights >= 0]).astype(np.intp)
        self._pad = PAD * (1 + arity / 32)

    def apply(self, over: TaylorModels, registers: Floats, out: Floats) -> None:
        used = registers[self.used]
        flat = used[:, CENTRE:].reshape(len(used), -1)
        out[:, CENTRE:] = (self._matrix @ flat).reshape(len(out), over.terms, -1)
        errors = used[:, REMAINDER] * (1 + self._pad) + size(used) * self._pad
        remainder = (errors[self._columns] * np.abs(self._weights)).sum(1)
        terms = used[self._columns, self._ends] * self._weights
        ends, slack = terms.sum(2), np.abs(terms).sum(2) * self._pad + TINY
        over.finish(out, ends[0] - slack[0], ends[1] + slack[1], remainder)

"""Ranges and Taylor coefficients of the elementary functions, on arrays, rounded outward.

An enclosure holds at every point where its expression is defined. An infinite end is no bound, and
neither is NaN, which fails every comparison.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from clbf.compiler.symbolic.float_evaluation import Floats

PAD = 2.0**-46
"""A relative error of 64 units in the last place. NumPy tests its functions to at most 4."""
TINY = 1e-300
"""An absolute error that covers underflow."""

Range: TypeAlias = tuple[Floats, Floats]
Series: TypeAlias = tuple[Floats, Floats, Floats]


def down(x: Floats) -> Floats:
    return x - (np.abs(x) * PAD + TINY)


def up(x: Floats) -> Floats:
    return x + (np.abs(x) * PAD + TINY)


def product(a_lo: Floats, a_hi: Floats, b_lo: Floats, b_hi: Floats) -> Range:
    p, q, r, s = a_lo * b_lo, a_lo * b_hi, a_hi * b_lo, a_hi * b_hi
    return (
        down(np.minimum(np.minimum(p, q), np.minimum(r, s))),
        up(np.maximum(np.maximum(p, q), np.maximum(r, s))),
    )


@dataclass(frozen=True)
class Rule:
    ends: Callable[[Floats, Floats], Range]
    """The range over [lo, hi], before padding."""
    series: Callable[[Floats], Series]
    """f, f' and f''/2 at a point, each within `PAD` and `TINY`."""
    third: Callable[[Floats, Floats], Floats | float]
    """The largest |f'''|/6 over [lo, hi], before padding; infinite unless f is smooth there."""

    def range(self, lo: Floats, hi: Floats) -> Range:
        least, most = self.ends(lo, hi)
        return down(least), up(most)


def _largest(lo: Floats, hi: Floats) -> Floats:
    return np.maximum(-lo, hi)


def _smallest(lo: Floats, hi: Floats) -> Floats:
    return np.maximum(np.maximum(lo, -hi), 0.0)


def _misses(lo: Floats, hi: Floats, phase: float, period: float) -> NDArray[np.bool_]:
    """Whether [lo, hi] surely holds no phase + k·period."""
    first, last = (lo - phase) / period, (hi - phase) / period
    slack = (np.abs(first) + np.abs(last) + 1) * PAD
    return np.asarray(np.floor(last + slack) < first - slack)


def _wave(f: Callable[[Floats], Floats], peak: float) -> Callable[[Floats, Floats], Range]:
    def ends(lo: Floats, hi: Floats) -> Range:
        a, b = f(lo), f(hi)
        return (
            np.where(_misses(lo, hi, peak + math.pi, math.tau), np.minimum(a, b), -1.0),
            np.where(_misses(lo, hi, peak, math.tau), np.maximum(a, b), 1.0),
        )

    return ends


def _tan_ends(lo: Floats, hi: Floats) -> Range:
    smooth = _misses(lo, hi, math.pi / 2, math.pi)
    return np.where(smooth, np.tan(lo), -np.inf), np.where(smooth, np.tan(hi), np.inf)


def _tan_third(lo: Floats, hi: Floats) -> Floats:
    square = _largest(*_tan_ends(lo, hi)) ** 2
    return (1 + square) * (1 / 3 + square)


def _recip_ends(lo: Floats, hi: Floats) -> Range:
    smooth = (lo > 0) | (hi < 0)
    return np.where(smooth, 1 / hi, -np.inf), np.where(smooth, 1 / lo, np.inf)


def _inverse(x: Floats) -> Floats:
    """1/x for positive x; infinite for any other."""
    return np.where(x > 0, 1 / x, np.inf)


def _flat_off_zero(lo: Floats, hi: Floats) -> Floats:
    return np.where((lo > 0) | (hi < 0), 0.0, np.inf)


RULES: dict[str, Rule] = {
    "sin": Rule(
        _wave(np.sin, math.pi / 2), lambda c: (y := np.sin(c), np.cos(c), -y / 2), lambda *_: 1 / 6
    ),
    "cos": Rule(
        _wave(np.cos, 0.0), lambda c: (y := np.cos(c), -np.sin(c), -y / 2), lambda *_: 1 / 6
    ),
    "tan": Rule(_tan_ends, lambda c: (y := np.tan(c), s := 1 + y * y, y * s), _tan_third),
    # The cap keeps a lower bound finite, so that a softmax can be excluded far from its set.
    "exp": Rule(
        lambda lo, hi: (np.exp(np.minimum(lo, 600.0)), np.exp(hi)),
        lambda c: (y := np.exp(c), y, y / 2),
        lambda lo, hi: np.exp(hi) / 6,
    ),
    "log": Rule(
        lambda lo, hi: (np.log(np.maximum(lo, 0.0)), np.log(hi)),
        lambda c: (np.log(c), s := 1 / c, -s * s / 2),
        lambda lo, hi: _inverse(lo) ** 3 / 3,
    ),
    "sqrt": Rule(
        lambda lo, hi: (np.sqrt(np.maximum(lo, 0.0)), np.sqrt(hi)),
        lambda c: (y := np.sqrt(c), s := 0.5 / y, -s * s * s),
        lambda lo, hi: _inverse(lo) ** 2.5 / 16,
    ),
    "tanh": Rule(
        lambda lo, hi: (np.tanh(lo), np.tanh(hi)),
        lambda c: (y := np.tanh(c), s := np.cosh(c) ** -2.0, -y * s),
        lambda lo, hi: np.minimum(1 / 3, np.cosh(_smallest(lo, hi)) ** -2.0 * (2 / 3)),
    ),
    "atan": Rule(
        lambda lo, hi: (np.arctan(lo), np.arctan(hi)),
        lambda c: (np.arctan(c), s := 1 / (1 + c * c), -c * s * s),
        lambda lo, hi: (1 + _smallest(lo, hi) ** 2) ** -1.5 / 3,
    ),
    "recip": Rule(
        _recip_ends,
        lambda c: (y := 1 / c, -y * y, y * y * y),
        lambda lo, hi: _inverse(_smallest(lo, hi)) ** 4,
    ),
    "abs": Rule(
        lambda lo, hi: (_smallest(lo, hi), _largest(lo, hi)),
        lambda c: (np.abs(c), np.sign(c), np.zeros_like(c)),
        _flat_off_zero,
    ),
    "sign": Rule(
        lambda lo, hi: (np.where(lo > 0, 1.0, -1.0), np.where(hi < 0, -1.0, 1.0)),
        lambda c: (np.sign(c), np.zeros_like(c), np.zeros_like(c)),
        _flat_off_zero,
    ),
}


def power(n: int) -> Rule:
    """The rule of xⁿ, for n from 2."""

    def raised(x: Floats, k: int) -> Floats:
        # NumPy's power is many times slower on a negative base.
        return x**k if k < 3 else np.copysign(np.abs(x) ** k, x if k % 2 else 1.0)

    def ends(lo: Floats, hi: Floats) -> Range:
        least, most = (lo, hi) if n % 2 else (_smallest(lo, hi), _largest(lo, hi))
        return raised(least, n), raised(most, n)

    return Rule(
        ends,
        lambda c: (raised(c, n), n * raised(c, n - 1), math.comb(n, 2) * raised(c, n - 2)),
        lambda lo, hi: math.comb(n, 3) * _largest(lo, hi) ** (n - 3) if n > 2 else 0.0,
    )

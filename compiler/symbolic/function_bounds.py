"""Bounds on the elementary functions over arrays of intervals, which the function table uses.

They are written in NumPy's own functions and never branch on a value, so that the prover can also
compile them. An infinite end is no bound, and neither is NaN, which fails every comparison.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

PAD = 2.0**-46
"""A relative error of 64 units in the last place. NumPy tests its functions to at most 4."""
TINY = 1e-300
"""An absolute error that covers underflow."""

Floats: TypeAlias = NDArray[np.float64]
Range: TypeAlias = tuple[Floats, Floats]
Series: TypeAlias = tuple[Floats, Floats, Floats]


def down(x: Floats) -> Floats:
    return x - (np.abs(x) * PAD + TINY)


def up(x: Floats) -> Floats:
    return x + (np.abs(x) * PAD + TINY)


@dataclass(frozen=True)
class Rule:
    """What a Taylor model needs of a smooth function of one argument."""

    ends: Callable[[Floats, Floats], Range]
    """The range over [lo, hi], before padding."""
    series: Callable[[Floats], Series]
    """f, f' and f''/2 at a point, each within `PAD` and `TINY`."""
    third: Callable[[Floats, Floats], Floats | float]
    """The largest |f'''|/6 over [lo, hi], before padding; infinite unless f is smooth there."""

    def range(self, lo: Floats, hi: Floats) -> Range:
        least, most = self.ends(lo, hi)
        return down(least), up(most)


def largest(lo: Floats, hi: Floats) -> Floats:
    return np.maximum(-lo, hi)


def smallest(lo: Floats, hi: Floats) -> Floats:
    return np.maximum(np.maximum(lo, -hi), 0.0)


def inverse(x: Floats) -> Floats:
    """1/x for positive x; infinite for any other."""
    return np.where(x > 0, 1 / x, np.inf)


def _misses(lo: Floats, hi: Floats, phase: float, period: float) -> NDArray[np.bool_]:
    """Whether [lo, hi] surely holds no phase + k·period."""
    first, last = (lo - phase) / period, (hi - phase) / period
    slack = (np.abs(first) + np.abs(last) + 1) * PAD
    misses: NDArray[np.bool_] = np.floor(last + slack) < first - slack
    return misses


def wave_ends(f: Callable[[Floats], Floats], peak: float) -> Callable[[Floats, Floats], Range]:
    def ends(lo: Floats, hi: Floats) -> Range:
        a, b = f(lo), f(hi)
        return (
            np.where(_misses(lo, hi, peak + math.pi, math.tau), np.minimum(a, b), -1.0),
            np.where(_misses(lo, hi, peak, math.tau), np.maximum(a, b), 1.0),
        )

    return ends


def tan_ends(lo: Floats, hi: Floats) -> Range:
    smooth = _misses(lo, hi, math.pi / 2, math.pi)
    return np.where(smooth, np.tan(lo), -np.inf), np.where(smooth, np.tan(hi), np.inf)


def recip_ends(lo: Floats, hi: Floats) -> Range:
    smooth = (lo > 0) | (hi < 0)
    return np.where(smooth, 1 / hi, -np.inf), np.where(smooth, 1 / lo, np.inf)


def power(n: int) -> Rule:
    """The rule of xⁿ, for n from 2."""

    def raised(x: Floats, k: int) -> Floats:
        # NumPy's power is many times slower on a negative base.
        return x**k if k < 3 else np.copysign(np.abs(x) ** k, x if k % 2 else 1.0)

    def ends(lo: Floats, hi: Floats) -> Range:
        least, most = (lo, hi) if n % 2 else (smallest(lo, hi), largest(lo, hi))
        return raised(least, n), raised(most, n)

    return Rule(
        ends,
        lambda c: (raised(c, n), n * raised(c, n - 1), math.comb(n, 2) * raised(c, n - 2)),
        lambda lo, hi: math.comb(n, 3) * largest(lo, hi) ** (n - 3) if n > 2 else 0.0,
    )

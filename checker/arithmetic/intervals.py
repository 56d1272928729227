"""Arrays of intervals. Floating point supplies + - × / and √, and Arb every other function.

An interval holds the value at every point where that is defined. NaN is read as no bound.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from flint import arb
from numpy.typing import NDArray

from clbf.checker.arithmetic.environment import working_precision
from clbf.checker.certificate import Floats

EPS, TINY = 2.0**-52, 2.0**-1000
"""Twice the relative error of one operation, and the sum of millions of underflows."""
_GRID, _DEGREE = 16, 9


def above(x: Floats, operations: int) -> Floats:
    """An upper bound on a sum of products of numbers ≥ 0, which came out as x."""
    return x * (1 + (operations + 2) * EPS) + TINY


class Interval:
    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo: Floats = np.fmax(lo, -np.inf)
        self.hi: Floats = np.fmin(hi, np.inf)

    @property
    def most(self) -> Floats:
        """The largest absolute value."""
        return np.maximum(-self.lo, self.hi)

    def where(self, valid: NDArray[np.bool_]) -> "Interval":
        return Interval(np.where(valid, self.lo, -np.inf), np.where(valid, self.hi, np.inf))

    def __and__(self, other: "Interval") -> "Interval":
        return Interval(np.maximum(self.lo, other.lo), np.minimum(self.hi, other.hi))

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, -self.lo)

    def __abs__(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.lo, -self.hi), 0), self.most)

    def __add__(self, other: "Interval") -> "Interval":
        return outward(self.lo + other.lo, self.hi + other.hi)

    def __mul__(self, other: "Interval") -> "Interval":
        ends = np.array([x * y for x in (self.lo, self.hi) for y in (other.lo, other.hi)])
        return outward(ends.min(0), ends.max(0))

    def __pow__(self, n: int) -> "Interval":
        base = self if n % 2 else abs(self)
        power = ends = point(np.array([base.lo, base.hi]))
        for bit in f"{n:b}"[1:]:
            power = power * power * ends if bit == "1" else power * power
        return Interval(power.lo[0], power.hi[1]) if n else point(np.ones_like(self.lo))

    def sum(self) -> "Interval":
        """Along the first axis. An end that is near overflow first gives way."""
        lo, hi = np.minimum(self.lo, 1e300), np.maximum(self.hi, -1e300)
        under, over = (above(np.abs(x).sum(0) * (len(x) * EPS), len(x)) for x in (lo, hi))
        return outward(lo.sum(0) - under, hi.sum(0) + over)


def point(x: Floats | float) -> Interval:
    return Interval(x, x)


def outward(lo: Any, hi: Any) -> Interval:
    """The interval whose ends, after one rounding each, came out as these."""
    return Interval(np.nextafter(lo, -np.inf), np.nextafter(hi, np.inf))


@working_precision(53)
def from_balls(balls: Iterable[arb]) -> Interval:
    ends = [
        (float(x.lower()), float(x.upper())) if x.is_finite() else (math.nan,) * 2 for x in balls
    ]
    return outward(*np.array(ends).reshape(-1, 2).T)


def _from_arb(function: Callable[[arb], arb], x: Floats) -> Interval:
    """A function at some points, one call to Arb for each."""
    values, places = np.unique(x, return_inverse=True)
    found = from_balls(map(function, map(arb, values.tolist())))
    return Interval(found.lo[places].reshape(x.shape), found.hi[places].reshape(x.shape))


@lru_cache(maxsize=2**15)
def _expansion(function: str, centre: float) -> Floats:
    """Taylor coefficients of exp, sin or cos, and those of a bound on all errors of their use."""
    rows = []
    with working_precision(128):
        for k in range(_DEGREE + 1):
            # The last is Lagrange's remainder, which is taken anywhere within a step.
            x = arb(centre, 1 / _GRID if k == _DEGREE else 0)
            waves = (x.sin(), x.cos(), -x.sin(), -x.cos())
            exact = x.exp() if function == "exp" else waves[(k + (function == "cos")) % 4]
            exact /= math.factorial(k)
            rounded = float(exact)
            # Horner's scheme rounds the term of degree k at most 2k + 1 times.
            slack = abs(exact - rounded) + abs(exact) * ((k + 1) * EPS)
            rows.append((rounded, float(slack.upper())))
    return np.array(rows)


def _from_table(function: str, x: Floats) -> Interval:
    """As `_from_arb`, but with calls at multiples of 1/16 only. The offset from those is exact."""
    usable = np.abs(x) < 2.0**1000
    nearest = np.rint(np.where(usable, x, 0) * _GRID) / _GRID
    centres, places = np.unique(nearest, return_inverse=True)
    table = np.array([_expansion(function, centre) for centre in centres.tolist()])
    offset, places = x - nearest, places.reshape(x.shape)
    value = error = np.zeros_like(x)
    for coefficients, slacks in table.transpose(1, 2, 0)[::-1]:
        value = value * offset + coefficients[places]
        error = error * np.abs(offset) + slacks[places]
    error = above(error, 2 * _DEGREE)
    return outward(value - error, value + error).where(usable)


def rising(function: Callable[[arb], arb], x: Interval) -> Interval:
    return Interval(_from_arb(function, x.lo).lo, _from_arb(function, x.hi).hi)


def _may_hold(x: Interval, phase: float, period: float) -> NDArray[np.bool_]:
    """Whether x/π may be phase + k·period. The period is 1 or 2."""
    turns = (x * recip(outward(math.pi, math.pi)) + point(-phase)) * point(1 / period)
    return np.asarray(np.floor(turns.hi) >= turns.lo)


def _wave(function: str, peak: float, x: Interval) -> Interval:
    ends = _from_table(function, np.array([x.lo, x.hi]))
    lo = np.where(_may_hold(x, peak + 1, 2), -1, ends.lo.min(0))
    return Interval(lo, np.where(_may_hold(x, peak, 2), 1, ends.hi.max(0))) & Interval(-1, 1)


def exp(x: Interval) -> Interval:
    ends = _from_table("exp", np.clip([x.lo, x.hi], -700, 709))
    return Interval(np.where(x.lo > -700, ends.lo[0], 0), np.where(x.hi < 709, ends.hi[1], np.inf))


def recip(x: Interval) -> Interval:
    return outward(1 / x.hi, 1 / x.lo).where((x.lo > 0) | (x.hi < 0))


def sqrt(x: Interval) -> Interval:
    return outward(np.sqrt(np.maximum(x.lo, 0)), np.sqrt(x.hi))


def tan(x: Interval) -> Interval:
    return rising(arb.tan, x).where(~_may_hold(x, 0.5, 1))


sin, cos = partial(_wave, "sin", 0.5), partial(_wave, "cos", 0.0)

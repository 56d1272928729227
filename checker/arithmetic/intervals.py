"""Arrays of intervals. Floating point supplies + - × / and √, and series every other function.

An interval holds the value at every point where that is defined. NaN is read as no bound.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np
from flint import arb

from clbf.checker.arithmetic.environment import working_precision
from clbf.checker.certificate import Flags, Floats

EPS, TINY = 2.0**-52, 2.0**-1000
"""Twice the relative error of one operation, and the sum of millions of underflows."""
_EXPONENTIAL = [1 / math.factorial(k) for k in range(1, 15)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(12)]
"""The series of (exp(r) - 1)/r in r, and of sin(r)/r in r². Each leaves out under EPS/100."""


def above(x: Floats, operations: int | Floats) -> Floats:
    """An upper bound on a sum of products of numbers ≥ 0, which came out as x."""
    return x * (1 + (operations + 2) * EPS) + TINY


class Interval:
    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo: Floats = np.fmax(lo, -np.inf)
        self.hi: Floats = np.fmin(hi, np.inf)

    @property
    def most(self) -> Floats:
        """The largest absolute value."""
        return np.fmax(-self.lo, self.hi)

    def where(self, valid: Flags) -> "Interval":
        return Interval(np.where(valid, self.lo, -np.inf), np.where(valid, self.hi, np.inf))

    def __and__(self, other: "Interval") -> "Interval":
        return Interval(np.fmax(self.lo, other.lo), np.fmin(self.hi, other.hi))

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, -self.lo)

    def __abs__(self) -> "Interval":
        return Interval(np.fmax(np.fmax(self.lo, -self.hi), 0), self.most)

    def __add__(self, other: "Interval") -> "Interval":
        return outward(self.lo + other.lo, self.hi + other.hi)

    def __mul__(self, other: "Interval") -> "Interval":
        """An end of 0 times an infinite one is left out, since no value is infinite."""
        ends = [x * y for x in (self.lo, self.hi) for y in (other.lo, other.hi)]
        return outward(reduce(np.fmin, ends), reduce(np.fmax, ends))

    def __pow__(self, n: int) -> "Interval":
        base = self if n % 2 else abs(self)
        power = ends = point(np.stack([base.lo, base.hi]))
        for bit in f"{n:b}"[1:]:
            power = power * power * ends if bit == "1" else power * power
        return Interval(power.lo[0], power.hi[1]) if n else point(np.ones_like(self.lo))

    def summand(self, count: Any) -> "Interval":
        """So wide that the ends of so many may be added as floats. One near overflow gives way."""
        lo, hi = np.fmin(self.lo, 1e300), np.fmax(self.hi, -1e300)
        return outward(lo - np.abs(lo) * (count * EPS), hi + np.abs(hi) * (count * EPS))

    def sum(self) -> "Interval":
        """Along the first axis."""
        terms = self.summand(len(self.lo))
        return Interval(terms.lo.sum(0), terms.hi.sum(0))


def point(x: Floats | float) -> Interval:
    return Interval(x, x)


def outward(lo: Any, hi: Any) -> Interval:
    """The interval whose ends, after one rounding each, came out as these."""
    return Interval(lo - (np.abs(lo) * EPS + 2.0**-1022), hi + (np.abs(hi) * EPS + 2.0**-1022))


@working_precision(53)
def from_balls(balls: Iterable[arb]) -> Interval:
    ends = [
        (float(x.lower()), float(x.upper())) if x.is_finite() else (math.nan,) * 2 for x in balls
    ]
    return outward(*np.array(ends).reshape(-1, 2).T)


def _horner(coefficients: list[float], t: Any) -> Any:
    """The term of degree k is rounded at most 2k + 2 times, its coefficient included."""
    return reduce(lambda total, c: total * t + c, coefficients[::-1])


def _around(value: Floats, error: Floats) -> Interval:
    return outward(value - error, value + error)


def exponential(x: Floats) -> tuple[Interval, Interval]:
    """exp(x) and exp(x) - 1, for |x| ≤ 708.

    With x = k·ln 2 + r, |r| < 0.35 errs by under (|x| + 1)·EPS, or not at all if k = 0. The series
    then adds less than 3·EPS·|exp(r) - 1|.
    """
    k = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - k * 0.6931471805599453
    small = r * _horner(_EXPONENTIAL, r)
    value = np.ldexp(1 + small, np.astype(k, int))
    whole = _around(value, value * ((np.abs(x) + 4) * EPS))
    return whole, (whole + point(-1.0)) & _around(small, np.abs(small) * (3 * EPS)).where(k == 0)


def _sine(shift: float, x: Floats) -> Interval:
    """sin(x + shift·π), which is ±sin(r) with x = (k - shift)·π + r.

    r errs by under EPS·(|x - r| + |r|/2), and as |r| < 1.62 the series adds under 3.5·EPS·|r|.
    """
    k = np.floor(x / math.pi + (shift + 0.5))
    turned = (k - shift) * math.pi
    r = x - turned
    value = np.where(np.floor(k / 2) == k / 2, r, -r) * _horner(_SINE, r * r)
    return _around(value, (np.abs(turned) + 4 * np.abs(r)) * EPS).where(np.abs(x) < 2.0**46)


def rising(function: Callable[[Floats], Interval], x: Interval) -> Interval:
    ends = function(np.stack([x.lo, x.hi]))
    return Interval(ends.lo[0], ends.hi[1])


def _misses(x: Interval, phase: float, period: float) -> Flags:
    """Whether x/π is surely no phase + k·period. The period is 1 or 2."""
    first, last = ((end / math.pi - phase) / period for end in (x.lo, x.hi))
    slack = (np.abs(first) + np.abs(last) + 1) * (4 * EPS)
    misses: Flags = np.floor(last + slack) < first - slack
    return misses


def _wave(shift: float, x: Interval) -> Interval:
    ends = _sine(shift, np.stack([x.lo, x.hi]))
    lo = np.where(_misses(x, 1.5 - shift, 2), ends.lo.min(0), -1)
    return Interval(lo, np.where(_misses(x, 0.5 - shift, 2), ends.hi.max(0), 1)) & Interval(-1, 1)


def exp(x: Interval) -> Interval:
    ends = rising(lambda end: exponential(clipped(end, 708))[0], x)
    return Interval(np.where(x.lo > -708, ends.lo, 0), np.where(x.hi < 708, ends.hi, np.inf))


def clipped(x: Floats, most: float) -> Floats:
    return np.fmin(np.fmax(x, -most), most)


def recip(x: Interval) -> Interval:
    return outward(1 / x.hi, 1 / x.lo).where((x.lo > 0) | (x.hi < 0))


def sqrt(x: Interval) -> Interval:
    return outward(np.sqrt(np.maximum(x.lo, 0)), np.sqrt(x.hi))


def tan(x: Interval) -> Interval:
    return rising(lambda end: _sine(0, end) * recip(_sine(0.5, end)), x).where(_misses(x, 0.5, 1))


# The library's logarithm and arctangent only guess a value y. Each bound holds for any guess.
def _log(x: Floats) -> Interval:
    """log(x) = y + log(q) with q = x·exp(-y), and 1 - 1/q ≤ log(q) ≤ q - 1."""
    y = clipped(np.log(x), 708)
    q = point(x) * exponential(-y)[0]
    return (point(y) + Interval((point(1.0) + -recip(q)).lo, (q + point(-1.0)).hi)).where(x > 0)


def _softplus(x: Floats) -> Interval:
    """max(x, 0) + log(1 + t) with t = exp(-|x|), and 1 + t = exp(y)·(1 + d)."""
    t = exp(point(-np.abs(x)))
    y = clipped(np.log(1 + t.lo), 1)
    whole, less_one = exponential(y)
    d = (t + -less_one) * recip(whole)
    return point(np.maximum(x, 0)) + point(y) + Interval((d * recip(d + point(1.0))).lo, d.hi)


def _atan(x: Interval) -> Interval:
    """For |y| < π/2, |atan(x) - y| ≤ |tan(atan(x) - y)| if the cosine of that is positive."""
    y = clipped(np.arctan(x.lo), 1.5707963267948963)
    sine, cosine = _sine(0, y), _sine(0.5, y)
    along = cosine + x * sine
    gap = ((x * cosine + -sine) * recip(along)).most
    return _around(y, gap).where(along.lo > 0)


def _asin(x: Floats) -> Interval:
    x, one = clipped(x, 1), point(1.0)
    cosine = sqrt((one + point(x)) * (one + point(-x)))
    return _atan(point(x) * recip(one + cosine)) * point(2.0)


sin, cos = partial(_wave, 0.0), partial(_wave, 0.5)
log, softplus, asin = (partial(rising, f) for f in (_log, _softplus, _asin))
atan = partial(rising, lambda x: _atan(point(clipped(x, 1e300))))

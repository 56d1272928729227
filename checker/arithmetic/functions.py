"""The checker's function table. Rules on expressions build others with `f`, which is `apply`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, cast

import numpy as np
from flint import arb

from clbf.checker.arithmetic import intervals
from clbf.checker.arithmetic.intervals import Interval, outward, point, recip, sqrt

Symbolic = Callable[..., Any]
_ONE, _HALF, _THIRD = point(1.0), point(0.5), outward(1 / 3, 1 / 3)
_UNIT = Interval(-1.0, 1.0)


@dataclass(frozen=True)
class Function:
    """A function is smooth, and has a `series`; or a kink, and has `pieces`; or a selection."""

    on_balls: Callable[..., arb]
    derivative: Symbolic
    """From f, the value y, the arguments and their derivatives."""
    on_intervals: Callable[[Interval], Interval] | None = None
    series: Callable[[Interval, Interval], tuple[Interval, Interval, Interval]] | None = None
    """From x and y: f', f''/2, and a bound on f'''/6 that is finite only if f is smooth."""
    pieces: Symbolic | None = None
    """Two expressions, of which it is the larger."""
    exact: Callable[..., Fraction | int | None] = lambda *_: None
    """The value at rational arguments, if it is plainly rational."""
    image: tuple[float, float] = (-math.inf, math.inf)
    increasing: bool = False
    guard: tuple[str, Symbolic] | None = None
    """It is defined where an expression, from f and x, is nonzero, nonnegative or positive."""
    slope_guard: tuple[str, Symbolic] | None = None
    block: int = 0
    """Of a network: the arguments of the point, and of each direction, in which it is linear."""
    jumps: bool = False


class _Table(dict[str, Function]):
    """The name of a network's function holds its own entry."""

    def __missing__(self, name: Any) -> Function:
        return cast(Function, name.function)

    def __contains__(self, name: object) -> bool:
        return hasattr(name, "function") or super().__contains__(name)


def _chain(slope: Symbolic) -> Symbolic:
    return lambda f, y, x, rates: slope(f, x[0], y) * rates[0]


def _root(x: Fraction) -> Fraction | None:
    root = Fraction(math.isqrt(abs(x.numerator)), math.isqrt(x.denominator))
    return root if root**2 == x else None


def _select(c: arb, *branches: arb) -> arb:
    if c < 0 or c > 0:
        return branches[0 if c < 0 else -1]
    defined = all(x.is_finite() for x in (c, *branches))
    return branches[0].union(branches[1]).union(branches[-1]) if defined else arb.nan()


def _tanh(x: Any) -> Interval:
    """Beyond 20 it is within a rounding of ±1. Below 0 it is m/(m + 2), with m = exp(2x) - 1."""
    m = intervals.exponential(-2 * np.abs(intervals.clipped(x, 20)))[1]
    return m * recip(m + point(2.0)) * point(np.where(x < 0, 1.0, -1.0))


_BUILT_IN = {
    "sin": Function(
        arb.sin,
        _chain(lambda f, x, y: f("cos", x)),
        intervals.sin,
        lambda x, y: (s := intervals.cos(x), -y * _HALF, s * _HALF * _THIRD),
        image=(-1, 1),
    ),
    "cos": Function(
        arb.cos,
        _chain(lambda f, x, y: -f("sin", x)),
        intervals.cos,
        lambda x, y: (s := -intervals.sin(x), -y * _HALF, s * _HALF * _THIRD),
        image=(-1, 1),
    ),
    "tan": Function(
        arb.tan,
        _chain(lambda f, x, y: y**0 + y**2),
        intervals.tan,
        lambda x, y: (s := _ONE + y**2, y * s, s * (_THIRD + y**2)),
        exact={0: 0}.get,
        guard=("nonzero", lambda f, x: f("cos", x)),
    ),
    "exp": Function(
        arb.exp,
        _chain(lambda f, x, y: y),
        intervals.exp,
        lambda x, y: (y, y * _HALF, y * _HALF * _THIRD),
        exact={0: 1}.get,
        image=(0, math.inf),
        increasing=True,
    ),
    "log": Function(
        arb.log,
        _chain(lambda f, x, y: x**-1),
        intervals.log,
        lambda x, y: (s := recip(x), -(s**2) * _HALF, s**3 * _THIRD),
        exact={1: 0}.get,
        guard=("positive", lambda f, x: x),
        increasing=True,
    ),
    "sqrt": Function(
        arb.sqrt,
        _chain(lambda f, x, y: (y**-1).scaled(0.5)),
        sqrt,
        lambda x, y: (s := recip(y) * _HALF, -(s**3), s**5 * point(2.0)),
        exact=_root,
        image=(0, math.inf),
        guard=("nonnegative", lambda f, x: x),
        slope_guard=("positive", lambda f, x: x),
        increasing=True,
    ),
    "tanh": Function(
        arb.tanh,
        _chain(lambda f, x, y: y**0 - y**2),
        lambda x: intervals.rising(_tanh, x) & _UNIT,
        lambda x, y: (s := _ONE + -(y**2), -y * s, s * (y**2 + -_THIRD) & _UNIT * _THIRD),
        exact={0: 0}.get,
        image=(-1, 1),
        increasing=True,
    ),
    "atan": Function(
        arb.atan,
        _chain(lambda f, x, y: (x**0 + x**2) ** -1),
        lambda x: intervals.atan(x) & outward(-math.pi / 2, math.pi / 2),
        lambda x, y: (s := recip(_ONE + x**2), -x * s**2, s * sqrt(s) * _THIRD),
        exact={0: 0}.get,
        image=(-1.571, 1.571),
        increasing=True,
    ),
    "asin": Function(
        arb.asin,
        _chain(lambda f, x, y: f("sqrt", x**0 - x**2) ** -1),
        intervals.asin,
        lambda x, y: (
            s := recip(sqrt(_ONE + -(x**2))),
            x * s**3 * _HALF,
            (_HALF + x**2) * s**5 * _THIRD,
        ),
        exact={0: 0}.get,
        image=(-1.571, 1.571),
        guard=("nonnegative", lambda f, x: x**0 - x**2),
        slope_guard=("positive", lambda f, x: x**0 - x**2),
        increasing=True,
    ),
    "softplus": Function(
        lambda x: x + (-x).exp().log1p() if x > 0 else x.exp().log1p(),
        _chain(lambda f, x, y: (x**0 + f("tanh", x.scaled(0.5))).scaled(0.5)),
        lambda x: intervals.softplus(x) & Interval(0.0, np.inf),
        # f'' = s·(1 - s), and |f'''| is at most that, and at most √3/18.
        lambda x, y: (
            s := recip(_ONE + intervals.exp(-x)) & Interval(0.0, 1.0),
            bend := s * (_ONE + -s) * _HALF,
            bend * _THIRD * _UNIT & _UNIT * point(0.01604),
        ),
        image=(0, math.inf),
        increasing=True,
    ),
    "recip": Function(
        lambda x: 1 / x,
        _chain(lambda f, x, y: -(y**2)),
        recip,
        lambda x, y: (-(y**2), y**3, y**4),
        exact=lambda x: 1 / x if x else None,
    ),
    "abs": Function(
        abs,
        lambda f, y, x, rates: f("piece", x[0], -rates[0], rates[0]),
        pieces=lambda x: (x, -x),
        exact=abs,
        image=(0, math.inf),
    ),
    "max": Function(
        arb.max,
        lambda f, y, x, rates: f("piece", x[0] - x[1], rates[1], rates[0]),
        pieces=lambda a, b: (a, b),
        exact=max,
    ),
    # switch(c, below, on, above) is a jump, and piece(c, below, above) the derivative of a kink. An
    # enclosure holds every branch where c may be 0. No mean value theorem holds across c = 0.
    "switch": Function(_select, lambda f, y, x, rates: f("switch", x[0], *rates[1:])),
    "piece": Function(_select, lambda f, y, x, rates: f("piece", x[0], *rates[1:])),
}
FUNCTIONS = _Table(_BUILT_IN)
SELECTIONS = ("switch", "piece")

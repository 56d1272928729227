"""The function table: all that the compiler, the prover and the exports know of each function.

Rules on expressions build others with their first argument `f`, which is `expr.call`. In them x is
the argument and y the function's value. The checker has a table of its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal, TypeAlias

import numpy as np
from flint import arb

from clbf.compiler.symbolic.function_bounds import (
    Floats,
    Rule,
    inverse,
    largest,
    recip_ends,
    smallest,
    tan_ends,
    wave_ends,
)

Symbolic: TypeAlias = Callable[..., Any]
_HALF_PI = 1.571
"""Rounded up."""


@dataclass(frozen=True)
class Kink:
    """The function is the larger of two expressions."""

    pieces: Symbolic
    """From the arguments."""


@dataclass(frozen=True)
class Selection:
    """The function is its second argument where its first, c, is negative, and its last where c is
    positive. An enclosure holds all the branches wherever c may be 0, and else ignores the others.
    """


@dataclass(frozen=True)
class Layered:
    """The function is a network, and is enclosed a layer at a time."""


@dataclass(frozen=True)
class Requirement:
    """A condition on an expression in the argument."""

    condition: Literal["nonzero", "nonnegative", "positive"]
    failure: str
    operand: Symbolic = lambda f, x: x


@dataclass(frozen=True)
class Implicit:
    """An equation in x and y that defines y by exp, sin and cos, for solvers that know no more."""

    sides: Symbolic
    reach: Literal["1", "pi/2", None] = None
    """A bound on |y|."""


@dataclass(frozen=True, kw_only=True)
class Function:
    arity: int = 1
    derivative: Callable[[Symbolic, Any, Sequence[Any], Sequence[Any]], Any]
    """From f, y, the arguments and their derivatives."""
    on_floats: Callable[..., Any]
    on_balls: Callable[..., arb]
    """An enclosure; not finite unless the function is defined on all of the balls."""
    enclosure: Rule | Kink | Selection | Layered
    """How intervals and Taylor models go through it."""
    python: str
    c: str
    smt: str | Symbolic | None
    """Its symbol, or else the same function in terms of others. None if no solver is given it."""
    implicit: Implicit | None = None
    exact: Callable[..., Fraction | int | None] = field(default=lambda *_: None)
    """The value at rational arguments, if it is plainly rational."""
    image: tuple[float, float] = (-math.inf, math.inf)
    """Bounds on all its values."""
    increasing: bool = False
    algebraic: bool = False
    guard: Requirement | None = None
    """Where it is defined."""
    slope_guard: Requirement | None = None
    """Where it has a derivative."""


class Generated(str, ABC):
    """The name of a function that a spec brings along, as a network does. It holds its entry."""

    @property
    @abstractmethod
    def function(self) -> Function: ...

    @property
    @abstractmethod
    def label(self) -> str:
        """What it is called where people read it."""

    @property
    @abstractmethod
    def jumps(self) -> bool:
        """Whether it may jump, at states that no expression gives."""

    @abstractmethod
    def vanishes(self, args: Sequence[Any]) -> bool:
        """Whether it is plainly 0 at these expressions."""


class _Table(dict[str, Function]):
    def __missing__(self, name: str) -> Function:
        if not isinstance(name, Generated):
            raise KeyError(name)
        return name.function

    def __contains__(self, name: object) -> bool:
        return isinstance(name, Generated) or super().__contains__(name)


def _chain(slope: Symbolic) -> Callable[[Symbolic, Any, Sequence[Any], Sequence[Any]], Any]:
    return lambda f, y, args, rates: slope(f, args[0], y) * rates[0]


def _at(argument: int, value: int) -> Callable[[Fraction], int | None]:
    return lambda x: value if x == argument else None


def _rational_root(x: Fraction) -> Fraction | None:
    root = Fraction(math.isqrt(abs(x.numerator)), math.isqrt(x.denominator))
    return root if root * root == x else None


def _select_ball(c: arb, *branches: arb) -> arb:
    if c < 0 or c > 0:
        return branches[0 if c < 0 else -1]
    if not all(x.is_finite() for x in (c, *branches)):
        return arb.nan()
    return branches[0].union(branches[1]).union(branches[-1])


def _switch(c: Floats, below: Floats, on: Floats, above: Floats) -> Floats:
    return np.where(c < 0, below, np.where(c > 0, above, on + c))  # A c that is NaN carries over.


def _softplus(x: Floats) -> Floats:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _arcsin(x: Floats) -> Floats:
    return np.arcsin(np.minimum(np.maximum(x, -1.0), 1.0))


def _arcsin_third(x: Floats) -> Floats:
    return inverse((1 - x) * (1 + x)) ** 2.5 * (x * x + 0.5) / 3


_NO_ARCSINE = "arcsine or arccosine of a number outside [-1, 1]"

_BUILT_IN = {
    "sin": Function(
        derivative=_chain(lambda f, x, y: f("cos", x)),
        on_floats=np.sin,
        on_balls=arb.sin,
        enclosure=Rule(
            wave_ends(np.sin, math.pi / 2),
            lambda c: (y := np.sin(c), np.cos(c), -y / 2),
            lambda lo, hi: 1 / 6,
        ),
        python="np.sin({0})",
        c="sin({0})",
        smt="sin",
        image=(-1, 1),
    ),
    "cos": Function(
        derivative=_chain(lambda f, x, y: -f("sin", x)),
        on_floats=np.cos,
        on_balls=arb.cos,
        enclosure=Rule(
            wave_ends(np.cos, 0.0),
            lambda c: (y := np.cos(c), -np.sin(c), -y / 2),
            lambda lo, hi: 1 / 6,
        ),
        python="np.cos({0})",
        c="cos({0})",
        smt="cos",
        image=(-1, 1),
    ),
    "tan": Function(
        derivative=_chain(lambda f, x, y: 1 + y**2),
        on_floats=np.tan,
        on_balls=arb.tan,
        enclosure=Rule(
            tan_ends,
            lambda c: (y := np.tan(c), s := 1 + y * y, y * s),
            lambda lo, hi: (1 + (t := largest(*tan_ends(lo, hi)) ** 2)) * (1 / 3 + t),
        ),
        python="np.tan({0})",
        c="tan({0})",
        smt="tan",
        exact=_at(0, 0),
        guard=Requirement("nonzero", "a pole of the tangent", lambda f, x: f("cos", x)),
    ),
    "exp": Function(
        derivative=_chain(lambda f, x, y: y),
        on_floats=np.exp,
        on_balls=arb.exp,
        # The cap keeps a lower bound finite, so that a softmax can be excluded far from its set.
        enclosure=Rule(
            lambda lo, hi: (np.exp(np.minimum(lo, 600.0)), np.exp(hi)),
            lambda c: (y := np.exp(c), y, y / 2),
            lambda lo, hi: np.exp(hi) / 6,
        ),
        python="np.exp({0})",
        c="exp({0})",
        smt="exp",
        exact=_at(0, 1),
        image=(0, math.inf),
        increasing=True,
    ),
    "log": Function(
        derivative=_chain(lambda f, x, y: 1 / x),
        on_floats=np.log,
        on_balls=arb.log,
        enclosure=Rule(
            lambda lo, hi: (np.log(np.maximum(lo, 0.0)), np.log(hi)),
            lambda c: (np.log(c), s := 1 / c, -s * s / 2),
            lambda lo, hi: inverse(lo) ** 3 / 3,
        ),
        python="np.log({0})",
        c="log({0})",
        smt="log",
        implicit=Implicit(lambda f, x, y: (f("exp", y), x)),
        exact=_at(1, 0),
        increasing=True,
        guard=Requirement("positive", "logarithm of a number that is not positive"),
    ),
    "sqrt": Function(
        derivative=_chain(lambda f, x, y: 1 / y / 2),
        on_floats=np.sqrt,
        on_balls=arb.sqrt,
        enclosure=Rule(
            lambda lo, hi: (np.sqrt(np.maximum(lo, 0.0)), np.sqrt(hi)),
            lambda c: (y := np.sqrt(c), s := 0.5 / y, -s * s * s),
            lambda lo, hi: inverse(lo) ** 2.5 / 16,
        ),
        python="np.sqrt({0})",
        c="sqrt({0})",
        smt="sqrt",
        exact=_rational_root,
        image=(0, math.inf),
        increasing=True,
        algebraic=True,
        guard=Requirement("nonnegative", "square root of a negative number"),
        slope_guard=Requirement(
            "positive", "a square root has a derivative only where its argument is positive"
        ),
    ),
    "tanh": Function(
        derivative=_chain(lambda f, x, y: 1 - y**2),
        on_floats=np.tanh,
        on_balls=arb.tanh,
        enclosure=Rule(
            lambda lo, hi: (np.tanh(lo), np.tanh(hi)),
            lambda c: (y := np.tanh(c), s := np.cosh(c) ** -2.0, -y * s),
            lambda lo, hi: np.minimum(1 / 3, np.cosh(smallest(lo, hi)) ** -2.0 * (2 / 3)),
        ),
        python="np.tanh({0})",
        c="tanh({0})",
        smt="tanh",
        implicit=Implicit(lambda f, x, y: ((1 - y) * f("exp", 2 * x), 1 + y), "1"),
        exact=_at(0, 0),
        image=(-1, 1),
        increasing=True,
    ),
    "atan": Function(
        derivative=_chain(lambda f, x, y: 1 / (1 + x**2)),
        on_floats=np.arctan,
        on_balls=arb.atan,
        enclosure=Rule(
            lambda lo, hi: (np.arctan(lo), np.arctan(hi)),
            lambda c: (np.arctan(c), s := 1 / (1 + c * c), -c * s * s),
            lambda lo, hi: (1 + smallest(lo, hi) ** 2) ** -1.5 / 3,
        ),
        python="np.arctan({0})",
        c="atan({0})",
        smt="atan",
        implicit=Implicit(lambda f, x, y: (f("sin", y), x * f("cos", y)), "pi/2"),
        exact=_at(0, 0),
        image=(-_HALF_PI, _HALF_PI),
        increasing=True,
    ),
    "asin": Function(
        derivative=_chain(lambda f, x, y: 1 / f("sqrt", 1 - x**2)),
        on_floats=np.arcsin,
        on_balls=arb.asin,
        enclosure=Rule(
            lambda lo, hi: (_arcsin(lo), _arcsin(hi)),
            lambda c: (np.arcsin(c), s := 1 / np.sqrt((1 - c) * (1 + c)), c * s * s * s / 2),
            lambda lo, hi: _arcsin_third(largest(lo, hi)),
        ),
        python="np.arcsin({0})",
        c="asin({0})",
        smt=lambda f, x: 2 * f("atan", x / (1 + f("sqrt", 1 - x**2))),
        exact=_at(0, 0),
        image=(-_HALF_PI, _HALF_PI),
        increasing=True,
        guard=Requirement("nonnegative", _NO_ARCSINE, lambda f, x: 1 - x**2),
        slope_guard=Requirement(
            "positive", "arcsine and arccosine have no derivative at ±1", lambda f, x: 1 - x**2
        ),
    ),
    "softplus": Function(
        derivative=_chain(lambda f, x, y: (1 + f("tanh", x / 2)) / 2),
        on_floats=_softplus,
        on_balls=lambda x: x + (-x).exp().log1p() if x > 0 else x.exp().log1p(),
        enclosure=Rule(
            lambda lo, hi: (_softplus(lo), _softplus(hi)),
            lambda c: (_softplus(c), 1 / (1 + np.exp(-c)), np.cosh(c / 2) ** -2.0 / 8),
            lambda lo, hi: np.minimum(0.0963, np.exp(-smallest(lo, hi))) / 6,
        ),
        python="np.maximum({0}, 0.0) + np.log1p(np.exp(-np.abs({0})))",
        c="fmax({0}, 0.0) + log1p(exp(-fabs({0})))",
        smt=lambda f, x: f("log", 1 + f("exp", x)),
        image=(0, math.inf),
        increasing=True,
    ),
    "abs": Function(
        derivative=lambda f, y, x, rates: f("piece", x[0], -rates[0], rates[0]),
        on_floats=np.abs,
        on_balls=abs,
        enclosure=Kink(lambda x: (x, -x)),
        python="np.abs({0})",
        c="fabs({0})",
        smt="abs",
        exact=abs,
        image=(0, math.inf),
        algebraic=True,
    ),
    "max": Function(
        arity=2,
        derivative=lambda f, y, x, rates: f("piece", x[0] - x[1], rates[1], rates[0]),
        on_floats=np.maximum,
        on_balls=arb.max,
        enclosure=Kink(lambda a, b: (a, b)),
        python="np.maximum({0}, {1})",
        c="isnan({0}) || {0} > {1} ? {0} : {1}",
        smt=lambda f, a, b: (a + b + f("abs", a - b)) / 2,
        exact=max,
        algebraic=True,
    ),
    # Only the compiler writes the last three.
    "recip": Function(
        derivative=_chain(lambda f, x, y: -(y**2)),
        on_floats=np.reciprocal,
        on_balls=lambda x: 1 / x,
        enclosure=Rule(
            recip_ends,
            lambda c: (y := 1 / c, -y * y, y * y * y),
            lambda lo, hi: inverse(smallest(lo, hi)) ** 4,
        ),
        python="1.0 / {0}",
        c="1.0 / {0}",
        smt="/",
        exact=lambda x: 1 / x if x else None,
        algebraic=True,
    ),
    # switch(c, below, on, above) is a jump. Its derivative, like that of a piece, goes branch by
    # branch, so no mean value theorem holds across c = 0.
    "switch": Function(
        arity=4,
        derivative=lambda f, y, x, rates: f("switch", x[0], *rates[1:]),
        on_floats=_switch,
        on_balls=_select_ball,
        enclosure=Selection(),
        python="np.where({0} < 0.0, {1}, np.where({0} > 0.0, {3}, {2} + {0}))[()]",
        c="{0} < 0.0 ? {1} : {0} > 0.0 ? {3} : {2} + {0}",
        smt=None,
        algebraic=True,
    ),
    # piece(c, below, above) is the derivative of a kink. At c = 0 it stands for all between its
    # branches, as the mean value theorem for Lipschitz functions needs; a float is their mean.
    "piece": Function(
        arity=3,
        derivative=lambda f, y, x, rates: f("piece", x[0], *rates[1:]),
        on_floats=lambda c, below, above: _switch(c, below, (below + above) / 2, above),
        on_balls=_select_ball,
        enclosure=Selection(),
        python="np.where({0} < 0.0, {1}, np.where({0} > 0.0, {2}, ({1} + {2}) / 2.0 + {0}))[()]",
        c="{0} < 0.0 ? {1} : {0} > 0.0 ? {2} : ({1} + {2}) / 2.0 + {0}",
        smt=None,
        algebraic=True,
    ),
}
FUNCTIONS = _Table(_BUILT_IN)

SELECTIONS = frozenset(name for name, f in FUNCTIONS.items() if isinstance(f.enclosure, Selection))
KINKS = frozenset(name for name, f in FUNCTIONS.items() if isinstance(f.enclosure, Kink))
ALGEBRAIC = frozenset(
    ["const", "var", "sum", "mul", "pow", *(name for name, f in FUNCTIONS.items() if f.algebraic)]
)
"""The operations that real arithmetic can say exactly."""

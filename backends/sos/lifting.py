"""Expressions as polynomials: each function value becomes a variable, with facts about it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, reduce
from typing import Literal, TypeAlias

from flint import arb, fmpq

from clbf.backends.evidence import Coefficients, Lift
from clbf.backends.sos.polynomial import (
    ONE,
    OutOfReach,
    Polynomial,
    constant,
    monomial,
    rational,
    total,
)
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import Ball, Interval
from clbf.compiler.symbolic.ball_arithmetic import enclose, float_bounds
from clbf.compiler.symbolic.calculus import derivatives
from clbf.compiler.symbolic.expr import ZERO, Expr, call, fold, substitute, var
from clbf.compiler.symbolic.functions import FUNCTIONS, SELECTIONS, Kink

Relation: TypeAlias = Literal[">", ">=", "=="]
ALGEBRAIC = ("recip", "sqrt", "abs", "max")
"""An equation defines these. Sine and cosine have one between them."""
_MAX_DEGREE, _MAX_LIFTS = 40, 500
_PARTS = [arb(k / 16, 1 / 16) for k in range(-15, 16, 2)]
"""Of [-1, 1], as the checker takes them. On a whole range, 1 - tanh² would reach far above 1."""


@dataclass(frozen=True, eq=False)
class Fact:
    """`polynomial relation 0`, wherever the goal fails."""

    names: tuple[str, ...]
    """It is the product of the facts that have these names in a certificate."""
    polynomial: Polynomial
    relation: Relation = ">="
    about: frozenset[int] = frozenset()
    """If it only says what some variables mean: those. Where they are unused, so is it."""
    quotients: Mapping[str, Polynomial] = field(default_factory=dict)
    """The multiples of named equations that were taken out of it."""
    surplus: fmpq = field(default_factory=fmpq)
    """A positive constant that was added to it."""

    @property
    def is_end(self) -> bool:
        return len(self.names) == 1 and self.names[0].startswith(("lower", "upper"))

    @property
    def is_lemma(self) -> bool:
        return len(self.names) == 1 and self.names[0].startswith("lemma")


def bounds(i: int, lo: Fraction | None, hi: Fraction | None) -> list[Fact]:
    """Each end of a variable's range, as a linear fact."""
    facts = []
    for name, side, end in (("lower", fmpq(1), lo), ("upper", fmpq(-1), hi)):
        if end is not None:
            gap = Polynomial([((i,), side), ((), -side * rational(end))])
            facts.append(Fact((f"{name} {i}",), gap, ">=", frozenset([i])))
    return facts


class Lifting:
    """The variables are each state less its equilibrium, the disturbances, and then the lifts.

    With an `order`, a function that no equation defines becomes its Taylor polynomial of lower
    order about the equilibrium, and the variable is the factor of the remainder.
    """

    def __init__(self, goal: Goal, order: int, radii: Sequence[Fraction]) -> None:
        self.order, self.radii = order, tuple(radii)
        self._centre = dict(zip(goal.states, goal.equilibrium.state, strict=True))
        self._centre |= dict.fromkeys(goal.disturbances.names, ZERO)
        self._index = {name: i for i, name in enumerate(self._centre)}
        self.ranges = [self._range(f, x) for f in goal.domain for x in f.names]
        for i, radius in enumerate(radii):
            self.ranges[i] = max(self.ranges[i][0], -radius), min(self.ranges[i][1], radius)
        for factor in goal.disturbances.factors:
            assert isinstance(factor, Interval | Ball)
            self.ranges += [self._range(factor, d) for d in factor.names]
        self.lifts: dict[int, Lift] = {}
        self.nodes: dict[int, Expr] = {}
        self._known: dict[tuple[str, tuple[Coefficients, ...]], int] = {}
        self._arguments: dict[int, list[Polynomial]] = {}

    def _range(self, factor: Interval | Ball, name: str) -> tuple[Fraction, Fraction]:
        ends = (
            (-factor.radius, factor.radius) if isinstance(factor, Ball) else (factor.lo, factor.hi)
        )
        lo, hi = (_outward(end, self._centre[name], side) for side, end in enumerate(ends))
        return lo, hi

    @cached_property
    def _box(self) -> dict[str, arb]:
        return {
            name: arb.union(*enclose([centre + lo, centre + hi]))
            for (name, centre), (lo, hi) in zip(self._centre.items(), self.ranges, strict=True)
        }

    def needed_ranges(self, names: Collection[str]) -> tuple[tuple[int, Fraction, Fraction], ...]:
        """Those that the named facts give, and those on which the ranges of the lifts rest."""
        below = {self._index[x] for node in self.nodes.values() for x in node.variables}
        return tuple(
            (i, lo, hi)
            for i, (lo, hi) in enumerate(self.ranges)
            if i in below or f"lower {i}" in names or f"upper {i}" in names
        )

    @property
    def count(self) -> int:
        return len(self.ranges) + len(self.lifts)

    def holds_throughout(self, atom: Atom) -> bool:
        return atom.relation != "==" and bool(enclose([atom.expr], self._box)[0] < 0)

    def expand(self, roots: Sequence[Expr], met: set[int]) -> list[Polynomial]:
        """The lifts that it meets go into `met`. Their facts hold only where these are defined."""

        def rule(node: Expr, args: list[Polynomial]) -> Polynomial:
            match node.op:
                case "const":
                    return constant(node.data)
                case "var":
                    centre, offset = self._centre[node.data], monomial((self._index[node.data],))
                    return offset if centre is ZERO else offset + self.expand([centre], met)[0]
                case "sum":
                    terms = zip(node.data, [ONE, *args], strict=True)
                    return total(arg.scaled(rational(weight)) for weight, arg in terms)
                case "mul":
                    return args[0] * args[1]
                case "pow":
                    if max(args[0].degree, 1) * node.data > _MAX_DEGREE:
                        raise OutOfReach(f"its degree is above {_MAX_DEGREE}")
                    return reduce(Polynomial.__mul__, args * int(node.data))
            return self._lift(node, args, met)

        return fold(roots, rule)

    def _lift(self, node: Expr, args: list[Polynomial], met: set[int]) -> Polynomial:
        if node.op in SELECTIONS or not (node.op == "pi" or node.op in FUNCTIONS):
            raise OutOfReach(f"`{node.op}` has no polynomial description")
        key = node.op, tuple(arg.coefficients() for arg in args)
        order = self.order if node.variables and node.op not in ALGEBRAIC else 0
        weights, rest = self._taylor(node, order, met) if order else ([], None)
        if key not in self._known:
            if len(self.lifts) >= _MAX_LIFTS:
                raise OutOfReach(f"it has more than {_MAX_LIFTS} function values")
            i = self._known[key] = self.count
            image = FUNCTIONS[node.op].image if args and not order else (-math.inf, math.inf)
            enclosure = enclose([node], self._box)[0] if rest is None else rest
            self.lifts[i] = Lift(*key, order, *_ends(enclosure, image))
            self.nodes[i], self._arguments[i] = node, args
        met.add(self._known[key])
        value = monomial((self._known[key],))
        for weight in reversed(weights[1:]):
            value = weight + value * (args[0] - weights[0])
        return value

    def _taylor(self, node: Expr, order: int, met: set[int]) -> tuple[list[Polynomial], arb]:
        """The centre followed by the Taylor coefficients, and the range of the next one."""
        (centre,), series = substitute(node.args, self._centre), [call(node.op, var("t"))]
        for j in range(1, order + 1):
            series.append(derivatives(series[-1:], "t")[0] * Fraction(1, j))
        between = arb.union(*enclose([centre, *node.args], self._box))
        parts = (enclose(series, {"t": between.mid() + between.rad() * part}) for part in _PARTS)
        ranges = [reduce(arb.union, values) for values in zip(*parts, strict=True)]
        if not all(value.is_finite() for value in ranges):
            raise OutOfReach(f"`{node.op}` is not shown to be smooth on the whole range")
        return self.expand([centre, *substitute(series[:-1], {"t": centre})], met), ranges[-1]

    def facts(self, met: set[int]) -> list[Fact]:
        return [fact for i in sorted(met) for fact in self._facts(i)]

    def _facts(self, i: int) -> list[Fact]:
        lift, args, value = self.lifts[i], self._arguments[i], monomial((i,))
        facts, about, equation = bounds(i, lift.lo, lift.hi), frozenset([i]), None
        if lift.function == "recip":
            equation = value * args[0] - ONE
        elif lift.function == "sqrt":
            equation = value * value - args[0]
        elif args and isinstance(kink := FUNCTIONS[lift.function].enclosure, Kink):
            gaps = [value - piece for piece in kink.pieces(*args)]
            facts += [Fact((f"piece {i} {j}",), gap, ">=", about) for j, gap in enumerate(gaps)]
            equation = gaps[0] * gaps[1]
        elif lift.function == "sin" and not lift.order and ("cos", lift.arguments) in self._known:
            cos = self._known["cos", lift.arguments]
            equation, about = value * value + monomial((cos, cos)) - ONE, about | {cos}
        return facts + ([Fact((f"equation {i}",), equation, "==", about)] if equation else [])


def _outward(end: Expr, centre: Expr, side: int) -> Fraction:
    end = end if centre is ZERO else end - centre
    if end.rational is not None:
        return end.rational
    bound = float_bounds(end)[side]
    if not math.isfinite(bound):
        raise OutOfReach("a range has no bounds in floating point")
    return _rounded(bound, abs(bound) * 2.0**-30 or 2.0**-30, side)


def _rounded(value: float, step: float, side: int) -> Fraction:
    """Down for side 0 and up for side 1, by one or two steps."""
    grid = Fraction(2) ** math.floor(math.log2(step))
    return (math.floor(Fraction(value) / grid) + 3 * side - 1) * grid


def _ends(enclosure: arb, image: tuple[float, float]) -> tuple[Fraction | None, Fraction | None]:
    """A little wider than the enclosure, since the checker has its own, but within the image."""
    lo, hi = (Fraction(end) if math.isfinite(end) else None for end in image)
    if not abs(enclosure) < 1e100:
        return lo, hi
    least, most = float(enclosure.lower()), float(enclosure.upper())
    step = max((most - least) / 64, abs(most) * 2.0**-44, 2.0**-100)
    below, above = _rounded(least, step, 0), _rounded(most, step, 1)
    return (below if lo is None else max(lo, below)), (above if hi is None else min(hi, above))

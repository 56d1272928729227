"""Expressions as polynomials: each function value becomes a variable, with facts about it."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

from flint import arb, fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from clbf.checker.arithmetic.ball_arithmetic import ball, enclose, is_below_zero
from clbf.checker.arithmetic.expr import (
    ZERO,
    Expr,
    apply,
    fold,
    number,
    partials,
    substitute,
    variable,
)
from clbf.checker.arithmetic.functions import FUNCTIONS, SELECTIONS
from clbf.checker.certificate import Identities, Polynomial, require
from clbf.checker.obligations import Goal

Facts: TypeAlias = dict[str, tuple[fmpq_mpoly, str]]
"""By name: a polynomial p, and whether p > 0, p >= 0 or p == 0."""
RULE = "identities"
_MAX_DEGREE, _MAX_PRODUCTS, _MAX_ORDER = 200, 10**8, 12


def rational(value: Fraction) -> fmpq:
    return fmpq(value.numerator, value.denominator)


def product(factors: Sequence[fmpq_mpoly]) -> fmpq_mpoly:
    result = factors[0]
    for factor in factors[1:]:
        degree = result.total_degree() + factor.total_degree()
        if degree > _MAX_DEGREE or len(result) * len(factor) > _MAX_PRODUCTS:
            raise OverflowError("a polynomial is too large")
        result = result * factor
    return result


class Lifting:
    """The variables: each state less its equilibrium, the disturbances, the lifts, some spare."""

    def __init__(self, rest: dict[str, Expr], goal: Goal, proof: Identities, spare: int) -> None:
        sets = {x: factor for factor in (*goal.domain, *goal.disturbances) for x in factor.names}
        names = list(sets)
        self._index = {name: i for i, name in enumerate(names)}
        self._centre = dict.fromkeys(names, ZERO) | {x: rest[x] for x in goal.states}
        self.ring = fmpq_mpoly_ctx.get(("v", len(names) + len(proof.lifts) + spare), "lex")
        self.variables = self.ring.gens()
        self.spare = self.variables[len(names) + len(proof.lifts) :]
        self.of_states = set(range(len(goal.states)))
        """The variables that are functions of the state alone."""
        self._lifts = {}
        for i, (function, args, order, lo, hi) in enumerate(proof.lifts, len(names)):
            operands = [self.read(arg) for arg in args]
            self._lifts[function, *map(str, operands)] = i, order, lo, hi
            if all(map(self.is_of_states, operands)):
                self.of_states.add(i)
        self.ranges: Facts = {}
        self._box = dict.fromkeys(names, arb.nan())
        for i, lo, hi in proof.ranges:
            require(0 <= i < len(names), RULE, "no such state or disturbance")
            centre, near = self._centre[names[i]], (proof.radii[i:] or (math.inf,))[0]
            factor, ends = sets[names[i]], (centre + number(lo), centre + number(hi))
            least, most = factor.ends or (-(factor.radius or ZERO), factor.radius or ZERO)
            holds = lo <= -near or is_below_zero(ends[0] - least)
            holds &= hi >= near or is_below_zero(most - ends[1])
            require(holds, RULE, f"the range of `{names[i]}` is too narrow")
            self._bound(self.ranges, i, lo, hi)
            self._box[names[i]] = arb.union(*enclose(ends))

    def _bound(self, facts: Facts, i: int, lo: Fraction | None, hi: Fraction | None) -> None:
        for name, side, end in (("lower", 1, lo), ("upper", -1, hi)):
            if end is not None:
                facts[f"{name} {i}"] = side * (self.variables[i] - rational(end)), ">="

    def read(self, polynomial: Polynomial) -> fmpq_mpoly:
        total = self.ring.constant(0)
        for weight, monomial in polynomial:
            require(all(0 <= i < len(self.variables) for i in monomial), RULE, "no such variable")
            factors = (self.variables[i] for i in monomial)
            total += product([self.ring.constant(rational(weight)), *factors])
        return total

    def is_of_states(self, polynomial: fmpq_mpoly) -> bool:
        return all(n <= 0 or i in self.of_states for i, n in enumerate(polynomial.degrees()))

    def expand(self, roots: Sequence[Expr], facts: Facts) -> list[fmpq_mpoly]:
        """Adds to `facts` what holds of the lifts that it meets, wherever the roots are defined."""

        def rule(node: Expr, args: list[fmpq_mpoly]) -> fmpq_mpoly:
            if node.op == "var":
                centre = self.expand([self._centre[node.data]], facts)[0]
                return centre + self.variables[self._index[node.data]]
            if node.op == "sum":
                terms = zip(node.data.values(), args, strict=True)
                return sum((rational(w) * arg for w, arg in terms), self.ring.constant(0))
            if node.op in ("one", "mul", "pow"):
                require((node.data or 1) <= _MAX_DEGREE, RULE, "an exponent is too large")
                return product([self.ring.constant(1), *args * (node.data or 1)])
            return self._lift(node, args, facts)

        return fold(roots, rule)

    def _lift(self, node: Expr, args: list[fmpq_mpoly], facts: Facts) -> fmpq_mpoly:
        key, function = (node.op, *map(str, args)), FUNCTIONS.get(node.op)
        known = key in self._lifts and node.op not in SELECTIONS and node.data is None
        require(known, RULE, f"no variable stands for some `{node.op}`")
        i, order, lo, hi = self._lifts[key]
        value, (least, most) = self.variables[i], (-math.inf, math.inf)
        if order:
            smooth = function and function.series and node.names and 0 < order <= _MAX_ORDER
            require(smooth, RULE, f"this `{node.op}` has no Taylor polynomial of order {order}")
            value, enclosure = self._taylor(node, args[0], value, order, facts)
        else:
            (enclosure,) = enclose([node], self._box)
            least, most = function.image if function else (least, most)
        holds = lo is None or lo <= least or ball(lo) <= enclosure
        holds &= hi is None or hi >= most or ball(hi) >= enclosure
        require(holds, RULE, f"the range of variable {i} is too narrow")
        self._bound(facts, i, lo, hi)
        if node.op in ("recip", "sqrt"):
            equation = value * args[0] - 1 if node.op == "recip" else value * value - args[0]
            facts[f"equation {i}"] = equation, "=="
        elif function and function.pieces:
            gaps = [value - piece for piece in function.pieces(*args)]
            facts |= {f"piece {i} {j}": (gap, ">=") for j, gap in enumerate(gaps)}
            facts[f"equation {i}"] = product(gaps), "=="
        elif node.op == "sin" and (cos := self._lifts.get(("cos", *key[1:]))) and not cos[1]:
            facts[f"equation {i}"] = value**2 + self.variables[cos[0]] ** 2 - 1, "=="
        return value

    def _taylor(
        self, node: Expr, arg: fmpq_mpoly, rest: fmpq_mpoly, order: int, facts: Facts
    ) -> tuple[fmpq_mpoly, arb]:
        """f(c + s) = Σ f⁽ʲ⁾(c)/j!·sʲ + rest·sᵏ, and the range of rest = f⁽ᵏ⁾(ξ)/k!, by Lagrange."""
        (centre,), series = substitute(node.args, self._centre), [apply(node.op, variable("t"))]
        for j in range(1, order + 1):
            series.append(partials(series[-1:], "t")[0].scaled(Fraction(1, j)))
        ranges = enclose(series, {"t": arb.union(*enclose([centre, *node.args], self._box))})
        require(all(x.is_finite() for x in ranges), RULE, f"`{node.op}` is not smooth on its range")
        start, *weights = self.expand([centre, *substitute(series[:-1], {"t": centre})], facts)
        for weight in reversed(weights):
            rest = weight + product([rest, arg - start])
        return rest, ranges[-1]

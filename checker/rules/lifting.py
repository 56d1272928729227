"""Expressions as polynomials: each function value becomes a variable, with facts about it."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import TypeAlias

from flint import arb, fmpq_mpoly, fmpq_mpoly_ctx

from clbf.checker.arithmetic import expr
from clbf.checker.arithmetic.ball_arithmetic import enclose, is_below_zero, rational
from clbf.checker.arithmetic.expr import PI, ZERO, Expr, number, substitute
from clbf.checker.arithmetic.functions import FUNCTIONS, SELECTIONS
from clbf.checker.certificate import End, Identities, Polynomial, require
from clbf.checker.obligations import Goal

Facts: TypeAlias = dict[str, tuple[fmpq_mpoly, str]]
"""By name: a polynomial p, and whether -p < 0, -p <= 0 or -p == 0."""
RULE = "identities"
_MAX_DEGREE, _MAX_PRODUCTS, _MAX_ORDER = 200, 10**8, 12
_PARTS = [arb(k / 16, 1 / 16) for k in range(-15, 16, 2)]  # They cover [-1, 1].


def product(result: fmpq_mpoly, *factors: fmpq_mpoly) -> fmpq_mpoly:
    for factor in factors:
        is_small = result.total_degree() + factor.total_degree() <= _MAX_DEGREE
        require(is_small and len(result) * len(factor) <= _MAX_PRODUCTS, "limits", "a huge product")
        result = result * factor
    return result


class Lifting:
    """The variables: each state less its equilibrium, the disturbances, the lifts, the spare."""

    def __init__(self, goal: Goal, proof: Identities, spare: list[str]) -> None:
        sets = {x: factor for factor in (*goal.domain, *goal.disturbances) for x in factor.names}
        names = [*sets, *(f"lift {i}" for i in range(len(proof.lifts))), *spare]
        ring = fmpq_mpoly_ctx.get(("v", len(names)), "lex")
        self.one, self._variables = ring.constant(1), ring.gens()
        self.values = dict(zip(names, self._variables, strict=True))
        """What stands for each name, less its centre."""
        self._centre = dict.fromkeys(sets, ZERO) | {x: goal.rest[x] for x in goal.states}
        self._of_states, self._lifts = set(range(len(goal.states))), {}
        for i, (function, args, order, lo, hi) in enumerate(proof.lifts, len(sets)):
            operands = [self.read(arg) for arg in args]
            self._lifts[function, *map(str, operands)] = i, order, lo, hi
            self._of_states |= {i} if all(map(self.is_of_states, operands)) else set()
        self.ranges: Facts = {}
        self._box = dict.fromkeys(sets, arb.nan())
        for i, lo, hi in proof.ranges:
            require(0 <= i < len(sets), RULE, "a range is of no state or disturbance")
            factor, near = sets[names[i]], (proof.radii[i:] or (math.inf,))[0]
            least, most = factor.span
            ends = [self._centre[names[i]] + number(end) for end in (lo, hi)]
            holds = lo <= -near or is_below_zero(ends[0] - least)
            holds &= hi >= near or is_below_zero(most - ends[1])
            self._bound(self.ranges, i, lo, hi, holds)
            self._box[names[i]] = arb.union(*enclose(ends))

    def _bound(self, facts: Facts, i: int, lo: End, hi: End, holds: bool) -> None:
        require(holds, RULE, f"the range of variable {i} is too narrow")
        for name, side, end in (("lower", 1, lo), ("upper", -1, hi)):
            if end is not None:
                facts[f"{name} {i}"] = side * (self._variables[i] - rational(end)), "<="

    def read(self, polynomial: Polynomial) -> fmpq_mpoly:
        gens = self._variables
        require(all(0 <= i < len(gens) for _, m in polynomial for i in m), RULE, "no such variable")
        terms = (rational(w) * product(self.one, *(gens[i] for i in m)) for w, m in polynomial)
        return sum(terms, 0 * self.one)

    def is_of_states(self, polynomial: fmpq_mpoly) -> bool:
        return all(n <= 0 or i in self._of_states for i, n in enumerate(polynomial.degrees()))

    def expand(self, roots: Sequence[Expr], facts: Facts) -> list[fmpq_mpoly]:
        """Adds to `facts` what holds of the lifts that it meets, wherever the roots are defined."""

        def rule(node: Expr, args: list[fmpq_mpoly]) -> fmpq_mpoly:
            if node.op == "var":
                (centre,) = self.expand([self._centre.get(node.data, ZERO)], facts)
                return centre + self.values[node.data]
            if node.op == "sum":
                terms = zip(node.data.values(), args, strict=True)
                return sum((rational(w) * arg for w, arg in terms), 0 * self.one)
            if node.op in ("one", "mul", "pow"):
                require((node.data or 1) <= _MAX_DEGREE, "limits", "a huge exponent")
                return product(self.one, *args * (node.data or 1))
            return self._lift(node, args, facts)

        return expr.fold(roots, rule)

    def _lift(self, node: Expr, args: list[fmpq_mpoly], facts: Facts) -> fmpq_mpoly:
        """What jumps has none, or a witness could choose its input by the case on a surface."""
        key, function = (node.op, *map(str, args)), None if node is PI else FUNCTIONS[node.op]
        known = key in self._lifts and not (node.op in SELECTIONS or (function and function.jumps))
        require(known, RULE, f"no variable stands for some `{node.op}`")
        i, order, lo, hi = self._lifts[key]
        value, (enclosure,) = self._variables[i], enclose([node], self._box)
        least, most = function.image if function and not order else (-math.inf, math.inf)
        if order:
            # By Lagrange f(c + s) = Σ f⁽ʲ⁾(c)/j!·sʲ + v·sᵏ, with the variable v = f⁽ᵏ⁾(ξ)/k!.
            smooth = function and function.series and node.names and 0 < order <= _MAX_ORDER
            require(smooth, RULE, f"this `{node.op}` has no Taylor polynomial of order {order}")
            series = [expr.apply(node.op, expr.variable("t"))]
            for j in range(1, order + 1):
                series.append(expr.partials(series[-1:], "t")[0].scaled(Fraction(1, j)))
            (c,) = substitute(node.args, self._centre)
            xi = arb.union(*enclose([c, *node.args], self._box))
            parts = (enclose(series, {"t": xi.mid() + xi.rad() * part}) for part in _PARTS)
            *_, enclosure = ranges = [reduce(arb.union, x) for x in zip(*parts, strict=True)]
            require(all(x.is_finite() for x in ranges), RULE, f"`{node.op}` may not be smooth")
            start, *weights = self.expand([c, *substitute(series[:-1], {"t": c})], facts)
            for weight in reversed(weights):
                value = weight + product(value, args[0] - start)
        holds = lo is None or lo <= least or arb(rational(lo)) <= enclosure
        holds &= hi is None or hi >= most or arb(rational(hi)) >= enclosure
        self._bound(facts, i, lo, hi, holds)
        if node.op in ("recip", "sqrt"):
            equation = value * args[0] - 1 if node.op == "recip" else value * value - args[0]
            facts[f"equation {i}"] = equation, "=="
        elif function and function.pieces:
            gaps = [value - piece for piece in function.pieces(*args)]
            facts |= {f"piece {i} {j}": (gap, "<=") for j, gap in enumerate(gaps)}
            facts[f"equation {i}"] = product(*gaps), "=="
        elif node.op == "sin" and (cos := self._lifts.get(("cos", *key[1:]))) and not cos[1]:
            facts[f"equation {i}"] = value**2 + self._variables[cos[0]] ** 2 - 1, "=="
        return value

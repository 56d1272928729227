"""Shows that a constant such as sin(pi/6) - 1/2 is exactly 0, which no enclosure can.

Each value becomes a quotient of sums Σ c·exp(L), with c rational and L a rational combination of
formal terms. Every step is an identity of complex numbers, so a numerator that cancels is 0.
"""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction

from flint import fmpz

from clbf.checker.arithmetic.expr import (
    ONE,
    PI,
    ZERO,
    Expr,
    apply,
    fold,
    number,
    rebuilt,
    weighted,
)
from clbf.checker.arithmetic.functions import SELECTIONS

_Sum = dict[Expr, Fraction]
"""From L to c. A term `i`(t) of L stands for i·t, and a term `as`(t) for the factor t itself."""
_Quotient = tuple[_Sum, _Sum]
_UNIT: _Sum = {ZERO: Fraction(1)}
_I = number(0.5) * apply("log", -ONE)
_TWELFTH = apply("i", PI / number(12))
_MAX_WORK = 50_000


def is_zero(constant: Expr, clear_sign: Callable[[Expr], int | None]) -> bool:
    """False if that is not shown. All operations must be defined, so no denominator is 0."""
    try:
        return _Expansion(clear_sign).of(constant)[0] is ZERO
    except OverflowError:
        return False


def _log(x: Expr) -> Expr:
    if not (value := x.rational):
        return x.args[0] if x.op == "exp" else apply("log", x)
    return weighted(
        (side * int(n), apply("log", number(int(prime))))
        for whole, side in ((value.numerator, 1), (value.denominator, -1))
        for prime, n in (fmpz(whole).factor() if whole < 2**64 else [(whole, 1)])
    )


def _turn(angle: Expr) -> Expr:
    """i·angle, less whole circles."""
    return weighted(
        (12 * w % 24, _TWELFTH) if term is PI else (w, apply("i", term))
        for term, w in angle.terms.items()
    )


class _Expansion:
    def __init__(self, clear_sign: Callable[[Expr], int | None]) -> None:
        self._clear_sign, self._work = clear_sign, 0
        self._done: dict[Expr, tuple[Expr, _Quotient]] = {}
        two, six = (number(0.5) * _log(number(n)) for n in (2, 6))
        twelfth = self._sum([(six, 1), (two, 1), (six + _I, 1), (two + _I, -1)])
        self._bases = {_TWELFTH: (twelfth, {ZERO: Fraction(4)})}
        """exp(term), for the terms where that is known in terms of earlier ones."""

    def of(self, constant: Expr) -> tuple[Expr, _Quotient]:
        """An equal expression, in which what turned out rational is a number, and the quotient."""
        return fold([constant], self._rule, self._operands)[0]

    def _operands(self, node: Expr) -> tuple[Expr, ...]:
        """Of a selection only the branch in force is entered, as the others may be undefined."""
        if node.op in SELECTIONS and node not in self._done:
            side = self._clear_sign(node.args[0])
            return (node.args[1 if side < 0 else -1],) if side else ()
        return () if node in self._done else node.args

    def _rule(self, node: Expr, args: list[tuple[Expr, _Quotient]]) -> tuple[Expr, _Quotient]:
        if node not in self._done:
            plain = self._plain(node, [expr for expr, _ in args])
            if plain is not node:
                self._done[node] = self.of(plain)
                return self._done[node]
            top, bottom = self._reduced(self._quotient(node, [value for _, value in args]))
            ratios = {top.get(key, 0) / c for key, c in bottom.items()}
            if len(ratios) == 1 and top.keys() <= bottom.keys():
                plain = number(*ratios)
            self._done[node] = plain, (top, bottom)
        return self._done[node]

    def _plain(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op in SELECTIONS:
            return args[0] if args else node
        if node.op == "abs" and (side := self._clear_sign(args[0])):
            return number(side) * args[0]
        if node.op == "max" and (side := self._clear_sign(args[0] - args[1])):
            return args[side < 0]
        if node.op == "softplus":
            return apply("log", ONE + apply("exp", args[0]))
        if node.op == "asin":
            half = apply("atan", args[0] / (ONE + apply("sqrt", ONE - args[0] ** 2)))
            return args[0] * PI.scaled(0.5) if args[0].rational in (-1, 1) else half.scaled(2)
        if node.op == "pow" and args[0].op == "sqrt":
            return args[0].args[0] ** int(node.data // 2) * args[0] ** int(node.data % 2)
        return _log(args[0]) if node.op == "log" else rebuilt(node, args)

    def _quotient(self, node: Expr, values: list[_Quotient]) -> _Quotient:
        times, x = self._times, node.args[0] if node.args else ZERO
        a, b = values[0] if values else (_UNIT, _UNIT)
        match node.op:
            case "one":
                return _UNIT, _UNIT
            case "sum":
                top, bottom = self._sum([]), _UNIT
                for weight, (c, d) in zip(node.data.values(), values, strict=True):
                    c = times(c, {ZERO: weight})
                    if d != bottom:
                        top, c, bottom = times(top, d), times(c, bottom), times(bottom, d)
                    top = self._sum([*top.items(), *c.items()])
                return top, bottom
            case "mul":
                return times(a, values[1][0]), times(b, values[1][1])
            case "pow":
                return self._power(a, node.data), self._power(b, node.data)
            case "recip":
                return b, a
            case "exp":
                return self._sum([(x, 1)]), _UNIT
            case "sqrt" if self._clear_sign(x):
                return self.of(apply("exp", number(0.5) * apply("log", x)))[1]
            case "sin" | "cos" | "tan":
                cos = self._sum([(_turn(x), 1), (_turn(-x), 1)])
                sin = self._sum([(_turn(x) + _I, -1), (_turn(-x) + _I, 1)])
                two = {ZERO: Fraction(2)}
                return {"cos": (cos, two), "sin": (sin, two), "tan": (sin, cos)}[node.op]
            case "log" if x.rational is None:
                self._bases[node] = a, b
            case "atan":  # exp(i·atan(x)) = (1 + i·x)/sqrt(1 + x²)
                c, d = self.of(apply("sqrt", ONE + x**2))[1]
                top = self._sum([*b.items(), *times(a, {_I: Fraction(1)}).items()])
                self._bases[apply("i", node)] = times(top, d), times(b, c)
        return {apply("as", node): Fraction(1)}, _UNIT

    def _reduced(self, quotient: _Quotient) -> _Quotient:
        """Takes whole powers of the known bases out of the exponents, the latest base first."""
        for term, base in reversed(self._bases.items()):
            wholes = {key: math.floor(key.terms.get(term, 0)) for part in quotient for key in part}
            low, high = min(wholes.values(), default=0), max(wholes.values(), default=0)
            if low or high:
                powers = {
                    k: self._times(self._power(base[0], k - low), self._power(base[1], high - k))
                    for k in set(wholes.values())
                }
                top, bottom = (
                    self._sum(
                        (key - number(wholes[key]) * term + other, c * d)
                        for key, c in part.items()
                        for other, d in powers[wholes[key]].items()
                    )
                    for part in quotient
                )
                quotient = top, bottom
        return quotient

    def _sum(self, parts: Iterable[tuple[Expr, Fraction | int]]) -> _Sum:
        """Whole powers of rationals move into c."""
        found: _Sum = {}
        for key, c in parts:
            for term, weight in key.terms.items():
                if term.op == "log" and term.args[0].rational and (k := math.floor(weight)):
                    key, c = key - number(k) * term, c * (term.args[0] ** k).factors[0]
            found[key] = found.get(key, Fraction(0)) + c
            self._work += 1 + (c.numerator.bit_length() + c.denominator.bit_length()) // 256
            if self._work > _MAX_WORK:
                raise OverflowError
        return {key: c for key, c in found.items() if c}

    def _times(self, a: _Sum, b: _Sum) -> _Sum:
        if _UNIT in (a, b):
            return b if a == _UNIT else a
        return self._sum((k + m, c * d) for k, c in a.items() for m, d in b.items())

    def _power(self, base: _Sum, exponent: int) -> _Sum:
        result = _UNIT
        for bit in f"{exponent:b}":
            result = self._times(self._times(result, result), base if bit == "1" else _UNIT)
        return result

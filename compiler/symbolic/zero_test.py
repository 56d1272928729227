"""Shows that an irrational constant is exactly 0, by a fixed list of identities.

The constant is rewritten over as few unknowns as possible (pi, roots, and values of the other
functions), and put over one denominator. It is 0 if the numerator is a combination of the relations
among the unknowns. No step rests on an approximation, where SymPy's can take 1e-2000 for 0.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeAlias

from flint import fmpq, fmpq_mpoly_ctx, fmpz

from clbf.compiler.symbolic.expr import (
    ONE,
    PI,
    ZERO,
    Expr,
    call,
    combination,
    const,
    factored,
    fold,
    linear_form,
    rebuild,
    topological,
)
from clbf.compiler.symbolic.work_limit import spend

_Sign: TypeAlias = Callable[[Expr], int | None]
"""Gives -1 or 1 where that is proved."""
_Turn: TypeAlias = tuple[Expr, Expr]
"""A cosine and a sine."""
_Quotient: TypeAlias = tuple[Any, Any]
_SMALL = 24
"""The largest multiple of an angle, and degree of a root, that is taken apart."""
_MAX_UNKNOWNS, _MAX_WORK = 100, 200_000


def is_zero(constant: Expr, clear_sign: _Sign) -> bool:
    """False if that is not shown. Every operation in the constant must be defined."""
    try:
        return _Field(rewritten(constant, clear_sign)).vanishes()
    except OverflowError:
        return False


def rewritten(constant: Expr, clear_sign: _Sign) -> Expr:
    (constant,) = fold([constant], _by_other_functions)
    # Angles that are multiples of one term are built from their greatest common divisor.
    units: dict[Expr, Fraction] = {}
    for node in topological([constant]):
        for weight, term in _terms(node.args[0]) if node.op in ("sin", "cos", "tan") else ():
            unit = units.get(term, Fraction(term.op == "atan"))
            common = math.gcd(unit.numerator, weight.numerator)
            units[term] = Fraction(common, math.lcm(unit.denominator, weight.denominator))
    return fold([constant], lambda node, args: _rewrite(clear_sign, units, node, args))[0]


def _by_other_functions(node: Expr, args: list[Expr]) -> Expr:
    if node.op == "softplus":
        return call("log", 1 + call("exp", args[0]))
    if node.op == "asin" and args[0].rational in (-1, 1):
        return args[0] * PI / 2
    if node.op == "asin":
        return 2 * call("atan", args[0] / (1 + call("sqrt", 1 - args[0] ** 2)))
    return rebuild(node, args)


def _rewrite(clear_sign: _Sign, units: dict[Expr, Fraction], node: Expr, args: list[Expr]) -> Expr:
    x = args[0] if args else ZERO
    match node.op:
        case "abs" if side := clear_sign(x):
            return side * x
        case "max" if side := clear_sign(x - args[1]):
            return args[side < 0]
        case "switch" | "piece" if side := clear_sign(x):
            return args[1 if side < 0 else -1]
        case "sin" | "cos" | "tan":
            cos, sin = _turn(x, units)
            return {"cos": cos, "sin": sin}.get(node.op) or sin / cos
        case "sqrt":
            return _raise(x, Fraction(1, 2))
        case "exp":
            return math.prod((_exp(w, term) for w, term in _terms(x)), start=ONE)
        case "log" if x.op == "exp":
            return x.args[0]
        case "log" if x.rational:
            return combination((n, call("log", const(p))) for p, n in _primes(x.rational))
        case "pow" if (root := factored(x))[1].op == "sqrt":
            whole, odd = divmod(int(node.data), 2)
            return (root[0] ** 2 * root[1].args[0]) ** whole * x**odd
    return rebuild(node, args)


def _terms(x: Expr) -> list[tuple[Fraction, Expr]]:
    constant, terms = linear_form(x)
    return [(constant, ONE), *terms]


def _primes(value: Fraction) -> list[tuple[int, int]]:
    """A positive number as a product of powers. A long factor is left whole."""
    return [
        (int(p), side * int(n))
        for whole, side in ((value.numerator, 1), (value.denominator, -1))
        for p, n in (fmpz(whole).factor() if whole < 2**64 else [(whole, 1)])
    ]


def _raise(base: Expr, power: Fraction) -> Expr:
    """For a positive base, or for the square root of one that is not negative."""

    def raised(x: Expr, w: Fraction) -> Expr:
        whole, part = divmod(w.numerator, w.denominator)
        root = (
            call("sqrt", x) if w.denominator == 2 else call("exp", call("log", x) / w.denominator)
        )
        return x**whole * root**part

    if not base.rational:
        return raised(base, power)
    return math.prod((raised(const(p), n * power) for p, n in _primes(base.rational)), start=ONE)


def _exp(weight: Fraction, term: Expr) -> Expr:
    if term.op == "log" and weight.denominator <= _SMALL:
        return _raise(term.args[0], weight)
    return call("exp", term / weight.denominator) ** weight.numerator


def _turn(angle: Expr, units: dict[Expr, Fraction]) -> _Turn:
    cos, sin = ONE, ZERO
    for weight, term in _terms(angle):
        for c, s in _steps(abs(weight), term, units.get(term) or Fraction(1)):
            s = s if weight > 0 else -s
            cos, sin = cos * c - sin * s, sin * c + cos * s
    return cos, sin


def _steps(weight: Fraction, term: Expr, unit: Fraction) -> list[_Turn]:
    """Turns whose angles add up to weight·term, but for whole circles."""
    if term is PI and (12 * weight).denominator == 1:
        thirds = int(12 * weight) % 3  # As a twelfth of pi is a third less a quarter.
        quarters = (int(12 * weight) - 4 * thirds) // 3 % 8
        half = call("sqrt", const(2)) / 2
        sixty, right = (ONE / 2, call("sqrt", const(3)) / 2), (ZERO, ONE)
        return [sixty] * thirds + [right] * (quarters // 2) + [(half, half)] * (quarters % 2)
    count = weight // unit if not weight % unit and weight <= _SMALL * unit else 1
    if not count:
        return []
    angle = term * (weight / count)
    if angle.op == "atan":
        length = _raise(1 + angle.args[0] ** 2, Fraction(1, 2))
        return [(1 / length, angle.args[0] / length)] * count
    return [(call("cos", angle), call("sin", angle))] * count


class _Field:
    """Quotients of polynomials in the unknowns of a constant. No denominator has the value 0."""

    def __init__(self, constant: Expr) -> None:
        self._constant = constant
        arithmetic = ("const", "sum", "mul", "pow", "recip")
        # The outermost come first, so that each relation reduces the powers of its own unknown.
        nodes = [node for node in topological([constant]) if node.op not in arithmetic][::-1]
        if len(nodes) > _MAX_UNKNOWNS:
            raise OverflowError
        self._ring = fmpq_mpoly_ctx.get(("t", _MAX_UNKNOWNS), "lex")
        self._unknowns = dict(zip(nodes, self._ring.gens(), strict=False))
        self._one = self._ring.constant(1)
        self._relations: list[Any] = []
        self._values: dict[Expr, _Quotient] = {}
        self._work = 0

    def vanishes(self) -> bool:
        for node in topological([self._constant]):
            self._values[node] = self._value(node, [self._values[arg] for arg in node.args])
        return bool(self._values[self._constant][0].is_zero())

    def _value(self, node: Expr, args: list[_Quotient]) -> _Quotient:
        one, times = self._one, self._times
        match node.op:
            case "const" | "sum":
                constant, terms = linear_form(node)
                top, bottom = one * fmpq(*constant.as_integer_ratio()), one
                for (weight, _), (a, b) in zip(terms, args, strict=True):
                    a = a * fmpq(*weight.as_integer_ratio())
                    top, bottom = times(top, b) + times(a, bottom), times(bottom, b)
                return top, bottom
            case "mul":
                return times(args[0][0], args[1][0]), times(args[0][1], args[1][1])
            case "pow":
                return self._power(args[0][0], node.data), self._power(args[0][1], node.data)
            case "recip":
                return args[0][1], args[0][0]
        unknown = self._unknowns[node]
        if root := _as_root(node):
            # The unknown is the root of a/b, times b.
            a, b = self._values[root[0]]
            self._relations.append(unknown ** root[1] - times(a, self._power(b, root[1] - 1)))
            return unknown, b
        if node.op == "sin" and (cos := call("cos", node.args[0])) in self._unknowns:
            self._relations.append(unknown**2 + self._unknowns[cos] ** 2 - 1)
        return unknown, one

    def _times(self, a: Any, b: Any) -> Any:
        self._charge(_size(a) * _size(b))
        product = a * b
        for relation in self._relations[::-1]:
            if (reduced := product % relation) != product:
                product = reduced
                self._charge(_size(product))
        return product

    def _power(self, base: Any, exponent: int) -> Any:
        result = self._one
        for bit in f"{exponent:b}":
            result = self._times(result, result)
            result = self._times(result, base) if bit == "1" else result
        return result

    def _charge(self, steps: int) -> None:
        self._work += 1 + steps + len(self._relations)
        if self._work > _MAX_WORK:
            raise OverflowError
        spend(1 + steps)


def _size(polynomial: Any) -> int:
    return sum(1 + c.height_bits() // 512 for c in polynomial.coeffs())


def _as_root(node: Expr) -> tuple[Expr, int] | None:
    """The radicand and the degree."""
    if node.op == "sqrt":
        return node.args[0], 2
    weight, core = factored(node.args[0]) if node.op == "exp" else (Fraction(0), ZERO)
    if core.op == "log" and weight.numerator == 1 and weight.denominator <= _SMALL:
        return core.args[0], weight.denominator
    return None

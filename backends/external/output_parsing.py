"""Reads what solvers print. Whatever is not plainly an answer raises `NoAnswer`."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

from flint import fmpq, fmpq_poly

from clbf.backends.external.process import NoAnswer, excerpt
from clbf.backends.external.sexpr import SExpr, parse

Point: TypeAlias = list[Fraction]
_NUMBER = re.compile(r"-?\d+(\.\d*)?(/\d+)?\??")
_MONOMIAL = re.compile(r"(-?\d+)(\*x(?:\^(\d{1,3}))?)?")


def is_satisfiable(output: str) -> bool:
    """`unsat` counts only if it is all that was said: an error may mean a misread query."""
    lines = [line.strip() for line in output.splitlines()]
    words = [word for line in lines if not line.startswith(";") for word in line.split()]
    words = [word for word in words if word != "success"]
    if words == ["unsat"]:
        return False
    if words[:1] in (["sat"], ["delta-sat"]):
        return True
    raise NoAnswer(f"answered: {excerpt(output)}")


def values(output: str, symbols: Sequence[str]) -> Point:
    """From the reply to `get-value`, which ends the output."""
    try:
        pairs = [pair for pair in parse(output)[-1] if isinstance(pair, list)]
        found = {pair[0]: pair[1] for pair in pairs}
        return [_number(found[symbol]) for symbol in symbols]
    except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError):
        raise _unreadable(output) from None


def box_centre(output: str, symbols: Sequence[str]) -> Point:
    """From dReal's lines `name : [lo, hi]`."""
    sides = dict(re.findall(r"^(\S+) : [\[<](.*)[\]>]\s*$", output, re.MULTILINE))
    try:
        ends = [[Fraction(float(end)) for end in sides[symbol].split(",")] for symbol in symbols]
    except (ArithmeticError, LookupError, ValueError):
        raise _unreadable(output) from None
    return [(side[0] + side[-1]) / 2 for side in ends]


def _unreadable(output: str) -> NoAnswer:
    return NoAnswer(f"gave a model that cannot be read: {excerpt(output)}")


def _number(term: SExpr) -> Fraction:
    """A rational exactly, and an algebraic number nearly."""
    match term:
        case str() if _NUMBER.fullmatch(term):
            return Fraction(term.rstrip("?"))
        case ["-", operand]:
            return -_number(operand)
        case ["/", above, below]:
            return _number(above) / _number(below)
        case ["root-obj", polynomial, str(index)]:
            return _real_roots(_polynomial(polynomial))[int(index) - 1]
        case ["_", "real_algebraic_number", *monomials, [str(lo), str(hi)], ">"]:
            middle = (_number(lo.rstrip(",")) + _number(hi)) / 2
            roots = _real_roots(sum(map(_monomial, monomials), fmpq_poly()))
            return min(roots, key=lambda root: abs(root - middle))
    raise ValueError(term)


def _real_roots(polynomial: fmpq_poly) -> list[Fraction]:
    roots = polynomial.complex_roots()
    return sorted(Fraction(float(root.real)) for root, _ in roots if root.imag == 0)


def _monomial(term: SExpr) -> fmpq_poly:
    """A word of cvc5's `<3*x^3 + (-1*x) + 7,`."""
    text = "".join(map(str, term)).strip("<,")
    if text in ("+", ""):
        return fmpq_poly()
    if not (found := _MONOMIAL.fullmatch(text)):
        raise ValueError(term)
    return int(found[1]) * fmpq_poly([0, 1]) ** int(found[3] or bool(found[2]))


def _polynomial(term: SExpr) -> fmpq_poly:
    match term:
        case "x":
            return fmpq_poly([0, 1])
        case ["+", *terms]:
            return sum(map(_polynomial, terms), fmpq_poly())
        case ["*", *factors]:
            return math.prod(map(_polynomial, factors))
        case ["^", "x", str(degree)] if len(degree) <= 3:
            return fmpq_poly([0, 1]) ** int(degree)
    return fmpq_poly([fmpq(*_number(term).as_integer_ratio())])

"""Numbers, arrays and matrices of any library, as SymPy expressions in a known order."""

import math
import numbers
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import sympy

from clbf.errors import UsageError


def expression(value: Any) -> Any:
    """A SymPy expression from one, from a number, or from a matrix of one entry."""
    if getattr(value, "shape", None) in ((), (1,), (1, 1)):
        value = value[(0,) * len(value.shape)]
    if isinstance(value, sympy.Expr) and not value.is_Matrix:
        return value
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        if isinstance(value, numbers.Rational) or math.isfinite(value):
            return sympy.Rational(Fraction(str(value)))
        raise UsageError(f"a number must be finite, not {value}")
    raise UsageError(f"expected a SymPy expression or a number, not {value!r}")


def exact(value: Any) -> Fraction:
    """A double stands for the shortest decimal that rounds to it, as it was most likely typed.

    A float of any other precision stands for the digits that it shows.
    """
    if value.is_Rational:
        return Fraction(int(value.p), int(value.q))
    is_double = value._prec == 53 and 1e-300 < abs(value) < 1e300
    return Fraction(repr(float(value)) if is_double else str(value))


def items(given: Any, role: str) -> list[Any] | None:
    """The items of a list, or the rows of a matrix. None for a single value."""
    if isinstance(given, set | frozenset | sympy.Set | Mapping):
        raise UsageError(f"{role} must be in an order, as in a list, not {given!r}")
    if isinstance(given, sympy.MatrixExpr):
        given = given.as_explicit()
    shape = getattr(given, "shape", None)
    if shape is not None and len(shape) == 2:
        return [[given[i, j] for j in range(shape[1])] for i in range(shape[0])]
    if shape == () or isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return None
    return list(given)


def entries(given: Any, role: str) -> list[Any]:
    """Those of a single value, a list, a row or a column, or of a list of such, joined."""
    if len(shape := getattr(given, "shape", ())) > 1 and sorted(shape)[-2] > 1:
        raise UsageError(f"{role} must be a list or a column, not of shape {shape}")
    found = items(given, role)
    return [given] if found is None else [x for item in found for x in entries(item, role)]


def matrix(given: Any, role: str) -> list[list[Any]]:
    """By rows. A list of numbers is a column, and a number has one entry."""
    found = items(given, role)
    rows = [entries(row, role) for row in ([given] if found is None else found)]
    if len(set(map(len, rows))) > 1:
        raise UsageError(f"the rows of {role} differ in length")
    return [list(map(expression, row)) for row in rows]

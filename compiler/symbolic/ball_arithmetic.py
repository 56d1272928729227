"""Rigorous values and signs of expressions, by Arb and, for exact zeros, by identities."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from flint import arb, fmpq

from clbf.compiler.symbolic.environment import DOUBLE, working_precision
from clbf.compiler.symbolic.expr import Expr, fold, topological
from clbf.compiler.symbolic.functions import FUNCTIONS, SELECTIONS
from clbf.compiler.symbolic.zero_test import is_zero

PRECISION = 256
_PRECISIONS = (PRECISION, 16 * PRECISION)


def ball(value: Fraction) -> arb:
    return arb(fmpq(value.numerator, value.denominator))


def enclose(
    roots: Sequence[Expr], values: Mapping[str, arb] | None = None, precision: int = PRECISION
) -> list[arb]:
    """Balls around the roots. One that may be undefined is NaN, and fails every comparison."""

    def rule(node: Expr, args: list[arb]) -> arb:
        if node.op not in SELECTIONS and not all(arg.is_finite() for arg in args):
            return arb.nan()
        match node.op:
            case "const":
                return ball(node.data)
            case "var":
                return (values or {})[node.data]
            case "pi":
                return arb.pi()
            case "sum":
                terms = zip(node.data[1:], args, strict=True)
                return sum((ball(weight) * arg for weight, arg in terms), ball(node.data[0]))
            case "mul":
                return args[0] * args[1]
            case "pow":
                return _power(args[0], node.data)
        return FUNCTIONS[node.op].on_balls(*args)

    with working_precision(precision):
        return [value if value.is_finite() else arb.nan() for value in fold(roots, rule)]


def is_continuous(
    roots: Sequence[Expr], box: Mapping[str, arb], precision: int = PRECISION
) -> bool:
    """Whether the roots are defined on the box, and meet no surface of a selection there."""
    surfaces = [node.args[0] for node in topological(roots) if node.op in SELECTIONS]
    values = enclose([*surfaces, *roots], box, precision)
    return all(x.is_finite() for x in values) and all(
        c < 0 or c > 0 for c in values[: len(surfaces)]
    )


def _power(base: arb, exponent: int) -> arb:
    # Arb's own power is NaN on a ball around 0.
    result = arb(1)
    for bit in f"{exponent:b}":
        result = result * result * base if bit == "1" else result * result
    return result


def approximate(constant: Expr) -> float:
    """The nearest float, to within a rounding; NaN if it is undefined or cannot be worked out."""
    return approximate_all([constant])[0]


@working_precision(DOUBLE)
def approximate_all(constants: Sequence[Expr]) -> list[float]:
    return [float(value.mid()) if _is_sharp(value) else math.nan for value in refined(constants)]


def _is_sharp(value: arb) -> bool:
    return value.is_finite() and bool(value.rel_accuracy_bits() > 60 or value.rad() < 5e-324)


def refined(constants: Sequence[Expr]) -> list[arb]:
    """Balls around constants, worked out again at a higher precision if digits were lost."""
    for precision in _PRECISIONS:
        values = enclose(constants, precision=precision)
        if all(value.is_finite() and value.rel_accuracy_bits() > 160 for value in values):
            break
    return values


@working_precision(DOUBLE)
def float_bounds(constant: Expr) -> tuple[float, float]:
    """Floats below and above a constant; both are the constant where it is a float."""
    value = refined([constant])[0]
    lo = hi = float(value.mid()) if value.is_finite() else math.nan
    if not lo <= value:
        lo = math.nextafter(lo, -math.inf)
    if not hi >= value:
        hi = math.nextafter(hi, math.inf)
    if not (lo <= value and hi >= value) and value.is_finite():
        lo = math.nextafter(float(value.lower()), -math.inf)
        hi = math.nextafter(float(value.upper()), math.inf)
    return (lo if lo <= value else -math.inf), (hi if hi >= value else math.inf)


def sign(constant: Expr) -> int | None:
    """-1, 0 or 1; None if the constant is undefined or its sign cannot be established."""
    if (value := constant.rational) is not None:
        return (value > 0) - (value < 0)
    if side := clear_sign(constant):
        return side
    (close,) = enclose([constant], precision=_PRECISIONS[-1])
    return 0 if close.is_zero() or (close.is_finite() and is_zero(constant, clear_sign)) else None


def clear_sign(constant: Expr) -> int | None:
    """-1 or 1, if an enclosure shows it."""
    for precision in _PRECISIONS:
        enclosure = enclose([constant], precision=precision)[0]
        if enclosure > 0 or enclosure < 0:
            return 1 if enclosure > 0 else -1
    return None

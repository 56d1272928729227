"""Expressions in Arb's ball arithmetic, and the exact sign of a constant."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from operator import mul

from flint import arb, arb_mat, fmpq

from clbf.checker.arithmetic.environment import PRECISION, working_precision
from clbf.checker.arithmetic.expr import Expr, fold, subterms
from clbf.checker.arithmetic.functions import FUNCTIONS, SELECTIONS
from clbf.checker.arithmetic.zero_test import is_zero

_HIGHEST = 5120
_OPERATIONS: dict[str, Callable[..., arb]] = {"one": lambda: arb(1), "pi": arb.pi, "mul": mul}


def rational(value: Fraction) -> fmpq:
    return fmpq(value.numerator, value.denominator)


def enclose(
    roots: Sequence[Expr], values: Mapping[str, arb] | None = None, precision: int = PRECISION
) -> list[arb]:
    """A finite ball shows that each operation is defined. Any other fails every comparison."""

    def rule(node: Expr, args: list[arb]) -> arb:
        if node.op not in SELECTIONS and not all(arg.is_finite() for arg in args):
            return arb.nan()
        if node.op == "var":
            value = (values or {})[node.data]
        elif node.op == "sum":
            terms = zip(node.data.values(), args, strict=True)
            value = sum((arb(rational(w)) * x for w, x in terms), arb(0))
        elif node.op == "pow":  # By squaring, since Arb's power refuses a base around 0.
            value = args[0]
            for bit in f"{node.data:b}"[1:]:
                value = value * value * (args[0] if bit == "1" else 1)
        else:
            value = (_OPERATIONS.get(node.op) or FUNCTIONS[node.op].on_balls)(*args)
        return value if value.is_finite() else arb.nan()

    with working_precision(precision):
        return fold(roots, rule)


def is_continuous(roots: Sequence[Expr], box: Mapping[str, arb]) -> bool:
    """Whether the roots are defined on the box, and meet no surface of a selection there."""
    surfaces = enclose([node.args[0] for node in subterms(roots) if node.op in SELECTIONS], box)
    return all(x.is_finite() for x in enclose(roots, box)) and all(c < 0 or c > 0 for c in surfaces)


def sign(constant: Expr) -> int | None:
    """-1, 0 or 1. None if the constant is undefined, or too near 0 and not shown to be 0."""
    if (value := constant.rational) is not None:
        return (value > 0) - (value < 0)
    if side := _clear_sign(constant):
        return side
    (close,) = enclose([constant], precision=_HIGHEST)
    return 0 if close.is_zero() or (close.is_finite() and is_zero(constant, _clear_sign)) else None


def _clear_sign(constant: Expr) -> int | None:
    for precision in (PRECISION, _HIGHEST):
        (enclosure,) = enclose([constant], precision=precision)
        if enclosure > 0 or enclosure < 0:
            return 1 if enclosure > 0 else -1
    return None


def is_below_zero(constant: Expr, strictly: bool = False) -> bool:
    return sign(constant) in ((-1,) if strictly else (-1, 0))


def is_positive_definite(matrix: arb_mat) -> bool:
    """Whether zᵀMz > 0 for z ≠ 0 and every M in the matrix: each pivot of M + Mᵀ is positive."""
    rows = (matrix + matrix.transpose()).tolist()
    while rows:
        pivot, *top = rows[0]
        if not pivot > 0:
            return False
        rows = [
            [entry - x / pivot * y for entry, y in zip(row[1:], top, strict=True)]
            for x, row in zip(top, rows[1:], strict=True)
        ]
    return True

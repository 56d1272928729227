"""The rule `lqr`: a matrix is the stabilizing solution P of R(P) = AᵀP + PA - PGP + Q = 0.

If R(P₋) ≻ 0 ≻ R(P₊) and A - GP₊ is stable, then P exists and P₋ ≺ P ≺ P₊. Floating point only
proposes these two bounds, by Newton's method from the matrix that is to be checked.
"""

import itertools
import warnings
from collections.abc import Sequence
from decimal import Context
from fractions import Fraction

import numpy as np
from flint import arb, arb_mat, ctx

from clbf.checker.arithmetic.ball_arithmetic import PRECISION, ball, enclose, is_positive_definite
from clbf.checker.arithmetic.expr import ONE, Expr
from clbf.checker.certificate import Floats, Matrix

_DIGITS = Context(prec=12)
_NEGLIGIBLE = 2e-20
"""An entry may be stored as 0 below this share of the geometric mean of its diagonal entries."""
_NOISE = 1e-40
"""As a share of the largest entry. An entry that is truly 0 has no twelfth digit."""


def is_rounded_solution(
    matrix: Matrix, slopes: Sequence[Sequence[Expr]], weights: Sequence[Expr]
) -> bool:
    """`slopes` is [A B], and `weights` is the diagonal of Q and then that of R."""
    n = len(matrix)
    with ctx.workprec(PRECISION), warnings.catch_warnings(action="ignore"):
        ab = arb_mat([enclose(row) for row in slopes])
        a = arb_mat([row[:n] for row in ab.tolist()])
        g = ab * _diagonal([0] * n + enclose([ONE / r for r in weights[n:]])) * ab.transpose()
        stored = arb_mat([[ball(entry) for entry in row] for row in matrix])
        try:
            centre, spread = _bracket(a, g, _diagonal(enclose(weights[:n])), stored)
        except (ValueError, ArithmeticError):
            return False
        floor = max(abs(entry).mid() for entry in centre.entries()) * _NOISE + 1e-300
        for i, j in itertools.product(range(n), repeat=2):
            digits = _DIGITS.divide(matrix[i][j].numerator, matrix[i][j].denominator)
            if digits:  # A little over half a unit, since a tie may have been rounded either way.
                unit = arb(10) ** (digits.adjusted() - 11) * 0.501
            else:
                unit = abs(centre[i, i] * centre[j, j]).mid().sqrt() * _NEGLIGIBLE
            distance = abs(stored[i, j] - centre[i, j]) + (spread[i, i] * spread[j, j]).sqrt()
            if Fraction(digits) != matrix[i][j] or not distance < unit + floor:
                return False
    return True


def _bracket(a: arb_mat, g: arb_mat, q: arb_mat, p: arb_mat) -> tuple[arb_mat, arb_mat]:
    """A centre and a spread, with P strictly between centre - spread and centre + spread."""
    from scipy.linalg import solve_continuous_lyapunov

    def flow(x: arb_mat, at: arb_mat) -> arb_mat:
        half = x * (a - g * at)
        return half + half.transpose()

    def residual(x: arb_mat) -> arb_mat:
        return flow(x, x) + x * g * x + q

    def corrected(x: arb_mat, at: arb_mat, error: arb_mat) -> arb_mat:
        x = x + arb_mat(solve_continuous_lyapunov(_floats(a - g * at).T, -_floats(error)).tolist())
        return ((x + x.transpose()) / 2).mid()

    identity = x = _diagonal([1] * p.nrows())
    for _ in range(8):
        p = corrected(p, p, residual(p))
        x = corrected(x, p, flow(x, p) + identity)
    # R(P ± εX) is about R(P) ∓ εI. The second term keeps ε above the rounding errors.
    spread = (x * (4 * _size(residual(p)) + (_size(p) + 1e-300) / _size(x) * 1e-50)).mid()
    facts = (spread, -flow(spread, p + spread), residual(p - spread), -residual(p + spread))
    if not all(map(is_positive_definite, facts)):
        raise ArithmeticError
    return p, spread


def _size(matrix: arb_mat) -> arb:
    return sum(map(abs, matrix.entries()), arb(0))


def _diagonal(entries: Sequence[arb | int]) -> arb_mat:
    return arb_mat([[x * (i == j) for j in range(len(entries))] for i, x in enumerate(entries)])


def _floats(matrix: arb_mat) -> Floats:
    return np.array([[float(entry) for entry in row] for row in matrix.tolist()])

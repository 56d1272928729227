"""The Riccati matrix of `lqr()`."""

import warnings
from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from flint import arb_mat, ctx

from clbf.compiler.symbolic.ball_arithmetic import PRECISION, enclose
from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, combination, inner
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.work_limit import spend

Matrix: TypeAlias = tuple[tuple[Fraction, ...], ...]
_NEGLIGIBLE = 1e-20
"""An entry this far below its two diagonal entries is a zero of the true solution."""
_UNSTABLE = "no optimal gain stabilizes the linearization"


class NoRiccatiSolution(ArithmeticError):
    """The linearization is undefined, or no gain stabilizes it."""


def riccati(
    a: Sequence[Sequence[Expr]], b: Sequence[Sequence[Expr]], q: Sequence[Expr], r: Sequence[Expr]
) -> Matrix:
    """The stabilizing P of AᵀP + PA - PBR⁻¹BᵀP + Q = 0, to 12 significant digits.

    SciPy's solution is refined by Newton steps on a high-precision residual, so that the digits
    are those of the true solution and do not depend on the machine.
    """
    from scipy import linalg  # Slow to import, and most specs do without.

    spend(10_000 + (len(q) + len(r)) ** 3 // 8)
    if not r:
        b, r = [[ZERO] for _ in a], [ONE]
    with ctx.workprec(PRECISION), warnings.catch_warnings(action="ignore"):
        big_a, big_b, big_q, big_r = (_balls(m) for m in (a, b, _diagonal(q), _diagonal(r)))
        if not (np.isfinite(_floats(big_a)).all() and np.isfinite(_floats(big_b)).all()):
            raise NoRiccatiSolution("the dynamics have no finite derivative at the equilibrium")
        try:
            start = linalg.solve_continuous_are(*map(_floats, (big_a, big_b, big_q, big_r)))
            p = arb_mat(start.tolist())
            gram = big_b * big_r.inv() * big_b.transpose()
            for _ in range(4):
                loop = _floats(big_a - gram * p)
                residual = big_a.transpose() * p + p * big_a - p * gram * p + big_q
                step = linalg.solve_continuous_lyapunov(loop.T, -_floats(residual))
                p += arb_mat(((step + step.T) / 2).tolist())
            result = _floats(p)
            stable = _is_stable(big_a - gram * p)
        except (ValueError, ZeroDivisionError) as failure:
            raise NoRiccatiSolution(_UNSTABLE) from failure
    if not stable:
        raise NoRiccatiSolution(_UNSTABLE)
    if not np.abs(step).max() <= 1e-14 * np.abs(result).max() < 1e280:
        raise NoRiccatiSolution("the Riccati equation is too ill-conditioned for 12 digits")
    scale = np.sqrt(np.abs(np.diag(result)))
    result[np.abs(result) < _NEGLIGIBLE * np.outer(scale, scale)] = 0
    return tuple(tuple(Fraction(f"{x:.11e}") for x in row) for row in (result + result.T) / 2)


def _is_stable(loop: arb_mat) -> bool:
    """Rounding can push a pole at 0 to the left, but then LᵀX + XL = -I has no solution."""
    from scipy import linalg

    rounded, size = _floats(loop), loop.nrows()
    error = arb_mat(np.eye(size).tolist())
    for _ in range(4):
        step = arb_mat(linalg.solve_continuous_lyapunov(rounded.T, -_floats(error)).tolist())
        error += loop.transpose() * step + step * loop
    return bool(np.linalg.eigvals(rounded).real.max() < 0 and np.abs(_floats(error)).sum() < 1e-3)


def quadratic_form(matrix: Matrix, offsets: Sequence[Expr]) -> Expr:
    """dᵀ(P d), which takes n products where the expanded form takes n²/2."""
    return inner(offsets, (combination(zip(row, offsets, strict=True)) for row in matrix))


def _diagonal(entries: Sequence[Expr]) -> list[list[Expr]]:
    return [[x if i == j else ZERO for j in range(len(entries))] for i, x in enumerate(entries)]


def _balls(matrix: Sequence[Sequence[Expr]]) -> arb_mat:
    return arb_mat([enclose(row) for row in matrix])


def _floats(matrix: arb_mat) -> Floats:
    return np.array([[float(entry.mid()) for entry in row] for row in matrix.tolist()])

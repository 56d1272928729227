"""The Riccati matrix of `lqr()`, rounded as the language defines it."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from decimal import Context
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from flint import arb, arb_mat, ctx, fmpq, fmpq_mat

from clbf.compiler.symbolic.ball_arithmetic import enclose, sign
from clbf.compiler.symbolic.environment import working_precision
from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, combination, inner, linear_form
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.work_limit import spend
from clbf.hints import lyapunov

Matrix: TypeAlias = tuple[tuple[Fraction, ...], ...]
Constants: TypeAlias = Sequence[Sequence[Expr]]
_Ranges: TypeAlias = list[list[tuple[Fraction, Fraction]]]
_PRECISIONS = (256, 1024, 4096)
_MAX_STEPS = 200
_NEGLIGIBLE = Fraction(1, 10**20)
"""An entry below this share of the geometric mean of its two diagonal entries is stored as 0."""
_UNSTABLE = "no optimal gain stabilizes the linearization"


class NoRiccatiSolution(ArithmeticError):
    """The weights or the linearization have no stabilizing solution whose digits can be told."""


def riccati(a: Constants, b: Constants, q: Constants, r: Constants) -> Matrix:
    """The stabilizing P of AᵀP + PA - PBR⁻¹BᵀP + Q = 0, to 12 significant digits.

    A solution in floats is refined by Newton steps on a high-precision residual, so that the digits
    are those of the true solution and do not depend on the machine. No precision settles a tie or
    a 0 on the diagonal, so such a column is worked out exactly.
    """
    spend(10_000 + (len(q) + len(r)) ** 3 // 8)
    if not r:
        b, r = [[ZERO] for _ in a], [[ONE]]
    _eliminate("Q", q, [[] for _ in q], definite=False)
    reduced = _eliminate("R", r, list(zip(*b, strict=True)), definite=True)
    with warnings.catch_warnings(action="ignore"), working_precision(_PRECISIONS[0]):
        p, size = _start(a, b, q, r), range(len(q))
        for precision in _PRECISIONS:
            with working_precision(precision):
                big_a, big_b, big_q, big_r = (_balls(m) for m in (a, b, q, r))
                gram = big_b * big_r.inv(nonstop=True) * big_b.transpose()
                p, error = _refined(big_a, gram, big_q, p)
                ranges = [[_ends(x + arb(0, error)) for x in row] for row in p.tolist()]
                entries = _rounded(ranges)
                unsettled = {i for pair, x in entries.items() if x is None for i in pair}
                for j in sorted(unsettled, key=lambda j: ranges[j][j][0] > 0):
                    if any(_entry(ranges, i, j) is None for i in size):
                        _pin_column(ranges, j, _hamiltonian(a, reduced, q))
            entries = _rounded(ranges) if unsettled else entries
            known = {pair: x for pair, x in entries.items() if x is not None}
            if len(known) == len(entries):
                return tuple(tuple(known[max(i, j), min(i, j)] for j in size) for i in size)
    raise NoRiccatiSolution(
        "an entry of P is too near 0 or a rounding tie for its 12 digits to be told"
    )


def quadratic_form(matrix: Matrix, offsets: Sequence[Expr]) -> Expr:
    """dᵀ(P d), which takes n products where the expanded form takes n²/2."""
    return inner(offsets, (combination(zip(row, offsets, strict=True)) for row in matrix))


def diagonal(entries: Sequence[Expr]) -> list[list[Expr]]:
    return [[x if i == j else ZERO for j in range(len(entries))] for i, x in enumerate(entries)]


def _eliminate(
    name: str, weights: Constants, right: Constants, definite: bool
) -> list[tuple[Expr, list[Expr]]]:
    """Tests a matrix of weights, as LDLᵀ. Gives each pivot with its row of L⁻¹·right."""
    size = len(weights)
    pairs = ((weights[i][j], weights[j][i]) for i in range(size) for j in range(i))
    if any(x is not y and sign(x - y) != 0 for x, y in pairs):
        raise NoRiccatiSolution(f"{name} is not symmetric")
    rows = [[*left, *more] for left, more in zip(weights, right, strict=True)]
    for k, top in enumerate(rows):
        if sign(top[k]) != 1 and (definite or any(sign(x) != 0 for x in top[k:size])):
            raise NoRiccatiSolution(f"{name} is not positive {'' if definite else 'semi'}definite")
        for row in rows[k + 1 :]:
            if sign(row[k]) != 0:
                factor = row[k] / top[k]
                row[:] = [x - factor * y for x, y in zip(row, top, strict=True)]
    return [(row[k], row[size:]) for k, row in enumerate(rows)]


def _start(a: Constants, b: Constants, q: Constants, r: Constants) -> arb_mat:
    balls = [_balls(m) for m in (a, b, q, r)]
    floats = [_floats(m) for m in balls]
    if not all(np.isfinite(m).all() for m in floats[:2]):
        raise NoRiccatiSolution("the dynamics have no finite derivative at the equilibrium")
    with suppress(ValueError):
        if len(q) <= lyapunov.SMALL and (plain := _by_eigenvectors(*floats)) is not None:
            return arb_mat(plain.tolist())
    from scipy import linalg  # Slow to import, and most specs do without.

    with suppress(ValueError):
        p = linalg.solve_continuous_are(*floats)
        gain = np.linalg.solve(floats[3], floats[1].T @ p)
        if np.linalg.eigvals(floats[0] - floats[1] @ gain).real.max() < 0:
            return arb_mat(p.tolist())
    # Weights far apart defeat SciPy. Kleinman's iteration converges from any stabilizing gain.
    big_a, big_b, big_q, big_r = balls
    try:
        plain = linalg.solve_continuous_are(*floats[:2], np.eye(len(q)), np.eye(len(r)))
        k, x = big_b.transpose() * arb_mat(plain.tolist()), big_q * 0
        for _ in range(_MAX_STEPS):
            loop, cost, last = big_a - big_b * k, big_q + k.transpose() * big_r * k, x
            for _ in range(2):
                x = (x + _solve_lyapunov(loop, cost + loop.transpose() * x + x * loop)).mid()
            k = big_r.solve(big_b.transpose() * x).mid()
            if all(abs(x[i, i] - last[i, i]) <= 1e-15 * x[i, i] for i in range(len(q))):
                break
    except (ValueError, ZeroDivisionError) as failure:
        raise NoRiccatiSolution(_UNSTABLE) from failure
    return x


def _by_eigenvectors(a: Floats, b: Floats, q: Floats, r: Floats) -> Floats | None:
    """P from the stable eigenvectors of the Hamiltonian, if that gives it to many digits."""
    n, gram = len(a), b @ np.linalg.solve(r, b.T)
    values, vectors = np.linalg.eig(np.block([[a, -gram], [-q, -a.T]]))
    stable = vectors[:, np.argsort(values.real)[:n]]
    p = np.linalg.solve(stable[:n].T, stable[n:].T).real
    p, loop = (p + p.T) / 2, a - gram @ p
    step = lyapunov.solve(loop, a.T @ p + p @ a - p @ gram @ p + q)
    accurate = (np.abs(step) < 1e-11 * np.sqrt(np.outer(p.diagonal(), p.diagonal()))).all()
    return p if accurate and np.linalg.eigvals(loop).real.max() < 0 else None


def _refined(a: arb_mat, gram: arb_mat, q: arb_mat, p: arb_mat) -> tuple[arb_mat, arb]:
    """P after more Newton steps, and how far any entry may be off."""
    steps = ctx.prec // 64 + 1

    def residual(x: arb_mat) -> arb_mat:
        half = x * (a - gram * x / 2)
        return half + half.transpose() + q

    try:
        for _ in range(steps):
            p = (p + _solve_lyapunov(a - gram * p, residual(p))).mid()
        # Rounding can push a pole at 0 to the left, but then LᵀX + XL = -I has no solution.
        loop, left = a - gram * p, arb_mat(np.eye(p.nrows()).tolist())
        x = left * 0
        for _ in range(4):
            step = _solve_lyapunov(loop, left)
            x, left = x + step, left + loop.transpose() * step + step * loop
        stable = np.linalg.eigvals(_floats(loop)).real.max() < 0 and _size(left) < 1e-3
    except (ValueError, ZeroDivisionError) as failure:
        raise NoRiccatiSolution(_UNSTABLE) from failure
    if not stable:
        raise NoRiccatiSolution(_UNSTABLE)
    # The Lyapunov operator is monotonic: a residual within ±εI moves P by about ±εX at most.
    error = 4 * _size(residual(p)) * _size(x)
    if not (error < 1e-14 * _size(p) + 1e-300 and _size(p) < 1e280):
        raise NoRiccatiSolution("the Riccati equation is too ill-conditioned for 12 digits")
    return p, error


def _solve_lyapunov(loop: arb_mat, right: arb_mat) -> arb_mat:
    """About the X of LᵀX + XL = -right, whatever the units of the states and the size of X."""
    unit = _size(right).mid() + arb(2) ** -9999
    x = lyapunov.solve(_floats(loop), -_floats(right / unit))
    return arb_mat(((x + x.T) / 2).tolist()) * unit.mid()


def _rounded(ranges: _Ranges) -> dict[tuple[int, int], Fraction | None]:
    return {(i, j): _entry(ranges, i, j) for i in range(len(ranges)) for j in range(i + 1)}


def _entry(ranges: _Ranges, i: int, j: int) -> Fraction | None:
    """What the language makes of an entry, or None if the values in the ranges disagree on that."""
    (lo, hi), (a, b), (c, d) = ranges[i][j], ranges[i][i], ranges[j][j]
    if lo == hi == 0:
        return lo
    if (max(lo, -hi, Fraction(0)) / _NEGLIGIBLE) ** 2 < b * d:
        negligible = a > 0 and c > 0 and (max(-lo, hi) / _NEGLIGIBLE) ** 2 < a * c
        return Fraction(0) if negligible else None
    low, high = (Context(prec=12).divide(x.numerator, x.denominator) for x in (lo, hi))
    if lo == hi and 1e-300 < abs(lo) < 1e300:  # A tie goes where the nearest double goes.
        return min(Fraction(f"{float(lo):.11e}"), Fraction(low), key=lambda x: abs(x - lo))
    return Fraction(low) if low == high else None


def _hamiltonian(a: Constants, reduced: list[tuple[Expr, list[Expr]]], q: Constants) -> Constants:
    """[[A, -G], [-Q, -Aᵀ]], with G = BR⁻¹Bᵀ as a sum over the pivots of R."""
    size = range(len(a))
    gram = [[ZERO] * len(a) for _ in size]
    for pivot, row in reduced:
        for i in (i for i in size if row[i] is not ZERO):
            gram[i] = [x - row[i] * y / pivot for x, y in zip(gram[i], row, strict=True)]
    lower = [[*(-x for x in q[i]), *(-a[k][i] for k in size)] for i in size]
    return [*([*a[i], *gram[i]] for i in size), *lower]


def _pin_column(ranges: _Ranges, j: int, hamiltonian: Constants) -> None:
    """Narrows column j to its simplest rationals c, if they are exact: that is, if (eⱼ, c) lies in
    a stable invariant subspace of the Hamiltonian, as all of those lie in the graph of P."""
    n = len(ranges)
    column = [
        lo if lo == hi else lo.limit_denominator(math.isqrt(int(1 / (hi - lo)) // 4) + 1)
        for lo, hi in ranges[j]
    ]
    rows = [[fmpq(int(i == j)) for i in range(n)] + [fmpq(*x.as_integer_ratio()) for x in column]]
    parts = _rational_parts(hamiltonian)
    while True:
        images = [image for part in parts for image in (fmpq_mat(rows) * part).tolist()]
        echelon, rank = fmpq_mat(rows + images).rref()
        if rank > n:
            return
        closed, rows = rank == len(rows), echelon.tolist()[:rank]
        if closed:
            break
    leading = [next(k for k, x in enumerate(row) if x) for row in rows]
    restricted = _balls([hamiltonian[k] for k in leading]) * arb_mat(rows).transpose()
    if np.linalg.eigvals(_floats(restricted)).real.max() < 0:
        for i, x in enumerate(column):
            ranges[i][j] = ranges[j][i] = x, x


def _rational_parts(matrix: Constants) -> list[fmpq_mat]:
    """Rational matrices, of which the transpose of this one is a combination."""
    parts: dict[Expr, fmpq_mat] = {}
    for i, row in enumerate(matrix):
        for k, entry in enumerate(row):
            constant, terms = linear_form(entry)
            for weight, term in [(constant, ONE), *terms] if sign(entry) != 0 else ():
                if term not in parts:
                    parts[term] = fmpq_mat(len(row), len(row))
                parts[term][k, i] = fmpq(*weight.as_integer_ratio())
    return list(parts.values())


def _balls(matrix: Constants) -> arb_mat:
    return arb_mat([enclose(row, precision=ctx.prec) for row in matrix])


def _floats(matrix: arb_mat) -> Floats:
    return np.array([[float(entry.mid()) for entry in row] for row in matrix.tolist()])


def _size(matrix: arb_mat) -> arb:
    return sum(map(abs, matrix.entries()), arb(0))


def _ends(value: arb) -> tuple[Fraction, Fraction]:
    lo, hi = (end.man_exp() for end in (value.lower(), value.upper()))
    return int(lo[0]) * Fraction(2) ** int(lo[1]), int(hi[0]) * Fraction(2) ** int(hi[1])

"""The rule `lqr`: a matrix is the rounded stabilizing solution P of R(P) = AᵀP + PA - PGP + Q = 0.

If R(P₋) ≻ 0 ≻ R(P₊) and A - GP₊ is stable, then P exists and P₋ ≺ P ≺ P₊. A hint proposes both.
"""

import itertools
from collections.abc import Iterator, Sequence
from decimal import Context
from fractions import Fraction

from flint import arb, arb_mat, fmpq, fmpq_mat

from clbf.checker.arithmetic.ball_arithmetic import enclose, is_positive_definite, rational, sign
from clbf.checker.arithmetic.environment import working_precision
from clbf.checker.arithmetic.expr import ZERO, Expr
from clbf.checker.certificate import Matrix
from clbf.hints import riccati

_Constants = Sequence[Sequence[Expr]]
_Ranges = dict[tuple[int, int], tuple[Fraction, Fraction]]
_Entries = dict[tuple[int, int], Fraction]
_NEGLIGIBLE, _NOISE = Fraction(1, 10**20), Fraction(1, 10**55)


def rounded_solution(stored: Matrix, slopes: _Constants, q: _Constants, r: _Constants) -> Matrix:
    """The matrix that the language defines if it is the stored one, or (). `slopes` is [A B].

    Format 1 may hold noise in a row that is exactly 0, and digits that were rounded by way of a
    double. The proof is read with the right entries in their place.
    """
    n, m = len(q), len(r)
    bordered = [[*r[k], *(row[n + k] for row in slopes)] for k in range(m)]
    bordered += [[*row[n:], *[ZERO] * n] for row in slopes]
    minus_g = _schur_complement(bordered, m, definite=True)
    if minus_g is None or _schur_complement(q, n, definite=False) is None:
        return ()
    hamiltonian = [[*slopes[i][:n], *minus_g[i]] for i in range(n)]
    hamiltonian += [[-x for x in (*q[i], *(row[i] for row in slopes))] for i in range(n)]
    for ranges, p in _enclosures(hamiltonian, stored):
        if len(p) == n * n:
            noise = _NOISE * max(p[i, i] for i in range(n))
            right = all(
                abs(stored[i][j] - x) <= (0 if p[i, i] and p[j, j] else noise)
                or (x and stored[i][j] == _by_double(ranges[i, j][0]) != 0)
                for (i, j), x in p.items()
            )
            return tuple(tuple(p[i, j] for j in range(n)) for i in range(n)) if right else ()
    return ()


def diagonal(entries: Sequence[Expr]) -> list[list[Expr]]:
    return [[x if i == j else ZERO for j in range(len(entries))] for i, x in enumerate(entries)]


def _schur_complement(matrix: _Constants, size: int, definite: bool) -> _Constants | None:
    """None unless the matrix is symmetric and its first block is positive (semi)definite."""
    pairs = ((x, matrix[j][i]) for i, row in enumerate(matrix) for j, x in enumerate(row))
    if any(x is not y and sign(x - y) != 0 for x, y in pairs):
        return None
    for _ in range(size):
        (pivot, *top), *rest = matrix
        if sign(pivot) != 1 and (definite or any(sign(x) != 0 for x in (pivot, *top))):
            return None
        matrix = [
            [e - x * y / pivot for e, y in zip(row, top, strict=True)] if sign(x) != 0 else row
            for x, *row in rest
        ]
    return matrix


def _enclosures(hamiltonian: _Constants, start: Matrix) -> Iterator[tuple[_Ranges, _Entries]]:
    """Ever narrower ranges of P, and the entries that they settle. A tie, or a 0 on the diagonal,
    needs its column exactly."""
    n = len(start)
    for precision in (320, 1280, 5120):
        with working_precision(precision):
            h = arb_mat([enclose(row, precision=precision) for row in hamiltonian])
            try:
                p, spread = _bracket(h, arb_mat([[*map(rational, row)] for row in start]))
            except (ValueError, ArithmeticError):
                continue
            ranges = {
                (i, j): _ends(p[i, j] + arb(0, (spread[i, i] * spread[j, j]).sqrt()))
                for i, j in itertools.product(range(n), repeat=2)
            }
            settled = _settled(ranges)
            for j in sorted(range(n), key=lambda j: ranges[j, j][0] > 0):
                if any((i, j) not in settled for i in range(n)):
                    column = [riccati.simplest(*ranges[i, j]) for i in range(n)]
                    if _is_column(hamiltonian, h, spread, j, column):
                        for i, x in enumerate(column):
                            ranges[i, j] = ranges[j, i] = x, x
                        settled = _settled(ranges)
        yield ranges, settled


def _settled(ranges: _Ranges) -> _Entries:
    lower = {(i, j): x for i, j in ranges if i >= j and (x := _entry(ranges, i, j)) is not None}
    return lower | {(j, i): x for (i, j), x in lower.items()}


def _entry(ranges: _Ranges, i: int, j: int) -> Fraction | None:
    """What the language makes of an entry, if all values in the ranges agree on that."""
    (lo, hi), (a, b), (c, d) = ranges[i, j], ranges[i, i], ranges[j, j]
    if lo == hi == 0:
        return lo
    if max(lo, -hi, Fraction(0)) ** 2 < _NEGLIGIBLE**2 * b * d:
        negligible = min(a, c) > 0 and max(-lo, hi) ** 2 < _NEGLIGIBLE**2 * a * c
        return Fraction(0) if negligible else None
    low, high = (Context(prec=12).divide(x.numerator, x.denominator) for x in (lo, hi))
    if lo == hi and abs(_by_double(lo) - lo) == abs(Fraction(low) - lo):
        return _by_double(lo)  # Ranges with a width are open, so no other tie is missed.
    return Fraction(low) if low == high else None


def _by_double(x: Fraction) -> Fraction:
    return Fraction(f"{float(x):.11e}") if 1e-300 < abs(x) < 1e300 else Fraction(0)


def _is_column(exact: _Constants, h: arb_mat, x: arb_mat, j: int, column: list[Fraction]) -> bool:
    """The stable subspace of the Hamiltonian H is the graph of P. So Peⱼ is the column if (eⱼ,
    column) lies in a subspace that H keeps, and on which the form X of the upper half falls."""
    n = len(column)
    parts: dict[Expr, fmpq_mat] = {}  # Hᵀ = Σ term·part, and each part is rational.
    for i, k in itertools.product(range(2 * n), repeat=2):
        for term, w in exact[i][k].terms.items() if sign(exact[i][k]) != 0 else ():
            if term not in parts:
                parts[term] = fmpq_mat(2 * n, 2 * n)
            parts[term][k, i] = rational(w)
    rows = [[fmpq(int(i == j)) for i in range(n)] + [rational(c) for c in column]]
    size = 0
    while size < len(rows) <= n:
        images = [image for part in parts.values() for image in (fmpq_mat(rows) * part).tolist()]
        echelon, rank = fmpq_mat(rows + images).rref()
        size, rows = len(rows), echelon.tolist()[:rank]
    upper = arb_mat([row[:n] for row in rows])
    rates = arb_mat(h.tolist()[:n]) * arb_mat(rows).transpose()
    return len(rows) == size and is_positive_definite(-upper * x * rates)


def _bracket(h: arb_mat, p: arb_mat) -> tuple[arb_mat, arb_mat]:
    """A centre and a spread, with P strictly between centre - spread and centre + spread."""
    n, rows = p.nrows(), h.tolist()
    a, minus_g, minus_q = (
        arb_mat([row[k : k + n] for row in rows[i : i + n]]) for i, k in ((0, 0), (0, n), (n, 0))
    )

    def flow(x: arb_mat, at: arb_mat) -> arb_mat:
        half = x * (a + minus_g * at)
        return half + half.transpose()

    def residual(x: arb_mat) -> arb_mat:
        return flow(x, x / 2) - minus_q

    p, spread = riccati.bracket(p, lambda at: a + minus_g * at, residual)
    p, spread = ((x + x.transpose()).mid() / 2 for x in (p, spread))  # Exact and symmetric.
    facts = (spread, -flow(spread, p + spread), residual(p - spread), -residual(p + spread))
    if not all(map(is_positive_definite, facts)):
        raise ArithmeticError
    return p, spread


def _ends(x: arb) -> tuple[Fraction, Fraction]:
    (m, e), (k, f) = x.lower().man_exp(), x.upper().man_exp()
    return int(m) * Fraction(2) ** int(e), int(k) * Fraction(2) ** int(f)

"""Proposes bounds on the solution of a Riccati equation, and its entries where they are simple."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from flint import arb, arb_mat, ctx

from clbf.hints import lyapunov

_Map = Callable[[arb_mat], arb_mat]


def bracket(p: arb_mat, closed_loop: _Map, residual: _Map) -> tuple[arb_mat, arb_mat]:
    """A centre and a spread, by Newton's method from p at the precision in force."""

    def corrected(x: arb_mat, at: arb_mat, error: arb_mat) -> arb_mat:
        unit = _size(error).mid() + arb(2) ** -9999
        loop, right = (np.array(m.tolist(), dtype=float) for m in (closed_loop(at), error / unit))
        x = x - arb_mat(lyapunov.solve(loop, right).tolist()) * unit
        return ((x + x.transpose()) / 2).mid()

    identity = x = arb_mat(np.eye(p.nrows()).tolist())
    for _ in range(ctx.prec // 40):
        p = corrected(p, p, residual(p))
        x = corrected(x, p, x * closed_loop(p) + (x * closed_loop(p)).transpose() + identity)
    # R(P ± εX) is about R(P) ∓ εI. The second term keeps ε above the rounding errors.
    floor = (_size(p) + 1e-300) / _size(x) / 2 ** (ctx.prec * 2 // 3)
    spread = (x * (4 * _size(residual(p)) + floor)).mid()
    return p, spread


def _size(matrix: arb_mat) -> arb:
    return sum(map(abs, matrix.entries()), arb(0))


def simplest(lo: Fraction, hi: Fraction) -> Fraction:
    return lo.limit_denominator(math.isqrt(int(1 / (hi - lo + Fraction(1, 2**6000))) // 4) + 1)

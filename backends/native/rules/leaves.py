"""The two rules that close a box, in rigorous arithmetic. Nothing here chooses anything."""

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic.intervals import PAD, TINY, down, product, up
from clbf.backends.native.arithmetic.taylor import (
    CENTRE,
    HI,
    LINEAR,
    LO,
    QUADRATIC_SIZE,
    REMAINDER,
    TaylorModels,
    size,
)
from clbf.backends.native.arithmetic.tracing import candidates
from clbf.compiler.symbolic.float_evaluation import Floats


def ruled_out(
    over: TaylorModels, atoms: Floats, equalities: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """For each atom, p < 0, p ≤ 0 or p = 0, and each box: whether it fails on the whole box."""
    fails: NDArray[np.bool_] = (atoms[:, LO] > 0) | ((atoms[:, HI] < 0) & equalities[:, None])
    # Only the sign that a quadratic has at the centre can be the sign that it keeps.
    centre = atoms[:, CENTRE]
    hopeful = np.where(equalities[:, None], np.abs(centre), centre) > atoms[:, REMAINDER]
    which, box = candidates(hopeful & ~fails)
    if len(box):
        models = atoms[which, :, box].T
        most = over.maximum((models[CENTRE:] * -np.sign(models[CENTRE]))[None])[0]
        fails[which, box] |= hopeful[which, box] & (most + models[REMAINDER] * (1 + PAD) < 0)
    return fails


def excluded(
    over: TaylorModels, premises: Floats, equalities: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Whether some premise fails on the whole box."""
    gone: NDArray[np.bool_] = np.any(ruled_out(over, premises, equalities), 0)
    return gone


def close_loop(over: TaylorModels, rows: Floats, inputs: Floats) -> tuple[Floats, Floats, Floats]:
    """The coefficients, the remainder and an upper bound of each a + b·u, for u = inputs·(1, ξ).

    `rows` is (rows, 1 + inputs, fields, boxes) and `inputs` is (inputs, 1 + n, boxes).
    """
    a, b = rows[:, 0], rows[:, 1:]
    pad = PAD * (1 + (len(inputs) + over.n) / 32)
    centre, slopes = inputs[:, 0], inputs[:, 1:]
    spread = np.abs(slopes).sum(1) * (1 + pad)
    largest = np.abs(centre) + spread
    coefficients = a[:, CENTRE:] + (b[:, :, CENTRE:] * centre[:, None]).sum(1)
    if spread.any():
        coefficients[:, 1 : 1 + over.n] += (b[:, :, CENTRE, None] * slopes).sum(1)
        coefficients[:, 1 + over.n :] += over.outer(b[:, :, LINEAR : LINEAR + over.n], slopes).sum(
            1
        )
    errors = (b[:, :, REMAINDER] + size(b) * pad) * largest + b[:, :, QUADRATIC_SIZE] * spread
    remainder = (a[:, REMAINDER] + size(a) * pad + errors.sum(1)) * (1 + pad) + TINY
    terms = product(b[:, :, LO], b[:, :, HI], down(centre - spread), up(centre + spread))[1]
    most = a[:, HI] + terms.sum(1) + (np.abs(a[:, HI]) + np.abs(terms).sum(1)) * pad
    return coefficients, remainder, most


def relax(
    coefficients: Floats, remainder: Floats, premise: Floats, multiplier: Floats
) -> tuple[Floats, Floats]:
    """The model of row - multiplier·premise, which is no less than the row where the premise holds.

    That needs a multiplier of at least 0, unless the premise is an equality. The premise is one
    model, or one for each row.
    """
    error = np.where(multiplier == 0, 0, premise[..., REMAINDER, :] + size(premise) * PAD)
    rounding = np.abs(coefficients).sum(1) * PAD
    return (
        coefficients - multiplier[:, None] * premise[..., CENTRE:, :],
        (remainder + np.abs(multiplier) * error + rounding) * (1 + PAD) + TINY,
    )


def upper_bound(
    over: TaylorModels, coefficients: Floats, remainder: Floats, most: Floats
) -> Floats:
    return np.fmin(most, over.maximum(coefficients) + remainder * (1 + PAD))

"""The input that makes the largest of several affine rows least, for many problems at once."""

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic.tracing import pick
from clbf.backends.native.input_set import FloatInputSet
from clbf.compiler.symbolic.float_evaluation import Floats

_EXCHANGES = 8


def minimax(
    a: Floats, b: Floats, controls: FloatInputSet, reach: Floats, steps: int
) -> tuple[Floats, Floats, Floats]:
    """The input, the multipliers of the rows and the value of min over u of max(a + b·u).

    `a` is (rows, problems) and `b` is (rows, inputs, problems). This is the simplex method on
    mixtures of extreme inputs, each of which is generated when its reduced cost calls for it. The
    input is admissible after any number of steps.
    """
    k, count = a.shape
    if k == 1 or not controls.count:
        u = controls.extreme(b[0], reach)
        values = a + (b * u).sum(1)
        return u, 1.0 * (np.arange(k)[:, None] == values.argmax(0)), values.max(0)
    # The constraints are Σ weight·row_i + slack_i - t = 0 and Σ weight = 1. The basis starts with
    # t in the place of the worst row, the other slacks, and the weight of the resting input.
    start = a + (b * controls.rest).sum(1)
    # Rows of the size of the weights keep the inverse accurate.
    unit = np.maximum(np.abs(start).max(0), 1)
    a, b, start = a / unit, b / unit, start / unit
    worst = start.argmax(0)
    is_worst = np.arange(k)[:, None] == worst
    inverse = np.zeros_like(start, shape=(k + 1, k + 1, count))
    inverse[:k, :k] = np.eye(k)[:, :, None] * ~is_worst - is_worst
    inverse[:k, k] = start.max(0) - start * ~is_worst
    inverse[k, k] = 1
    points = np.zeros_like(start, shape=(k + 1, controls.count, count))
    points[k] = controls.rest
    movable = np.vstack([~is_worst, np.ones(count, dtype=bool)])
    for _ in range(steps):
        dual = pick(inverse, worst)
        weights, value = -dual[:k], dual[k]
        u = controls.extreme((weights[:, None] * b).sum(0), reach)
        column = np.vstack([a + (b * u).sum(1), np.ones(count)])
        gain = value - (weights * column[:k]).sum(0)
        slack = weights.min(0) < -1e-12
        active = slack | (gain > 1e-13 * np.abs(column[:k]).max(0))
        if not active.any():
            break
        column = np.where(slack, np.arange(k + 1)[:, None] == weights.argmin(0), column)
        direction = (inverse * column).sum(1)
        ratios = np.where(movable & (direction > 1e-13), inverse[:, k] / direction, np.inf)
        leaving = ratios.argmin(0)
        active &= ratios.min(0) < np.inf
        row = np.where(active, pick(inverse, leaving) / pick(direction, leaving), 0)
        leaves = (np.arange(k + 1)[:, None] == leaving) & active
        inverse -= (np.where(active, direction, 0) - leaves)[:, None] * row
        np.copyto(points, np.where(slack, 0, u), where=leaves[:, None])
    u = (points * inverse[:, k, None]).sum(0)
    return u, np.maximum(-pick(inverse[:, :k], worst), 0), (a + (b * u).sum(1)).max(0) * unit


def _at_once(inputs: int) -> int:
    return 2 * inputs + 4


def is_small(rows: int, controls: FloatInputSet, effort: int) -> bool:
    """Whether all steps on all rows cost little, and `minimax_among` can be traced."""
    m = controls.count
    steps = effort * rows + m if rows > 1 else 1
    work = steps * ((rows + 1) * (rows + 1 + 2 * m) + controls.vertices)
    return rows <= _at_once(m) and work <= 4000


def minimax_among(
    a: Floats,
    b: Floats,
    applies: NDArray[np.bool_],
    controls: FloatInputSet,
    reach: Floats,
    effort: int,
) -> tuple[Floats, Floats, Floats]:
    """The same over the rows that apply, with `effort` steps a row. With none, the value is -∞.

    Of many rows a few are taken at a time: those that counted so far, and those that fail most.
    """
    (k, count), m = a.shape, controls.count
    if k <= _at_once(m) and applies.all():
        return minimax(a, b, controls, reach, effort * k + m)
    if is_small(k, controls, effort):
        # A row that does not apply is a copy of the first that does.
        first, some = applies.argmax(0), applies.any(0)
        a, b = np.where(applies, a, pick(a, first)), np.where(applies[:, None], b, pick(b, first))
        u, weights, value = minimax(a, b, controls, reach, effort * k + m)
        weights = weights + (np.arange(k)[:, None] == first) * (weights * ~applies).sum(0)
        return np.where(some, u, controls.rest), weights * applies, np.where(some, value, -np.inf)
    size = min(int(applies.sum(0).max(initial=1)), _at_once(m))
    u, weights = controls.rest + np.zeros(count), np.zeros((k, count))
    a, b = np.where(applies, a, 0), np.where(applies[:, None], b, 0)
    values = np.where(applies, a + (b * u).sum(1), -np.inf)
    for _ in range(_EXCHANGES):
        chosen = np.argsort(-np.where(weights > 0, np.inf, values), 0, kind="stable")[:size]
        chosen = np.where(np.take_along_axis(applies, chosen, 0), chosen, chosen[0])
        rows = np.take_along_axis(a, chosen, 0), np.take_along_axis(b, chosen[:, None], 0)
        u, own, value = minimax(*rows, controls, reach, effort * size + m)
        weights = np.zeros((k, count))
        np.add.at(weights, (chosen, np.arange(count)), own)
        values = np.where(applies, a + (b * u).sum(1), -np.inf)
        if not (values.max(0) > value + 1e-12).any():
            break
    return u, weights * applies, values.max(0)

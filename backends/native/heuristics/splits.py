"""Chooses the axis across which a box that stays open is cut."""

import numpy as np

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.arithmetic.taylor import CENTRE, HI, LO, REMAINDER, TaylorModels
from clbf.backends.native.heuristics.leaf_inputs import Attempt, Game, Models, by_axis
from clbf.compiler.symbolic.float_evaluation import Floats

_TURNS, _PREMISES = 0.1, 0.4
"""The weight of the inputs' effects, and of the premises, next to that of the rows."""


def worth_of_cuts(
    over: TaylorModels,
    attempt: Attempt,
    game: Game,
    models: Models,
    widths: Floats,
    sharp: Floats | None,
) -> Floats:
    """Across each axis, (n, boxes). `widths` are shares of the region.

    The worst row is to blame, and those that keep the input from serving it. Where `sharp` is not
    0, it replaces what the Taylor models say.
    """
    n, vague = len(widths), shares(widths)
    worst = np.arange(len(attempt.bounds))[:, None] == attempt.bounds.argmax(0)
    blame = shares(worst + game.weights)[:, None]
    # An input whose effect changes its sign on the box is of little use there.
    effects = models.rows[:, 1:]
    turning = (effects[:, :, LO] < 0) & (effects[:, :, HI] > 0)
    turns = (
        by_axis(over, effects[:, :, CENTRE:])
        * (game.extent / game.units[:, None] * turning)[:, :, None]
    )
    rows = (attempt.slopes + turns.sum(1) * _TURNS)[:, :n] + np.minimum(attempt.rough, 1e9)[
        :, None
    ] * vague
    own = shares((rows * blame).sum(0))
    conditions = sum((_of_atoms(over, slot, vague) * blame).sum(0) for slot in models.conditions)
    # Of the premises, those count that cut off much of the box, and along the same axes.
    premises, (lo, hi) = (
        _of_atoms(over, models.premises, vague),
        models.premises.swapaxes(0, 1)[[LO, HI]],
    )
    alike = np.minimum(premises, own + conditions).sum(1) + 0.02 * premises.sum(1)
    premises = (premises * shares(np.fmin(np.abs(hi / (hi - lo)), 1) * alike)[:, None]).sum(0)
    # Where the rows fail by more than they vary, or defeat each other, the atoms must part them.
    hope = 1 / (1 + np.fmax(game.violation, 0) / 4)
    if len(models.conditions):
        hope = np.where(game.violation < -0.01, 1, hope / 4)
    worth = shares(own * hope + conditions + premises * _PREMISES)
    if sharp is not None:
        sharp = sharp[:n]
        worth = np.where(sharp.sum(0) > 0, shares(sharp + conditions), worth)
    # No axis may starve, or a box would grow thin for ever without getting small.
    result: Floats = np.fmax(worth, 1 / 256) * np.sqrt(np.sqrt(widths / widths.max(0)))
    return result


def _of_atoms(over: TaylorModels, atoms: Floats, vague: Floats) -> Floats:
    """The share of each axis in each atom that holds on only a part of the box."""
    slopes = by_axis(over, atoms[:, CENTRE:])[:, : len(vague)]
    parts = slopes + np.minimum(atoms[:, REMAINDER], 1e300)[:, None] * vague
    return shares(parts) * ((atoms[:, HI] > 0) & (atoms[:, LO] <= 0))[:, None]


def shares(sizes: Floats) -> Floats:
    parts: Floats = sizes / (sizes.sum(-2, keepdims=True) + TINY)
    return parts

"""Chooses the multipliers μ that make row - Σ μ·atom least on a box, to first order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.arithmetic.taylor import (
    CENTRE,
    HI,
    QUADRATIC_SIZE,
    REMAINDER,
    TaylorModels,
)
from clbf.compiler.symbolic.float_evaluation import Floats

Flags = NDArray[np.bool_]


class _Plane(NamedTuple):
    """Within `slack` of centre + normal·ξ. The first axis is the row's, or has length 1."""

    centre: Floats
    normal: Floats
    slack: Floats

    def less(self, other: "_Plane", share: Floats) -> "_Plane":
        return _Plane(
            self.centre - share * other.centre,
            self.normal - share[:, None] * other.normal,
            self.slack + np.abs(share) * other.slack,
        )


def choose_multipliers(
    over: TaylorModels,
    coefficients: Floats,
    remainder: Floats,
    atoms: Sequence[Floats],
    equalities: Sequence[Flags],
) -> Floats:
    """(rows, atoms, boxes). Each atom has one model, or one for each row.

    They are taken one after another. An equality is first used to eliminate an axis from all the
    others, which finds the pairs that only together leave nothing of the box.
    """
    chosen = np.zeros_like(remainder, shape=(len(remainder), len(atoms), remainder.shape[1]))
    useful = [i for i, atom in enumerate(atoms) if equalities[i].any() or (atom[:, HI] > 0).any()]
    planes = {i: _plane(over, atoms[i]) for i in useful}
    slack = np.abs(coefficients[:, 1 + over.n :]).sum(1) + remainder
    row = _Plane(coefficients[:, 0], coefficients[:, 1 : 1 + over.n], slack)
    first = next((i for i in useful[::-1] if equalities[i].any()), None)
    if first is None or len(useful) == 1:
        for i in useful[::-1]:
            chosen[:, i] = _best(row, planes[i], equalities[i])
            row = row.less(planes[i], chosen[:, i])
        return chosen
    surface, is_surface = planes[first], equalities[first][:, None]
    steepest = np.abs(surface.normal).argmax(1)[:, None]
    pivot = np.take_along_axis(surface.normal, steepest, 1)[:, 0]
    weights = (np.arange(over.n)[:, None] == steepest) * np.where(
        is_surface & (pivot != 0), 1 / pivot, 0
    )[:, None]
    along = row.less(surface, (row.normal * weights).sum(1))
    for i in (i for i in useful[::-1] if i != first):
        plane = planes[i].less(surface, (planes[i].normal * weights).sum(1))
        chosen[:, i] = _best(along, plane, equalities[i])
        along, row = along.less(plane, chosen[:, i]), row.less(planes[i], chosen[:, i])
    chosen[:, first] = _best(row, surface, equalities[first])
    return chosen


def _plane(over: TaylorModels, atom: Floats) -> _Plane:
    squares = atom[:, over.quadratic][:, over.squares]
    slack = atom[:, REMAINDER] + (atom[:, QUADRATIC_SIZE] - np.abs(squares).sum(1) / 2) / 2
    return _Plane(atom[:, CENTRE] + squares.sum(1) / 4, atom[:, over.linear], slack)


def _best(row: _Plane, atom: _Plane, equality: Flags) -> Floats:
    """The best of 0 and those that cancel a slope. If the atom fails, one that is large enough."""
    tried = row.normal / atom.normal
    tried = np.where((np.abs(tried) < 1e290) & (equality[:, None, None] | (tried > 0)), tried, 0)
    bounds = np.abs(row.normal[:, None] - tried[:, :, None] * atom.normal[:, None]).sum(2)
    bounds += np.abs(tried) * atom.slack[:, None] - tried * atom.centre[:, None]
    best, plain = (
        np.take_along_axis(tried, bounds.argmin(1)[:, None], 1)[:, 0],
        np.abs(row.normal).sum(1),
    )
    best = np.where(bounds.min(1) < plain, best, 0)
    gap = atom.centre - np.abs(atom.normal).sum(1) - atom.slack
    enough = 8 * np.maximum(row.centre + plain + row.slack, 0) / (gap + TINY)
    return shorten(np.where((gap > 0) & (enough < 1e290), np.maximum(enough, best), best), 16)


def shorten(values: Floats, bits: int) -> Floats:
    """Rounds off low bits, which a certificate need not store (Veltkamp's splitting)."""
    scaled = values * (2.0 ** (52 - bits) + 1)
    return scaled - (scaled - values)

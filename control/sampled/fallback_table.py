"""The proof of `sampled` as a lookup table: for each state of C, an input that it vouches for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from clbf.compiler.symbolic.float_evaluation import Floats


@dataclass(frozen=True, eq=False)
class ProvedLaws:
    """Boxes of z, with x = origin + frame·z, as a tree in breadth-first order."""

    origin: Floats
    frame: Floats
    axes: NDArray[np.int8]
    """Negative at a leaf."""
    cuts: Floats
    has_law: NDArray[np.bool_]
    """For each node. The other leaves hold no state of C."""
    laws: Floats
    """u = law·(1, x), of the shape (leaves, free inputs, 1 + states)."""
    tolerance: Floats
    """A law is also proved for the states that lie so near to its box."""


class Table(NamedTuple):
    """A link is the number of a split, or else -1 less the number of a law."""

    inverse: list[float]
    root: int
    axes: list[int]
    cuts: list[float]
    links: list[int]
    """Two for each split: below and above its cut."""
    laws: list[float]


def fallback_table(proof: ProvedLaws, reach: Floats) -> Table:
    """For states up to `reach` in size. A cut is dropped if both sides can have the same law."""
    laws, numbers = np.unique(proof.laws, axis=0, return_inverse=True)
    links: list[int | None] = [None] * len(proof.axes)
    for node, number in zip(np.flatnonzero(proof.has_law), numbers.ravel().tolist(), strict=True):
        links[node] = -1 - number
    splits: dict[tuple[int, float, int, int], int] = {}
    for rank, node in reversed(list(enumerate(np.flatnonzero(proof.axes >= 0)))):
        below, above = links[2 * rank + 1 : 2 * rank + 3]
        if below is None or above is None or below == above:
            links[node] = above if below is None else below
        else:
            split = int(proof.axes[node]), float(proof.cuts[rank]), below, above
            links[node] = splits.setdefault(split, len(splits))
    if links[0] is None:
        raise ValueError("the proof has no law")
    return Table(
        _inverse(proof, reach).ravel().tolist(),
        links[0],
        [split[0] for split in splits],
        [split[1] for split in splits],
        [link for split in splits for link in split[2:]],
        laws.ravel().tolist(),
    )


def _inverse(proof: ProvedLaws, reach: Floats) -> Floats:
    """Rounded to nearest. A box that is found with it holds the state, up to the tolerance."""
    exact = fmpq_mat([[fmpq(*x.as_integer_ratio()) for x in row] for row in proof.frame.tolist()])
    entries = [int(x.p) / int(x.q) for x in exact.inv().entries()]
    inverse = np.reshape(entries, proof.frame.shape)
    error = np.abs(inverse) @ (reach + np.abs(proof.origin)) * ((len(reach) + 4) * 2.0**-52)
    if not (np.abs(proof.frame) @ error <= proof.tolerance).all():
        raise ValueError("the proof leaves no room for the rounding of a lookup")
    return inverse

"""Proof trees while they grow: open boxes, pieces of tree, and the joining of the pieces."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from clbf.backends.evidence import WITNESSED, TreeProof
from clbf.compiler.symbolic.float_evaluation import Floats

ID = np.int32
Ids: TypeAlias = NDArray[np.int32]
_OPEN = -128


@dataclass(frozen=True)
class Boxes:
    ids: Ids
    lo: Floats
    hi: Floats
    """The corners, each (n, boxes)."""

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Any) -> "Boxes":
        return Boxes(self.ids[which], self.lo[:, which], self.hi[:, which])

    def __add__(self, other: "Boxes") -> "Boxes":
        return Boxes(
            np.concatenate([self.ids, other.ids]),
            np.concatenate([self.lo, other.lo], axis=1),
            np.concatenate([self.hi, other.hi], axis=1),
        )


@dataclass
class Forest:
    """What has been decided about numbered nodes. The halves of a box have adjacent numbers."""

    size: int
    closed: list[tuple[Ids, int]] = field(default_factory=list)
    witnessed: list[tuple[Ids, Floats, Floats]] = field(default_factory=list)
    """With inputs and multipliers, the leaf on the first axis."""
    splits: list[tuple[Ids, NDArray[np.int8], Floats, int]] = field(default_factory=list)
    """With axes, cuts and the number of the first half of the first box."""

    def split(self, boxes: Boxes, axes: NDArray[np.intp], cuts: Floats) -> Boxes:
        """The halves of each box, side by side."""
        count = len(boxes)
        self.splits.append((boxes.ids, axes.astype(np.int8), cuts, self.size))
        lo, hi = np.repeat(boxes.lo, 2, axis=1), np.repeat(boxes.hi, 2, axis=1)
        lower = 2 * np.arange(count)
        hi[axes, lower] = lo[axes, lower + 1] = cuts
        self.size += 2 * count
        return Boxes(np.arange(self.size - 2 * count, self.size, dtype=ID), lo, hi)

    def graft(self, other: "Forest", roots: Ids) -> Ids:
        """Takes in a forest that grew from `roots`, and returns the new number of each node."""
        if self.size + other.size > np.iinfo(ID).max:
            raise OverflowError("the proof has more than 2³¹ nodes")
        shift = self.size - len(roots)
        numbers = np.concatenate([roots, np.arange(self.size, other.size + shift, dtype=ID)])
        self.closed += [(numbers[ids], kind) for ids, kind in other.closed]
        self.witnessed += [(numbers[ids], u, mu) for ids, u, mu in other.witnessed]
        self.splits += [(numbers[i], axes, cuts, at + shift) for i, axes, cuts, at in other.splits]
        self.size = other.size + shift
        return numbers

    def proof(self, blank: TreeProof) -> TreeProof:
        """The tree under node 0, in a proof that lacks only that."""
        nodes, places = self._breadth_first()
        cuts = np.empty(np.count_nonzero(nodes >= 0))
        for ids, _, values, _ in self.splits:
            cuts[places[ids]] = values
        count = np.count_nonzero(nodes == WITNESSED)
        inputs = np.empty((count, *blank.inputs.shape[1:]))
        multipliers = np.empty((count, *blank.multipliers.shape[1:]))
        for ids, u, mu in self.witnessed:
            inputs[places[ids]], multipliers[places[ids]] = u, mu
        return replace(blank, nodes=nodes, cuts=cuts, inputs=inputs, multipliers=multipliers)

    def _breadth_first(self) -> tuple[NDArray[np.int8], Ids]:
        """The kinds in that order, and each node's place among the splits or the witnessed."""
        kinds = np.full(self.size, _OPEN, dtype=np.int8)
        # One array serves twice, since it is the largest: a split's first half, then its place.
        places = np.zeros(self.size, dtype=ID)
        for ids, kind in self.closed:
            kinds[ids] = kind
        for ids, _, _ in self.witnessed:
            kinds[ids] = WITNESSED
        for ids, axes, _, first in self.splits:
            kinds[ids], places[ids] = axes, first + 2 * np.arange(len(ids))
        if (kinds == _OPEN).any():
            raise AssertionError("a box of the proof was never closed")
        level, found, counts = np.zeros(1, dtype=ID), [], [0, 0]
        while len(level):
            found.append(kinds[level])
            groups = level[found[-1] >= 0], level[found[-1] == WITNESSED]
            level = np.repeat(places[groups[0]], 2)
            level[1::2] += 1
            for i, group in enumerate(groups):
                places[group] = np.arange(counts[i], counts[i] + len(group), dtype=ID)
                counts[i] += len(group)
        return np.concatenate(found), places


def peel(forest: Forest, box: Boxes, lo: Floats, hi: Floats) -> tuple[Boxes, Boxes]:
    """Cuts slabs off one box until it lies within [lo, hi]. Returns the slabs and what is left."""
    slabs = box[:0]
    for axis in range(len(lo)):
        for side, cut in enumerate((lo[axis], hi[axis])):
            if box.lo[axis, 0] < cut < box.hi[axis, 0]:
                halves = forest.split(box, np.array([axis]), np.array([cut]))
                slabs, box = slabs + halves[[side]], halves[[1 - side]]
    return slabs, box

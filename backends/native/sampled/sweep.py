"""One batch of the search for `sampled`, wherever it is sent to run."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from clbf.backends.evidence import EXCLUDED
from clbf.backends.native.arithmetic.taylor import HI
from clbf.backends.native.heuristics.coordinates import Frame
from clbf.backends.native.input_set import FloatInputSet
from clbf.backends.native.proof_tree import ID, Boxes, Forest
from clbf.backends.native.sampled.boundary import Boundary
from clbf.backends.native.sampled.laws import Laws
from clbf.backends.native.sampled.multipliers import Attempt, attempt
from clbf.backends.native.sampled.tubes import Enclosure, Tubes
from clbf.compiler.symbolic.float_evaluation import Floats

_SAMPLES = 600
"""The states to which the common law is fitted."""


@dataclass(frozen=True)
class Open:
    """Boxes, each with the law that it is to be tried with."""

    boxes: Boxes
    laws: Floats

    def __getitem__(self, which: Any) -> "Open":
        return Open(self.boxes[which], self.laws[..., which])

    def __add__(self, other: "Open") -> "Open":
        return Open(self.boxes + other.boxes, np.concatenate([self.laws, other.laws], 2))


class Swept(NamedTuple):
    forest: Forest
    """Its first nodes are the boxes that it was given."""
    open: Open
    """The worst last."""
    credit: int
    """What the common law has earned. It is tried for as long as it closes a fair share."""


class Sweeper:
    def __init__(
        self,
        frame: Frame,
        origin: Floats,
        inputs: FloatInputSet,
        tubes: Tubes,
        laws: Laws,
        boundary: Boundary,
    ) -> None:
        self._frame, self._origin, self._inputs = frame, origin, inputs
        self._tubes, self._laws, self._boundary = tubes, laws, boundary
        self._units = (frame.core[1] - frame.core[0])[:, None]

    def judge(
        self, lo: Floats, hi: Floats, laws: Floats, halvings: int
    ) -> tuple[Enclosure, Attempt]:
        x = self._tubes.states(lo, hi)
        enclosure = self._tubes.enclose(x, self._tubes.premises(x)[0], laws, halvings)
        return enclosure, attempt(self._tubes.over, enclosure, self._tubes.period)

    @np.errstate(all="ignore")
    def sweep(self, given: Open, halvings: int, with_common_law: bool) -> Swept:
        """Closes what it can, and halves the other boxes."""
        forest = Forest(len(given.boxes))
        batch = replace(given, boxes=replace(given.boxes, ids=np.arange(forest.size, dtype=ID)))
        enclosure, tried = self._close(forest, batch, halvings)
        failed = np.nonzero(~tried.closed)[0]
        failed = failed[np.argsort(tried.excess[failed], kind="stable")]
        boxes, parents = self._cut(
            forest, batch.boxes[failed], self._worth(batch, tried)[:, failed]
        )
        premises, gone = self._tubes.premises(self._tubes.states(boxes.lo, boxes.hi))
        forest.closed.append((boxes.ids[gone], EXCLUDED))
        left, credit = ~gone, 0
        if with_common_law and left.any() and self._common is not None:
            laws = np.repeat(self._common[..., None], left.sum(), axis=2)
            closed = self._close(forest, Open(boxes[left], laws), halvings)[1].closed
            left[left], credit = ~closed, 8 * int(closed.sum()) - len(closed)
        boxes, parents = boxes[left], failed[parents[left]]
        x, radii = self.centres(boxes), (boxes.hi - boxes.lo) / 2
        old, room = batch.laws[..., parents], np.fmax(-premises[:, HI, left], 0)
        laws = self.choose(x, radii, old, room, (enclosure, tried), parents)
        return Swept(forest, Open(boxes, laws), credit)

    def _close(self, forest: Forest, batch: Open, halvings: int) -> tuple[Enclosure, Attempt]:
        enclosure, tried = self.judge(batch.boxes.lo, batch.boxes.hi, batch.laws, halvings)
        witness = (np.moveaxis(a[..., tried.closed], 2, 0) for a in (batch.laws, tried.multipliers))
        forest.witnessed.append((batch.boxes.ids[tried.closed], next(witness), next(witness)))
        return enclosure, tried

    @cached_property
    def _common(self) -> Floats | None:
        """A law that serves on most of the boundary."""
        lo, hi = self._frame.core
        z = np.random.default_rng(0).uniform(lo, hi, (_SAMPLES, len(lo))).T
        x = self._origin + self._frame.matrix @ z
        for _ in range(3):  # From far outside, the steps end in the corners of C.
            x, inside = self._boundary.nearest(x)
        if not self._inputs.count or inside.mean() < 0.2:
            return None
        x = x[:, inside]
        z = np.linalg.solve(self._frame.matrix, x - self._origin).astype(float)
        rest = np.zeros((self._inputs.count, 1 + len(x), x.shape[1]))
        rest[:, 0] = self._inputs.rest
        states = self._tubes.states(z, z)
        rises = self._tubes.enclose(states, self._tubes.premises(states)[0], rest, 0).rises
        room, regime = np.fmax(-self._boundary.levels(x), 0), [rise.regime for rise in rises]
        law, fails = self._laws.common(x, self._origin, self._frame.shape, room, regime)
        return law if fails.mean() < 0.5 else None

    def choose(
        self,
        x: Floats,
        radii: Floats,
        old: Floats,
        room: Floats,
        known: tuple[Enclosure, Attempt],
        at: Any,
    ) -> Floats:
        regime = [rise.regime[:, at] for rise in known[0].rises]
        shape = self._frame.matrix[:, :, None] * radii
        return self._laws.choose(x, shape, old, known[1].near[at], room, regime)

    def _worth(self, batch: Open, tried: Attempt) -> Floats:
        """Remainders grow with a box's width, and with how much the input varies on it."""
        sizes = batch.boxes.hi - batch.boxes.lo
        widths = sizes / self._units
        swing = np.abs(np.einsum("ijb,jk->ikb", batch.laws[:, 1:], self._frame.matrix)) * sizes
        scale = np.where(np.isfinite(self._inputs.scale), self._inputs.scale, np.inf)
        broad = widths + (swing / scale[:, None]).sum(0) / 2
        shares = widths / widths.sum(0)
        worth: Floats = tried.worth[: len(sizes)] + tried.vague * broad / broad.sum(0) + shares / 8
        # A box that keeps failing as it gets thinner is held open by its other sides.
        worth *= np.minimum(1, widths / widths.max(0) * 256)
        return worth

    def _cut(self, forest: Forest, boxes: Boxes, worth: Floats) -> tuple[Boxes, np.ndarray]:
        """The halves, cut again while they are few, and the box that each comes from."""
        parents = np.arange(len(boxes))
        while len(boxes) and (len(parents) == parents[-1] + 1 or len(boxes) < 48):
            axes, every = worth.argmax(0), np.arange(len(boxes))
            worth[axes, every] /= 2
            boxes = forest.split(boxes, axes, ((boxes.lo + boxes.hi) / 2)[axes, every])
            worth, parents = np.repeat(worth, 2, axis=1), np.repeat(parents, 2)
        return boxes, parents

    def centres(self, boxes: Boxes) -> Floats:
        return self._origin + self._frame.matrix @ ((boxes.lo + boxes.hi) / 2)

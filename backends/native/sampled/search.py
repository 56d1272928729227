"""Branch and bound for `sampled`: boxes of states, each with a law whose held input keeps C."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb, arb_mat

from clbf.backends.evidence import EXCLUDED, TubeProof
from clbf.backends.native.arithmetic import kernel
from clbf.backends.native.arithmetic.intervals import PAD, TINY
from clbf.backends.native.arithmetic.taylor import HI
from clbf.backends.native.heuristics.coordinates import Frame, choose_frame
from clbf.backends.native.input_set import FloatInputSet, eliminate_fixed_inputs
from clbf.backends.native.normal_form import normalize
from clbf.backends.native.proof_tree import ID, Boxes, Forest, peel
from clbf.backends.native.sampled.boundary import Boundary
from clbf.backends.native.sampled.escape import Escapes, blank
from clbf.backends.native.sampled.laws import Laws, extreme_disturbances
from clbf.backends.native.sampled.multipliers import Attempt, attempt
from clbf.backends.native.sampled.tubes import Enclosure, Flags, Tubes, outer
from clbf.backends.protocol import Outcome, Request, Verdict
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.hold import HeldBounds
from clbf.compiler.ir.sets import InputSet, split_moving_faces
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import gradient
from clbf.compiler.symbolic.environment import working_precision
from clbf.compiler.symbolic.expr import substitute
from clbf.compiler.symbolic.float_evaluation import Floats, floats
from clbf.compiler.symbolic.printing import assignments, show

_WORKING_FLOATS = 2_000_000
_NARROWEST = 2.0**-26
_SAMPLES = 600
"""The states to which the common law is fitted."""
_MAX_CELLS = 64
_PROBES = 8
"""So many of the worst open boxes are tried at one state, to learn early that no proof can come."""


def held_bounds(goal: Goal) -> HeldBounds:
    assert goal.hold
    premises = [premise.expr for premise in goal.premises]
    free, fixed = eliminate_fixed_inputs(goal.input_set)
    return HeldBounds(goal.hold, goal.domain, premises, free, fixed, goal.disturbances)


@dataclass(frozen=True)
class _Open:
    """Boxes, each with the law that it is to be tried with."""

    boxes: Boxes
    laws: Floats

    def __getitem__(self, which: Any) -> "_Open":
        return _Open(self.boxes[which], self.laws[..., which])

    def __add__(self, other: "_Open") -> "_Open":
        return _Open(self.boxes + other.boxes, np.concatenate([self.laws, other.laws], 2))


class SampledSearch:
    def __init__(self, goal: Goal, request: Request, max_boxes: float, name: str) -> None:
        self._goal, self._request, self._max_boxes, self._name = goal, request, max_boxes, name
        self._bounds = bounds = held_bounds(goal)
        still = split_moving_faces(bounds.free)[0]
        rest = dict(zip(goal.input_set.names, goal.equilibrium.input, strict=False))
        self._inputs = FloatInputSet(still, floats([rest[name] for name in still.names]))
        self._frame = _frame(goal, bounds, still, rest)
        self._origin = floats(goal.equilibrium.state)[:, None]
        self._units = (self._frame.core[1] - self._frame.core[0])[:, None]
        self._tolerance = _tolerance(goal, self._frame.matrix)
        self._tubes = Tubes(bounds, goal.equilibrium.state, self._frame.matrix, self._tolerance)
        names = bounds.disturbances.names
        slopes = (s for barrier in bounds.barriers for s in gradient(barrier.rate, names))
        self._curved = any(not slope.variables.isdisjoint(names) for slope in slopes)
        self._halvings = int(self._curved and len(names) < 3)
        self._disturbances = extreme_disturbances(bounds, self._curved)
        self._laws = Laws(bounds, self._inputs, self._disturbances)
        self._boundary = Boundary(bounds, self._frame.shape)
        self._forest, self._tried, self._credit = Forest(1), 0, 1000

    def decide(self) -> Outcome:
        frame, request = self._frame, self._request
        root = Boxes(np.zeros(1, dtype=ID), frame.root[0][:, None], frame.root[1][:, None])
        slabs, core = peel(self._forest, root, *frame.core)
        gone = self._tubes.premises(self._tubes.states(slabs.lo, slabs.hi))[1]
        self._forest.closed.append((slabs.ids[gone], EXCLUDED))
        slabs = slabs[~gone]
        laws = np.zeros((self._inputs.count, 1 + len(self._origin), len(slabs) + 1))
        laws[:, 0] = self._inputs.rest
        stack, sweeps = _Open(slabs + core, laws), 0
        batch = int(np.clip(_WORKING_FLOATS // self._tubes.floats_per_box, 16, 1024))
        while len(stack.boxes):
            if request.remaining <= 0 or self._tried > self._max_boxes:
                cause = "time ran out" if request.remaining <= 0 else "the limit was reached"
                done = math.floor(self._done(stack.boxes) * 1000) / 10
                return self._unknown(
                    f"{cause} after {self._tried:,} boxes, with {done}% of the region proved; "
                    f"the search is at {self._place(self._centres(stack.boxes)[:, -1])}"
                )
            with kernel.compiling(kernel.pays(self._tried, 16 * self._tubes.floats_per_box)):
                stack, sweeps = stack[:-batch] + self._sweep(stack[-batch:]), sweeps + 1
            if (stuck := self._stuck(stack, sweeps)) is not None:
                return self._give_up(stuck)
            if request.progress:
                request.progress(self._tried, self._done(stack.boxes))
        counts = (
            3 * len(self._bounds.barriers) + len(self._bounds.limits),
            len(self._bounds.premises) + len(self._bounds.balls),
        )
        tree = self._forest.proof(
            blank(frame.matrix, frame.root, (len(laws), laws.shape[1]), counts)
        )
        return Outcome(
            Verdict.VERIFIED, self._name, TubeProof(tree, self._tolerance, self._halvings)
        )

    def _judge(self, lo: Floats, hi: Floats, laws: Floats) -> tuple[Enclosure, Attempt]:
        x = self._tubes.states(lo, hi)
        enclosure = self._tubes.enclose(x, self._tubes.premises(x)[0], laws, self._halvings)
        return enclosure, attempt(self._tubes.over, enclosure, self._tubes.period)

    def _sweep(self, batch: _Open) -> _Open:
        """Closes what it can. Returns the halves of the others, the worst last."""
        self._tried += len(batch.boxes)
        enclosure, tried = self._close(batch)
        failed = np.nonzero(~tried.closed)[0]
        failed = failed[np.argsort(tried.excess[failed], kind="stable")]
        boxes, parents = self._cut(batch.boxes[failed], self._worth(batch, tried)[:, failed])
        premises, gone = self._tubes.premises(self._tubes.states(boxes.lo, boxes.hi))
        self._forest.closed.append((boxes.ids[gone], EXCLUDED))
        left = ~gone
        left[left] = ~self._closed_by_common_law(boxes[left])
        boxes, parents = boxes[left], failed[parents[left]]
        x, radii = self._centres(boxes), (boxes.hi - boxes.lo) / 2
        old, room = batch.laws[..., parents], np.fmax(-premises[:, HI, left], 0)
        return _Open(boxes, self._choose(x, radii, old, room, (enclosure, tried), parents))

    def _close(self, batch: _Open) -> tuple[Enclosure, Attempt]:
        enclosure, tried = self._judge(batch.boxes.lo, batch.boxes.hi, batch.laws)
        witness = (np.moveaxis(a[..., tried.closed], 2, 0) for a in (batch.laws, tried.multipliers))
        self._forest.witnessed.append((batch.boxes.ids[tried.closed], next(witness), next(witness)))
        return enclosure, tried

    def _closed_by_common_law(self, boxes: Boxes) -> Flags:
        """It is tried for as long as it closes a fair share of the boxes."""
        if self._credit <= 0 or not len(boxes) or self._common is None:
            return np.zeros(len(boxes), dtype=bool)
        laws = np.repeat(self._common[..., None], len(boxes), axis=2)
        closed = self._close(_Open(boxes, laws))[1].closed
        self._credit += 8 * int(closed.sum()) - len(boxes)
        return closed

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

    def _choose(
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

    def _worth(self, batch: _Open, tried: Attempt) -> Floats:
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

    def _cut(self, boxes: Boxes, worth: Floats) -> tuple[Boxes, np.ndarray]:
        """The halves, cut again while they are few, and the box that each comes from."""
        parents = np.arange(len(boxes))
        while len(boxes) and (len(parents) == parents[-1] + 1 or len(boxes) < 48):
            axes, every = worth.argmax(0), np.arange(len(boxes))
            worth[axes, every] /= 2
            boxes = self._forest.split(boxes, axes, ((boxes.lo + boxes.hi) / 2)[axes, every])
            worth, parents = np.repeat(worth, 2, axis=1), np.repeat(parents, 2)
        return boxes, parents

    def _stuck(self, stack: _Open, sweeps: int) -> Floats | None:
        """States of C at which the bound fails for the best input found, even at a point."""
        boxes = stack.boxes
        tiny = ((boxes.hi - boxes.lo) / self._units).max(0, initial=0) < _NARROWEST
        if not tiny.any() and (not len(boxes) or sweeps % 4):
            return None
        worst = stack[-_PROBES:]
        x, inside = self._boundary.nearest(self._centres(worst.boxes))
        x, laws = x[:, inside], worst.laws[..., inside]
        z = np.linalg.solve(self._frame.matrix, x - self._origin).astype(float)
        radii, room = self._units * 2.0**-24 + 0 * z, np.fmax(-self._boundary.levels(x), 0)
        for _ in range(4):
            if not x.size:
                return self._centres(boxes[tiny]) if tiny.any() else None
            enclosure, tried = self._judge(z, z, laws)
            left = np.nonzero(~tried.closed)[0]
            anew = replace(tried, near=tried.closed)
            x, z, radii, room = x[:, left], z[:, left], radii[:, left], room[:, left]
            laws = self._choose(x, radii, laws[..., left], room, (enclosure, anew), left)
            laws[:, 0] += (laws[:, 1:] * x).sum(1)
            laws[:, 1:] = 0
        if (
            x.size
            and self._curved
            and 2 ** ((self._halvings + 1) * len(self._disturbances)) <= _MAX_CELLS
        ):
            self._halvings += 1
            return None
        return x if x.size else None

    def _give_up(self, stuck: Floats) -> Outcome:
        escapes = Escapes(self._bounds, self._boundary, self._disturbances)
        if found := escapes.find(stuck, self._request.deadline):
            return Outcome(Verdict.REFUTED, self._name, found)
        return self._unknown(
            f"near {self._place(stuck[:, -1])} no input is shown to keep the state in C for "
            f"{show(self._bounds.period)}, and no state was shown to leave; try a shorter period"
        )

    def _unknown(self, reason: str) -> Outcome:
        return Outcome(Verdict.UNKNOWN, self._name, reason=reason)

    def _centres(self, boxes: Boxes) -> Floats:
        return self._origin + self._frame.matrix @ ((boxes.lo + boxes.hi) / 2)

    def _place(self, state: Floats) -> str:
        return assignments(dict(zip(self._goal.states, state, strict=True)))

    def _done(self, boxes: Boxes) -> float:
        lo, hi = self._frame.core[:, :, None]
        shares = (np.clip(boxes.hi, lo, hi) - np.clip(boxes.lo, lo, hi)) / (hi - lo)
        return max(0.0, 1 - float(shares.prod(0).sum()))


def _frame(goal: Goal, bounds: HeldBounds, inputs: InputSet, rest: dict[str, Any]) -> Frame:
    """That of `cbf`, for the disturbances' centre."""
    names = bounds.disturbances.names
    centre = {d: (lo + hi) / 2 for d, (lo, hi) in zip(names, bounds.ranges, strict=True)}
    rows = (Atom(substitute([bounds.barriers[0].rate], centre)[0], "<"),)
    equilibrium = replace(goal.equilibrium, input=tuple(rest[name] for name in inputs.names))
    plain = Goal(goal.name, goal.domain, goal.premises, inputs, rows, equilibrium)
    frame = choose_frame(normalize(plain))
    if not np.isfinite(frame.root).all():
        raise OverflowError("the domain has no bounds in floating point")
    return frame


def _tolerance(goal: Goal, frame: Floats) -> Floats:
    """How far a state may be from the point of the box in which deployed code looks it up.

    That code takes z = S·(x - origin) in floating point, with the floats S nearest to the inverse.
    """
    ends = np.abs(outer([(interval.lo, interval.hi) for interval in goal.domain])).max(0)
    reach = ends + np.abs(floats(goal.equilibrium.state))
    with working_precision(ball_arithmetic.PRECISION):
        entries: list[arb] = arb_mat(frame.tolist()).inv().entries()
        inverse = np.array([float(entry.abs_upper()) for entry in entries]).reshape(frame.shape)
    tolerance: Floats = (np.abs(frame) @ (inverse @ reach)) * (PAD * len(reach)) + ends * 2.0**-38
    return tolerance + TINY

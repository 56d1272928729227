"""Branch and bound for `sampled`: boxes of states, each with a law whose held input keeps C."""

import math
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from flint import arb, arb_mat

from clbf.backends.evidence import EXCLUDED, TubeProof
from clbf.backends.executors import InProcess, Shared
from clbf.backends.native.arithmetic import kernel
from clbf.backends.native.arithmetic.intervals import PAD, TINY
from clbf.backends.native.heuristics.coordinates import Frame, choose_frame
from clbf.backends.native.input_set import FloatInputSet, eliminate_fixed_inputs
from clbf.backends.native.normal_form import normalize
from clbf.backends.native.proof_tree import ID, Boxes, Forest, peel
from clbf.backends.native.sampled.boundary import Boundary
from clbf.backends.native.sampled.escape import Escapes, blank
from clbf.backends.native.sampled.laws import Laws, extreme_disturbances
from clbf.backends.native.sampled.sweep import Open, Sweeper, Swept
from clbf.backends.native.sampled.tubes import Tubes, outer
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
_MAX_CELLS = 64
_PROBES = 8
_ALONE, _MAX_PAIRS, _FEW = 1000, 8, 128
"""A round gets two more batches for every so many boxes tried, unless the open ones are few."""
"""So many of the worst open boxes are tried at one state, to learn early that no proof can come."""


def held_bounds(goal: Goal) -> HeldBounds:
    assert goal.hold
    premises = [premise.expr for premise in goal.premises]
    free, fixed = eliminate_fixed_inputs(goal.input_set)
    return HeldBounds(goal.hold, goal.domain, premises, free, fixed, goal.disturbances)


def _sweep(
    sweeper: Shared[Sweeper], halvings: int, common: bool, compiled: bool, batch: Open
) -> Swept:
    with kernel.compiling(compiled):
        return sweeper.value.sweep(batch, halvings, common)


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
        laws = Laws(bounds, self._inputs, self._disturbances)
        self._boundary = Boundary(bounds, self._frame.shape)
        self._sweeper = Sweeper(
            self._frame, self._origin, self._inputs, self._tubes, laws, self._boundary
        )
        self._shared = Shared(self._sweeper)
        self._forest, self._tried, self._credit = Forest(1), 0, 1000

    def decide(self) -> Outcome:
        frame, request = self._frame, self._request
        for name, value in self._bounds.fixed.items():
            if not value.variables.isdisjoint(self._goal.states):
                return self._unknown(
                    f"the input set demands {name} == {show(value)}, which moves with the state, "
                    "and a held input cannot follow it; leave the input some room"
                )
        root = Boxes(np.zeros(1, dtype=ID), frame.root[0][:, None], frame.root[1][:, None])
        slabs, core = peel(self._forest, root, *frame.core)
        gone = self._tubes.premises(self._tubes.states(slabs.lo, slabs.hi))[1]
        self._forest.closed.append((slabs.ids[gone], EXCLUDED))
        slabs = slabs[~gone]
        laws = np.zeros((self._inputs.count, 1 + len(self._origin), len(slabs) + 1))
        laws[:, 0] = self._inputs.rest
        stack, sweeps = Open(slabs + core, laws), 0
        batch = int(np.clip(_WORKING_FLOATS // self._tubes.floats_per_box, 16, 1024))
        while len(stack.boxes):
            if request.remaining <= 0 or self._tried > self._max_boxes:
                cause = "time ran out" if request.remaining <= 0 else "the limit was reached"
                done = math.floor(self._done(stack.boxes) * 1000) / 10
                return self._unknown(
                    f"{cause} after {self._tried:,} boxes, with {done}% of the region proved; "
                    f"the search is at {self._place(self._sweeper.centres(stack.boxes)[:, -1])}"
                )
            stack, sweeps = self._round(stack, batch), sweeps + 1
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

    def _round(self, stack: Open, batch: int) -> Open:
        """Sweeps the top of the stack. A long search takes several batches, with any workers."""
        count = len(stack.boxes)
        parts = 2 * min(self._tried // _ALONE, _MAX_PAIRS, -(-count // (2 * batch)))
        parts = max(parts, 1) if count >= _FEW else 1
        ends = np.linspace(max(count - parts * batch, 0), count, parts + 1).astype(int)
        batches, left = [stack[a:b] for a, b in pairwise(ends)], stack[: ends[0]]
        compiled = kernel.pays(self._tried, 16 * self._tubes.floats_per_box)
        task = partial(_sweep, self._shared, self._halvings, self._credit > 0, compiled)
        executor = self._request.executor if parts > 1 else InProcess()
        futures = [executor.submit(task, part) for part in batches]
        for part, future in zip(batches, futures, strict=True):
            try:
                swept = future.result(min(max(self._request.remaining, 0) + 1, 1e6))
            except TimeoutError:
                future.cancel()
                left += part
                continue
            except BrokenExecutor:
                swept = task(part)
            numbers, boxes = self._forest.graft(swept.forest, part.boxes.ids), swept.open.boxes
            left += Open(replace(boxes, ids=numbers[boxes.ids]), swept.open.laws)
            self._tried, self._credit = self._tried + len(part.boxes), self._credit + swept.credit
        return left

    def _stuck(self, stack: Open, sweeps: int) -> Floats | None:
        """States of C at which the bound fails for the best input found, even at a point."""
        boxes = stack.boxes
        tiny = ((boxes.hi - boxes.lo) / self._units).max(0, initial=0) < _NARROWEST
        if not tiny.any() and (not len(boxes) or sweeps % 4):
            return None
        worst = stack[-_PROBES:]
        x, inside = self._boundary.nearest(self._sweeper.centres(worst.boxes))
        x, laws = x[:, inside], worst.laws[..., inside]
        z = np.linalg.solve(self._frame.matrix, x - self._origin).astype(float)
        radii, room = self._units * 2.0**-24 + 0 * z, np.fmax(-self._boundary.levels(x), 0)
        for _ in range(4):
            if not x.size:
                return self._sweeper.centres(boxes[tiny]) if tiny.any() else None
            enclosure, tried = self._sweeper.judge(z, z, laws, self._halvings)
            left = np.nonzero(~tried.closed)[0]
            anew = replace(tried, near=tried.closed)
            x, z, radii, room = x[:, left], z[:, left], radii[:, left], room[:, left]
            laws = self._sweeper.choose(x, radii, laws[..., left], room, (enclosure, anew), left)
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
    rows = (Atom(substitute([bounds.barriers[0].rate], centre | bounds.fixed)[0], "<"),)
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

"""One piece of the branch and bound: so many boxes, depth first, wherever it is sent to run."""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clbf.backends.evidence import EXCLUDED, Counterexample
from clbf.backends.native.arithmetic import kernel, taylor
from clbf.backends.native.arithmetic.tape import Tape
from clbf.backends.native.heuristics.coordinates import Frame
from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.backends.native.heuristics.leaf_inputs import Witnesses, sensitivity
from clbf.backends.native.heuristics.round_counterexample import Confirmer
from clbf.backends.native.normal_form import NormalForm
from clbf.backends.native.proof_tree import ID, Boxes, Forest
from clbf.backends.native.rules import leaves
from clbf.compiler.symbolic.ball_arithmetic import float_bounds
from clbf.compiler.symbolic.expr import var
from clbf.compiler.symbolic.float_evaluation import Floats

_WORKING_FLOATS = 1_500_000
"""The size of a batch's registers."""
_FEW = 384
"""Fewer boxes than this cost about as much as this many, so they are cut more than once."""
_NARROWEST = 2.0**-44
_SWEEPS, _BATCHES = 24, 12
"""A piece ends after so many batches, or after so many full ones."""
_ROUNDS = 6
"""Of the climb toward a counterexample at the end of a piece."""


@dataclass(frozen=True)
class Subtree:
    forest: Forest
    """Its first nodes are the boxes that it was given."""
    open: Boxes
    """The worst last."""
    tried: int
    counterexample: Counterexample | None = None
    stuck: Floats | None = None
    """A state in a box that is too small to cut."""


class BranchAndBound:
    def __init__(self, normal: NormalForm, frame: Frame) -> None:
        # Once glibc has freed a block this large it keeps smaller ones, where it would map and
        # unmap every temporary array. That saves a sixth of the time of a small proof.
        np.empty(2 * _WORKING_FLOATS)
        goal = normal.goal
        self.normal, self.frame = normal, frame
        self._basis = taylor.basis(len(goal.domain))
        states = [var(name) for name in goal.states] if frame.rotated else []
        self._tape = Tape(
            [*normal.roots, *states], goal.states, goal.equilibrium.state, frame.matrix
        )
        ends = [(float_bounds(i.lo)[0], float_bounds(i.hi)[1]) for i in goal.domain]
        self._domain = np.array(ends).T[:, : len(states), None]
        self._equalities = np.array([p.relation == "==" for p in normal.premises], dtype=bool)
        self._witnesses = Witnesses(self._basis, normal.controls, self._equalities)
        self._units = (frame.core[1] - frame.core[0])[:, None]
        used = frozenset().union(*(root.variables for root in normal.roots))
        self._relevant = np.array(
            [[frame.rotated or name in used or not used] for name in goal.states]
        )
        self.landscape = Falsifier(normal, frame.shape)
        self.batch = int(np.clip(_WORKING_FLOATS // self._tape.floats_per_box, 8, 2048))

    @cached_property
    def _confirmer(self) -> Confirmer:
        return Confirmer(self.normal, self.landscape)

    def state(self, z: Floats) -> Floats:
        return self.landscape.origin + self.frame.matrix @ z

    @np.errstate(all="ignore")
    def explore(self, given: Boxes, seconds: float, first: bool = False) -> Subtree:
        """What a fixed amount of work makes of some boxes. Only a time-out makes that vary."""
        deadline = time.monotonic() + seconds
        forest = Forest(len(given))
        stack = Boxes(np.arange(len(given), dtype=ID), given.lo, given.hi)
        tried, suspicion = 0, 0.5
        for sweep in range(1, _SWEEPS + 1):
            stack, batch = stack[: -self.batch], stack[-self.batch :]
            tried += len(batch)
            with kernel.compiling(not first or kernel.pays(tried, self._tape.floats_per_box)):
                failed, worth, points, violation = self._sweep(forest, batch)
            last = sweep == _SWEEPS or tried >= _BATCHES * self.batch
            if len(failed):
                halves = self._cut(forest, failed, worth, min(_FEW, self.batch) - len(stack))
                if halves is None:
                    found = self._hunt(points, failed, _ROUNDS)
                    return Subtree(forest, stack, tried, found, self.state(points[:, -1:])[:, 0])
                stack += halves
                if last or violation > suspicion:
                    suspicion *= 4
                    if found := self._hunt(points, failed, _ROUNDS * last):
                        return Subtree(forest, stack, tried, found)
            if last or not len(stack) or time.monotonic() > deadline:
                break
        return Subtree(forest, stack, tried)

    def _sweep(self, forest: Forest, boxes: Boxes) -> tuple[Boxes, Floats, Floats, float]:
        """Closes what it can. Returns the rest, worst last, with their best cuts and points.

        The number is the worst violation at such a point, in units of a row's variation on its box.
        """
        over, normal = self._basis, self.normal
        models = self._tape(boxes.lo, boxes.hi)
        count, end = len(normal.premises), len(normal.roots)
        gone = leaves.excluded(over, models[:count], self._equalities)
        states = models[end:]
        gone |= (
            (states[:, taylor.HI] < self._domain[0]) | (states[:, taylor.LO] > self._domain[1])
        ).any(0)
        forest.closed.append((boxes.ids[gone], EXCLUDED))
        boxes, models = boxes[~gone], models[:end].compress(~gone, axis=2)
        if not len(boxes):
            return boxes, boxes.lo, boxes.lo, 0.0
        premises, rows = (
            models[:count],
            models[count:].reshape(len(normal.rows), -1, *models.shape[1:]),
        )
        widths = (boxes.hi - boxes.lo) / self._units * self._relevant
        attempt, point, violation = self._witnesses.find(premises, rows, widths.max(0))
        closed = attempt.excess < 0
        multipliers = attempt.multipliers[list(normal.row_of)]
        witness = (
            np.moveaxis(a.compress(closed, axis=2), 2, 0) for a in (attempt.inputs, multipliers)
        )
        forest.witnessed.append((boxes.ids[closed], next(witness), next(witness)))
        worth = sensitivity(over, attempt, premises, widths)
        points = (boxes.lo + boxes.hi + point * (boxes.hi - boxes.lo)) / 2
        failed = np.nonzero(~closed)[0]
        violation = np.fmax(violation[failed], -np.inf)
        failed = failed[np.argsort(violation, kind="stable")]
        return boxes[failed], worth[:, failed], points[:, failed], violation.max(initial=0)

    def _cut(self, forest: Forest, boxes: Boxes, worth: Floats, wanted: int) -> Boxes | None:
        """The halves of the boxes, cut again while they are few. None if one is too small."""
        for repeat in range(8):
            if repeat and 2 * len(boxes) > wanted:
                break
            floor = np.maximum(self._units, np.maximum(-boxes.lo, boxes.hi)) * _NARROWEST
            worth = np.where(boxes.hi - boxes.lo > floor, worth, 0)
            axes, every = worth.argmax(0), np.arange(len(boxes))
            if not (worth[axes, every] > 0).all():
                return boxes if repeat else None
            worth[axes, every] /= 2
            boxes = forest.split(boxes, axes, (boxes.lo[axes, every] + boxes.hi[axes, every]) / 2)
            worth = np.repeat(worth, 2, axis=1)
        return boxes

    def _hunt(self, points: Floats, boxes: Boxes, rounds: int) -> Counterexample | None:
        x, scores = self.landscape.score(self.state(points))
        best = np.argsort(-scores, kind="stable")[:6]
        steps = ((boxes.hi - boxes.lo) / self._units).max(0)[best]
        small = steps.min() < 1e-6 or (rounds and not self.normal.controls.bounded)
        found = self.refute(x[:, best], steps, rounds)
        # A violation with no volume is never sampled, but lies within rounding of a small box.
        for z in (points[:, best[:1]], points[:, -1:]) if small else ():
            found = found or self._confirmer.near(list(self.state(z)[:, 0]))
        return found

    def refute(self, starts: Floats, steps: Floats | float, rounds: int) -> Counterexample | None:
        """Climbs from some states, and on to a clear violation if it meets one."""
        x, scores = self.landscape.climb(starts, steps, rounds, enough=0)
        if not scores[0] >= 0:
            return None
        x = np.c_[self.landscape.climb(x[:, :1], np.max(steps), 8)[0], x[:, scores >= 0][:, :2]]
        return next(filter(None, (self._confirmer.near(list(state)) for state in x.T)), None)

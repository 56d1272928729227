"""One piece of the branch and bound: so many boxes, depth first, wherever it is sent to run."""

import itertools
import time
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clbf.backends.evidence import EXCLUDED, Counterexample, Grid
from clbf.backends.native.arithmetic import kernel, taylor
from clbf.backends.native.arithmetic.tape import Tape
from clbf.backends.native.heuristics.coordinates import Frame
from clbf.backends.native.heuristics.hunt import Hunter
from clbf.backends.native.heuristics.leaf_inputs import Witnesses
from clbf.backends.native.heuristics.softmax_inputs import SoftmaxWitnesses
from clbf.backends.native.heuristics.splits import worth_of_cuts
from clbf.backends.native.normal_form import NormalForm, cells
from clbf.backends.native.proof_tree import ID, Boxes, Forest
from clbf.backends.native.rules import leaves
from clbf.backends.native.rules.softmax import find_softmax
from clbf.compiler.symbolic.ball_arithmetic import float_bounds
from clbf.compiler.symbolic.expr import ZERO, var
from clbf.compiler.symbolic.float_evaluation import Floats

_WORKING_FLOATS = 1_500_000
"""The size of a batch's registers."""
_MAX_BATCH = 2040
"""With a power of 2, the rows of an array would compete for the same lines of the cache."""
_FEW = 384
"""Fewer boxes than this cost about as much as this many, so they are cut more than once."""
_NARROWEST, _NEAR_ZERO = 2.0**-44, 2.0**-36
"""A box may be this narrow next to its distance from 0, or to that share of the region."""
_MAX_CUTS = 9
_SWEEPS, _BATCHES = 24, 12
"""A piece ends after so many batches, or after so many full ones."""
_ROUNDS = 6
"""Of the climb toward a counterexample at the end of a piece."""
_BEAM, _DEEPEST = 192, 60
_MAX_CELLS, _NARROWEST_CELL = 256, Fraction(1, 2**20)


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
    grid: Grid = ()
    """A finer one, if the cells of the disturbances are what keeps boxes open."""


class _Found(NamedTuple):
    """For each box of a batch."""

    closed: NDArray[np.bool_]
    inputs: Floats
    multipliers: Floats
    worth: Floats
    """Of a cut across each axis."""
    points: Floats
    violation: Floats


class BranchAndBound:
    def __init__(self, normal: NormalForm, frame: Frame, grid: Grid = ()) -> None:
        # Once glibc has freed a block this large it keeps smaller ones, where it would map and
        # unmap every temporary array. That saves a sixth of the time of a small proof.
        np.empty(2 * _WORKING_FLOATS)
        goal, n, k = normal.goal, len(normal.goal.domain), len(normal.disturbances)
        self.frame, self.grid = frame, grid or ((),) * k
        ends = np.array(cells(self.grid), dtype=float).T
        self.hunter = Hunter(normal, frame.shape, np.hstack([ends.mean(0), *ends]) if k else None)
        self.normal = normal = normal.on_cells(self.grid)
        self._basis = taylor.basis(n + k)
        states = [var(name) for name in goal.states] if frame.rotated else []
        matrix = np.eye(n + k)
        matrix[:n, :n] = frame.matrix
        names, origin = goal.states + normal.disturbances, goal.equilibrium.state + (ZERO,) * k
        softmax = find_softmax(normal)
        roots = [*normal.roots, *(softmax.roots if softmax else ())]
        self._ends = len(normal.roots), len(roots)
        zero = next((p.expr for p in normal.premises if p.relation == "=="), ZERO)
        self._tape = Tape([*roots, *states], names, origin, matrix, zero)
        ends = np.array([(float_bounds(i.lo)[0], float_bounds(i.hi)[1]) for i in goal.domain])
        self._domain = ends.T[:, : len(states), None]
        self._equalities = np.array([p.relation == "==" for p in normal.premises], dtype=bool)
        self._witnesses = Witnesses(self._basis, normal)
        self._softmax = softmax and SoftmaxWitnesses(self._basis, normal, softmax, self._witnesses)
        self._units = (frame.core[1] - frame.core[0])[:, None]
        used = frozenset().union(*(root.variables for root in normal.roots)) & {*goal.states}
        self._relevant = np.array(
            [[frame.rotated or name in used or not used] for name in goal.states]
        )
        self._bare = not any(e.variables for row in normal.rows for e in row)
        """Whether any state that meets the premises is a counterexample."""
        self.batch = int(np.clip(_WORKING_FLOATS // self._tape.floats_per_box, 8, _MAX_BATCH))
        self._whole, self._excluded = kernel.Kernel(self._everything), kernel.Kernel(self._outside)

    def state(self, z: Floats) -> Floats:
        return self.hunter.landscape.origin + self.frame.matrix @ z

    @np.errstate(all="ignore")
    def explore(self, given: Boxes, seconds: float, first: bool = False) -> Subtree:
        """What a fixed amount of work makes of some boxes. Only a time-out makes that vary."""
        deadline = time.monotonic() + seconds
        forest = Forest(len(given))
        stack = Boxes(np.arange(len(given), dtype=ID), given.lo, given.hi)
        if (
            first and self._softmax and not any(self.grid)
        ):  # No Taylor model of it is of any use on boxes this large.
            widths = (stack.hi - stack.lo) / self._units * self._relevant
            stack = self._cut(forest, stack, widths, min(2 * _FEW, self.batch)) or stack
        tried, suspicion = 0, 0.5
        for sweep in itertools.count(1):
            ahead = tried + 2 * len(stack)
            with kernel.compiling(not first or kernel.pays(ahead, self._tape.floats_per_box)):
                # One kernel needs no memory for the models of a whole batch.
                size = min(8 * self.batch, _MAX_BATCH) if self._in_one_kernel() else self.batch
                stack, batch = stack[:-size], stack[-size:]
                failed, worth, points, violation = self._sweep(forest, batch)
            tried += len(batch)
            # The pieces that follow are compiled, so the first must show that this is worth it.
            last = sweep >= _SWEEPS or tried >= _BATCHES * size
            last &= not first or tried >= kernel.LEAST_BOXES
            # Nor should it keep the workers waiting, once the search has plainly grown large.
            last |= first and size > self.batch and len(stack) > 2 * size
            if len(failed):
                small = ((failed.hi - failed.lo) / self._units).max(0).min() < 2.0**-12
                if (small or sweep % 4 == 2) and (grid := self._finer_grid(points, failed)):
                    found = self._hunt(points, failed, _ROUNDS)
                    return Subtree(forest, stack + failed, tried, found, grid=grid)
                halves = self._cut(forest, failed, worth, min(_FEW, self.batch) - len(stack))
                if halves is None:
                    found = self._hunt(points, failed, _ROUNDS)
                    return Subtree(forest, stack, tried, found, self.state(points[:, -1:])[:, 0])
                stack += halves
                if last or violation > suspicion or (first and self._bare and sweep % 2):
                    suspicion *= 4
                    if found := self._hunt(points, failed, _ROUNDS * last):
                        return Subtree(forest, stack, tried, found)
            if last or not len(stack) or time.monotonic() > deadline:
                break
        return Subtree(forest, stack, tried)

    @property
    def seconds_per_box(self) -> float:
        """On a nominal machine."""
        return 1e-6 + 2e-9 * self._tape.floats_per_box

    @np.errstate(all="ignore")
    def estimate(self, boxes: Boxes, limit: float) -> float:
        """About how many boxes a proof takes, by following a random few down (Knuth, 1975)."""
        random, weight, total = np.random.default_rng(0), 1.0, 0.0
        for _ in range(_DEEPEST if len(boxes) else 0):
            if len(boxes) > _BEAM:
                weight *= len(boxes) / _BEAM
                boxes = boxes[random.choice(len(boxes), _BEAM, replace=False)]
            total += weight * len(boxes)
            failed, worth, _, _ = self._sweep(Forest(0), boxes)
            halves = self._cut(Forest(0), failed, worth, _BEAM) if len(failed) else None
            if halves is None or total > limit:
                break
            boxes = halves
        return total

    def _models(self, lo: Floats, hi: Floats) -> Floats:
        cell = np.ones((len(self.grid), lo.shape[1]))
        return self._tape(np.concatenate([lo, -cell]), np.concatenate([hi, cell]))

    def _sweep(self, forest: Forest, boxes: Boxes) -> tuple[Boxes, Floats, Floats, float]:
        """Closes what it can. Returns the rest, worst last, with their best cuts and points.

        The number is the worst violation at such a point, in units of a row's variation on its box.
        """
        if self._in_one_kernel():
            gone, found = self._whole(boxes.lo, boxes.hi)
            forest.closed.append((boxes.ids[gone], EXCLUDED))
            closed, left = found.closed & ~gone, ~(found.closed | gone)
        else:
            roots = self._models(boxes.lo, boxes.hi)
            gone = self._excluded(roots[: len(self._equalities)], roots[self._ends[1] :])
            forest.closed.append((boxes.ids[gone], EXCLUDED))
            boxes = boxes[~gone]
            if not len(boxes):
                return boxes, boxes.lo, boxes.lo, 0.0
            found = self._attempt(roots.compress(~gone, axis=2), boxes.lo, boxes.hi)
            closed, left = found.closed, ~found.closed
        inputs, multipliers = (
            np.moveaxis(a.compress(closed, axis=2), 2, 0) for a in (found.inputs, found.multipliers)
        )
        forest.witnessed.append((boxes.ids[closed], inputs, multipliers[:, self.normal.row_of]))
        (failed,) = np.nonzero(left)
        violation = np.fmax(found.violation[failed], -np.inf)
        failed = failed[np.argsort(violation, kind="stable")]
        worth, points = found.worth[:, failed], found.points[:, failed]
        return boxes[failed], worth, points, violation.max(initial=0)

    def _in_one_kernel(self) -> bool:
        """It does every step for every box, but keeps the models in the cache, and their zeros."""
        parts = (self._tape, self._witnesses, self._softmax)
        return all(part.traceable for part in parts if part) and kernel.active()

    def _everything(self, lo: Floats, hi: Floats) -> tuple[NDArray[np.bool_], _Found]:
        roots = self._models(lo, hi)
        gone = self._outside(roots[: len(self._equalities)], roots[self._ends[1] :])
        return gone, self._attempt(roots, lo, hi)

    def _outside(self, premises: Floats, states: Floats) -> NDArray[np.bool_]:
        lo, hi = self._domain
        beyond: NDArray[np.bool_] = np.any(
            (states[:, taylor.HI] < lo) | (states[:, taylor.LO] > hi), 0
        )
        return leaves.excluded(self._basis, premises, self._equalities) | beyond

    def _attempt(self, roots: Floats, lo: Floats, hi: Floats) -> _Found:
        models, n = self._witnesses.arrange(roots[: self._ends[0]]), len(lo)
        widths = (hi - lo) / self._units * self._relevant
        attempt, game = self._witnesses.find(models, widths.max(0))
        terms = roots[slice(*self._ends)]
        sharp = self._softmax.improve(attempt, game, models, terms) if self._softmax else None
        return _Found(
            attempt.excess < 0,
            attempt.inputs[:, : 1 + n],
            attempt.multipliers,
            worth_of_cuts(self._basis, attempt, game, models, widths, sharp),
            (lo + hi + game.point[:n] * (hi - lo)) / 2,
            game.violation,
        )

    def _finer_grid(self, points: Floats, boxes: Boxes) -> Grid:
        """Halves the cells that use up half the margin of a single state, if there are any."""
        if not self.grid:
            return ()
        sizes = ((boxes.hi - boxes.lo) / self._units).max(0)
        x = self.hunter.suspects(self.state(points), sizes) - self.hunter.landscape.origin
        if not x.size:
            return ()
        z, size = np.linalg.solve(self.frame.matrix, x), max(sizes.min() * 2.0**-14, 1e-13)
        roots = self._models(z - size * self._units, z + size * self._units)
        models = self._witnesses.arrange(roots[: self._ends[0]])
        attempt, game = self._witnesses.find(models, np.full(z.shape[1], size))
        blamed = attempt.bounds > np.minimum(game.violation / 2, 0)
        count, grid = len(self.normal.goal.rows), [set(cuts) for cuts in self.grid]
        slopes = np.abs(self._basis.matrix(models.rows[:, :, taylor.CENTRE :].sum(1))).sum(2)
        for i, cell in enumerate(cells(self.grid)):
            rows = list(self.normal.row_of[i * count : (i + 1) * count])
            if blamed[rows].any():
                shares = (slopes[rows, len(z) : -1] * blamed[rows, None]).sum((0, 2))
                widths = np.array([float(b - a) for a, b in cell])
                worth = (np.nan_to_num(shares / shares.max()) + 0.25) * widths
                for axis in np.flatnonzero((worth > worth.max() / 2) & (widths > _NARROWEST_CELL)):
                    grid[axis].add(sum(cell[axis]) / Fraction(2))
        finer = tuple(tuple(sorted(cuts)) for cuts in grid)
        return finer if finer != self.grid and len(cells(finer)) <= _MAX_CELLS else ()

    def _cut(self, forest: Forest, boxes: Boxes, worth: Floats, wanted: int) -> Boxes | None:
        """The halves of the boxes, cut again while they are few. None if one is too small."""
        for repeat in range(_MAX_CUTS):
            if repeat and 2 * len(boxes) > wanted:
                break
            floor = (
                np.maximum(self._units * _NEAR_ZERO, np.maximum(-boxes.lo, boxes.hi)) * _NARROWEST
            )
            worth = np.where(boxes.hi - boxes.lo > floor, worth, 0)
            axes, every = worth.argmax(0), np.arange(len(boxes))
            if not (worth[axes, every] > 0).all():
                return boxes if repeat else None
            worth[axes, every] /= 2
            boxes = forest.split(boxes, axes, (boxes.lo[axes, every] + boxes.hi[axes, every]) / 2)
            worth = np.repeat(worth, 2, axis=1)
        return boxes

    def _hunt(self, points: Floats, boxes: Boxes, rounds: int) -> Counterexample | None:
        sizes = ((boxes.hi - boxes.lo) / self._units).max(0)
        return self.hunter.hunt(self.state(points), sizes, rounds)

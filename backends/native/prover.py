"""The native backend: sets a search up, hands its pieces out and joins what comes back."""

import math
from collections import deque
from concurrent.futures import BrokenExecutor, Future
from dataclasses import dataclass
from fractions import Fraction
from functools import partial, reduce
from operator import add
from typing import ClassVar

import numpy as np

from clbf.backends.evidence import Counterexample, Grid, TreeProof
from clbf.backends.executors import Shared
from clbf.backends.native.arithmetic import kernel
from clbf.backends.native.branch_and_bound import BranchAndBound, Subtree
from clbf.backends.native.heuristics import free_inputs, many_states
from clbf.backends.native.heuristics.coordinates import Frames
from clbf.backends.native.heuristics.exact_inputs import exact_proofs
from clbf.backends.native.identities import MANY, Identities
from clbf.backends.native.layout import Layout
from clbf.backends.native.normal_form import cells, normalize
from clbf.backends.native.proof_tree import Boxes, Ids
from clbf.backends.native.rules.counterexample import refutes
from clbf.backends.native.rules.exact import holds_exactly
from clbf.backends.protocol import Availability, Outcome, Request, Verdict, refusal
from clbf.compiler.ir.goal import Feature, Goal
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.printing import assignments
from clbf.version import __version__

_NAME = "native"
_LAST_CHANCE = 24
"""The pieces that may still look for a counterexample once no proof can come of the search."""
_PIECE = 1020
"""The most boxes that a piece starts from."""
_AXES = 6
_BOXES_A_CELL = 50
"""Setting up a cell of disturbances takes about as long as so many boxes."""
_PATIENCE, _WORTH_A_TRIAL, _BETTER = 2, 50_000, 3
"""After so many pieces, with so many boxes to gain, frames are compared. One must win clearly."""


@dataclass(frozen=True)
class Native:
    max_boxes: float = math.inf
    """A limit on the work that, unlike a deadline, gives the same answer in every run."""
    features: ClassVar[frozenset[Feature]] = frozenset(Feature)

    @property
    def name(self) -> str:
        return _NAME

    def availability(self) -> Availability:
        return Availability(
            True, "every spec, with a certificate that can be replayed", __version__
        )

    def decide(self, goal: Goal, request: Request) -> Outcome:
        if refused := refusal(self, goal):
            return refused
        try:
            if goal.hold:
                from clbf.backends.native.sampled.search import SampledSearch

                with np.errstate(all="ignore"):
                    return SampledSearch(goal, request, self.max_boxes, _NAME).decide()
            if exact := next((p for p in exact_proofs(goal) if holds_exactly(goal, p)), None):
                return Outcome(Verdict.VERIFIED, _NAME, exact)
            if all(interval.is_point for interval in goal.domain):
                return _at_one_point(goal)
            with np.errstate(all="ignore"):
                boxes = partial(_boxes_alone, request, self.max_boxes)
                helper = Identities(goal, request, boxes, self.max_boxes == math.inf)
                return helper.before_boxes() or _Run(goal, request, self.max_boxes, helper).finish()
        except (OverflowError, np.linalg.LinAlgError) as failure:
            return _unknown(f"the numbers are beyond the prover's range: {failure}")


def _unknown(reason: str) -> Outcome:
    return Outcome(Verdict.UNKNOWN, _NAME, reason=reason)


def _at_one_point(goal: Goal) -> Outcome:
    for row in goal.rows if not goal.disturbances.factors else ():
        weights = tuple(Fraction(other is row) for other in goal.rows)
        witness = Counterexample(tuple("lo" for _ in goal.domain), weights)
        if refutes(goal, witness):
            return Outcome(Verdict.REFUTED, _NAME, witness)
    return _unknown("its value at the equilibrium is undefined, or its sign cannot be established")


def _boxes_alone(request: Request, max_boxes: float, goal: Goal) -> Outcome:
    return _Run(goal, request, max_boxes, None).finish()


def _explore(search: Shared[BranchAndBound], boxes: Boxes, seconds: float) -> Subtree:
    return search.value.explore(boxes, seconds)


class _Run:
    def __init__(
        self, goal: Goal, request: Request, max_boxes: float, helper: Identities | None
    ) -> None:
        self._goal, self._request, self._max_boxes = goal, request, max_boxes
        self._helper = helper
        self._is_vast = len(goal.domain) >= MANY and not goal.negated
        """Whether even the first piece of the search is worth sparing."""
        self._normal = normalize(goal)
        self._frames = Frames(self._normal).all()
        self._waiting: list[Boxes] = []
        self._running: deque[tuple[Boxes, Future[Subtree]]] = deque()
        self._tried = 0
        self._start(Layout(self._normal, next(self._frames)))
        self._obstacle = self._local.reason
        """Why no proof can come of this search."""

    def _start(self, layout: Layout) -> None:
        self._recall()
        self._frame, self._search, self._local = layout.frame, layout.search, layout.local
        self._forest, self._waiting = layout.forest, [layout.seeds] * bool(len(layout.seeds))
        self._shared = Shared(self._search)

    def _recall(self) -> None:
        """Takes back the pieces that have been handed out."""
        while self._running:
            boxes, future = self._running.pop()
            future.cancel()
            self._waiting.insert(0, boxes)

    def _try_other_frames(self) -> None:
        """Starts afresh in a frame that promises far fewer boxes than are left in this one."""
        left = reduce(add, self._open())
        with kernel.compiling():
            least, best = self._search.estimate(left, math.inf) / _BETTER, None
        for frame in self._frames if least > _WORTH_A_TRIAL else ():
            layout = Layout(self._normal, frame)
            size = math.inf if layout.local.reason else layout.search.estimate(layout.seeds, least)
            if size < least:
                least, best = size, layout
            if least < _WORTH_A_TRIAL / 4 or self._request.remaining <= 0:
                break
        if best:
            self._start(best)

    def finish(self) -> Outcome:
        found: Counterexample | Outcome | None
        found = self._look_near_equilibrium() if self._obstacle else None
        try:
            found = found or self._explore()
        finally:
            self._recall()
        if found := found or (self._look_on_axes() if self._obstacle else None):
            return found if isinstance(found, Outcome) else Outcome(Verdict.REFUTED, _NAME, found)
        if self._obstacle and self._helper:
            return self._helper.at_last() or _unknown(self._obstacle + self._helper.reason)
        if self._obstacle:
            return _unknown(self._obstacle)
        if left := self._open():
            cause = "time ran out" if self._request.remaining <= 0 else "the limit was reached"
            remark = self._helper.reason if self._helper else ""
            worst, percent = left[-1][-1:], math.floor(self._done() * 1000) / 10
            return _unknown(
                f"{cause} after {self._tried:,} boxes, with {percent}% of the region proved"
                f"{remark}; the search is at {self._place(self._centre(worst))}"
            )
        return Outcome(Verdict.VERIFIED, _NAME, self._forest.proof(self._blank()))

    def _look_near_equilibrium(self) -> Counterexample | None:
        search, direction = self._search, self._local.direction
        n = len(self._goal.domain)
        rays = np.diag(self._frame.core[1] - self._frame.core[0]) / 2
        rays = rays if direction is None else np.c_[direction, rays]
        scales = 0.5 ** np.r_[1:44:2, 48:256:8]
        z = (np.c_[rays, -rays][:, :, None] * scales).reshape(n, -1)
        return search.hunter.hunt(search.state(z), np.tile(scales, 2 * rays.shape[1]) / 4, 12)

    def _look_on_axes(self) -> Counterexample | None:
        """A violation with no margin can be confirmed only at a simple state."""
        hunter = self._search.hunter
        view = hunter.landscape
        rays = np.diag(np.abs(view.shape).sum(1))[:, :_AXES] / 2
        x, scores = view.score(view.origin + np.c_[rays, -rays])
        return next(filter(None, (hunter.near(list(state)) for state in x.T[scores > -1e-6])), None)

    def _explore(self) -> Counterexample | Outcome | None:
        request = self._request
        if not self._waiting:
            return None
        if self._is_vast and (end := self._before_any_piece()):
            return end
        chances, pieces = _LAST_CHANCE, 0
        given, piece = self._first_piece()
        while not piece.counterexample:
            self._take(piece, given.ids)
            chances -= bool(self._obstacle)
            if request.remaining <= 0 or self._tried > self._max_boxes or not chances:
                return None
            if piece.grid and self._waiting:
                given, piece = self._first_piece()
                continue
            is_open = self._waiting or self._running
            pieces += 1
            if is_open and pieces == _PATIENCE and not (self._obstacle or any(self._search.grid)):
                self._try_other_frames()
            if is_open and (end := self._ask_others(pieces)):
                return end
            # Pieces come back in order, so each worker needs a few to go on with meanwhile.
            while self._waiting and len(self._running) < 4 * request.executor.workers - 3:
                # A search that cannot end in a proof spreads out, to find a counterexample.
                boxes = self._waiting.pop(0 if self._obstacle and chances % 2 else -1)
                future = request.executor.submit(_explore, self._shared, boxes, request.remaining)
                self._running.append((boxes, future))
            if not self._running:
                return None
            try:
                piece = self._running[0][1].result(min(max(request.remaining, 0) + 1, 1e6))
            except TimeoutError:
                return None
            except BrokenExecutor:
                piece = self._search.explore(self._running[0][0], request.remaining)
            given = self._running.popleft()[0]
        return piece.counterexample

    def _first_piece(self) -> tuple[Boxes, Subtree]:
        """Most searches end in it, so it is not worth sending anywhere."""
        given = self._waiting.pop()
        return given, self._search.explore(given, self._request.remaining, first=True)

    def _before_any_piece(self) -> Counterexample | Outcome | None:
        seconds = kernel.LEAST_BOXES * self._search.seconds_per_box
        return self._climb() or (self._helper.ahead_of(seconds) if self._helper else None)

    def _climb(self) -> Counterexample | None:
        hunter = self._search.hunter
        if free_inputs.has_only_free_inputs(self._goal):
            for state in free_inputs.suspects(self._goal, hunter.landscape, self._request.deadline):
                if found := hunter.near(list(state)):
                    return found
        x = many_states.suspects(self._goal, hunter.landscape)
        return hunter.hunt(x, np.full(x.shape[1], 1e-2), 0)

    def _ask_others(self, pieces: int) -> Counterexample | Outcome | None:
        """Between two pieces: a climb that suits many states, and sums of squares."""
        search, cost = self._search, self._search.seconds_per_box
        is_due = pieces == 1 and len(self._goal.domain) >= many_states.MANY_STATES
        if is_due and not self._is_vast and (found := self._climb()):
            return found

        def left(limit: float) -> float:
            with kernel.compiling():
                return search.estimate(reduce(add, self._open()), limit / cost) * cost

        helper, blocked = self._helper, bool(self._obstacle)
        return helper.after_piece(blocked, self._tried * cost, left) if helper else None

    def _take(self, piece: Subtree, roots: Ids) -> None:
        numbers = self._forest.graft(piece.forest, roots)
        self._tried += piece.tried
        if piece.stuck is not None and not self._obstacle:
            self._obstacle = (
                f"near {self._place(piece.stuck)} the margin is zero or too thin for floating "
                "point, or an expression is undefined"
            )
        left = Boxes(numbers[piece.open.ids], piece.open.lo, piece.open.hi)
        size = max(32, min(4 * self._search.batch, _PIECE, (len(left) + 1) // 2))
        self._waiting += [left[start : start + size] for start in range(0, len(left), size)]
        if piece.grid:
            self._refine(piece.grid)
        if self._request.progress:
            self._request.progress(self._tried, self._done())

    def _refine(self, grid: Grid) -> None:
        """Goes on with finer cells. Each takes over the multipliers of the cell that it lies in."""
        old, count = cells(self._search.grid), len(self._goal.rows)
        parents = (
            next(
                i
                for i, c in enumerate(old)
                if all(a <= lo < b for (a, b), (lo, _) in zip(c, cell, strict=True))
            )
            for cell in cells(grid)
        )
        rows = [parent * count + row for parent in parents for row in range(count)]
        rows += range(len(old) * count, len(self._search.normal.row_of))
        self._forest.witnessed = [(i, u, mu[:, rows]) for i, u, mu in self._forest.witnessed]
        self._recall()
        self._tried += _BOXES_A_CELL * len(cells(grid))
        self._search = BranchAndBound(self._normal, self._frame, grid)
        self._shared = Shared(self._search)

    def _open(self) -> list[Boxes]:
        return [*self._waiting, *(boxes for boxes, _ in self._running)]

    def _done(self) -> float:
        """The share of the core's volume that is closed."""
        lo, hi = self._frame.core[:, :, None]
        shares = (
            (np.clip(boxes.hi, lo, hi) - np.clip(boxes.lo, lo, hi)) / (hi - lo)
            for boxes in self._open()
        )
        return max(0.0, 1 - sum(float(share.prod(0).sum()) for share in shares))

    def _centre(self, box: Boxes) -> Floats:
        """A slanted box may reach beyond the domain."""
        view = self._search.hunter.landscape
        return np.clip(self._search.state((box.lo + box.hi) / 2), view.lo, view.hi)[:, 0]

    def _place(self, state: Floats) -> str:
        return assignments(dict(zip(self._goal.states, state, strict=True)))

    def _blank(self) -> TreeProof:
        goal, normal, grid = self._goal, self._search.normal, self._search.grid
        return TreeProof(
            self._frame.matrix,
            self._frame.root,
            np.zeros(0, dtype=np.int8),
            np.zeros(0),
            np.zeros((0, normal.controls.count, 1 + len(goal.domain))),
            np.zeros((0, len(normal.row_of), len(goal.premises) + normal.slots.shape[1])),
            self._local.gain,
            grid if any(grid) else (),
        )

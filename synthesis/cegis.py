"""Takes drafts to the prover, mends them at its counterexamples, and keeps what it accepts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from clbf.backends.protocol import Verdict
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.problem import Problem, loads
from clbf.results import Findings
from clbf.synthesis.emit_spec import completed
from clbf.synthesis.learner.falsifier import CLF, COMPAT, CONTAINED, POSITIVE
from clbf.synthesis.learner.sqp import Draft, Fitter
from clbf.synthesis.verifier import Referee
from clbf.synthesis.volume import Volume, measure

OBLIGATIONS = ("defined", "contained", "cbf", "positive", "clf", "compat", "scale")
_KINDS = {"contained": CONTAINED, "cbf": COMPAT, "positive": POSITIVE, "clf": CLF, "compat": COMPAT}
_REPAIRS = 5
_PATIENCE, _BUDGET = 1.5, 2.0
"""Growth ends when failed proofs, or all proofs, have taken so many times the boxes of one."""
_POINTS = 2**13


@dataclass(frozen=True, eq=False)
class Entry:
    draft: Draft
    problem: Problem
    volume: Volume

    @property
    def band(self) -> float:
        assert self.problem._model.band
        return ball_arithmetic.approximate(self.problem._model.band)

    def measured(self, points: int) -> Volume:
        region = self.draft.region
        return measure(self.problem._model, region.frame, region.points, points)


def counterexamples(result: Findings) -> list[tuple[int, Floats]]:
    """The kind of probe that each calls for, and its state."""
    return [
        (_KINDS[o.name], np.array([*o.counterexample.state.values()])[:, None])
        for o in result.obligations
        if o.counterexample and o.name in _KINDS
    ]


class Ledger:
    def __init__(
        self, referee: Referee, fitter: Fitter, boxes: float, report: Callable[[str, Entry], None]
    ) -> None:
        self._referee, self._fitter, self._report = referee, fitter, report
        self._boxes = boxes
        self._cost = self._wasted = self._spent = 0
        """The boxes that the best took, those of the proofs that failed, and those of all."""
        self.best: Entry | None = None
        """The prover has verified its text."""
        self.objection: Findings | None = None
        """What the prover said of the last candidate, unless the proof grew too large."""

    def written(self, draft: Draft, precision: float = 1.0) -> Entry:
        """With coefficients that are rounded to a small part of the margin."""
        region, tolerance = draft.region, draft.demands.margin / 30 * precision
        text = completed(draft.design, draft.band, region.points, tolerance)
        problem = loads(text, draft.design.basis.plant.model.spec.source.name)
        return Entry(draft, problem, measure(problem._model, region.frame, region.points, _POINTS))

    @property
    def exhausted(self) -> bool:
        return self._wasted > _PATIENCE * self._boxes or self._spent > _BUDGET * self._boxes

    @property
    def strained(self) -> bool:
        """Whether the proof of the best leaves little room for a harder one."""
        return self._cost > self._boxes / 4

    def _allowance(self, entry: Entry, supersedes: bool) -> float:
        """A small gain is not worth a much larger proof, which every later check would pay for."""
        if not self.best:
            return self._boxes
        gain = entry.volume.value / self.best.volume.value - 1
        earned = max(self._cost * (1.3 + supersedes + 50 * gain), self._boxes * max(2 * gain, 0.1))
        return min(earned, self._boxes * (1 + supersedes / 2))

    def prove(self, entry: Entry, step: str, supersedes: bool = False) -> bool:
        """Whether it is verified, and so the new best."""
        allowance = self._allowance(entry, supersedes)
        self.objection = self._referee.decide(entry.problem._model, OBLIGATIONS, allowance)
        self._spent += self._referee.boxes
        if not self.objection or self.objection.verdict != Verdict.VERIFIED:
            self._wasted += self._referee.boxes
            return False
        self.best, self._cost = entry, self._referee.boxes
        self._report(step, entry)
        return True

    def submit(
        self, draft: Draft, step: str, least: float, supersedes: bool = False
    ) -> Entry | None:
        """A design near the draft with more than the `least` volume, if one is found.

        It is verified, unless it is smaller than the best and does not supersede it: such a design
        can only be a stepping stone.
        """
        for attempt in range(_REPAIRS):
            landed = self._fitter.land(draft)
            if not landed:
                break
            entry = self.written(landed, 0.3**attempt)
            if not entry.volume.value > least:
                break
            behind = self.best and not supersedes and entry.volume.value <= self.best.volume.value
            if behind or self.prove(entry, step, supersedes):
                return entry
            found = counterexamples(self.objection) if self.objection else []
            if not found:
                break
            probes, adversary = landed.probes, landed.adversary
            for kind, x in found:
                probes += adversary.suspect(x, kind)
            draft = self._fitter.revise(replace(landed, probes=probes), effort=2)
        return None

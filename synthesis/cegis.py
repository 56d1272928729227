"""Takes iterates to the prover, mends them at its counterexamples, and keeps what it accepts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from clbf.backends.protocol import Verdict
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.problem import Problem, loads
from clbf.results import Findings
from clbf.synthesis.stabilization.emit_spec import completed
from clbf.synthesis.stabilization.falsifier import CLF, COMPAT, CONTAINED, POSITIVE
from clbf.synthesis.stabilization.sqp import Fitter, Iterate
from clbf.synthesis.verifier import Verifier
from clbf.synthesis.volume import Volume, measure

OBLIGATIONS = ("defined", "contained", "cbf", "positive", "clf", "compat", "scale")
_KINDS = {"contained": CONTAINED, "cbf": COMPAT, "positive": POSITIVE, "clf": CLF, "compat": COMPAT}
_REPAIRS = 5
_PATIENCE, _BUDGET = 1.5, 2.0
"""Growth ends when failed proofs, or all proofs, have taken so many times the boxes of one."""
_POINTS = 2**13


@dataclass(frozen=True, eq=False)
class Candidate:
    iterate: Iterate
    problem: Problem
    volume: Volume

    @property
    def band(self) -> float:
        assert self.problem._model.band
        return ball_arithmetic.approximate(self.problem._model.band)

    def measured(self, points: int) -> Volume:
        region = self.iterate.region
        return measure(self.problem._model, region.frame, region.points, points)


def counterexamples(result: Findings) -> list[tuple[int, Floats]]:
    """The kind of sample that each calls for, and its state."""
    return [
        (_KINDS[o.name], np.array([*o.counterexample.state.values()])[:, None])
        for o in result.obligations
        if o.counterexample and o.name in _KINDS
    ]


class CegisLoop:
    def __init__(
        self,
        verifier: Verifier,
        fitter: Fitter,
        boxes: float,
        report: Callable[[str, Candidate], None],
    ) -> None:
        self._verifier, self._fitter, self._report = verifier, fitter, report
        self._boxes = boxes
        self._cost = self._wasted = self._spent = 0
        """The boxes that the best took, those of the proofs that failed, and those of all."""
        self.best: Candidate | None = None
        """The prover has verified its text."""
        self.last_result: Findings | None = None
        """What the prover said of the last candidate, unless the proof grew too large."""

    def written(self, iterate: Iterate, precision: float = 1.0) -> Candidate:
        """With coefficients that are rounded to a small part of the margin."""
        region, tolerance = iterate.region, iterate.margins.margin / 30 * precision
        text = completed(iterate.template, iterate.band, region.points, tolerance)
        problem = loads(text, iterate.template.basis.plant.model.spec.source.name)
        return Candidate(
            iterate, problem, measure(problem._model, region.frame, region.points, _POINTS)
        )

    @property
    def exhausted(self) -> bool:
        return self._wasted > _PATIENCE * self._boxes or self._spent > _BUDGET * self._boxes

    @property
    def strained(self) -> bool:
        """Whether the proof of the best leaves little room for a harder one."""
        return self._cost > self._boxes / 4

    def _allowance(self, candidate: Candidate, supersedes: bool) -> float:
        """A small gain is not worth a much larger proof, which every later check would pay for."""
        if not self.best:
            return self._boxes
        gain = candidate.volume.value / self.best.volume.value - 1
        earned = max(self._cost * (1.3 + supersedes + 50 * gain), self._boxes * max(2 * gain, 0.1))
        return min(earned, self._boxes * (1 + supersedes / 2))

    def prove(self, candidate: Candidate, step: str, supersedes: bool = False) -> bool:
        """Whether it is verified, and so the new best."""
        allowance = self._allowance(candidate, supersedes)
        self.last_result = self._verifier.decide(candidate.problem._model, OBLIGATIONS, allowance)
        self._spent += self._verifier.boxes
        if not self.last_result or self.last_result.verdict != Verdict.VERIFIED:
            self._wasted += self._verifier.boxes
            return False
        self.best, self._cost = candidate, self._verifier.boxes
        self._report(step, candidate)
        return True

    def submit(
        self, iterate: Iterate, step: str, least: float, supersedes: bool = False
    ) -> Candidate | None:
        """A design near the iterate with more than the `least` volume, if one is found.

        It is verified, unless it is smaller than the best and does not supersede it: such a
        candidate can only be a stepping stone.
        """
        for attempt in range(_REPAIRS):
            feasible = self._fitter.restore_feasibility(iterate)
            if not feasible:
                break
            candidate = self.written(feasible, 0.3**attempt)
            if not candidate.volume.value > least:
                break
            behind = (
                self.best and not supersedes and candidate.volume.value <= self.best.volume.value
            )
            if behind or self.prove(candidate, step, supersedes):
                return candidate
            found = counterexamples(self.last_result) if self.last_result else []
            if not found:
                break
            samples, falsifier = feasible.samples, feasible.falsifier
            for kind, x in found:
                samples += falsifier.at_counterexample(x, kind)
            iterate = self._fitter.revise(replace(feasible, samples=samples), effort=2)
        return None

"""The prover's side of the counterexample-guided loop: it judges candidates and keeps the best."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clbf.backends.protocol import Verdict
from clbf.compiler.frontend.model import Model
from clbf.compiler.obligations import obligation_names
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.problem import Problem
from clbf.results import Findings
from clbf.synthesis.verifier import Verifier
from clbf.synthesis.volume import Volume, measure

_ORDER = ("initial", "contained", "compat", "cbf", "rate", "clf", "positive", "sampled", "scale")
"""The cheap obligations first, then those that fail most often."""
_LARGEST = 6.0
"""A first result, or a far larger one, may take so many times the usual allowance."""
_POINTS = 2**13


@dataclass(frozen=True, eq=False)
class Candidate:
    """A complete spec."""

    problem: Problem
    frame: Floats
    outline: Floats
    """Points of C that show its extent, and axes along which a box fits them well."""

    @cached_property
    def volume(self) -> Volume:
        return self.measured(_POINTS)

    @property
    def band(self) -> float | None:
        model = self.problem._model
        return ball_arithmetic.approximate(model.band) if model.band and model.lyapunov else None

    def measured(self, points: int, tick: Callable[[], None] = lambda: None) -> Volume:
        return measure(self.problem._model, self.frame, self.outline, points, tick)


def obligations_on_set(model: Model) -> list[str]:
    """All but the claims, in the order in which they are best tried."""
    names = set(obligation_names(model)) - {claim.name for claim in model.claims}
    return [name for name in _ORDER if name in names] + sorted(names.difference(_ORDER))


class CegisLoop:
    def __init__(
        self, verifier: Verifier, boxes: float, report: Callable[[str, Candidate], None]
    ) -> None:
        """A goal may take about so many `boxes`."""
        self.verifier, self._boxes, self._report = verifier, boxes, report
        self._cost = self._spent = 0
        """The boxes that the best took, and those of all proofs."""
        self.best: Candidate | None = None
        """The prover has verified its text."""
        self.last_result: Findings | None = None
        """What the prover said of the last candidate, unless the proof grew too large."""

    def has_spent(self, proofs: float) -> bool:
        """Whether all proofs so far have taken so many times the usual allowance of one."""
        return self._spent > proofs * self._boxes

    @property
    def strained(self) -> bool:
        """Whether the proof of the best leaves little room for a harder one."""
        return self._cost > self._boxes / 4

    @property
    def counterexample(self) -> tuple[str, Floats] | None:
        """The obligation that the last candidate broke, and the state."""
        for result in self.last_result.obligations if self.last_result else ():
            if result.counterexample:
                assert self.last_result
                states, found = self.last_result._model.states, result.counterexample.state
                return result.name, np.array([[found[name]] for name in states])
        return None

    @property
    def obstacle(self) -> str:
        """Why the last candidate was not accepted, if one has been tried."""
        if not self.last_result:
            name = self.verifier.obligation
            return f"the proof of {name} outgrew what the time-out allows" if self._spent else ""
        (result,) = self.last_result.obligations
        if result.verdict == Verdict.VERIFIED:
            return ""
        return f"on the last candidate {result.name} was {result.verdict}: {result.reason}"

    def _allowance(self, candidate: Candidate, supersedes: bool) -> float:
        """A small gain is not worth a much larger proof, which every later check would pay for."""
        if not self.best:
            return self._boxes * _LARGEST
        gain = candidate.volume.value / self.best.volume.value - 1
        earned = max(self._cost * (1.3 + supersedes + 50 * gain), self._boxes * max(4 * gain, 0.1))
        usual = max(self._boxes * (1 + supersedes / 2), 1.1 * self._cost)
        return min(earned, max(usual, self._boxes * min(8 * gain, _LARGEST)))

    def prove(self, candidate: Candidate, step: str, supersedes: bool = False) -> bool:
        """Whether it is verified, and so the new best."""
        model, allowance = candidate.problem._model, self._allowance(candidate, supersedes)
        self.last_result = self.verifier.decide(model, obligations_on_set(model), allowance)
        self._spent += self.verifier.boxes
        if not self.last_result or self.last_result.verdict != Verdict.VERIFIED:
            return False
        self.accept(candidate, step)
        return True

    def accept(self, candidate: Candidate, step: str) -> None:
        """For the spec whose obligations the verifier has just proved."""
        self.best, self._cost = candidate, self.verifier.boxes
        self._report(step, candidate)

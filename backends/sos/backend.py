"""The backend `sos`. It proves or gives up, and never refutes."""

from importlib import metadata
from typing import ClassVar

from clbf.backends.protocol import Availability, Outcome, Request, Verdict
from clbf.backends.sos.attempts import Attempts
from clbf.compiler.ir.goal import Feature, Goal

FEATURES = frozenset(
    [Feature.CONDITIONS, Feature.DISTURBANCES, Feature.MOVING_FACES, Feature.WEAK_ROWS]
)


class SumsOfSquares:
    name = "sos"
    features: ClassVar[frozenset[Feature]] = FEATURES

    def availability(self) -> Availability:
        decides = "polynomial and trigonometric specs, also with no margin; it never refutes"
        try:
            versions = [f"{name} {metadata.version(name)}" for name in ("Clarabel", "SCS")]
        except metadata.PackageNotFoundError:
            return Availability(False, decides, advice="pip install clarabel scs")
        return Availability(True, decides, ", ".join(versions))

    def decide(self, goal: Goal, request: Request) -> Outcome:
        attempts = Attempts(goal)
        while attempts.next_cost is not None and request.remaining > 0:
            if proof := attempts.try_next(request.deadline):
                return Outcome(Verdict.VERIFIED, self.name, proof)
        return Outcome(Verdict.UNKNOWN, self.name, reason=attempts.reason(True))

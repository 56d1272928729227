"""What every backend offers."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

from clbf.backends.evidence import Evidence
from clbf.backends.executors import Executor, InProcess
from clbf.compiler.ir.goal import Goal

ENCODINGS = ("farkas", "reduced", "eliminated")


class Verdict(StrEnum):
    VERIFIED = "verified"
    REFUTED = "refuted"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Outcome:
    """The truth of a goal's statement as it is written: `Goal.negated` is the caller's business.

    `refuted` always comes with a confirmed `Counterexample`, and `unknown` with a reason.
    """

    verdict: Verdict
    backend: str
    evidence: Evidence | None = None
    reason: str = ""
    note: str = ""
    """What else the report should say, such as that another backend helped out."""


@dataclass(frozen=True)
class Request:
    """How a goal is to be decided."""

    deadline: float = math.inf
    """On the clock of `time.monotonic`."""
    encoding: str | None = None
    """None leaves the choice to the backend."""
    executor: Executor = field(default_factory=InProcess)
    progress: Callable[[int, float], None] | None = None
    """Told now and then how many boxes have been tried, and what share of the proof is done."""

    @property
    def remaining(self) -> float:
        return self.deadline - time.monotonic()


@dataclass(frozen=True)
class Availability:
    installed: bool
    decides: str
    version: str = ""
    advice: str = ""
    """Why it cannot be used, and what to do about that."""


class Backend(Protocol):
    """It may list in `features` the `Feature`s that it takes. It is never given any other."""

    @property
    def name(self) -> str: ...

    def availability(self) -> Availability: ...

    def decide(self, goal: Goal, request: Request) -> Outcome:
        """Returns by the deadline, and answers `unknown` where it might raise."""


def refusal(backend: Backend, goal: Goal) -> Outcome | None:
    """The answer for a goal with a feature that the backend does not list."""
    if lacking := sorted(goal.features.difference(getattr(backend, "features", ()))):
        reason = f"{backend.name} does not take {' or '.join(lacking)}"
        return Outcome(Verdict.UNKNOWN, backend.name, reason=reason)
    return None

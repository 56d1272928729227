"""The only place where a candidate is accepted: its text is read back and verified."""

import math
import time
from collections.abc import Callable, Sequence

from clbf.backends.executors import InProcess
from clbf.backends.protocol import Verdict
from clbf.compiler.frontend.model import Model
from clbf.results import Findings
from clbf.verification.run import Verification
from clbf.verification.settings import Settings

_FEW_TUBES, _TUBE = 12_000, 25
"""Beyond so many, a box of `sampled` counts for so many more, since it takes that much longer."""


class OutOfTime(Exception):
    """The search must end with what it has."""


class _TooCostly(Exception):
    """A proof has outgrown its allowance."""


class Verifier:
    def __init__(self, timeout: float, show: Callable[[str], None]) -> None:
        self.timeout, self._deadline, self._show = timeout, time.monotonic() + timeout, show
        self.boxes = 0
        """The most that one goal of the last spec took."""
        self.seconds = 0.0
        """What that spec took in all."""
        self.obligation = ""
        """The one that was tried last."""

    @property
    def remaining(self) -> float:
        return self._deadline - time.monotonic()

    def tick(self, activity: str = "fitting") -> None:
        if self.remaining <= 0:
            raise OutOfTime
        self._show(activity)

    def decide(
        self, model: Model, names: Sequence[str], boxes: float = math.inf
    ) -> Findings | None:
        """The findings on the first obligation that does not verify, or else on the last.

        None if a goal needs more boxes. Unlike a limit on time, that is the same in each run.
        """

        def progress(name: str, tried: int, _: float) -> None:
            self.tick(f"proving {name}")
            tried += _TUBE * max(tried - _FEW_TUBES, 0) * (name == "sampled")
            self.boxes = max(self.boxes, tried)
            if tried > boxes:
                raise _TooCostly

        self.boxes, start, result = 0, self.remaining, None
        for name in names:
            self.obligation = name
            # A time-out is for one obligation, so each gets a run of its own.
            settings = Settings(only=(name,), timeout=max(self.remaining, 1e-9))
            try:
                result = Verification(model, settings, InProcess(), progress).run()
            except _TooCostly:
                return None
            self.seconds = start - self.remaining
            if result.verdict == Verdict.UNKNOWN and "time ran out" in result.obligations[0].reason:
                raise OutOfTime
            if result.verdict != Verdict.VERIFIED:
                break
        return result

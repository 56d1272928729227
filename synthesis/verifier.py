"""The only place where a candidate is accepted: its text is read back and verified."""

import math
import time
from collections.abc import Callable, Sequence

from clbf.backends.executors import InProcess
from clbf.compiler.frontend.model import Model
from clbf.results import Findings
from clbf.verification.run import Verification
from clbf.verification.settings import Settings


class OutOfTime(Exception):
    """The search must end with what it has."""


class _TooCostly(Exception):
    """A proof has outgrown its allowance."""


class Verifier:
    def __init__(self, timeout: float, show: Callable[[str], None]) -> None:
        self._deadline, self._show = time.monotonic() + timeout, show
        self.boxes = 0
        """The most that one goal of the last spec took."""

    def tick(self, activity: str = "fitting") -> None:
        if time.monotonic() > self._deadline:
            raise OutOfTime
        self._show(activity)

    def decide(
        self, model: Model, names: Sequence[str], boxes: float = math.inf
    ) -> Findings | None:
        """None if a goal needs more boxes. Unlike a limit on time, that is the same in each run."""

        def progress(name: str, tried: int, _: float) -> None:
            self.tick(f"proving {name}")
            self.boxes = max(self.boxes, tried)
            if tried > boxes:
                raise _TooCostly

        self.boxes = 0
        settings = Settings(
            only=tuple(names), timeout=max(self._deadline - time.monotonic(), 0) * 2 + 1
        )
        try:
            return Verification(model, settings, InProcess(), progress).run()
        except _TooCostly:
            return None

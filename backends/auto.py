"""Native first, then whatever else is installed and applies."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace

from clbf.backends.protocol import Availability, Backend, Outcome, Request, Verdict, refusal
from clbf.compiler.ir.goal import Feature, Goal


class Auto:
    """Each backend gets half the time that is left, and the last one all of it."""

    name = "auto"
    features = frozenset(Feature)

    def __init__(self, native: Backend, others: Callable[[], Mapping[str, Backend]]) -> None:
        self._native = native
        self._others = others

    def availability(self) -> Availability:
        return Availability(True, "what native decides, then what any other does")

    def decide(self, goal: Goal, request: Request) -> Outcome:
        outcome = self._native.decide(goal, _share(request, 2))
        if outcome.verdict != Verdict.UNKNOWN:
            return outcome
        reasons = [f"native: {outcome.reason}"]
        backends = self._in_order(goal)
        for backend in backends:
            share = _share(request, 1 if backend is backends[-1] else 2)
            outcome = refusal(backend, goal) or backend.decide(goal, share)
            if outcome.verdict != Verdict.UNKNOWN:
                return outcome
            reasons.append(outcome.reason)
        return Outcome(Verdict.UNKNOWN, self.name, reason="; ".join(reasons))

    def _in_order(self, goal: Goal) -> list[Backend]:
        from clbf.compiler.pipeline import is_algebraic  # Not for goals that native decides.

        others = self._others()
        first = ("command", *(("z3", "cvc5") if is_algebraic(goal) else ("dreal", "cvc5")))
        names = dict.fromkeys([*(name for name in first if name in others), *others])
        return [others[name] for name in names if others[name].availability().installed]


def _share(request: Request, parts: int) -> Request:
    return replace(request, deadline=time.monotonic() + request.remaining / parts)

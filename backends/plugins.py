"""Backends of other packages, which name them under the entry point `clbf.backends`."""

import hashlib
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from importlib.metadata import EntryPoint, entry_points

from clbf.backends.evidence import Counterexample, SolverAnswer
from clbf.backends.native.assist.confirm_solver_model import refutation
from clbf.backends.protocol import Availability, Backend, Outcome, Request, Verdict
from clbf.compiler.ir.goal import Feature, Goal
from clbf.compiler.symbolic.ball_arithmetic import approximate

GROUP = "clbf.backends"


def plugins() -> dict[str, "Plugin"]:
    return {point.name: Plugin(point) for point in sorted(entry_points(group=GROUP), key=str)}


class Plugin:
    """Holds a stranger to the protocol: its faults are `unknown`, and its refutations confirmed."""

    def __init__(self, point: EntryPoint) -> None:
        self.name = point.name
        self._point = point

    @cached_property
    def _backend(self) -> Backend:
        backend: Backend = self._point.load()()
        return backend

    @property
    def features(self) -> frozenset[Feature]:
        try:
            return frozenset(getattr(self._backend, "features", ()))
        except (Exception, SystemExit):
            return frozenset()

    def availability(self) -> Availability:
        try:
            return replace(self._backend.availability())
        except (Exception, SystemExit) as failure:
            advice = f"`{self._point.value}` does not load ({failure!r}); reinstall its package"
            return Availability(False, "nothing", advice=advice)

    def decide(self, goal: Goal, request: Request) -> Outcome:
        try:
            return self._vetted(goal, request, self._backend.decide(goal, request))
        except (Exception, SystemExit) as failure:
            return Outcome(Verdict.UNKNOWN, self.name, reason=f"{self.name} failed: {failure!r}")

    def _vetted(self, goal: Goal, request: Request, outcome: Outcome) -> Outcome:
        verdict, evidence = Verdict(outcome.verdict), outcome.evidence
        if verdict == Verdict.VERIFIED:
            if not isinstance(evidence, SolverAnswer):
                version = self.availability().version
                digest = hashlib.sha256(str(goal).encode()).hexdigest()
                evidence = SolverAnswer(self.name, version, request.encoding or "", (digest,))
            return Outcome(
                verdict, self.name, replace(evidence, solver=self.name), note=outcome.note
            )
        reason = outcome.reason or f"{self.name} gives no reason"
        if verdict == Verdict.REFUTED:
            point = evidence.point(goal) if isinstance(evidence, Counterexample) else []
            state = [x.data if x.op == "const" else Fraction(approximate(x)) for x in point]
            if state and (refuted := refutation(goal, state, self.name)):
                return refuted
            reason = f"{self.name} claims a violation, which could not be confirmed"
        return Outcome(Verdict.UNKNOWN, self.name, reason=reason)

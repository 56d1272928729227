"""Decides the obligations of a problem."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

from clbf.backends.evidence import Counterexample, TreeProof
from clbf.backends.executors import Executor
from clbf.backends.native.prover import Native
from clbf.backends.native.rules.counterexample import FarkasCondition, restricted
from clbf.backends.protocol import Outcome, Request, Verdict, refusal
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.goal import Atom, Goal, GoalKind, Obligation
from clbf.compiler.ir.sets import InputSet
from clbf.compiler.obligations import obligation, obligation_names, on_boundary
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import ZERO, Expr, const
from clbf.grammar.diagnostics import Diagnostic
from clbf.results import Findings, ObligationResult, Part, worst
from clbf.verification import parallel_first_pass
from clbf.verification.band_and_scale import Choice, choose_band, choose_scale
from clbf.verification.explain_counterexample import explain
from clbf.verification.settings import Settings

Progress = Callable[[str, int, float], None]
"""Is told the obligation, the boxes tried, and the share of the region that is proved."""


class Verification:
    """One run over one model. A goal that several obligations need is decided once."""

    def __init__(
        self, model: Model, settings: Settings, executor: Executor, progress: Progress | None = None
    ) -> None:
        self._model, self._settings = model, settings
        self._executor, self._progress = executor, progress
        self._names = settings.selection(model)
        self._backend = settings.open_backend()
        self._outcomes: dict[Goal, Outcome] = {}
        self._band = self._scale = Choice(None)

    def run(self) -> Findings:
        model, names = self._model, self._names
        spent, sent = dict.fromkeys(names, 0.0), self._send_ahead()
        user = next((name for name in ("compat", "scale", "defined") if name in names), None)
        if model.lyapunov and not model.band and user:
            start = time.monotonic()
            # Half the time is kept for deciding the obligation itself.
            self._band = choose_band(model, self._request(user, self._settings.timeout / 2))
            self._adopt(self._band)
            spent[user] = time.monotonic() - start
        decided = {name: self._obligation(name, spent[name]) for name in names if name not in sent}
        for name, future in sent.items():
            outcomes, seconds = parallel_first_pass.collect(future, self._settings.timeout)
            self._outcomes |= outcomes
            decided[name] = self._obligation(name, seconds)
        results = tuple(decided[name] for name in names)
        band = self._band_in_use()
        proved = any(r.name == "scale" and r.verdict == Verdict.VERIFIED for r in results)
        return Findings(
            spec=model.spec.source.name,
            obligations=results,
            complete=names == obligation_names(model),
            band=ball_arithmetic.approximate(band) if band else None,
            scale=float(self._scale.value) if proved and self._scale.value else None,
            warnings=(*model.warnings, *self._vacuous_claims(results)),
            _model=model,
            _band=self._band.value,
            _scale=self._scale.value,
        )

    def _send_ahead(self) -> dict[str, Future[parallel_first_pass.Attempt]]:
        """The obligations that wait for neither the band nor α."""
        if self._executor.workers == 1 or not self._settings.starts_native:
            return {}
        return {
            name: parallel_first_pass.start(
                obligation(self._model, name), self._executor, self._settings.timeout
            )
            for name in self._names
            if name not in ("defined", "compat", "scale")
        }

    def _band_in_use(self) -> Expr | None:
        return const(self._band.value) if self._band.value else self._model.band

    def _request(self, name: str, seconds: float) -> Request:
        progress = partial(self._progress, name) if self._progress else None
        return Request(time.monotonic() + seconds, None, self._executor, progress)

    def _adopt(self, choice: Choice) -> None:
        """Keeps what the native prover found, where it is the one that would be asked."""
        settings = self._settings
        for goal, outcome in choice.outcomes.items():
            final = outcome.verdict != Verdict.UNKNOWN or settings.backend == "native"
            if goal.negated or (settings.starts_native and final):
                self._outcomes[goal] = outcome

    def _obligation(self, name: str, spent: float) -> ObligationResult:
        start = time.monotonic() - spent
        request = self._request(name, self._settings.timeout - spent)
        if request.progress:
            request.progress(0, 0.0)
        band, scale = self._band_in_use(), None
        if name == "scale":
            assert band
            self._scale = choose_scale(self._model, band, request)
            self._adopt(self._scale)
            if self._scale.value is None:
                seconds = time.monotonic() - start
                return ObligationResult(
                    name, Verdict.UNKNOWN, "native", seconds, self._scale.reason
                )
            scale = const(self._scale.value)
        owed = obligation(self._model, name, band, scale)
        parts = self._decide(owed.goals, request)
        guards = self._decide(owed.guards, request)
        return self._conclude(owed, parts, guards, time.monotonic() - start)

    def _decide(self, goals: tuple[Goal, ...], request: Request) -> list[Part]:
        """Up to the first that fails. A hard goal leaves some time for those after it."""
        parts: list[Part] = []
        for i, goal in enumerate(goals):
            reserve = max(request.remaining, 0) / 5 * (i + 1 < len(goals))
            own = replace(request, deadline=request.deadline - reserve)
            edge = on_boundary(goal) if self._band.value else None
            parts.append(self._in_chosen_band(goal, edge, own) if edge else self._part(goal, own))
            if parts[-1].verdict == Verdict.REFUTED:
                break
        return parts

    def _part(self, goal: Goal, request: Request) -> Part:
        if goal not in self._outcomes:
            self._outcomes[goal] = (
                Native().decide(goal, request)
                if goal.negated
                else refusal(self._backend, goal)
                or self._backend.decide(goal, replace(request, encoding=self._settings.encoding))
            )
        return Part(goal, self._outcomes[goal])

    def _in_chosen_band(self, goal: Goal, edge: Goal, request: Request) -> Part:
        """The spec leaves the band open, so only a failure on the boundary of C refutes it."""
        known = self._outcomes.get(edge)
        if known and known.verdict == Verdict.REFUTED:
            return Part(edge, known)
        part = self._part(goal, request)
        if part.verdict != Verdict.REFUTED:
            return part
        found = self._band.outcomes.get(edge) or Native().decide(edge, request)
        if found.verdict == Verdict.REFUTED:
            helped = (
                "" if found.backend == part.outcome.backend else "native moved the state to h = 1"
            )
            return Part(edge, replace(found, backend=part.outcome.backend, note=helped))
        reason = f"it fails in a band of {float(self._band.value or 0):g}; a narrower one may do"
        return Part(goal, Outcome(Verdict.UNKNOWN, part.outcome.backend, reason=reason))

    def _conclude(
        self, owed: Obligation, parts: list[Part], guards: list[Part], seconds: float
    ) -> ObligationResult:
        verdict = worst(part.verdict for part in parts)
        culprit = next((part for part in parts if part.verdict == verdict), None)
        reason, violation = "", None
        if culprit and verdict != Verdict.VERIFIED:
            reason = _reason(culprit, several=len(owed.goals) > 1)
            if verdict == Verdict.REFUTED and isinstance(culprit.outcome.evidence, Counterexample):
                violation = explain(culprit.goal, culprit.outcome.evidence)
            if owed.name == "compat" and self._band.reason:
                reason += f"; {self._band.reason}"
        unmet = next((guard for guard in guards if guard.verdict != Verdict.VERIFIED), None)
        if unmet and not (culprit and violation and _has_meaning(culprit, owed, guards)):
            verdict, violation = Verdict.UNKNOWN, None
            reason = f"it is not shown to be defined: {_reason(unmet, True)}"
        if verdict == Verdict.REFUTED and owed.name == "scale":  # That only blames the α we chose.
            verdict, violation = Verdict.UNKNOWN, None
        deciders = dict.fromkeys(part.outcome.backend for part in parts if not part.goal.negated)
        trees = (part.outcome.evidence for part in parts)
        return ObligationResult(
            owed.name,
            verdict,
            "+".join(deciders) or self._backend.name,
            seconds,
            reason,
            violation,
            sum(tree.leaves for tree in trees if isinstance(tree, TreeProof)),
            (*parts, *guards),
        )

    def _vacuous_claims(self, results: tuple[ObligationResult, ...]) -> Iterable[Diagnostic]:
        verified = {result.name for result in results if result.verdict == Verdict.VERIFIED}
        for claim in self._model.claims:
            if claim.name in verified and claim.premises:
                (goal,) = obligation(self._model, claim.name).goals
                never = replace(goal, input_set=InputSet(), rows=(Atom(ZERO, "<"),))
                request = Request(time.monotonic() + min(self._settings.timeout, 2))
                if Native(max_boxes=5000).decide(never, request).verdict == Verdict.VERIFIED:
                    message = f"no state meets the premises of `{claim.name}`, so it says nothing"
                    hint = "check them against each other and against the domain"
                    yield Diagnostic(claim.span, message, hint, "warning")


def _has_meaning(refuted: Part, owed: Obligation, guards: list[Part]) -> bool:
    """Whether the obligation is defined at its counterexample, though it may not be elsewhere."""
    witness = refuted.outcome.evidence
    assert isinstance(witness, Counterexample)
    rule = FarkasCondition(restricted(refuted.goal, witness))
    proved = {guard.goal for guard in guards if guard.verdict == Verdict.VERIFIED}
    return all(
        guard in proved or (guard.states == refuted.goal.states and rule.respects(witness, guard))
        for guard in owed.guards
    )


def _reason(part: Part, several: bool) -> str:
    goal = part.goal
    place = f"{goal.span}: " if goal.span and goal.kind == GoalKind.DEFINED else ""
    if part.verdict == Verdict.REFUTED:
        return place + goal.failure
    doubt = f'cannot rule out "{goal.failure}": ' if several or place else ""
    return place + doubt + part.outcome.reason

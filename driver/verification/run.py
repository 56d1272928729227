"""Decides the obligations of a problem."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

from clbf.backends.evidence import Counterexample, Escape, IdentityProof, TreeProof, TubeProof
from clbf.backends.executors import Executor
from clbf.backends.native.prover import Native
from clbf.backends.native.rules.counterexample import FarkasCondition, restricted
from clbf.backends.protocol import Outcome, Request, Verdict, refusal
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.goal import Goal, GoalKind, Obligation
from clbf.compiler.obligations import obligation, obligation_kinds, on_boundary
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import ONE, Expr, const
from clbf.results import Findings, ObligationResult, Part, worst
from clbf.verification import advice, parallel_first_pass
from clbf.verification.band_and_scale import FALLBACK_BAND, Choice, choose_band, choose_scale
from clbf.verification.caveats import caveats
from clbf.verification.explain_counterexample import explain
from clbf.verification.settings import Settings

if TYPE_CHECKING:
    from clbf.verification.confirm_identities import Confirmation

Progress = Callable[[str, int, float], None]
"""Is told the obligation, the boxes tried, and the share of the region that is proved."""
_NEED_THE_BAND = (GoalKind.COMPAT, GoalKind.SCALE, GoalKind.DEFINED)
_BRIEF_BOXES, _BRIEF_SECONDS = 10_000, 3.0
"""The effort for a goal that is undefined somewhere, and so can only be refuted."""


class Verification:
    """One run over one model. A goal that several obligations need is decided once."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        executor: Executor,
        progress: Progress | None = None,
        outcomes: dict[Goal, Outcome] | None = None,
        choices: dict[Obligation, Choice] | None = None,
    ) -> None:
        """Runs may share the goals that are decided, and the bands and α that are chosen."""
        self._model, self._settings = model, settings
        self._executor, self._progress = executor, progress
        self._names, self._kinds = settings.selection(model), obligation_kinds(model)
        self._backend = settings.open_backend()
        self._outcomes = {} if outcomes is None else outcomes
        self._choices = {} if choices is None else choices
        self._band = self._scale = Choice(None)
        self._is_undefined = False
        """Whether some guard has been refuted."""

    def run(self) -> Findings:
        model, names = self._model, self._names
        spent, sent = dict.fromkeys(names, 0.0), self._send_ahead()
        for user in [kind.value for kind in _NEED_THE_BAND if kind in names][:1]:
            spent[user] = self._find_band(user)
        decided = {name: self._obligation(name, spent[name]) for name in names if name not in sent}
        for name, future in sent.items():
            outcomes, seconds = parallel_first_pass.collect(future, self._settings.timeout)
            self._outcomes |= outcomes
            decided[name] = self._obligation(name, seconds)
        results = tuple(self._advised(decided[name]) for name in names)
        verified = [result.name for result in results if result.verdict == Verdict.VERIFIED]
        band, has_scale = self._band_in_use(), GoalKind.SCALE in verified
        return Findings(
            spec=model.spec.source.name,
            obligations=results,
            complete=names == list(self._kinds),
            band=ball_arithmetic.approximate(band) if band else None,
            scale=float(self._scale.value) if has_scale and self._scale.value else None,
            warnings=(*model.warnings, *caveats(model, verified, self._outcomes)),
            _model=model,
            _band=self._band.value,
            _scale=self._scale.value,
        )

    def first_failure(self, suspects: Sequence[str] = ()) -> ObligationResult | None:
        """The first obligation that is not verified, if any is. The suspects are decided first."""
        late = [name for name in self._names if self._kinds[name] in _NEED_THE_BAND]
        early = [name for name in self._names if name not in late]
        for name in dict.fromkeys([*(s for s in suspects if s in self._names), *early, *late]):
            spent = self._find_band(name) if name in late else 0.0
            if (result := self._obligation(name, spent)).verdict != Verdict.VERIFIED:
                return result
        return None

    def _find_band(self, user: str) -> float:
        """Chooses the band, if that is still open. Returns the seconds that it took."""
        model, start = self._model, time.monotonic()
        if model.lyapunov and not self._band_in_use():
            # Half the time is kept for deciding the obligation itself.
            request = self._request(user, self._settings.timeout / 2)
            compat = obligation(model, GoalKind.COMPAT, const(FALLBACK_BAND))
            if self._are_lost(self._guards([on_boundary(g) or g for g in compat.guards], request)):
                self._choices[compat] = Choice(FALLBACK_BAND)
            elif compat not in self._choices:
                self._choices[compat] = choose_band(model, request)
            self._band = self._choices[compat]
            self._adopt(self._band)
        return time.monotonic() - start

    def _send_ahead(self) -> dict[str, Future[parallel_first_pass.Attempt]]:
        """The obligations that wait for neither the band nor α."""
        if self._executor.workers == 1 or not self._settings.starts_native:
            return {}
        return {
            name: parallel_first_pass.start(
                obligation(self._model, name), self._executor, self._settings.timeout
            )
            for name in self._names
            if self._kinds[name] not in _NEED_THE_BAND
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
        band, kind = self._band_in_use(), self._kinds[name]
        required = obligation(self._model, name, band, ONE)
        half = replace(request, deadline=request.deadline - max(request.remaining, 0) / 2)
        guards = self._guards(required.guards, half)
        if kind == GoalKind.SCALE:
            assert band
            if self._are_lost(guards):
                return self._conclude(required, [], guards, time.monotonic() - start)
            if required not in self._choices:
                self._choices[required] = choose_scale(self._model, band, request)
            self._scale = self._choices[required]
            self._adopt(self._scale)
            if self._scale.value is None:
                seconds = time.monotonic() - start
                return ObligationResult(
                    name, Verdict.UNKNOWN, "native", seconds, self._scale.reason
                )
            required = obligation(self._model, name, band, const(self._scale.value))
        if kind == GoalKind.DEFINED:
            parts = self._guards(required.goals, request)
        else:
            parts = self._decide(required.goals, request, brief=self._are_lost(guards))
        return self._conclude(required, parts, guards, time.monotonic() - start)

    def _guards(self, goals: Sequence[Goal], request: Request) -> list[Part]:
        """Once one is known to fail, no time goes to the others."""
        known = [Part(g, self._outcomes[g]) for g in goals if g in self._outcomes]
        known = [part for part in known if not part.goal.in_band]
        failed = [part for part in known if part.verdict == Verdict.REFUTED]
        proved = [part for part in known if part.verdict == Verdict.VERIFIED]
        parts = [failed[0], *proved] if failed else self._decide(goals, request, self._is_undefined)
        self._is_undefined |= any(part.verdict == Verdict.REFUTED for part in parts)
        return parts

    def _are_lost(self, guards: Sequence[Part]) -> bool:
        """Whether the spec is undefined somewhere, and these guards are not all proved."""
        return self._is_undefined and _first_unmet(guards) is not None

    def _decide(self, goals: Sequence[Goal], request: Request, brief: bool = False) -> list[Part]:
        """Up to the first that fails. A hard goal leaves some time for those after it."""
        parts: list[Part] = []
        for i, goal in enumerate(goals):
            reserve = max(request.remaining, 0) / 5 * (i + 1 < len(goals))
            own = replace(request, deadline=request.deadline - reserve)
            if brief and goal not in self._outcomes:
                parts.append(self._briefly(goal, own))
            elif edge := on_boundary(goal) if self._band.value else None:
                parts.append(self._in_chosen_band(goal, edge, own))
            else:
                parts.append(self._part(goal, own))
            verdict = parts[-1].verdict
            if verdict == Verdict.REFUTED or (
                verdict == Verdict.UNKNOWN and request.remaining <= 0
            ):
                break
        return parts

    def _briefly(self, goal: Goal, request: Request) -> Part:
        goal = (on_boundary(goal) if self._band.value else None) or goal
        soon = replace(request, deadline=min(request.deadline, time.monotonic() + _BRIEF_SECONDS))
        if not self._settings.starts_native:
            return self._part(goal, soon)
        outcome = Native(max_boxes=_BRIEF_BOXES).decide(goal, soon)
        if outcome.verdict != Verdict.UNKNOWN:
            self._outcomes[goal] = outcome
        return Part(goal, outcome)

    def _part(self, goal: Goal, request: Request) -> Part:
        if goal not in self._outcomes:
            self._outcomes[goal] = (
                Native().decide(goal, request)
                if goal.negated
                else refusal(self._backend, goal)
                or self._backend.decide(goal, replace(request, encoding=self._settings.encoding))
            )
        outcome = self._outcomes[goal]
        if isinstance(outcome.evidence, IdentityProof):
            outcome = self._confirmation(goal.name, outcome, self._band.value, self._scale.value)
            self._outcomes[goal] = outcome
        return Part(goal, outcome)

    @cached_property
    def _confirmation(self) -> "Confirmation":
        from clbf.verification.confirm_identities import Confirmation

        return Confirmation(self._model)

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
        self, required: Obligation, parts: list[Part], guards: list[Part], seconds: float
    ) -> ObligationResult:
        verdict, kind = worst(part.verdict for part in parts), self._kinds[required.name]
        culprit = next((part for part in parts if part.verdict == verdict), None)
        reason, violation = "", None
        if culprit and verdict != Verdict.VERIFIED:
            reason, witness = _reason(culprit, len(required.goals) > 1), culprit.outcome.evidence
            if verdict == Verdict.REFUTED and isinstance(witness, Counterexample | Escape):
                violation = explain(culprit.goal, witness, self._model.states)
            if kind == GoalKind.COMPAT and self._band.reason:
                reason += f"; {self._band.reason}"
        unmet = _first_unmet(guards)
        if unmet and not (culprit and violation and _has_meaning(culprit, required, guards)):
            verdict, violation = Verdict.UNKNOWN, None
            reason = f"it is not shown to be defined: {_reason(unmet, True)}"
        if verdict == Verdict.REFUTED and kind == GoalKind.SCALE:  # It only blames the α we chose.
            verdict, violation = Verdict.UNKNOWN, None
        deciders = dict.fromkeys(part.outcome.backend for part in parts if not part.goal.negated)
        found = (part.outcome.evidence for part in parts)
        found = (proof.outside if isinstance(proof, IdentityProof) else proof for proof in found)
        trees = (proof.tree if isinstance(proof, TubeProof) else proof for proof in found)
        return ObligationResult(
            required.name,
            verdict,
            "+".join(deciders) or self._backend.name,
            seconds,
            reason,
            violation,
            sum(tree.leaves for tree in trees if isinstance(tree, TreeProof)),
            (*parts, *guards),
        )

    def _advised(self, result: ObligationResult) -> ObligationResult:
        culprit = _first_unmet(result._parts)
        if result.verdict == Verdict.VERIFIED or not culprit:
            return result
        if result.verdict == Verdict.REFUTED:
            return replace(result, hints=advice.after_refutation(self._model, culprit))
        if any(part.verdict == Verdict.REFUTED for part in result._parts):
            return result  # What is wrong is known, and the reason names it.
        return replace(result, hints=advice.after_unknown(culprit, self._settings))


def _first_unmet(parts: Sequence[Part]) -> Part | None:
    """A refuted one goes before one that is unknown."""
    verdict = worst(part.verdict for part in parts)
    return next((p for p in parts if p.verdict == verdict != Verdict.VERIFIED), None)


def _has_meaning(refuted: Part, required: Obligation, guards: list[Part]) -> bool:
    """Whether the obligation is defined at its counterexample, though it may not be elsewhere."""
    witness = refuted.outcome.evidence
    if not isinstance(witness, Counterexample):
        return False
    rule = FarkasCondition(restricted(refuted.goal, witness))
    proved = {guard.goal for guard in guards if guard.verdict == Verdict.VERIFIED}
    return all(guard in proved or rule.respects(witness, guard) for guard in required.guards)


def _reason(part: Part, several: bool) -> str:
    goal = part.goal
    place = f"{goal.span}: " if goal.span and goal.kind == GoalKind.DEFINED else ""
    if part.verdict == Verdict.REFUTED:
        return place + goal.failure
    doubt = f'cannot rule out "{goal.failure}": ' if several or place else ""
    return place + doubt + part.outcome.reason

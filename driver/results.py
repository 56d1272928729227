"""The results of a verification, as plain data."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from clbf.backends.protocol import Outcome, Verdict
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.goal import Goal
from clbf.grammar.diagnostics import Diagnostic
from clbf.grammar.scope import provisos


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    found = set(verdicts)
    return next((v for v in (Verdict.REFUTED, Verdict.UNKNOWN) if v in found), Verdict.VERIFIED)


def _finite(value: Any) -> Any:
    """JSON has no word for a number beyond the range of floats, so that becomes null."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_finite(item) for item in value]
    return value if math.isfinite(value) else None


@dataclass(frozen=True)
class Violation:
    """A confirmed counterexample, in the user's names and rounded to floats."""

    state: Mapping[str, float]
    rows: Mapping[str, float]
    """The rows that conflict, each as `left - right` of a `<` at the best input."""
    input: Mapping[str, float]
    """The admissible input that comes nearest to meeting all rows."""
    margin: float
    """The largest of those rows. It would have to be negative."""
    disturbances: tuple[Mapping[str, float], ...] = ()
    """Values of the disturbances. Whatever the input, one of these makes a row fail."""


@dataclass(frozen=True)
class Part:
    """One goal of an obligation, and how it was decided. Not part of the public API."""

    goal: Goal
    outcome: Outcome

    @property
    def verdict(self) -> Verdict:
        """For the obligation, which needs a negated goal to be false."""
        verdict = self.outcome.verdict
        if self.goal.negated and verdict != Verdict.UNKNOWN:
            return Verdict.VERIFIED if verdict == Verdict.REFUTED else Verdict.REFUTED
        return verdict


@dataclass(frozen=True)
class ObligationResult:
    name: str
    verdict: Verdict
    backend: str
    seconds: float
    reason: str = ""
    """Why it is refuted or unknown."""
    counterexample: Violation | None = None
    leaves: int = 0
    """Of the native proof trees."""
    _parts: tuple[Part, ...] = field(default=(), repr=False)
    """Its goals, then its guards."""
    hints: tuple[str, ...] = ()
    """What to try next, unless it is verified."""

    def to_dict(self) -> dict[str, Any]:
        fields: dict[str, Any] = {
            "name": self.name,
            "verdict": str(self.verdict),
            "backend": self.backend,
            "seconds": self.seconds,
            "leaves": self.leaves,
            "parts": [
                {"name": p.goal.name, "verdict": str(p.verdict), "backend": p.outcome.backend}
                | ({"note": p.outcome.note} if p.outcome.note else {})
                for p in self._parts
            ],
        }
        if self.reason:
            fields["reason"] = self.reason
        if self.hints:
            fields["hints"] = list(self.hints)
        if self.counterexample:
            fields["counterexample"] = _finite(vars(self.counterexample))
        return fields


@dataclass(frozen=True)
class Findings:
    """What was decided about one spec, as plain data. `clbf.Result` adds what to do with it."""

    spec: str
    obligations: tuple[ObligationResult, ...]
    complete: bool
    """False if `only` left some obligations out."""
    band: float | None
    scale: float | None
    """The α of the obligation `scale`, if that is verified."""
    warnings: tuple[Diagnostic, ...]
    _model: Model = field(repr=False)
    _band: Fraction | None = field(repr=False)
    """The band that the search chose, if the spec gives none."""
    _scale: Fraction | None = field(repr=False)

    @property
    def verdict(self) -> Verdict:
        return worst(obligation.verdict for obligation in self.obligations)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """Each guarantee holds for as long as the state meets these."""
        return self._model.assumption_texts

    def __getitem__(self, name: str) -> ObligationResult:
        return {obligation.name: obligation for obligation in self.obligations}[name]

    def to_dict(self) -> dict[str, Any]:
        """What `clbf verify --json` prints."""
        return {
            "spec": self.spec,
            "verdict": str(self.verdict),
            "band": self.band,
            "scale": self.scale,
            "complete": self.complete,
            "assumptions": list(self.assumptions),
            "provisos": list(provisos(self._model.spec)),
            "warnings": [f"{warning.span}: {warning.message}" for warning in self.warnings],
            "obligations": [obligation.to_dict() for obligation in self.obligations],
        }

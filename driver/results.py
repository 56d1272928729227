"""The typed results of `verify`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

from clbf.backends.protocol import Outcome, Verdict
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.goal import Goal
from clbf.grammar.diagnostics import Diagnostic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from clbf.control.simulation import Run
    from clbf.controller import Controller


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    found = set(verdicts)
    return next((v for v in (Verdict.REFUTED, Verdict.UNKNOWN) if v in found), Verdict.VERIFIED)


def _finite(value: Any) -> Any:
    """JSON has no word for a number beyond the range of floats, so that becomes null."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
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
        if self.counterexample:
            fields["counterexample"] = _finite(vars(self.counterexample))
        return fields


@dataclass(frozen=True)
class Result:
    """What was decided about one spec. `result["cbf"]` is one obligation."""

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

    def __getitem__(self, name: str) -> ObligationResult:
        return {obligation.name: obligation for obligation in self.obligations}[name]

    def __str__(self) -> str:
        from clbf.reporting.text import render

        return render(self)

    def _repr_html_(self) -> str:
        from clbf.reporting.html import result_html

        return result_html(self)

    def write_certificate(self, path: str | Path) -> None:
        """Saves the evidence for each verdict, for `clbf.check` or `clbf check` to replay."""
        from clbf.atomic_write import write_whole
        from clbf.certificates.write import certificate_of, encode

        write_whole(path, encode(certificate_of(self)))

    def controller(
        self, *, gain: float = 1.0, rate: float = 1.0, unverified: bool = False
    ) -> "Controller":
        """The feedback from gain·W, and the safety filter that holds dot(h) <= rate·(1 - h).

        Raises `UsageError` unless every obligation is verified, or `unverified` waives that.
        """
        from clbf.controller import Controller

        return Controller(self, gain=gain, rate=rate, unverified=unverified)

    def plot(
        self,
        *,
        planes: Sequence[tuple[str, str]] = (),
        at: Mapping[str, float] | None = None,
        boxes: str | None = None,
        runs: "Sequence[Run] | None" = None,
        controller: "Controller | None" = None,
    ) -> "Figure":
        """The figure of `clbf plot`: pairs of states, with the others held `at` some values.

        `boxes` names an obligation whose proof to draw. `runs` and `controller` have defaults.
        """
        from clbf.plotting.plot_result import plot

        return plot(self, planes, at, boxes, runs, controller)

    def to_dict(self) -> dict[str, Any]:
        """What `clbf verify --json` prints."""
        return {
            "spec": self.spec,
            "verdict": str(self.verdict),
            "band": self.band,
            "scale": self.scale,
            "complete": self.complete,
            "warnings": [f"{warning.span}: {warning.message}" for warning in self.warnings],
            "obligations": [obligation.to_dict() for obligation in self.obligations],
        }

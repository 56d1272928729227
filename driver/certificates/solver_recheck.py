"""`--replay-with`: compiles a solver's queries again, and puts them to a backend."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from clbf.backends.external.solvers import Z3, Cvc5, DReal
from clbf.backends.native import encoded_search
from clbf.backends.protocol import ENCODINGS, Request, Verdict
from clbf.checker.certificate import Certificate, Solver, require
from clbf.compiler.frontend.elaborate_statements import build_model
from clbf.compiler.ir.goal import Goal
from clbf.compiler.ir.query import Inexpressible
from clbf.compiler.obligations import obligation
from clbf.compiler.symbolic.expr import const
from clbf.grammar.syntax import Spec
from clbf.verification.settings import Settings


@dataclass(frozen=True)
class Answer:
    solver: str
    doubt: str
    """Why the goal is not confirmed, if it is not."""


class SolverRecheck:
    """Raises `UsageError` for a backend that cannot be used."""

    def __init__(self, backend: str | None, solver_command: str | None, timeout: float) -> None:
        self._backend = Settings(
            backend or "native", None, solver_command, (), timeout
        ).open_backend()
        self._timeout = timeout

    def ask(
        self, spec: Spec, certificate: Certificate, grounds: Mapping[str, list[str]]
    ) -> dict[str, Answer]:
        """By goal. Raises `Invalid` if a query differs, or if a goal is refuted."""
        model = build_model(spec)
        band = const(certificate.band) if certificate.band else model.band
        scale = const(certificate.scale) if certificate.scale else None
        answers: dict[str, Answer] = {}
        for name, goals in grounds.items():
            words = {g: e for g in goals if isinstance(e := certificate.goals[g], Solver)}
            if words:
                required = obligation(model, name, band, scale)
                for goal in (*required.goals, *required.guards):
                    if goal.name in words and goal.name not in answers:
                        answers[goal.name] = self._ask(goal, words[goal.name])
        return answers

    def _ask(self, goal: Goal, word: Solver) -> Answer:
        require(word.encoding in ENCODINGS, "solver", "there is no such encoding", goal.name)
        backend = self._backend
        # The prover proper is far faster than its search of an encoding.
        encoding = None if backend.name in ("native", "auto") else word.encoding
        outcome = backend.decide(goal, Request(time.monotonic() + self._timeout, encoding))
        cause = f"{outcome.backend} refutes what the certificate has as proved"
        require(outcome.verdict != Verdict.REFUTED, "solver", cause, goal.name)
        # A backend of another package may have a dialect of its own.
        same = word.queries == getattr(outcome.evidence, "queries", None)
        same = same or all(query in _digests(goal, word.encoding) for query in word.queries)
        require(same, "solver", "the spec does not compile to the query of this hash", goal.name)
        version = getattr(outcome.evidence, "version", None) or backend.availability().version
        doubt = "" if outcome.verdict == Verdict.VERIFIED else f"{goal.name}: {outcome.reason}"
        return Answer(f"{outcome.backend} {version}".strip(), doubt)


def _digests(goal: Goal, encoding: str) -> Iterator[str]:
    """In each dialect, since a solver command may have been given any."""
    for digests in (Z3().digests, Cvc5().digests, DReal().digests, encoded_search.digests):
        with suppress(Inexpressible):
            yield from digests(goal, encoding)

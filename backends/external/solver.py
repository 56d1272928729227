"""How any SMT solver decides a goal: compile, ask, and confirm what it finds."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

from clbf.backends.evidence import SolverAnswer
from clbf.backends.external.output_parsing import Point
from clbf.backends.external.process import NoAnswer
from clbf.backends.native.assist.confirm_solver_model import place, refutation
from clbf.backends.native.assist.equilibrium_split import NATIVE_HELPED, split
from clbf.backends.protocol import Availability, Outcome, Request, Verdict
from clbf.compiler import smtlib
from clbf.compiler.ir.goal import Goal
from clbf.compiler.ir.query import Inexpressible
from clbf.compiler.passes.lower.relax_transcendentals import PIECES
from clbf.compiler.pipeline import DIALECTS, FEATURES, Dialect, compile_goals, is_algebraic

_ATTEMPTS = (
    ("0.000000001", PIECES),
    ("0.000000000001", 4 * PIECES),
    ("0.000000000000001", 16 * PIECES),
)
"""The δ of a floating-point solver, and the fineness of a polynomial relaxation."""


class Solver(ABC):
    """A backend that puts queries of one dialect to another program."""

    features = FEATURES

    def __init__(self, name: str, dialect: Dialect) -> None:
        self.name = name
        self._dialect = dialect

    @abstractmethod
    def availability(self) -> Availability: ...

    @abstractmethod
    def _solve(self, script: str, symbols: Sequence[str], deadline: float) -> Point | None:
        """The symbols' values in a model; None for `unsat`. Raises `NoAnswer`."""

    def _version(self, deadline: float) -> str:
        return self.availability().version

    def decide(self, goal: Goal, request: Request) -> Outcome:
        if not (availability := self.availability()).installed:
            return Outcome(Verdict.UNKNOWN, self.name, reason=availability.advice)
        request = replace(request, encoding=request.encoding or self._dialect.encoding)
        try:
            return self._decide(goal, request)
        except Inexpressible as failure:
            reason = f"{self.name} cannot be asked this: {failure}"
        except NoAnswer as failure:
            reason = f"{self.name} {failure}{self._advice(goal)}"
        return Outcome(Verdict.UNKNOWN, self.name, reason=reason)

    def digests(self, goal: Goal, encoding: str) -> Iterator[str]:
        """The SHA-256 of each query that `decide` may put. The solver need not be installed."""
        parts = split(goal, self._dialect)
        for script in self._scripts(parts[0] if parts else goal, encoding):
            yield hashlib.sha256(script.encode()).hexdigest()

    def _decide(self, goal: Goal, request: Request) -> Outcome:
        assert request.encoding
        if request.remaining <= 0:  # Compiling a large goal takes seconds.
            raise NoAnswer("timed out")
        parts = split(goal, self._dialect)
        symbols = [smtlib.symbol(state) for state in goal.states]
        for script in self._scripts(parts[0] if parts else goal, request.encoding):
            point = self._solve(script, symbols, request.deadline)
            if point is None:
                digest = hashlib.sha256(script.encode()).hexdigest()
                version = self._version(request.deadline)
                answer = SolverAnswer(self.name, version, request.encoding, (digest,))
                return Outcome(
                    Verdict.VERIFIED, self.name, answer, note=NATIVE_HELPED * bool(parts)
                )
            if refuted := refutation(goal, point, self.name):
                return refuted
            suspect = place(goal, point)
        raise NoAnswer(f"suspects a violation at {suspect}, which could not be confirmed")

    def _scripts(self, goal: Goal, encoding: str) -> Iterator[str]:
        """Ever tighter ways to ask, for as long as a model might be due to their slack."""
        last = None
        for dialect, (precision, pieces) in product(self._dialects(), _ATTEMPTS):
            script = smtlib.script(compile_goals([goal], encoding, dialect, pieces), dialect)
            if dialect.floating:
                script = f"(set-option :precision {precision})\n{script}"
            if script != last:
                yield (last := script)

    def _dialects(self) -> list[Dialect]:
        """cvc5 is complete on a polynomial relaxation, but times out on exp(x) < 2.8 for x <= 1."""
        return [DIALECTS["smtlib"]] * (self._dialect.name == "cvc5") + [self._dialect]

    def _advice(self, goal: Goal) -> str:
        if self._dialect.floating or is_algebraic(goal):
            return ""
        limit = (
            "knows polynomials only, and saw a relaxation of"
            if self._dialect.name == "smtlib"
            else "has no complete method for"
        )
        return (
            f"; it {limit} this goal's transcendental terms: "
            "use `--backend native` or `--backend dreal`"
        )

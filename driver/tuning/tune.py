"""`tune`, and its result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import Any

from clbf.backends.executors import Executor
from clbf.backends.protocol import Outcome, Verdict
from clbf.compiler.frontend.elaborate_statements import build_model
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.goal import Goal, Obligation
from clbf.compiler.symbolic.ball_arithmetic import approximate
from clbf.compiler.symbolic.printing import number
from clbf.errors import UsageError
from clbf.grammar.diagnostics import SpecError, did_you_mean, printable
from clbf.grammar.parser import override
from clbf.grammar.scope import provisos
from clbf.open_executor import open_executor
from clbf.problem import Problem
from clbf.tuning.screening import Screen
from clbf.tuning.search import Search, Trial, short
from clbf.verification.band_and_scale import Choice
from clbf.verification.run import Progress, Verification
from clbf.verification.settings import Settings

DEFAULT_TIMEOUT = 30.0


@dataclass(frozen=True)
class Attempt:
    """One value that was put to the prover."""

    value: float
    verdict: str
    reason: str = ""

    def __str__(self) -> str:
        return f"{self.value:<10.8g}  {self.verdict:8}  {printable(self.reason)}".rstrip()


@dataclass(frozen=True)
class Tuning:
    """The extreme value of a `let` that was verified. Get one from `tune`.

    Attributes
    ----------
    name : str
        Of the `let`.
    value : float or None
        The whole spec verifies with it. None if no value was found.
    limit : float or None
        The nearest value beyond it that did not verify. None if there is none in the range.
    limit_verdict : str or None
        `refuted`, `unknown`, or `error` if that value makes no valid spec.
    problem : Problem or None
        The spec with the value in its place.
    attempts : tuple
        The `value`, `verdict` and `reason` of each that was tried, in order.
    """

    spec: str
    name: str
    direction: str
    value: float | None
    limit: float | None
    limit_verdict: str | None
    attempts: tuple[Attempt, ...] = field(repr=False)
    problem: Problem | None = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What `clbf tune --json` prints."""
        fields = {key: value for key, value in vars(self).items() if key != "problem"}
        assumptions = self.problem._model.assumption_texts if self.problem else ()
        attempts = [vars(attempt) for attempt in self.attempts]
        return fields | {"attempts": attempts, "assumptions": list(assumptions)}

    def __str__(self) -> str:
        spec, values = printable(self.spec), [attempt.value for attempt in self.attempts]
        if self.problem is None:
            tried = f"{len(values)} were tried, from {min(values):.8g} to {max(values):.8g}"
            first = self.attempts[0]
            return (
                f"{spec}: no value of {self.name} was found that verifies; {tried}\n"
                f"  {self.name} = {first.value:.8g} is {first.verdict}: {printable(first.reason)}"
            )
        lines = [f"{spec}: {self.name} = {self.value:.8g} is verified"]
        for attempt in self.attempts:
            if attempt.value == self.limit:
                verdict = "an error" if attempt.verdict == "error" else attempt.verdict
                lines.append(
                    f"  {self.name} = {self.limit:.8g} is {verdict}: {printable(attempt.reason)}"
                )
        if self.limit is None:
            lines.append("  that is the end of the range that was searched")
        return "\n".join([*lines, *(f"  {line}" for line in provisos(self.problem._model.spec))])


def tune(
    problem: Problem,
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    between: Sequence[float] | None = None,
    backend: str = "native",
    timeout: float = DEFAULT_TIMEOUT,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[Attempt], None] | None = None,
) -> Tuning:
    """Finds the extreme value of a `let` for which the problem verifies, to 1%.

    Parameters
    ----------
    problem : Problem
        From `load`, `loads` or `define`.
    maximize, minimize : str, optional
        The name of a `let` that is a constant. Give one of the two.
    between : pair of float, optional
        The range to search. By default it spreads out from the spec's own value.
    backend : str, optional
        As for `verify`.
    timeout : float, optional
        Seconds for each obligation at each value.
    jobs, scheduler : optional
        As for `verify`.
    progress : callable, optional
        Is given each attempt, with its `value`, `verdict` and `reason`, as it ends.

    Returns
    -------
    Tuning

    Raises
    ------
    UsageError
        For a request that cannot be met.

    Examples
    --------
    >>> plant = clbf.loads('''
    ...     state x in [-3, 3]
    ...     x' = x^3/4 - x
    ...     let level = 1
    ...     barrier x^2 <= level
    ... ''')
    >>> found = clbf.tune(plant, maximize="level")
    >>> 3.96 <= found.value < 4 <= found.limit
    True
    """
    if not isinstance(problem, Problem):
        raise TypeError("tune takes a Problem: use tune(load(path), maximize=NAME)")
    tuner = Tuner(problem._model, maximize, minimize, between, Settings(backend, timeout=timeout))
    with open_executor(jobs, scheduler, timeout) as executor:
        return tuner.run(executor, progress)


class Tuner:
    """Raises `UsageError` for a request that makes no sense, before any work is done."""

    def __init__(
        self,
        model: Model,
        maximize: str | None,
        minimize: str | None,
        between: Sequence[float] | None,
        settings: Settings,
    ) -> None:
        if (maximize is None) == (minimize is None):
            raise UsageError("name one `let`, either to maximize or to minimize")
        self._name, self._sign = (str(minimize), -1) if maximize is None else (str(maximize), 1)
        self._spec, self._settings = model.spec, settings
        settings.open_backend()
        settings.selection(model)
        self._start = self._sign * self._own_value(model)
        self._ends = None
        if between is not None:
            ends = [float(end) for end in between]
            if len(ends) != 2 or not -1e300 < ends[0] < ends[1] < 1e300:
                raise UsageError("the range must be two finite numbers, the lower one first")
            lo, hi = sorted(self._sign * Fraction(repr(end)) for end in ends)
            self._ends = lo, hi
        self._model_at = lru_cache(maxsize=64)(self._build)
        self._outcomes: dict[Goal, Outcome] = {}
        self._choices: dict[Obligation, Choice] = {}
        self._suspects: list[str] = []
        self._attempts: list[Attempt] = []

    def _own_value(self, model: Model) -> Fraction:
        name, lets = self._name, [let.children[0].text for let in model.spec.of_kind("let")]
        if name not in lets:
            hint = did_you_mean(name, lets) or f"name the number with `let {name} = VALUE`"
            raise UsageError(f"{model.spec.source.name} has no `let {name}`; {hint}")
        value = approximate(model.constants[name]) if name in model.constants else math.nan
        if not abs(value) < 1e280:
            raise UsageError(f"`{name}` is not a constant number, so it cannot be tuned")
        return short(value, 8)

    def _build(self, position: Fraction) -> Model | SpecError:
        try:
            return build_model(override(self._spec, {self._name: number(self._sign * position)}))
        except SpecError as failure:
            return failure

    def run(
        self,
        executor: Executor,
        on_attempt: Callable[[Attempt], None] | None = None,
        progress: Progress | None = None,
    ) -> Tuning:
        def oracle(position: Fraction) -> Trial:
            trial, reason = self._try(position, executor, progress)
            self._attempts.append(Attempt(float(self._sign * position), trial.verdict, reason))
            if on_attempt:
                on_attempt(self._attempts[-1])
            return trial

        search = Search(oracle, self._start, self._ends)
        search.run()
        best, limit = search.best, search.limit
        model = None if best is None else self._model_at(best)
        return Tuning(
            self._spec.source.name,
            self._name,
            "maximize" if self._sign > 0 else "minimize",
            None if best is None else float(self._sign * best),
            None if limit is None else float(self._sign * limit),
            None if limit is None else search.trials[limit].verdict,
            tuple(self._attempts),
            Problem(model) if isinstance(model, Model) else None,
        )

    def _try(
        self, position: Fraction, executor: Executor, progress: Progress | None
    ) -> tuple[Trial, str]:
        if isinstance(model := self._model_at(position), SpecError):
            return Trial("error", self._is_invalid, True), model.diagnostics[0].message
        run = Verification(model, self._settings, executor, progress, self._outcomes, self._choices)
        if not (failure := run.first_failure(self._suspects)):
            return Trial(Verdict.VERIFIED.value), ""
        self._suspects.insert(0, failure.name)
        screen = Screen(failure)

        def seems_to_fail(other: Fraction) -> bool:
            return isinstance(built := self._model_at(other), SpecError) or screen.fails(built)

        trial = Trial(failure.verdict.value, seems_to_fail, screen.is_sharp)
        return trial, f"{failure.name}: {failure.reason}"

    def _is_invalid(self, position: Fraction) -> bool:
        return isinstance(self._model_at(position), SpecError)

"""Runs the checker, and says what it has confirmed. Nothing here loads the compiler unasked."""

import shlex
from collections.abc import Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from clbf.backends.executors import Executor, InProcess
from clbf.certificates.read import read
from clbf.checker.certificate import Certificate, Escape, Invalid, Solver, Tree, Tubes
from clbf.checker.replay import replay
from clbf.grammar.diagnostics import printable
from clbf.grammar.scope import assumptions, provisos
from clbf.grammar.syntax import Spec
from clbf.open_executor import open_executor

if TYPE_CHECKING:
    from clbf.certificates.solver_recheck import Answer, SolverRecheck
    from clbf.problem import Problem

Status = Literal["proved", "refuted", "partial", "conditional", "invalid"]
_LARGEST = Fraction(10**308)


@dataclass(frozen=True)
class CheckedObligation:
    name: str
    verdict: str
    """`verified`, `refuted`, `unknown`, or `skipped` if `only` left it out."""
    leaves: int = 0
    rests_on: tuple[str, ...] = ()
    """The solvers whose word the certificate takes, with their versions."""
    asked_again: tuple[str, ...] = ()
    """The solvers that have given that word anew."""


@dataclass(frozen=True)
class Check:
    """What a certificate shows about a spec. It is true if that is a whole proof, replayed."""

    spec: str
    obligations: tuple[CheckedObligation, ...] = ()
    band: float | None = None
    """The band that the certificate chose, if the spec gives none."""
    scale: float | None = None
    rule: str = ""
    """The rule that an invalid certificate breaks."""
    place: str = ""
    reason: str = ""
    assumptions: tuple[str, ...] = ()
    """Each guarantee holds for as long as the state meets these."""
    provisos: tuple[str, ...] = ()
    """What the guarantees rest on or leave out, in words."""

    @property
    def status(self) -> Status:
        """`conditional` rests on a solver's word. `partial` leaves an obligation open."""
        verdicts = {obligation.verdict for obligation in self.obligations}
        if self.rule:
            return "invalid"
        if verdicts - {"verified", "refuted"}:
            return "partial"
        if any(obligation.rests_on for obligation in self.obligations):
            return "conditional"
        return "refuted" if "refuted" in verdicts else "proved"

    def __bool__(self) -> bool:
        return self.status == "proved"

    def __getitem__(self, name: str) -> CheckedObligation:
        return {obligation.name: obligation for obligation in self.obligations}[name]

    def __str__(self) -> str:
        return "\n".join(map(printable, [*_table(self), *_conclusion(self)]))

    def to_dict(self) -> dict[str, Any]:
        """What `clbf check --json` prints."""
        obligations = [asdict(obligation) for obligation in self.obligations]
        return {"spec": self.spec, "status": self.status, **vars(self), "obligations": obligations}


def check(
    problem: "Problem",
    certificate: str | Path,
    *,
    replay_with: str | None = None,
    solver_command: str | None = None,
    timeout: float = 120.0,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Check:
    """Replays a certificate against the problem's text.

    Parameters
    ----------
    problem : Problem
        The one that was verified.
    certificate : str or Path
        A file from `Result.write_certificate`.
    replay_with, solver_command : str, optional
        A backend, or any SMT-LIB solver, that is asked each goal that rests on a solver's word.
    timeout : float, optional
        Seconds for each such goal.
    jobs, scheduler : optional
        As for `verify`.

    Returns
    -------
    Check
        True only for a whole proof. An invalid certificate is a result, and no error.

    Raises
    ------
    CertificateError, OSError
        For a file that cannot be read.

    Examples
    --------
    >>> result.write_certificate("toy.cert")
    >>> bool(clbf.check(problem, "toy.cert"))
    True
    >>> clbf.check(clbf.load("examples/toy_weak.clbf"), "toy.cert").status
    'invalid'
    """
    from clbf.certificates.solver_recheck import SolverRecheck
    from clbf.problem import Problem

    if not isinstance(problem, Problem):
        raise TypeError("check takes a Problem: use check(load(spec), certificate)")
    asks = replay_with or solver_command
    again = SolverRecheck(replay_with, solver_command, timeout) if asks else None
    with open_executor(jobs, scheduler, timeout) as executor:
        return check_spec(problem._model.spec, read(certificate), executor, again)


def check_spec(
    spec: Spec, certificate: Certificate, executor: Executor, again: "SolverRecheck | None" = None
) -> Check:
    try:
        grounds = _replay(spec, certificate, executor)
        answers = again.ask(spec, certificate, grounds) if again else {}
    except Invalid as failure:
        reason = failure.cause + (_mismatch(certificate) if failure.rule == "fingerprint" else "")
        return Check(spec.source.name, rule=failure.rule, place=failure.place, reason=reason)
    obligations = (_summary(name, goals, certificate, answers) for name, goals in grounds.items())
    band, scale = (
        float(min(x, _LARGEST)) if x else None for x in (certificate.band, certificate.scale)
    )
    doubts = "; ".join(dict.fromkeys(answer.doubt for answer in answers.values() if answer.doubt))
    return Check(
        spec.source.name,
        tuple(obligations),
        band,
        scale,
        reason=doubts,
        assumptions=assumptions(spec),
        provisos=tuple(provisos(spec)),
    )


def _replay(spec: Spec, certificate: Certificate, executor: Executor) -> dict[str, list[str]]:
    if not isinstance(executor, InProcess):
        with suppress(BrokenExecutor):  # A lost batch is never taken as checked.
            return replay(spec, certificate, executor.submit, executor.workers)
    return replay(spec, certificate)


def _mismatch(certificate: Certificate) -> str:
    flags = (f"--param {shlex.quote(f'{k}={v}')}" for k, v in certificate.parameters.items())
    return f"; it was made with {' '.join(flags):.500}" if certificate.parameters else ""


def _summary(
    name: str, goals: list[str], certificate: Certificate, answers: Mapping[str, "Answer"]
) -> CheckedObligation:
    leaves, taken, renewed = 0, set(), set()
    for goal in goals:
        evidence, answer = certificate.goals[goal], answers.get(goal)
        evidence = evidence.tree if isinstance(evidence, Tubes | Escape) else evidence
        if isinstance(evidence, Tree):
            leaves += len(evidence.nodes) - len(evidence.cuts)
        elif isinstance(evidence, Solver) and answer and not answer.doubt:
            renewed.add(answer.solver)
        elif isinstance(evidence, Solver):
            taken.add(f"{evidence.solver:.60} {evidence.version:.60}")
    return CheckedObligation(
        name, certificate.obligations[name], leaves, tuple(sorted(taken)), tuple(sorted(renewed))
    )


def _table(result: Check) -> Iterator[str]:
    if not result.obligations:
        return
    width = max(len("obligation"), *(len(o.name) for o in result.obligations))
    yield f"{'obligation':{width}}  verdict      leaves  check"
    for o in result.obligations:
        how = "confirmed" if o.verdict in ("verified", "refuted") else "nothing to check"
        if o.rests_on:
            how = f"rests on the word of {', '.join(o.rests_on)}"
        elif o.asked_again:
            how = f"asked again of {', '.join(o.asked_again)}"
        leaves = f"{o.leaves:,}" if o.leaves else ""
        yield f"{o.name:{width}}  {o.verdict:8}  {leaves:>9}  {how}"
    yield ""


def _conclusion(result: Check) -> Iterator[str]:
    if result.rule:
        yield f"{result.spec}: the certificate is invalid"
        yield f"  rule   {result.rule}"
        yield from [f"  place  {result.place}"] if result.place else []
        yield f"  cause  {result.reason}"
        return
    proved, refuted, left = (
        ", ".join(o.name for o in result.obligations if o.verdict in verdicts)
        for verdicts in (("verified",), ("refuted",), ("unknown", "skipped"))
    )
    taken = ", ".join(sorted({solver for o in result.obligations for solver in o.rests_on}))
    asked = ", ".join(sorted({solver for o in result.obligations for solver in o.asked_again}))
    if refuted:
        shown = f"a refutation of {refuted}"
    elif left:
        shown = f"a proof of only {proved}" if proved else "nothing"
    else:
        shown = "a proof of every obligation"
    chosen = [f"band {result.band:.6g}"] if result.band and not refuted else []
    chosen += [f"scale α = {result.scale:.6g}"] if result.scale else []
    values = f" ({', '.join(chosen)})" if chosen else ""
    yield f"{result.spec}: {'not confirmed in full:' if taken else 'confirmed'} {shown}{values}"
    yield from (f"  {line}" for line in result.provisos)
    yield from [f"  the certificate is partial: it leaves open {left}"] if left else []
    if taken:
        yield f"  part of it rests on the word of {taken}"
        yield f"  {result.reason or '`clbf check --replay-with BACKEND` asks again'}"
    yield from [f"  part of it trusts the compiler and {asked}"] if asked else []

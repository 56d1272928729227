"""Replays a certificate: works out what the spec owes, and holds the evidence against that."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from clbf.checker import certificate as kinds
from clbf.checker.arithmetic.environment import require_ieee_floats
from clbf.checker.arithmetic.expr import ZERO, number
from clbf.checker.certificate import Certificate, Invalid, require
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.obligations import Goal, Obligation, obligations
from clbf.checker.rules import counterexample, escape, exact, identities, tree, tube
from clbf.grammar.syntax import Spec

Submit = Callable[[tree.Task], Future[Invalid | None]]
_BUNDLE = 6
"""Batches that are sent together, since one is done about as soon as it has been sent."""
_RULES: dict[type, Callable[[Goal, Any], Iterable[tree.Task] | None]] = {
    kinds.Exact: exact.check,
    kinds.Tree: tree.check,
    kinds.Counterexample: counterexample.check,
    kinds.Solver: lambda goal, word: require(word.queries, "solver", "it names no query"),
    kinds.Tubes: tube.check,
    kinds.Escape: escape.check,
    kinds.Identities: identities.check,
}
"""For each kind of evidence. A rule raises `Invalid`, and may leave tasks that must pass too."""


def replay(
    spec: Spec, certificate: Certificate, submit: Submit | None = None, workers: int = 1
) -> dict[str, list[str]]:
    """For each obligation, the goals that confirm its verdict. Some may rest on a solver's word.

    Raises `Invalid`, or `SpecError` if the spec is at fault.
    Bundles of leaves are handed to `submit`, if it is given, a few for each worker at a time.
    """
    require_ieee_floats()
    cause = "the certificate was made for a spec with another meaning"
    require(certificate.fingerprint == spec.fingerprint(), "fingerprint", cause)
    with _at(spec.source.name):
        needs = _needs(System(spec, certificate.lqr), certificate)
    goals = {goal.name: goal for needed in needs.values() for goal in needed}
    for name in certificate.goals:
        require(name in goals, "obligations", "no verdict calls for this evidence", name)
    tasks = (task for goal in goals.values() for task in _check(goal, certificate.goals[goal.name]))
    for failure in _results(tasks, submit, workers) if submit else [_first_failure(tasks)]:
        if failure:
            raise failure
    return {name: [goal.name for goal in needed] for name, needed in needs.items()}


def _check_values(system: System, certificate: Certificate) -> None:
    band, scale = certificate.band, certificate.scale
    proved = {name for name, verdict in certificate.obligations.items() if verdict == "verified"}
    is_open = system.v and not system.band
    if band is None:
        needed = is_open and proved & {"defined", "compat", "scale"}
        require(not needed, "values", "the band is missing")
    else:
        require(is_open, "values", "the spec leaves no band to be chosen")
        require(0 < band < 1, "values", "the band does not lie between 0 and 1")
    if "scale" in proved:
        require((scale or 0) > 0, "values", "α is missing, or not positive")
    else:
        require(scale is None, "values", "it gives an α, but does not prove `scale`")


def _needs(system: System, certificate: Certificate) -> dict[str, list[Goal]]:
    """For each obligation, the goals whose evidence makes its verdict true."""
    verdicts, band = certificate.obligations, system.band or number(certificate.band or 0)
    owed = obligations(system, band, number(certificate.scale or 0))
    for name in (*owed, *verdicts):
        require(name in owed, "obligations", "the spec has no such obligation", name)
        require(name in verdicts, "obligations", "the certificate leaves it out", name)
    _check_values(system, certificate)
    # A value that the certificate chose cannot refute the spec. Every band holds the boundary.
    failing = obligations(system, system.band or ZERO, ZERO) | {"scale": Obligation([], [])}
    needs: dict[str, list[Goal]] = {}
    for name in owed:
        needs[name] = holding = []
        if verdicts[name] == "verified":
            needs[name] = holding = [*owed[name].goals, *owed[name].guards]
        elif verdicts[name] == "refuted":
            failed = [goal for goal in failing[name].goals if _supports(certificate, goal) is False]
            require(failed, "obligations", "there is no evidence that it fails", name)
            # A counterexample needs no guards. A proof that C is empty does.
            holding = failing[name].guards if failed[0].negated else []
            needs[name] = [failed[0], *holding]
        for goal in holding:
            require(_supports(certificate, goal), "obligations", "its proof is missing", goal.name)
    return needs


def _supports(certificate: Certificate, goal: Goal) -> bool | None:
    """Whether the goal's evidence, if there is any, is of a kind that speaks for its obligation."""
    evidence = certificate.goals.get(goal.name)
    refutes = isinstance(evidence, kinds.Counterexample | kinds.Escape)
    return None if evidence is None else refutes == goal.negated


def _check(goal: Goal, evidence: kinds.Evidence) -> Iterator[tree.Task]:
    with _at(goal.name):
        fits = isinstance(evidence, kinds.Tubes | kinds.Escape) == bool(goal.hold)
        require(fits, "obligations", "`tubes` and `escape` are the evidence for a held input")
        yield from _RULES[type(evidence)](goal, evidence) or ()


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except Invalid as failure:
        raise Invalid(failure.rule, failure.cause, failure.place or place) from None
    except OverflowError as failure:
        raise Invalid("limits", str(failure), place) from None


def _first_failure(tasks: Iterable[tree.Task]) -> Invalid | None:
    require_ieee_floats()
    return next(filter(None, (task() for task in tasks)), None)


def _results(tasks: Iterator[tree.Task], submit: Submit, workers: int) -> Iterator[Invalid | None]:
    running: deque[Future[Invalid | None]] = deque()
    while bundle := list(islice(tasks, _BUNDLE)):
        running.append(submit(partial(_first_failure, bundle)))
        if len(running) > 4 * workers:
            yield running.popleft().result()
    yield from (future.result() for future in running)

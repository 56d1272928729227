"""Sends whole obligations to the workers, since a small proof is over before it can be shared."""

import time
from concurrent.futures import BrokenExecutor, Future
from typing import TypeAlias

from clbf.backends.executors import Executor
from clbf.backends.native.identities import MANY
from clbf.backends.native.prover import Native
from clbf.backends.protocol import Outcome, Request, Verdict
from clbf.compiler.ir.goal import Goal, Obligation

_SECONDS = 0.2
"""What takes longer is begun again, with all workers on it."""
_SECONDS_AMONG_MANY = 30.0
"""With many states the proof is likely a semidefinite program, which workers cannot share."""

Attempt: TypeAlias = tuple[dict[Goal, Outcome], float]
"""The goals that were decided, and the time that it took."""


def start(owed: Obligation, executor: Executor, timeout: float) -> Future[Attempt]:
    many = any(len(goal.domain) >= MANY for goal in owed.goals)
    seconds = _SECONDS_AMONG_MANY if many else _SECONDS
    return executor.submit(_attempt, owed.goals, min(seconds, timeout / 10))


def collect(future: Future[Attempt], timeout: float) -> Attempt:
    try:
        return future.result(min(timeout / 10, _SECONDS_AMONG_MANY))
    except (BrokenExecutor, TimeoutError):
        future.cancel()
        return {}, 0.0


def _attempt(goals: tuple[Goal, ...], seconds: float) -> Attempt:
    began = time.monotonic()
    request, outcomes = Request(began + seconds), {}
    for goal in goals:
        outcome = Native().decide(goal, request)
        if outcome.verdict == Verdict.UNKNOWN:
            break
        outcomes[goal] = outcome
    return outcomes, time.monotonic() - began

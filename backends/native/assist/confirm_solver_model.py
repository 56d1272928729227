"""From a state that a solver suspects to a confirmed counterexample."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np

from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.backends.native.heuristics.hunt import confirm
from clbf.backends.native.normal_form import normalize
from clbf.backends.protocol import Outcome, Verdict
from clbf.compiler.ir.goal import Goal
from clbf.compiler.symbolic.float_evaluation import nearest_float
from clbf.compiler.symbolic.printing import assignments

NATIVE_MOVED = "native moved the solver's model to a state where the violation can be confirmed"
_STEPS = np.array([1e-2, 1e-4, 1e-6])
"""As shares of the domain."""
_ROUNDS = 20


def refutation(goal: Goal, state: Sequence[Fraction], backend: str) -> Outcome | None:
    """A model tends to lie on the edge of the violating set, or just outside it if it is inexact.

    There no enclosure can confirm it, so a short climb looks for a state with a margin.
    """
    if goal.hold:  # Its rows only stand in for the demand, and fail everywhere.
        return None
    with suppress(ArithmeticError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if found := confirm(goal, state):
            return Outcome(Verdict.REFUTED, backend, found)
        for nearby in _uphill(goal, state):
            if found := confirm(goal, nearby):
                return Outcome(Verdict.REFUTED, backend, found, note=NATIVE_MOVED)
    return None


def place(goal: Goal, state: Sequence[Fraction]) -> str:
    return assignments(dict(zip(goal.states, map(nearest_float, state), strict=True)))


def _uphill(goal: Goal, state: Sequence[Fraction]) -> Iterator[list[float]]:
    start = np.array([[nearest_float(value)] for value in state])
    if np.isfinite(start).all() and not any(x.is_point for x in goal.domain):
        starts = start.repeat(len(_STEPS), axis=1)
        peaks, scores = Falsifier(normalize(goal)).climb(starts, _STEPS, _ROUNDS)
        yield from map(list, peaks.T[scores >= 0])

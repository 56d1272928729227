"""Suspects for a goal with free inputs, which fails only where no input has any effect.

That surface has a codimension for each input. A climb does not stay on it, so it is a constraint
here: maximize λ·a(x), with λ·b(x) = 0 and λ in the simplex.
"""

import time
import warnings
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.compiler.ir.goal import Goal
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats

_STARTS, _ITERATIONS, _STEP = 6, 40, 1e-6
_SLACK = 1e-4
"""By which an inequality among the premises is met, so that a small box around the state fits."""


def has_only_free_inputs(goal: Goal) -> bool:
    others = [*goal.input_set.constraints, *goal.disturbances.factors, *(r.when for r in goal.rows)]
    return bool(goal.input_set.names) and not any(others)


def suspects(goal: Goal, view: Falsifier, deadline: float) -> Iterator[Floats]:
    """The local maxima that are positive. They are sought one at a time."""
    x, scores = view.score(view.samples(256))
    x = x[:, scores > -np.inf]
    if not x.size:
        return
    surface = _Surface(goal, view, x)
    for k, start in enumerate(x.T[::-1][:_STARTS]):
        if time.monotonic() < deadline and (found := surface.maximum(start, k)) is not None:
            yield found


class _Surface:
    """A point is the state, in coordinates that fit the samples, followed by λ."""

    def __init__(self, goal: Goal, view: Falsifier, samples: Floats) -> None:
        self._view = view
        self._premises = Evaluator([premise.expr for premise in goal.premises], goal.states)
        self._is_equation = np.array([p.relation == "==" for p in goal.premises], dtype=bool)
        self._spread = np.abs(samples - view.origin).max(1, keepdims=True) + 1e-300
        coefficients = np.nan_to_num(view.coefficients(samples))
        sizes = np.abs(coefficients).mean(2)
        self._rows = 1 / (sizes[:, :1, None] + 1e-300)
        self._columns = 1 / ((sizes * self._rows[..., 0]).max(0)[:, None] + 1e-300)
        effects = np.hstack(list(coefficients * self._rows * self._columns))[1:]
        axes, strengths, _ = np.linalg.svd(effects, full_matrices=False)
        self._inputs = axes.T[strengths > 1e-9 * strengths[0]]
        """Combinations with independent effects, as the solver needs of its equations."""
        self._levels = 1 / (np.abs(self._premises(np.c_[view.origin, samples])).max(1) + 1e-300)

    def _values(self, points: Floats) -> Floats:
        """-λ·a; then λ·b, Σλ - 1 and the premises, which must be 0 or at least 0."""
        n = len(self._spread)
        x, weights = self._view.origin + self._spread * points[:n], points[n:]
        rows = self._view.coefficients(x) * self._rows * self._columns
        premises = self._premises(x) * self._levels[:, None] + _SLACK * ~self._is_equation[:, None]
        mixed = (weights[:, None] * rows).sum(0)
        return -np.vstack([mixed[0], self._inputs @ mixed[1:], weights.sum(0) - 1, premises])

    def maximum(self, state: Floats, turn: int) -> Floats | None:
        """Each row leads in one turn, and then all have the same weight."""
        from scipy.optimize import minimize

        view, n, count = self._view, len(state), len(self._rows)
        weights = np.r_[np.eye(count), np.full((1, count), 1 / count)][turn % (count + 1)]
        z, lo, hi = ((np.c_[state, view.lo, view.hi] - view.origin) / self._spread).T

        @lru_cache(maxsize=1)
        def linearized(point: tuple[float, ...]) -> tuple[Floats, Floats]:
            steps = _STEP * np.eye(len(point))
            values = self._values(np.c_[0 * steps[0], steps, -steps] + np.array(point)[:, None])
            ahead, behind = np.split(values[:, 1:], 2, axis=1)
            return values[:, 0], (ahead - behind) / (2 * _STEP)

        def part(kind: str, which: NDArray[np.bool_]) -> dict[str, object]:
            return {
                "type": kind,
                "fun": lambda point: linearized(tuple(point))[0][1:][which],
                "jac": lambda point: linearized(tuple(point))[1][1:][which],
            }

        equal = np.r_[np.ones(len(self._inputs) + 1, dtype=bool), self._is_equation]
        with warnings.catch_warnings(action="ignore"):  # Of steps that it clips to the bounds.
            result = minimize(
                lambda point: tuple(array[0] for array in linearized(tuple(point))),
                np.r_[z, weights],
                jac=True,
                method="SLSQP",
                bounds=[*zip(lo, hi, strict=True), *[(0, 1)] * count],
                constraints=[part("eq", equal), part("ineq", ~equal)],
                options={"maxiter": _ITERATIONS, "ftol": 1e-13},
            )
        value, *gaps = linearized(tuple(result.x))[0]
        if not (value < 0 and np.abs(gaps)[equal].max() < 1e-6):
            return None
        found: Floats = view.origin[:, 0] + self._spread[:, 0] * result.x[:n]
        return found

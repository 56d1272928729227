"""Closed-loop runs. They illustrate a proof and are no part of it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.integrate import LSODA, Radau

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.controller_design import ControllerDesign
from clbf.control.runtime.feedback import vectors
from clbf.control.sampling import sample

Nominal: TypeAlias = Callable[[float, Floats], Any]
Ending: TypeAlias = Literal["converged", "elapsed", "escaped", "stalled"]

SETTLED = 1e-9
"""A run has converged once W is this small."""
_TOLERANCE = 1e-9
_MAX_STEPS = 200_000
_STRETCH = 2000
_TURNS = 5
_FOR_EVER = 1e15
_CROSSINGS = 10
"""Without V, a run lasts as long as it takes to cross C this often at a typical speed."""


@dataclass(frozen=True, eq=False)
class Run:
    """One run of the closed loop, with a row for each step of the solver."""

    time: Floats
    states: Floats
    inputs: Floats
    barrier: Floats
    value: Floats
    ending: Ending

    def __repr__(self) -> str:
        return (
            f"Run({self.ending} at t = {self.time[-1]:.4g} after {len(self.time) - 1} steps, "
            f"largest h = {self.barrier.max():.6g}, final W = {self.value[-1]:.3g})"
        )


def simulate(
    design: ControllerDesign,
    start: Floats,
    duration: float | None = None,
    nominal: Nominal | None = None,
) -> Run:
    """Runs the feedback law, or the safety filter on `nominal(t, x)`.

    Without a duration the law runs until it has converged, and the filter for a time that suits it.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        loop = _Loop(design, start, duration, nominal)
        ending = loop.run()
        inputs = list(map(loop.control, loop.times, loop.states))
    path, feedback = np.array(loop.states), design.feedback
    levels = feedback.barrier(path), feedback.value(path)
    return Run(np.array(loop.times), path, np.array(inputs), *levels, ending)


class _Loop:
    """The solver's tolerance is relative, so it works on the offset from the equilibrium."""

    def __init__(
        self,
        design: ControllerDesign,
        start: Floats,
        duration: float | None,
        nominal: Nominal | None,
    ) -> None:
        self._plant, self._feedback, self._nominal = design.plant, design.feedback, nominal
        self._stabilizing = bool(design.model.lyapunov) and nominal is None
        self._open_ended = self._stabilizing and not duration
        self._end = _FOR_EVER if self._open_ended else duration or self._horizon()
        self._widths = design.plant.upper - design.plant.lower
        self._origin = np.clip(design.plant.equilibrium, design.plant.lower, design.plant.upper)
        # The bump turns within ε² of the boundary, and the solver has to see it turn.
        layer = design.feedback.band**2 if self._stabilizing else 1.0
        self._tolerance = max(min(_TOLERANCE, 1e-2 * layer), 1e-13)
        self.times, self.states = [0.0], [np.array(start, dtype=float)]

    def run(self) -> Ending:
        if self._open_ended and self._settled(self.states[0]):
            return "converged"
        if not np.isfinite(self._velocity(0.0, self.states[0] - self._origin)).all():
            return "stalled"
        # LSODA is the faster by far, but can fail to notice that the loop has turned stiff.
        # A fresh start often frees either, so they take turns while W falls.
        for _ in range(_TURNS):
            before = self.states[-1]
            for method in (LSODA, Radau):
                if (ending := self._advance(method)) != "stalled":
                    return ending
            if not (self._open_ended and self._has_fallen_since(before)):
                break
        return "stalled"

    def control(self, t: float, x: Floats) -> Sequence[float]:
        if self._nominal is None:
            return self._feedback.control_one(x)
        wish = vectors(self._nominal(t, x), len(self._plant.inputs.rest), "the nominal input")
        return self._feedback.filter_one(x, wish.reshape(wish.shape[-1]).tolist())

    def _horizon(self) -> float:
        """A duration for a run that has no goal to reach."""
        states, speed = sample(self._plant, 64), 0.0
        if len(states):
            inputs = np.array([self.control(0.0, x) for x in states])
            speeds = self._plant.velocity(states, inputs) / np.ptp(states, axis=0)
            speed = np.median(np.linalg.norm(speeds, axis=-1))
        return float(f"{_CROSSINGS / speed:.1g}") if 0 < speed < np.inf else float(_CROSSINGS)

    def _velocity(self, t: float, offset: Floats) -> Sequence[float]:
        x = self._origin + offset
        return self._plant.dynamics([*x, *map(np.float64, self.control(t, x))])

    def _jacobian(self, t: float, offset: Floats) -> Floats:
        """By differences as fine as the tolerance. The solvers' own would step over the bump."""
        steps = self._tolerance * (np.abs(offset / self._widths).max() + 1e-3) * self._widths
        steps += 8 * np.spacing(np.abs(self._origin + offset))
        # One-sided differences would leak the stiffness across the boundary into motion along it.
        ends = [offset + np.diag(steps), offset - np.diag(steps)]
        ahead, behind = (np.array([self._velocity(t, y) for y in end]) for end in ends)
        spans = np.diag(self._origin + ends[0]) - np.diag(self._origin + ends[1])
        slopes: Floats = np.nan_to_num((ahead - behind).T / spans, posinf=0, neginf=0)
        return slopes

    def _settled(self, x: Floats) -> bool:
        if not self._stabilizing:
            return False
        h, v = self._feedback.levels(x)
        return bool(abs(v) <= SETTLED and h <= 1 and self._feedback.value(x) <= SETTLED)

    def _crawls(self) -> bool:
        """Whether the last stretch of steps got nowhere, as at a switch of a saturated input."""
        if not self._open_ended:
            return self.times[-1] - self.times[-_STRETCH] < 1e-3 * self._end
        return not self._has_fallen_since(self.states[-_STRETCH])

    def _has_fallen_since(self, state: Floats) -> bool:
        before, now = self._feedback.value([state, self.states[-1]])
        return bool(now < 0.99 * before)

    def _advance(self, method: Any) -> Ending:
        plant, times, states = self._plant, self.times, self.states
        if times[-1] >= self._end:
            return "stalled"
        solver = method(
            self._velocity,
            times[-1],
            states[-1] - self._origin,
            self._end,
            jac=self._jacobian,
            rtol=self._tolerance,
            atol=1e-3 * self._tolerance * self._widths,
            # A filter's input can change at any time, and a long step might pass over that.
            max_step=np.inf if self._stabilizing else self._end / 200,
        )
        for step in range(1, _MAX_STEPS):
            solver.step()
            x = self._origin + solver.y
            if solver.status == "failed" or not (np.isfinite(x).all() and solver.t > times[-1]):
                break
            times.append(solver.t)
            states.append(x)
            if self._open_ended and self._settled(x):
                return "converged"
            if (np.abs(x - (plant.lower + plant.upper) / 2) > 1.5 * self._widths).any():
                return "escaped"
            if solver.status == "finished" and not self._open_ended:
                return "converged" if self._settled(x) else "elapsed"
            if solver.status == "finished" or (step % _STRETCH == 0 and self._crawls()):
                break
        return "stalled"

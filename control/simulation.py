"""Closed-loop runs. They illustrate a proof and are no part of it."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.integrate import LSODA, RK45, Radau

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control import events
from clbf.control.controller_design import ControllerDesign
from clbf.control.disturbing import Disturber
from clbf.control.events import Event
from clbf.control.runtime.feedback import vectors
from clbf.control.sliding import sliding_dynamics

Nominal: TypeAlias = Callable[[float, Floats], Any]
Stop: TypeAlias = Callable[[int, float, Floats], bool]
"""From the number of steps so far, the time and the state, to whether that is enough."""
Ending: TypeAlias = Literal["converged", "reached", "elapsed", "uncovered", "escaped", "stalled"]

SETTLED = 1e-9
"""A run has converged once W is this small."""
_TOLERANCE = 1e-9
_MAX_STEPS = 200_000
_STRETCH = 2000
_TURNS = 5
_FOR_EVER = 1e15
_CROSSINGS = 10
"""Without V, a run lasts as long as it takes to cross C this often at a typical speed."""
_CREEPING = 1e4
"""A run of many steps ends after so many crossings of C, if W is below 1 in so many."""
_MAX_SAMPLES = 5000
"""Of a held input, unless the duration is given."""
_ROWS_A_PERIOD = 4
_CHOICES = 20
"""The disturbance is chosen anew this often in the time that it takes to cross C."""


@dataclass(frozen=True, eq=False)
class Run:
    """One run of the closed loop, with a row for each step of the solver."""

    time: Floats
    states: Floats
    inputs: Floats
    barrier: Floats
    value: Floats
    ending: Ending
    disturbances: Floats = field(default_factory=lambda: np.empty((0, 0)))
    period: float | None = None
    """With a period, the input of a row is held until the next row."""
    breach: Event | None = None
    """The first of a `safe` constraint, or the first entry into an `unsafe` set."""
    failed_assumption: Event | None = None
    """The guarantee ends there."""

    def __repr__(self) -> str:
        return (
            f"Run({self.ending} at t = {self.time[-1]:.4g} after {len(self.time) - 1} steps, "
            f"largest h = {self.barrier.max():.6g}, final W = {self.value[-1]:.3g})"
        )


def simulate(
    design: ControllerDesign,
    start: Floats,
    duration: float | None,
    nominal: Nominal | None,
    period: float | None,
    disturber: Disturber,
    stop: Stop | None = None,
) -> Run:
    """Runs the feedback law, or the safety filter on `nominal(t, x)`.

    Without a duration the law runs until it has arrived, the filter for a time that suits it, and
    either only until an assumption fails.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        if period:
            return _Held(design, start, duration, nominal, disturber, period).run(stop)
        return _Continuous(design.resolvable, start, duration, nominal, disturber).run(stop)


def _input(design: ControllerDesign, nominal: Nominal | None, t: float, x: Floats) -> Floats:
    if nominal is None:
        return np.array(design.feedback.control_one(x))
    wish = vectors(nominal(t, x), len(design.model.inputs), "the nominal input")
    return np.array(design.feedback.filter_one(x, wish.reshape(wish.shape[-1]).tolist()))


def time_scale(design: ControllerDesign, nominal: Nominal | None = None) -> float:
    """The time that it takes to cross C at a typical speed; 1 if nothing moves."""
    plant, states = design.plant, design.states[:64]
    with np.errstate(all="ignore"):
        inputs = np.array([_input(design, nominal, 0.0, x) for x in states])
        ends = np.array([plant.disturbances.lower, plant.disturbances.upper])[:, None]
        speeds = plant.velocity(states, inputs, ends) / np.ptp(states, axis=0)
        speed = np.median(np.linalg.norm(speeds, axis=-1).max(axis=0))
    return float(f"{1 / speed:.1g}") if 0 < speed < np.inf else 1.0


class _Loop:
    """The solver's tolerance is relative, so it works on the offset from the equilibrium."""

    period: float | None = None

    def __init__(
        self,
        design: ControllerDesign,
        start: Floats,
        duration: float | None,
        nominal: Nominal | None,
        disturber: Disturber,
    ) -> None:
        plant, model = design.plant, design.model
        self._design, self._plant, self._feedback = design, plant, design.feedback
        self._nominal, self._disturber = nominal, disturber
        self._dynamics = sliding_dynamics(plant, design.states)
        self._assumptions = events.assumptions(plant, design.states)
        self._stabilizing = bool(model.lyapunov) and nominal is None
        self._open_ended = self._stabilizing and not duration
        self._watches = not (duration or self._assumptions.fail(start))
        self._target = plant.function(model.target.term.expr) if model.target else None
        self._scale = time_scale(design, nominal)
        self._end = _FOR_EVER if self._open_ended else duration or _CROSSINGS * self._scale
        self._widths = plant.upper - plant.lower
        self._walled = [name not in model.assumed | model.periodic for name in model.states]
        self._origin = np.clip(plant.equilibrium, plant.lower, plant.upper)
        self._tolerances = {"rtol": _TOLERANCE, "atol": 1e-3 * _TOLERANCE * self._widths}
        self._chosen, self._next_choice = np.array(plant.disturbances.centre), 0.0
        self._reviewed, self._next_review = np.inf, _CROSSINGS * self._scale
        self._times, self._states = [0.0], [np.array(start, dtype=float)]
        self._inputs: list[Floats] = []
        self._disturbances: list[Floats] = []

    def run(self, stop: Stop | None) -> Run:
        self._stop = stop
        ending = (self._open_ended and self._arrival()) or self._integrate()
        self._log_signals()
        times, path = np.array(self._times), self._plant.wrap(np.array(self._states))
        return Run(
            times,
            path,
            np.array(self._inputs),
            self._feedback.barrier(path),
            self._feedback.value(path),
            ending,
            np.array(self._disturbances),
            self.period,
            events.safety(self._plant, self._design.states).first_failure(times, path),
            self._assumptions.first_failure(times, path),
        )

    def _integrate(self) -> Ending:
        raise NotImplementedError

    def _input(self, t: float, x: Floats) -> Floats:
        return _input(self._design, self._nominal, t, x)

    def _disturbance(self, t: float, x: Floats) -> Floats:
        return self._disturber.signal(t, x) if self._disturber.signal else self._chosen

    def _velocity(self, t: float, offset: Floats) -> Any:
        x = self._plant.wrap(self._origin + offset)
        return self._dynamics([*x, *self._input(t, x), *self._disturbance(t, x)])

    def _log_signals(self) -> None:
        """Fills in the input and the disturbance of each row that has none yet."""
        for row in range(len(self._inputs), len(self._times)):
            t, x = self._times[row], self._plant.wrap(self._states[row])
            self._inputs.append(self._input(t, x))
            self._disturbances.append(self._disturbance(t, x))

    def _stretch(self) -> float:
        """For how long a disturbance is held. It grows in a long run, to bound the work."""
        return max(self._scale / _CHOICES, self._times[-1] / 500)

    def _choose_disturbance(self, stretch: float) -> bool:
        """Whether it has changed."""
        if not self._disturber.choose:
            return False
        t, x = self._times[-1], self._plant.wrap(self._states[-1])
        before, self._next_choice = self._chosen, t + stretch
        self._chosen = self._disturber.choose(x, self._input(t, x), stretch)
        return not np.array_equal(before, self._chosen)

    def _has_moved(self, solver: Any) -> bool:
        return bool(solver.t > self._times[-1] and np.isfinite(solver.y).all())

    def _step_to(self, t: float, offset: Floats) -> Ending | None:
        plant, x = self._plant, self._origin + offset
        self._log_signals()
        self._times.append(t)
        self._states.append(x)
        if self._watches and self._assumptions.fail(x):
            return "uncovered"
        if (np.abs(x - (plant.lower + plant.upper) / 2) > 1.5 * self._widths)[self._walled].any():
            return "escaped"
        if t >= self._end or (self._stop and self._stop(len(self._times), t, plant.wrap(x))):
            return self._arrival() or "elapsed"
        if self._open_ended and self._creeps():
            return self._arrival() or "elapsed"
        if self._open_ended:
            return self._arrival() or ("stalled" if self._has_levelled_off() else None)
        return None

    def _creeps(self) -> bool:
        """Close to a degenerate equilibrium W falls like a power of t, and the loop is stiff."""
        is_long = len(self._times) > _STRETCH and self._times[-1] > _CREEPING * self._scale
        return is_long and bool(self._feedback.value(self._states[-1]) < 1 / _CREEPING)

    def _has_levelled_off(self) -> bool:
        """Whether W has failed to fall while the time of the run doubled."""
        if self._times[-1] < self._next_review:
            return False
        before, self._reviewed = self._reviewed, self._feedback.value(self._states[-1])
        self._next_review = 2 * self._times[-1]
        # Close to a degenerate equilibrium, W can linger for long and still converge.
        return bool(1e-3 < before < np.inf and not self._reviewed < (1 - 1e-4) * before)

    def _arrival(self) -> Ending | None:
        x = self._plant.wrap(self._states[-1])
        if not self._stabilizing:
            return None
        if self._target:
            return "reached" if self._target(x)[0] <= 0 else None
        h, v = self._feedback.levels(x)
        settled = abs(v) <= SETTLED and h <= 1 and self._feedback.value(x) <= SETTLED
        return "converged" if settled else None


class _Held(_Loop):
    """The input is computed once a period."""

    period: float

    def __init__(
        self,
        design: ControllerDesign,
        start: Floats,
        duration: float | None,
        nominal: Nominal | None,
        disturber: Disturber,
        period: float,
    ) -> None:
        super().__init__(design, start, duration, nominal, disturber)
        self.period, self._held = period, _input(design, nominal, 0.0, design.plant.wrap(start))
        if not duration:
            self._end = min(max(self._end, 20 * period), _MAX_SAMPLES * period)

    def _input(self, t: float, x: Floats) -> Floats:
        return self._held

    def _integrate(self) -> Ending:
        for sample in range(1, _MAX_STEPS):
            begin, end = self._times[-1], sample * self.period
            end = self._end if end > self._end * (1 - 1e-12) else end
            parts = min(math.ceil((end - begin) / self._stretch()), _CHOICES)
            for until in np.linspace(begin, end, 1 + (parts if self._disturber.choose else 1))[1:]:
                self._choose_disturbance(until - self._times[-1])
                if ending := self._advance(float(until)):
                    return ending
            self._held = super()._input(end, self._plant.wrap(self._states[-1]))
        return "stalled"

    def _advance(self, until: float) -> Ending | None:
        # An explicit method starts at no cost. A plant that is stiff takes it many steps.
        for method, steps in (RK45, 30), (Radau, _STRETCH):
            t, offset = self._times[-1], self._states[-1] - self._origin
            if not np.isfinite(self._velocity(t, offset)).all():
                break
            solver = method(
                self._velocity, t, offset, until, first_step=until - t, **self._tolerances
            )
            for _ in range(steps):
                solver.step()
                if not self._has_moved(solver):
                    break
                rows = math.ceil(_ROWS_A_PERIOD * solver.step_size / self.period - 1e-6)
                times = np.linspace(solver.t_old, solver.t, 1 + max(rows, 1))[1:]
                for t, offset in zip(times.tolist(), solver.dense_output()(times).T, strict=True):
                    if ending := self._step_to(t, offset):
                        return ending
                if solver.status == "finished":
                    return None
        return "stalled"


class _Continuous(_Loop):
    """The input follows the state."""

    def _integrate(self) -> Ending:
        self._choose_disturbance(self._stretch())
        if not np.isfinite(self._velocity(0.0, self._states[0] - self._origin)).all():
            return "stalled"
        # LSODA is the faster by far, but can fail to notice that the loop has turned stiff.
        # A fresh start often frees either, so they take turns while W falls.
        for _ in range(_TURNS):
            before = self._states[-1]
            for method in (LSODA, Radau):
                if ending := self._advance(method):
                    return ending
            if not (self._open_ended and self._has_fallen_since(before)):
                break
        return "stalled"

    def _advance(self, method: Any) -> Ending | None:
        """None if the solver can get no further."""
        solver = self._solver(method)
        for step in range(1, _MAX_STEPS):
            solver.step()
            if not self._has_moved(solver):
                break
            if ending := self._step_to(solver.t, solver.y):
                return ending
            if step % _STRETCH == 0 and self._crawls():
                break
            if solver.t >= self._next_choice and self._choose_disturbance(self._stretch()):
                solver = self._solver(method)
        return None

    def _solver(self, method: Any) -> Any:
        # A filter's input can change at any time, and a long step might pass over that.
        longest = np.inf if self._stabilizing else self._end / 200
        if self._disturber.choose:
            longest = min(longest, self._stretch())
        t, offset = self._times[-1], self._states[-1] - self._origin
        options = {"jac": self._jacobian, "max_step": longest, **self._tolerances}
        return method(self._velocity, t, offset, self._end, **options)

    def _jacobian(self, t: float, offset: Floats) -> Floats:
        """By differences as fine as the tolerance. The solvers' own would step over the bump."""
        steps = _TOLERANCE * (np.abs(offset / self._widths).max() + 1e-3) * self._widths
        steps += 8 * np.spacing(np.abs(self._origin + offset))
        # One-sided differences would leak the stiffness across the boundary into motion along it.
        ends = [offset + np.diag(steps), offset - np.diag(steps)]
        ahead, behind = (np.array([self._velocity(t, y) for y in end]) for end in ends)
        spans = np.diag(self._origin + ends[0]) - np.diag(self._origin + ends[1])
        slopes: Floats = np.nan_to_num((ahead - behind).T / spans, posinf=0, neginf=0)
        return slopes

    def _crawls(self) -> bool:
        """Whether the last stretch of steps got nowhere, as at a switch of a saturated input."""
        if not self._open_ended:
            return self._times[-1] - self._times[-_STRETCH] < 1e-3 * self._end
        return not self._has_fallen_since(self._states[-_STRETCH])

    def _has_fallen_since(self, state: Floats) -> bool:
        before, now = self._feedback.value([state, self._states[-1]])
        return bool(now < 0.99 * before)

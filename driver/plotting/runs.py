"""The runs of a picture: where they start, and how long they last, with a bound on the work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import RK23

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.disturbing import Disturbance
from clbf.control.events import assumptions
from clbf.control.hostile import WORST
from clbf.control.numeric_model import NumericModel, largest
from clbf.control.runtime.feedback import vectors
from clbf.control.sampling import sample, scattered
from clbf.control.simulation import Nominal, Run, time_scale
from clbf.controller import Controller

RUNS = 6
MAX_STEPS = 3000
"""Of a run that has no set duration."""
_MAX_ALONE = 500
_STIFF = 300
_LOST = 0.55
"""A run this far from the middle of the domain, as a share of its width, has clearly left it."""
_CROSSINGS, _SLOWEST = 10, 1e5
_PATIENCE, _PROGRESS = 20, 0.9
"""After this many crossings of C, W has to fall by this factor whenever the time doubles."""
_ARRIVED = 0.005
"""A state this near to its final value, as a share of its range, looks to be there."""


@dataclass(frozen=True, eq=False)
class Runs:
    done: Sequence[Run] = ()
    caption: str = ""
    """What drove them, if that is known."""
    filtered: bool = False
    """Whether that was a nominal input."""
    unfiltered: Sequence[Floats] = field(default_factory=list)
    """The states that the nominal input leads to by itself."""
    whole: bool = True
    """Whether to show them to their ends, also if nothing happens any more."""

    def visible_time(self) -> float:
        end = max(float(run.time[-1]) for run in self.done)
        if self.whole:
            return end
        ranges = np.ptp(np.concatenate([run.states for run in self.done]), axis=0)
        moving = (
            run.time[(np.abs(run.states - run.states[-1]) > _ARRIVED * ranges).any(axis=1)]
            for run in self.done
        )
        return min(end, 1.3 * max(float(times.max(initial=0.0)) for times in moving)) or end

    def fast_time(self) -> float | None:
        """The time in which the fastest state moves, if a linear axis would not show that."""
        ranges = np.ptp(np.concatenate([run.states for run in self.done]), axis=0)
        moved = (
            run.time[(np.abs(run.states - run.states[0]) > ranges / 4).any(axis=1)]
            for run in self.done
        )
        first = min(float(times.min(initial=np.inf)) for times in moved)
        is_fast = 0 < first < self.visible_time() / _STIFF and not self.whole
        return 10 ** np.floor(np.log10(first)) if is_fast else None


def default_nominal(controller: Controller) -> str | None:
    """Without V there is nothing to steer to, and the picture is of the filter at work."""
    design = controller._design
    return WORST if design.law == "filter" else None


def choose_starts(plant: NumericModel, count: int, seed: int, filtered: bool) -> Floats:
    """Far apart. They are in the initial set if there is one, and well inside C for a filter."""
    if not count or not (filtered or plant.model.initial):
        return scattered(plant, count, seed)
    states = sample(plant, 4000 + 4 * count, seed)
    if plant.model.initial:
        regions = [largest(c.term.expr for c in r.comparisons) for r in plant.model.initial]
        initial = states[(plant.function(*regions)(states) <= 0).any(axis=-1)]
        if len(initial) >= count:
            return _far_apart(initial, count)
    heights = plant.h(states)
    if not len(heights):
        return states
    lo, hi = np.quantile(heights, [0.15, 0.5] if _is_bounded(plant) else [0.5, 0.85])
    return _far_apart(states[(lo <= heights) & (heights <= hi)], count)


def _is_bounded(plant: NumericModel) -> bool:
    """If C is not, most of it is far from any barrier."""
    return not (plant.model.assumed or plant.model.assumptions)


def _far_apart(states: Floats, count: int) -> Floats:
    """Those at the very edge are left out, as they might leave an assumed range at once."""
    scaled = (states - states.mean(axis=0)) / (np.ptp(states, axis=0) + np.finfo(float).tiny)
    reach = np.abs(scaled).max(axis=-1)
    gaps, chosen = np.where(reach <= np.quantile(reach, 0.6), np.inf, -1.0), []
    for _ in range(count):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(scaled - scaled[chosen[-1]], axis=-1))
    return states[chosen]


def simulate(
    controller: Controller,
    starts: Sequence[Floats],
    nominal: Nominal | str | None = None,
    duration: float | None = None,
    period: float | None = None,
    disturbance: Disturbance = "worst",
    seed: int = 0,
    progress: Callable[[str], None] = lambda text: None,
) -> Runs:
    design, wish = controller._design, controller._nominal(nominal)
    steers, scale = wish is None and bool(design.model.lyapunov), time_scale(design, wish)
    horizon = duration or (None if steers else _horizon(controller, wish, scale))
    done = []
    for number, start in enumerate(starts, 1):
        progress(f"run {number} of {len(starts)}")
        stop = None if duration else _Enough(controller, horizon)
        options = period, disturbance, seed + number, stop
        done.append(controller._simulate(start, horizon, wish, *options))
    parts = [
        f"the {'hostile' if nominal == WORST else 'nominal'} input through the filter"
        if wish
        else "the closed loop"
        if design.law != "none"
        else "the plant"
    ]
    if done and done[0].period and design.model.inputs:
        parts.append(f"inputs held for {done[0].period:.3g}")
    if design.model.disturbances.names:
        parts.append(f"{disturbance if isinstance(disturbance, str) else 'given'} disturbance")
    alone = [_unfiltered(design.plant, wish, run, scale) for run in done] if wish else []
    return Runs(done, ", ".join(parts), wish is not None, alone, bool(duration))


@np.errstate(all="ignore")
def _horizon(controller: Controller, nominal: Nominal | None, scale: float) -> float:
    """For a run with no goal: long enough for the slowest state that moves at all to cross C."""
    plant, states = controller._design.plant, controller._design.states[:32]
    inputs = [controller.filter(x, nominal(0.0, x)) if nominal else controller(x) for x in states]
    speeds = np.abs(plant.velocity(states, np.array(inputs))).mean(axis=0)
    crossings = np.ptp(states, axis=0) / speeds
    slowest = crossings[crossings < _SLOWEST * scale].max(initial=0.0)
    return float(f"{max(_CROSSINGS * scale, 2 * slowest):.2g}")


class _Enough:
    """Ends a run that has arrived, gets nowhere, has left the model or has taken `MAX_STEPS`.

    `horizon` is that of a run with no goal, and None for one that V steers.
    """

    def __init__(self, controller: Controller, horizon: float | None) -> None:
        self._controller, self._horizon, design = controller, horizon, controller._design
        self._plant, self._assumptions = design.plant, assumptions(design.plant, design.states)
        self._near = _ARRIVED / 2 * np.ptp(design.states, axis=0)
        self._due = 0.0 if horizon else _PATIENCE * controller.time_scale
        self._before: Floats | float = np.inf

    def __call__(self, steps: int, t: float, x: Floats) -> bool:
        plant = self._plant
        is_lost = np.abs(x - (plant.lower + plant.upper) / 2) > _LOST * (plant.upper - plant.lower)
        if steps >= MAX_STEPS or is_lost.any() or self._assumptions.fail(x):
            return True
        if t >= self._due and self._is_stuck(t, x):
            return True
        has_goal = not (self._horizon or plant.model.target)
        return has_goal and bool((np.abs(x - plant.equilibrium) <= self._near).all())

    def _is_stuck(self, t: float, x: Floats) -> bool:
        before = self._before
        if self._horizon:
            self._before, self._due = x, t + self._horizon / _CROSSINGS
            return bool((np.abs(x - before) <= self._near).all())
        self._before, self._due = self._controller.value(x), 2 * t
        return not self._before < _PROGRESS * before


@np.errstate(all="ignore")
def _unfiltered(plant: NumericModel, nominal: Nominal, run: Run, scale: float) -> Floats:
    """With the run's own disturbance, for as long as it gets worse, and at most two crossings."""

    def velocity(t: float, x: Floats) -> Floats:
        given = nominal(t, plant.wrap(x))
        wish = vectors(given, len(plant.inputs.rest), "the nominal input").ravel().tolist()
        d = run.disturbances[np.searchsorted(run.time, t, side="right") - 1]
        return np.nan_to_num(plant.velocity(x, np.array(plant.inputs.nearest(wish, 0.0, wish)), d))

    tolerances = {"rtol": 1e-4, "atol": 1e-5 * (plant.upper - plant.lower)}
    solver = RK23(velocity, 0.0, run.states[0], run.time[-1], max_step=scale / 40, **tolerances)
    path, worst, last_inside = [run.states[0]], -np.inf, 0.0
    while solver.status == "running" and len(path) < _MAX_ALONE:
        solver.step()
        path.append(x := plant.wrap(solver.y))
        h = float(plant.h(x))
        last_inside = solver.t if h <= 1 else last_inside
        is_gone = (x < plant.lower).any() or (x > plant.upper).any()
        if is_gone or worst > max(h, 1) or solver.t > last_inside + 2 * scale:
            break
        worst = max(worst, h)
    return np.array(path)

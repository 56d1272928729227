"""The runs of a picture: where they start, and how long they last, with a bound on the work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.disturbing import Disturbance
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
    done = []
    for number, start in enumerate(starts, 1):
        progress(f"run {number} of {len(starts)}")
        stop = None if duration else _Enough(controller, steers=wish is None)
        options = period, disturbance, seed + number, stop
        done.append(controller._simulate(start, duration, wish, *options))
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
    scale = time_scale(design, wish)
    alone = [_unfiltered(design.plant, wish, run, scale) for run in done] if wish else []
    return Runs(done, ", ".join(parts), wish is not None, alone, bool(duration))


class _Enough:
    """Ends a run of the feedback once it has arrived or gets nowhere, and any at `MAX_STEPS`."""

    def __init__(self, controller: Controller, steers: bool) -> None:
        self._controller, design = controller, controller._design
        self._steers = steers and bool(design.model.lyapunov)
        self._near = _ARRIVED / 2 * np.ptp(design.states, axis=0)
        self._due, self._value = _PATIENCE * controller.time_scale, np.inf

    def __call__(self, steps: int, t: float, x: Floats) -> bool:
        if steps >= MAX_STEPS or not self._steers:
            return steps >= MAX_STEPS
        if t >= self._due:
            before, self._value, self._due = self._value, self._controller.value(x), 2 * t
            if not self._value < _PROGRESS * before:
                return True
        plant = self._controller._design.plant
        return not plant.model.target and bool((np.abs(x - plant.equilibrium) <= self._near).all())


def _unfiltered(plant: NumericModel, nominal: Nominal, run: Run, scale: float) -> Floats:
    """By the midpoint rule, with the run's own disturbance, for as long as it gets worse."""
    step, path = min(run.time[-1] / 100, scale / 50), [run.states[0]]
    worst, outside = -np.inf, 0
    for t in step * np.arange(min(run.time[-1] / step, _MAX_ALONE)) if step else ():
        x = path[-1]
        wish = vectors(nominal(t, x), len(plant.inputs.rest), "the nominal input").ravel().tolist()
        u = np.array(plant.inputs.nearest(wish, 0.0, wish))
        d = run.disturbances[np.searchsorted(run.time, t, side="right") - 1]
        middle = x + step / 2 * plant.velocity(x, u, d)
        path.append(x := plant.wrap(x + step * plant.velocity(middle, u, d)))
        h = float(plant.h(x))
        has_turned, worst, outside = worst > max(h, 1), max(worst, h), outside + (h > 1)
        if has_turned or outside > 50 or not ((plant.lower <= x) & (x <= plant.upper)).all():
            break
    return np.array(path)

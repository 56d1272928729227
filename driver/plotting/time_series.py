"""The runs over time: a panel for each state, input and disturbance, and for h and W."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.float_sets import bounding_box
from clbf.control.numeric_model import largest
from clbf.plotting import style
from clbf.plotting.runs import MAX_STEPS
from clbf.plotting.scene import Scene, dangers, unwrapped

_MAX_STATES, _MAX_SIGNALS, _MAX_BARRIERS = 12, 4, 3
_NEARBY = 0.6
"""A limit is brought into view if it is within this share of the range of the runs."""


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    values: Sequence[Floats]
    """For each run."""
    limits: Sequence[float] = ()
    held: bool = False
    state: int | None = None


def series_of(scene: Scene) -> list[Series]:
    plant, model, runs = scene.plant, scene.plant.model, scene.runs.done
    if not runs:
        return []
    found = [
        Series(name, [run.states[:, i] for run in runs], state=i)
        for i, name in enumerate(model.states[:_MAX_STATES])
    ]
    is_held = any(run.period for run in runs)
    lower, upper = bounding_box(plant.inputs)
    for i, name in enumerate(model.inputs[:_MAX_SIGNALS]):
        found.append(
            Series(name, [run.inputs[:, i] for run in runs], (lower[i], upper[i]), is_held)
        )
    for i, name in enumerate(model.disturbances.names[:_MAX_SIGNALS]):
        limits = plant.disturbances.lower[i], plant.disturbances.upper[i]
        found.append(Series(name, [run.disturbances[:, i] for run in runs], limits, True))
    if 1 < len(plant.barriers) <= _MAX_BARRIERS and not model.lower_barriers:
        for number, barrier in enumerate(plant.barriers, 1):
            height = plant.function(barrier.value)
            found.append(Series(f"h{number}", [height(run.states)[:, 0] for run in runs], [1.0]))
    else:
        name = "largest h" if len(plant.heights) > 1 else "h"
        found.append(Series(name, [run.barrier for run in runs], [1.0]))
    if model.lyapunov and not scene.runs.filtered:
        found.append(Series("W", [run.value for run in runs]))
    return found


def omissions(scene: Scene) -> str:
    model = scene.plant.model
    counts = (
        (model.states, _MAX_STATES, "states"),
        (model.inputs, _MAX_SIGNALS, "inputs"),
        (model.disturbances.names, _MAX_SIGNALS, "disturbances"),
    )
    return "".join(
        f"; the first {most} {what}" for names, most, what in counts if len(names) > most
    )


def draw_series(axes: Axes, scene: Scene, series: Series) -> dict[str, Any]:
    """Gives its entries for the legend."""
    plant, runs, legend = scene.plant, scene.runs, dict[str, Any]()
    end, shown = runs.visible_time() or 1.0, []
    for run, values, color in zip(runs.done, series.values, cycle(style.RUN_COLOURS)):
        columns = [run.time, values]
        if series.state in plant.periodic:
            columns = unwrapped(plant, run.states, *columns)
        drawstyle = "steps-post" if series.held else "default"
        axes.plot(*columns, color=color, linewidth=0.9, drawstyle=drawstyle)
        shown.append(values[np.isfinite(values) & (run.time <= end)])
        is_cut = not runs.whole and len(run.time) >= MAX_STEPS
        if (is_cut or run.ending == "stalled") and run.time[-1] < 0.9 * end:
            (legend["a run is cut short"],) = axes.plot(
                run.time[-1], values[-1], ">", color=color, markersize=4
            )
    lo, hi = _range(np.concatenate([*shown, [x for x in series.limits if np.isfinite(x)]]))
    for limit in filter(np.isfinite, series.limits):
        legend["limit"] = axes.axhline(limit, **style.LIMIT)
    if series.state is not None:
        lo, hi = _state_limits(axes, scene, series.state, lo, hi, legend)
    axes.set_xlim(0, end)
    axes.set_ylim(lo - 0.07 * (hi - lo), hi + 0.07 * (hi - lo))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(scilimits=(-3, 4), useOffset=False)
    if fast := runs.fast_time():
        axes.set_xscale("symlog", linthresh=fast, linscale=0.5)
    style.plain(axes.set_ylabel(style.short(series.name, 16)))
    return legend


def _range(values: Floats) -> tuple[float, float]:
    lo, hi = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    pad = (abs(hi) or 1.0) / 2 if hi - lo <= 1e-9 * abs(hi) else 0.0
    return lo - pad, hi + pad


def _state_limits(
    axes: Axes, scene: Scene, i: int, lo: float, hi: float, legend: dict[str, Any]
) -> tuple[float, float]:
    """Draws what bounds this state alone, if it is near. Gives the range that shows it."""
    plant, name = scene.plant, scene.plant.model.states[i]
    line = np.linspace(lo - _NEARBY * (hi - lo), hi + _NEARBY * (hi - lo), 2001)
    marks = []
    if name in plant.model.assumed:
        for end in (plant.lower[i], plant.upper[i]):
            if line[0] <= end <= line[-1]:
                legend["end of an assumed range"] = axes.axhline(end, **style.ASSUMED_EDGE)
                marks.append(end)
    if terms := [term for term in dangers(plant.model) if term.variables == {name}]:
        states = np.tile(plant.equilibrium, (len(line), 1))
        states[:, i] = line
        unsafe = plant.function(largest(terms))(states)[:, 0] > 0
        turns = np.flatnonzero(np.diff(np.r_[False, unsafe, False]))
        for start, stop in turns.reshape(-1, 2):
            axes.axhspan(line[start], line[stop - 1], **style.UNSAFE)
            legend["unsafe"] = Patch(**style.UNSAFE)
        marks += [line[turn] for turn in turns if 0 < turn < len(line)]
    return min([lo, *marks]), max([hi, *marks])

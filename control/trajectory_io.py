"""Runs as figures for a report, and as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.events import Event

if TYPE_CHECKING:
    from clbf.control.simulation import Run


def summary(model: Model, run: "Run") -> dict[str, Any]:
    """What `clbf simulate --json` says of one run. A value that is not finite is None."""

    def named(state: Floats) -> dict[str, float]:
        return dict(zip(model.states, state.tolist(), strict=True))

    def finite(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    def dated(event: Event | None) -> dict[str, Any] | None:
        return event._asdict() if event else None

    ranges = np.column_stack([run.inputs.min(axis=0), run.inputs.max(axis=0)]).tolist()
    return {
        "start": named(run.states[0]),
        "end": named(run.states[-1]),
        "ending": run.ending,
        "time": float(run.time[-1]),
        "largest_barrier": finite(run.barrier.max()),
        "final_value": finite(run.value[-1]),
        "largest_rise": finite(largest_rise(run)),
        "input_range": dict(zip(model.inputs, ranges, strict=True)),
        "breach": dated(run.breach),
        "failed_assumption": dated(run.failed_assumption),
    }


def largest_rise(run: "Run") -> float:
    """The most by which W exceeds an earlier value; 0 if it never rises."""
    values = run.value[covered(run)]
    with np.errstate(invalid="ignore"):
        return float(np.nanmax(values - np.minimum.accumulate(values), initial=0.0))


def covered(run: "Run") -> Any:
    """The rows before an assumption fails."""
    return run.time < (run.failed_assumption.time if run.failed_assumption else np.inf)


def to_csv(model: Model, runs: Sequence["Run"]) -> str:
    """A row for each step. Names are identifiers, so no cell can pass for a formula."""
    names = [*model.states, *model.inputs, *model.disturbances.names]

    def own(column: str) -> str:
        while column in names:
            column += "_"
        return column

    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([own("run"), own("t"), *names, own("h"), own("W")])
    for number, run in enumerate(runs, 1):
        signals = run.states, run.inputs, run.disturbances
        table = np.column_stack([run.time, *signals, run.barrier, run.value])
        writer.writerows([number, *row] for row in table.tolist())
    return file.getvalue()

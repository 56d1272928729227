"""`clbf simulate`."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from clbf.atomic_write import write_whole
from clbf.cli.controller_options import Job, job_options, plan, run_options
from clbf.cli.terminal import EXIT_STATUS, paint
from clbf.compiler.symbolic.printing import assignments
from clbf.control.controller_design import TITLES, ControllerDesign
from clbf.control.events import NOISE, Event
from clbf.control.float_sets import clamp
from clbf.control.trajectory_io import covered, largest_rise, summary, to_csv
from clbf.controller import Controller, shortfall
from clbf.errors import UsageError
from clbf.grammar.diagnostics import printable

if TYPE_CHECKING:
    from clbf.control.simulation import Run

_RUNS = 10
_LISTED = 5


@click.command("simulate")
@run_options
@click.option("--csv", "table", metavar="FILE", help="Write every step of every run.")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
@job_options
def command(
    starts: tuple[str, ...],
    runs: int | None,
    seed: int,
    duration: float | None,
    nominal: str | None,
    period: float | None,
    disturbance: str | None,
    table: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Run the closed loop of SPEC, from 10 samples of C unless told otherwise.

    SPEC is verified first, and the exit status is that of `clbf verify`.
    """
    job = Job(**options)
    if runs == 0 and not starts:
        raise UsageError("there is nothing to run; give --from, or --runs above 0")
    samples = runs or (0 if starts else _RUNS)
    planned = plan(job.model, starts, samples, duration, nominal, period, disturbance, seed)
    if table is not None:
        job.protect_spec(table)
    result = job.verify()
    if reason := shortfall(result):
        click.echo(f"warning: {reason}; the runs have no guarantee", err=True)
    controller = job.controller(result)
    done = planned.carry_out(controller, controller.sample(planned.samples, seed=seed))
    for warning in _beyond_the_proof(controller, done):
        click.echo(f"warning: {warning}; the runs have no guarantee", err=True)
    if table is not None:
        write_whole(table, to_csv(job.model, done))
    law = controller._design.law if nominal is None else "filter"
    if as_json:
        fields: dict[str, Any] = {"spec": result.spec, "verdict": str(result.verdict), "law": law}
        fields |= {"period": done[0].period, "assumptions": job.model.assumption_texts}
        click.echo(json.dumps(fields | {"runs": [summary(job.model, run) for run in done]}))
    else:
        wish = "a hostile input" if isinstance(planned.nominal, str) else printable(nominal or "")
        title = TITLES[law] if nominal is None else f"the safety filter on {wish}"
        click.echo(f"{printable(result.spec)}: {paint(result.verdict, result.verdict)}")
        stabilizing = bool(job.model.lyapunov) and nominal is None
        facts = [("control", title)]
        if done[0].period:
            facts.append(("period", f"{done[0].period:.6g}, with the input held"))
        if job.model.disturbances.names:
            facts.append(("disturbance", printable(disturbance or "worst")))
        facts += _facts(controller._design, done, stabilizing)
        width = max(len(label) for label, _ in facts)
        click.echo("\n".join(f"  {label:{width}}  {text}" for label, text in facts))
    raise click.exceptions.Exit(EXIT_STATUS[result.verdict])


def _beyond_the_proof(controller: Controller, runs: Sequence["Run"]) -> Iterator[str]:
    if (period := runs[0].period) and not controller.period:
        yield "the proof is for continuous feedback, as the spec has no `period`"
    elif period and controller.period and period > controller.period:
        yield f"the proof is for a period of up to {controller.period:.6g}"
    sets = controller._design.plant.disturbances
    used = np.concatenate([run.disturbances for run in runs])
    if not np.allclose(clamp(sets, used), used, rtol=1e-12, atol=0):
        yield "the disturbance is beyond the spec's bounds"


def _events(label: str, found: Sequence[Event | None], verb: str) -> Iterator[tuple[str, str]]:
    """A line for each condition, with the run that fails it first."""
    numbered = sorted((event, number) for number, event in enumerate(found, 1) if event)
    for text, count in Counter(event.text for event, _ in numbered).most_common(_LISTED):
        time, number = next((event.time, n) for event, n in numbered if event.text == text)
        when = f"at t = {time:.4g}" if time else "from the start"
        who = "the run" if len(found) == 1 else f"run {number}"
        others = f", and {count - 1} more later" * (count > 1)
        done = "meets" if text.startswith("unsafe ") else verb
        yield label, f"{who} {done} `{printable(text)}` {when}{others}"


def _facts(
    design: ControllerDesign, runs: Sequence["Run"], stabilizing: bool
) -> Iterator[tuple[str, str]]:
    model, depth = design.model, np.median(1 - design.plant.h(design.states))
    noise = NOISE * max(1.0, depth)
    endings = Counter(run.ending for run in runs)
    counts = ", ".join(f"{count} {ending}" for ending, count in endings.most_common())
    yield "runs", f"{counts}, by t = {max(run.time[-1] for run in runs):.4g}"
    # W is infinite beyond an assumed range, which a run may touch within the solver's error.
    heights = [run.barrier if model.assumed else run.value for run in runs]
    levels = [v for h, run in zip(heights, runs, strict=True) if len(v := h[covered(run)])]
    outside = len(runs) - sum(values[0] <= 1 for values in levels)
    left = sum(values[0] <= 1 and values.max() > 1 + noise for values in levels)
    notes = [f"{outside} started outside C"] * bool(outside) + [f"{left} left C"] * bool(left)
    largest = max(run.barrier[covered(run) | (run.time == 0)].max() for run in runs)
    yield "largest h", f"{largest:.6g} ({', '.join(notes) or 'no run left C'})"
    yield from _events("unsafe", [run.breach for run in runs], "breaks")
    yield from _events("no guarantee", [run.failed_assumption for run in runs], "leaves")
    for j, name in enumerate(model.inputs):
        least, most = (
            min(r.inputs[:, j].min() for r in runs),
            max(r.inputs[:, j].max() for r in runs),
        )
        yield f"input {name}", f"from {least + 0.0:.6g} to {most + 0.0:.6g}"
    if stabilizing:
        rise = max(map(largest_rise, runs))
        trend = f"it rose by up to {rise:.3g}" if rise > NOISE else "it never rose"
        yield "final W", f"at most {max(run.value[-1] for run in runs):.3g} ({trend})"
    if len(runs) == 1:
        yield "final state", assignments(summary(model, runs[0])["end"])
        return
    failed = [(i, run) for i, run in enumerate(runs, 1) if run.ending in ("escaped", "stalled")]
    for number, run in failed[:_LISTED]:
        record = summary(model, run)
        yield (
            f"run {number}",
            f"from {assignments(record['start'])}; {run.ending} at {assignments(record['end'])}",
        )

"""`clbf simulate`."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from clbf.atomic_write import write_whole
from clbf.cli.controller_options import Job, job_options, plan, run_options
from clbf.cli.terminal import EXIT_STATUS, paint
from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.printing import assignments
from clbf.control.controller_design import TITLES
from clbf.control.trajectory_io import largest_rise, summary, to_csv
from clbf.controller import shortfall
from clbf.errors import UsageError
from clbf.grammar.diagnostics import printable

if TYPE_CHECKING:
    from clbf.control.simulation import Run

_RUNS = 10
_NOISE = 1e-7
"""An excess of h or a rise of W this small may be the solver's error."""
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
    planned = plan(job.model, starts, runs or (0 if starts else _RUNS), duration, nominal)
    if table is not None:
        job.protect_spec(table)
    result = job.verify()
    if reason := shortfall(result):
        click.echo(f"warning: {reason}; the runs have no guarantee", err=True)
    controller = job.controller(result)
    done = planned.carry_out(controller, controller.sample(planned.samples, seed=seed))
    if table is not None:
        write_whole(table, to_csv(job.model, done))
    law = controller._design.law if nominal is None else "filter"
    if as_json:
        fields = {"spec": result.spec, "verdict": str(result.verdict), "law": law}
        click.echo(json.dumps(fields | {"runs": [summary(job.model, run) for run in done]}))
    else:
        title = TITLES[law] if nominal is None else f"the safety filter on {printable(nominal)}"
        click.echo(f"{printable(result.spec)}: {paint(result.verdict, result.verdict)}")
        stabilizing = bool(job.model.lyapunov) and nominal is None
        facts = [("control", title), *_facts(job.model, done, stabilizing)]
        width = max(len(label) for label, _ in facts)
        click.echo("\n".join(f"  {label:{width}}  {text}" for label, text in facts))
    raise click.exceptions.Exit(EXIT_STATUS[result.verdict])


def _facts(model: Model, runs: Sequence["Run"], stabilizing: bool) -> Iterator[tuple[str, str]]:
    endings = Counter(run.ending for run in runs)
    counts = ", ".join(f"{count} {ending}" for ending, count in endings.most_common())
    yield "runs", f"{counts}, by t = {max(run.time[-1] for run in runs):.4g}"
    outside = sum(run.value[0] > 1 for run in runs)
    left = sum(run.value[0] <= 1 and run.value.max() > 1 + _NOISE for run in runs)
    notes = [f"{outside} started outside C"] * bool(outside) + [f"{left} left C"] * bool(left)
    largest = max(run.barrier.max() for run in runs)
    yield "largest h", f"{largest:.6g} ({', '.join(notes) or 'no run left C'})"
    for j, name in enumerate(model.inputs):
        least, most = (
            min(r.inputs[:, j].min() for r in runs),
            max(r.inputs[:, j].max() for r in runs),
        )
        yield f"input {name}", f"from {least + 0.0:.6g} to {most + 0.0:.6g}"
    if stabilizing:
        rise = max(map(largest_rise, runs))
        trend = f"it rose by up to {rise:.3g}" if rise > _NOISE else "it never rose"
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

"""`clbf plot`."""

from pathlib import Path
from typing import Any

import click

from clbf.atomic_write import write_whole
from clbf.cli.controller_options import Job, job_options, plan, run_options
from clbf.cli.expression_options import coordinates
from clbf.cli.terminal import EXIT_STATUS, StatusLine, paint
from clbf.errors import UsageError
from clbf.grammar.diagnostics import printable

_KINDS = ("png", "svg", "pdf")


@click.command("plot")
@click.option("--output", "-o", required=True, metavar="FILE", help="A .png, .svg or .pdf file.")
@click.option(
    "--plane",
    "planes",
    metavar="X,Y",
    multiple=True,
    help="The states on the axes. May be repeated.",
)
@click.option(
    "--view",
    type=click.Choice(["projection", "slice"]),
    help="For more than two states. By default a slice if there is a counterexample.",
)
@click.option("--at", metavar="NAME=VALUE,...", help="Take a slice, with other states held here.")
@click.option("--boxes", metavar="OBLIGATION", help="Draw the boxes of this obligation's proof.")
@run_options
@job_options
def command(
    output: str,
    planes: tuple[str, ...],
    view: str | None,
    at: str | None,
    boxes: str | None,
    starts: tuple[str, ...],
    runs: int | None,
    seed: int,
    duration: float | None,
    nominal: str | None,
    period: float | None,
    disturbance: str | None,
    **options: Any,
) -> None:
    """Draw the sets of SPEC, its closed-loop runs and any counterexample.

    SPEC is verified first. The picture is drawn whatever the verdict, and the exit status is that
    of `clbf verify`.
    """
    from clbf.plotting import plot_result
    from clbf.plotting.choose_planes import axes_of
    from clbf.plotting.runs import RUNS, choose_starts, default_nominal, simulate

    kind = Path(output).suffix.lower()[1:]
    if kind not in _KINDS:
        raise UsageError(f"the output must end in .png, .svg or .pdf: {printable(output)}")
    job = Job(**options)
    job.protect_spec(output)
    model = job.model
    pairs = [[name.strip() for name in text.split(",")] for text in planes]
    axes_of(model, pairs)
    plot_result.check_view(view, bool(at or boxes))
    held = None if at is None else coordinates(model, "--at", at)
    if runs is None:
        runs = RUNS if model.barrier and not (starts or boxes) else 0
    planned = plan(model, starts, runs, duration, nominal, period, disturbance, seed)
    result = job.verify()
    controller, done = None, None
    if model.barrier:
        controller = job.controller(result)
        wish = planned.nominal or default_nominal(controller)
        states = [*planned.starts, *choose_starts(controller._design.plant, runs, seed, bool(wish))]
        with StatusLine() as status:
            done = simulate(
                controller, states, wish, duration, period, planned.disturbance, seed, status.show
            )
    picture = plot_result.plot(result, pairs, held, boxes, done, controller, view)
    write_whole(output, picture.render(kind))
    verdict = paint(result.verdict, result.verdict)
    click.echo(f"{printable(result.spec)}: {verdict}; wrote {printable(output)}")
    raise click.exceptions.Exit(EXIT_STATUS[result.verdict])

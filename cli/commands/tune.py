"""`clbf tune`."""

import json
from contextlib import suppress
from pathlib import Path

import click

from clbf.atomic_write import is_stream, require_writable, write_whole
from clbf.backends.protocol import Verdict
from clbf.cli import options
from clbf.cli.terminal import EXIT_STATUS, StatusLine
from clbf.grammar.diagnostics import SpecError
from clbf.grammar.unparse import moved
from clbf.open_executor import open_executor
from clbf.problem import Problem, load
from clbf.tuning.tune import DEFAULT_TIMEOUT, Attempt, Tuner
from clbf.verification.settings import Settings


def _range(_: click.Context, __: click.Parameter, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        lo, hi = map(float, text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not two numbers, as in 0.5,4") from None
    return lo, hi


@click.command("tune")
@click.argument("spec")
@click.option("--maximize", metavar="NAME", help="Find the largest value of this `let`.")
@click.option("--minimize", metavar="NAME", help="Find its least value.")
@click.option("--between", metavar="LO,HI", callback=_range, help="Search only this range.")
@click.option("--output", "-o", metavar="OUT.clbf", help="Write the spec with the value found.")
@click.option("--backend", default="native", show_default=True, metavar="B", help="As for verify.")
@options.parameters
@options.timeout(DEFAULT_TIMEOUT, "Seconds for each obligation at each value.")
@options.jobs
@options.scheduler
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
def command(
    spec: str,
    maximize: str | None,
    minimize: str | None,
    between: tuple[float, float] | None,
    output: str | None,
    backend: str,
    parameters: dict[str, str],
    timeout: float,
    jobs: int,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Find the extreme value of a `let` for which SPEC verifies.

    It may be a level, a period, a disturbance's bound or an actuator's size. The value is right to
    1%, and has always been verified.

    Exit status: 0 a value was found, 1 all that were tried are refuted, 2 bad input or usage,
    3 none was found and some are unknown.
    """
    problem = _load(spec, parameters, maximize or minimize, between)
    tuner = Tuner(problem._model, maximize, minimize, between, Settings(backend, timeout=timeout))
    if output is not None:
        require_writable(Path(output))
    with open_executor(jobs, scheduler, timeout) as executor, StatusLine() as status:

        def report(attempt: Attempt) -> None:
            status.clear()
            click.echo(f"{maximize or minimize} = {attempt!s:.140}", err=True)

        found = tuner.run(
            executor, report, lambda name, boxes, share: status.show(f"{name}: {boxes:,} boxes")
        )
    if found.problem and output is not None:
        place = spec if is_stream(output) else output
        write_whole(output, moved(found.problem.to_clbf(), spec, place).encode())
    click.echo(json.dumps(found.to_dict()) if as_json else str(found))
    if not found.problem:
        in_doubt = any(attempt.verdict == Verdict.UNKNOWN for attempt in found.attempts)
        raise click.exceptions.Exit(EXIT_STATUS[Verdict.UNKNOWN if in_doubt else Verdict.REFUTED])


def _load(
    spec: str, parameters: dict[str, str], name: str | None, between: tuple[float, float] | None
) -> Problem:
    """The spec's own value may make it invalid, where one in the range does not."""
    try:
        return load(spec, parameters=parameters)
    except SpecError:
        for value in (*between, sum(between) / 2) if name and between else ():
            with suppress(SpecError):
                return load(spec, parameters={**parameters, str(name): repr(value)})
        raise

"""`clbf synthesize`."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from clbf.atomic_write import is_stream, require_writable, write_whole
from clbf.backends.protocol import Verdict
from clbf.cli import options
from clbf.cli.statuses import INTERRUPTED
from clbf.cli.terminal import EXIT_STATUS, StatusLine, paint
from clbf.errors import UsageError
from clbf.grammar.diagnostics import printable
from clbf.grammar.unparse import moved
from clbf.problem import load
from clbf.synthesis import DEFAULT_TIMEOUT

if TYPE_CHECKING:
    from clbf.synthesis.cegis import Candidate

_ENDINGS = {
    "timeout": "time ran out; this is the best that was verified by then",
    "interrupted": "interrupted; this is the best that was verified by then",
}


@click.command("synthesize")
@click.argument("spec")
@click.option("--output", "-o", required=True, metavar="OUT.clbf", help="The completed spec.")
@options.timeout(DEFAULT_TIMEOUT, "Seconds for the whole search.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Of the search.")
@click.option(
    "--safety-only",
    is_flag=True,
    help="Find barriers and no V. The default with no rest point to reach.",
)
@options.parameters
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
def command(
    spec: str,
    output: str,
    timeout: float,
    seed: int,
    safety_only: bool,
    parameters: dict[str, str],
    as_json: bool,
) -> None:
    """Find the barrier, V and band that SPEC lacks, for a large certified set.

    What SPEC gives is kept. On a time-out or Ctrl-C the best verified spec so far is written.

    Exit status: 0 a verified spec is written, 1 a part of SPEC is refuted, 2 bad input or a
    hopeless plant, 3 nothing was found.
    """
    # The search loads SciPy, which `clbf --help` should not wait for.
    from clbf.synthesis.workflow import SynthesisError, run

    model, target = load(spec, parameters=parameters)._model, Path(output)
    if target.exists() and target.samefile(spec):
        raise UsageError("the output would overwrite the spec; name another file")
    if target.is_dir():
        raise UsageError(f"{output} is a folder; name a file")
    require_writable(output)
    # A file always holds the best so far, however the process ends. A pipe takes one text.
    replaceable = not is_stream(output)
    start, status = time.monotonic(), StatusLine()

    def report(step: str, candidate: "Candidate") -> None:
        if replaceable:
            write_whole(output, moved(candidate.problem.to_clbf(), spec, output))
        status.clear()
        figures = f"volume {candidate.volume.value:<9.4g}"
        figures = f"{figures} band {candidate.band:.3g}" if candidate.band else figures.rstrip()
        click.echo(f"{time.monotonic() - start:5.1f} s  {step:18}  {figures}", err=True)

    try:
        with status:
            found = run(model, timeout, seed, status.show, report, safety_only)
    except SynthesisError as failure:
        click.echo(f"{printable(spec)}: {failure}", err=True)
        if as_json:
            fields = {"spec": spec, "verdict": str(failure.verdict), "reason": str(failure)}
            click.echo(json.dumps(fields))
        raise click.exceptions.Exit(EXIT_STATUS[failure.verdict]) from None
    write_whole(output, moved(found.problem.to_clbf(), spec, output if replaceable else spec))
    if found.stopped in _ENDINGS:
        click.echo(_ENDINGS[found.stopped], err=True)
    if as_json:
        click.echo(json.dumps(found.to_dict() | {"output": output}, allow_nan=False))
    else:
        click.echo(f"{printable(output)}: {paint('verified', Verdict.VERIFIED)}\n{found}")
    if found.stopped == "interrupted":
        raise click.exceptions.Exit(INTERRUPTED)

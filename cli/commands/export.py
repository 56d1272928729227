"""`clbf export`."""

from pathlib import Path
from typing import Any

import click

from clbf.atomic_write import write_whole
from clbf.cli.controller_options import Job, job_options
from clbf.cli.terminal import EXIT_STATUS, paint
from clbf.control.export import EXPORTERS
from clbf.controller import require_barrier, shortfall
from clbf.errors import UsageError
from clbf.grammar.diagnostics import printable

_SUFFIXES = {".py": "python", ".c": "c"}


@click.command("export")
@click.option("--output", "-o", required=True, metavar="FILE", help="The file to write.")
@click.option(
    "--language",
    type=click.Choice(list(EXPORTERS), case_sensitive=False),
    help="By default, that of FILE's suffix.",
)
@job_options
def command(output: str, language: str | None, **options: Any) -> None:
    """Write the controller of SPEC as one stand-alone Python or C99 file.

    SPEC is verified first. If it is refuted (exit status 1) or unknown (3), nothing is written.
    """
    language = language or _SUFFIXES.get(Path(output).suffix)
    if not language:
        raise UsageError("give --language python or --language c")
    job = Job(**options)
    job.protect_spec(output)
    require_barrier(job.model)
    result = job.verify()
    if reason := shortfall(result):
        click.echo(f"error: {reason}\n  nothing was written; `clbf verify` says more", err=True)
        raise click.exceptions.Exit(EXIT_STATUS[result.verdict])
    write_whole(output, job.controller(result).export(language))
    verdict = paint(result.verdict, result.verdict)
    # The output may be /dev/stdout, and then the code must be all that is printed there.
    click.echo(f"{printable(result.spec)}: {verdict}; wrote {printable(output)}", err=True)

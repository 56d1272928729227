"""`clbf export`."""

from pathlib import Path
from typing import Any

import click

from clbf.atomic_write import is_stream, write_whole
from clbf.cli.controller_options import Job, job_options
from clbf.cli.terminal import EXIT_STATUS, paint
from clbf.control.export.c import check_prefix
from clbf.control.export.preamble import caveats
from clbf.controller import LANGUAGES, require_barrier, shortfall
from clbf.errors import UsageError
from clbf.grammar.diagnostics import printable

_SUFFIXES = {".py": "python", ".c": "c"}


@click.command("export")
@click.option("--output", "-o", required=True, metavar="FILE", help="The file to write.")
@click.option(
    "--language",
    type=click.Choice(LANGUAGES, case_sensitive=False),
    help="By default, that of FILE's suffix.",
)
@click.option("--prefix", metavar="NAME", help="Call the C functions NAME_control and so on.")
@click.option("--header", metavar="FILE.h", help="Write their declarations, for C and C++.")
@job_options
def command(
    output: str, language: str | None, prefix: str | None, header: str | None, **options: Any
) -> None:
    """Write the controller of SPEC as one stand-alone Python or C file.

    SPEC is verified first. If it is refuted (exit status 1) or unknown (3), nothing is written.
    """
    language = language or _SUFFIXES.get(Path(output).suffix)
    if not language:
        raise UsageError("give --language python or --language c")
    if language != "c" and (prefix, header) != (None, None):
        raise UsageError("--prefix and --header are for C")
    if prefix is not None:
        check_prefix(prefix)
    if (
        header is not None
        and Path(header).resolve() == Path(output).resolve()
        and not is_stream(output)
    ):
        raise UsageError("the header would overwrite the output; name another file")
    job = Job(**options)
    paths = [output] if header is None else [header, output]
    for path in paths:
        job.protect_spec(path)
    require_barrier(job.model)
    result = job.verify()
    if reason := shortfall(result):
        click.echo(f"error: {reason}\n  nothing was written; `clbf verify` says more", err=True)
        raise click.exceptions.Exit(EXIT_STATUS[result.verdict])
    controller = job.controller(result)
    source = controller.export(language, prefix=prefix)
    if header is not None:
        write_whole(header, controller.header(prefix=prefix))
    write_whole(output, source)
    for caveat in caveats(controller._design):
        click.echo(f"warning: {caveat}", err=True)
    verdict = paint(result.verdict, result.verdict)
    written = " and ".join(map(printable, paths[::-1]))
    # The output may be /dev/stdout, and then the code must be all that is printed there.
    click.echo(f"{printable(result.spec)}: {verdict}; wrote {written}", err=True)

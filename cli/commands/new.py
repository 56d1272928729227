"""`clbf new`."""

import shlex
from importlib import resources

import click

from clbf.atomic_write import create_whole
from clbf.errors import UsageError
from clbf.grammar.diagnostics import printable


@click.command("new")
@click.argument("file", type=click.Path(readable=False, allow_dash=True))
def command(file: str) -> None:
    """Write a commented spec to start from.

    The spec verifies as it stands. An existing FILE is never overwritten; `-` prints the spec.
    """
    text = resources.files(__package__).joinpath("starter.clbf").read_text(encoding="utf-8")
    if file == "-":
        click.echo(text, nl=False)
        return
    if not file or file.endswith("/"):
        raise UsageError("name a file to write, such as `cart.clbf`")
    try:
        create_whole(file, text)
    except FileExistsError as failure:
        raise UsageError(f"{printable(failure.filename)} exists; choose another name") from None
    click.echo(printable(f"Wrote {file}. Next: clbf verify {shlex.quote(file)}"))

"""`clbf backends`."""

import json
import textwrap
from dataclasses import asdict

import click

from clbf.backends.registry import backend_names, get_backend


@click.command("backends")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each backend.")
def command(as_json: bool) -> None:
    """List the backends: what is installed, what each decides, and how to get the others."""
    found = {name: get_backend(name).availability() for name in backend_names()}
    if as_json:
        for name, status in found.items():
            click.echo(json.dumps({"name": name} | asdict(status)))
        return
    states = {
        name: f"installed {status.version}".strip() if status.installed else "missing"
        for name, status in found.items()
    }
    first, second = max(map(len, found)), max(map(len, states.values()))
    indent = " " * (first + 2)
    for name, status in found.items():
        click.echo(f"{name:{first}}  {states[name]:{second}}  decides {status.decides}")
        if status.advice:
            lines = textwrap.wrap(status.advice, 90, break_on_hyphens=False)
            click.echo("\n".join(indent + line for line in lines))
    click.echo('\nAny other SMT-LIB solver: clbf verify SPEC --solver-command "PROGRAM OPTION..."')

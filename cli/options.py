"""Options that several commands share."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def _bindings(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    bindings: dict[str, str] = {}
    for text in texts:
        name, _equals, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise click.BadParameter(f"{text!r} is not NAME=VALUE")
        if name in bindings:
            raise click.BadParameter(f"{name!r} is given twice")
        bindings[name] = value
    return bindings


def _seconds(_: click.Context, __: click.Parameter, value: float) -> float:
    if math.isnan(value) or value <= 0:
        raise click.BadParameter("it must be a positive number of seconds")
    return min(value, 1e6)


parameters = click.option(
    "--param",
    "parameters",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_bindings,
    help="Override a `let` of the spec. May be repeated.",
)
jobs = click.option(
    "--jobs",
    "-j",
    type=click.IntRange(1, 1024),
    default=1,
    metavar="N",
    help="Share the work among N processes.",
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Share the work on the Dask cluster at this address."
)


def timeout(default: float, help: str) -> Callable[[F], F]:
    return click.option(
        "--timeout",
        type=float,
        default=default,
        show_default=True,
        metavar="S",
        callback=_seconds,
        help=help,
    )

"""The `clbf` command. Each subcommand is the `command` of a module of `clbf.cli.commands`."""

import atexit
import gc
import importlib
import os
import pkgutil
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import click

from clbf.cli import commands, memory, streams
from clbf.cli.statuses import BAD_INPUT, BROKEN_PIPE, CRASHED, INTERRUPTED
from clbf.errors import UsageError
from clbf.grammar.diagnostics import SpecError, did_you_mean, printable
from clbf.version import __version__


@contextmanager
def _exit_statuses() -> Iterator[None]:
    """Left to click or Python, every failure would exit with 1, which means "refuted"."""
    try:
        try:
            yield
        finally:
            streams.flush()
    except (click.ClickException, click.exceptions.Exit):
        raise
    except BaseException as failure:
        if isinstance(failure, SystemExit) and not isinstance(failure.__context__, BrokenPipeError):
            raise
        status, message = _explain(failure)
        with suppress(OSError):
            click.echo("\n".join(map(printable, message.split("\n"))), err=True, nl=bool(message))
        with suppress(OSError):
            streams.flush()
        raise click.exceptions.Exit(status) from None


def _explain(failure: BaseException) -> tuple[int, str]:
    # An interrupted import may surface as another error.
    if any(isinstance(e, KeyboardInterrupt | click.Abort) for e in (failure, failure.__context__)):
        return INTERRUPTED, "interrupted"
    if memory.ran_out(failure):
        return CRASHED, "error: out of memory; this is not a verdict"
    match failure:
        case BrokenPipeError() | SystemExit():
            return BROKEN_PIPE, ""
        case SpecError():
            return BAD_INPUT, str(failure)
        case UsageError():
            return BAD_INPUT, f"error: {failure}"
        case OSError():
            place = f"{failure.filename}: " if failure.filename else ""
            return BAD_INPUT, f"error: {place}{failure.strerror or failure}"
    trace = "".join(traceback.format_exception(failure))
    return CRASHED, f"{trace}error: this is a fault in clbf {__version__}, not a verdict"


@cache
def _spare_the_collector() -> None:
    """Imports and traces make many objects and few cycles. Looking for those, and again on the way
    out, would take a sixth of a small proof's process.
    """
    gc.set_threshold(100_000, *gc.get_threshold()[1:])
    atexit.register(gc.freeze)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = pkgutil.iter_modules(commands.__path__)
        return sorted(module.name for module in modules if not module.name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        known = self.list_commands(ctx)
        if cmd_name in known:
            module = importlib.import_module(f"clbf.cli.commands.{cmd_name}")
            command: click.Command = module.command
            return command
        if ctx.resilient_parsing or cmd_name.startswith("-"):
            return None
        is_spec = cmd_name.endswith(".clbf")
        hint = (
            f"did you mean `clbf verify {cmd_name}`?" if is_spec else did_you_mean(cmd_name, known)
        )
        message = f"no such command `{cmd_name}`" + f"; {hint}" * bool(hint)
        raise click.UsageError(printable(message), ctx)

    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        _spare_the_collector()
        streams.spell_out_what_cannot_be_encoded()
        # Our matrices are small, and each BLAS thread reserves memory that a capped job may lack.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))
        with _exit_statuses():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with _exit_statuses(), memory.no_exit_from_libraries(), memory.no_endless_allocation():
            return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="clbf", message="%(prog)s %(version)s")
def main() -> None:
    """Prove that a control Lyapunov-barrier function keeps a system safe and stable.

    \b
    To start:
      clbf new cart.clbf
      clbf verify cart.clbf

    Exit status: 0 all verified, 1 something refuted, 2 bad input or usage, 3 unknown.
    """

"""Colour, and a line of progress."""

import os
import shutil
import sys
import time

import click

from clbf.backends.protocol import Verdict

EXIT_STATUS = {Verdict.VERIFIED: 0, Verdict.REFUTED: 1, Verdict.UNKNOWN: 3}
_COLOURS = {Verdict.VERIFIED: "green", Verdict.REFUTED: "red", Verdict.UNKNOWN: "yellow"}
_QUIET_SECONDS, _REDRAW_SECONDS = 0.5, 0.1


def paint(text: str, verdict: Verdict) -> str:
    """`click.echo` takes the colour off again where the output is no terminal."""
    return (
        text if os.environ.get("NO_COLOR") else click.style(text, fg=_COLOURS[verdict], bold=True)
    )


class StatusLine:
    """One line on standard error, if that is a terminal and the work takes a while."""

    def __init__(self) -> None:
        self._enabled = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._start = time.monotonic()
        self._due = self._start + _QUIET_SECONDS
        self._shown = False

    def show(self, text: str) -> None:
        now = time.monotonic()
        if self._enabled and now >= self._due:
            line = f"[{now - self._start:.0f} s] {text}"[: shutil.get_terminal_size().columns - 1]
            click.echo(f"\r\x1b[K{line}", err=True, nl=False)
            self._due, self._shown = now + _REDRAW_SECONDS, True

    def clear(self) -> None:
        if self._shown:
            click.echo("\r\x1b[K", err=True, nl=False)
            self._shown = False

    def __enter__(self) -> "StatusLine":
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

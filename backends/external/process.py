"""Runs a solver so that neither it nor its children nor its files outlive the call."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO

FILE = "{file}"
"""In a command, this stands for the path of the query."""
MAX_OUTPUT = 1 << 24
_NO_MEMORY = re.compile("MemoryError|bad_alloc|out of memory|failed to map segment")
_GUARDIAN = 'read -r _; rm -f -- "$1"; kill -s KILL 0'
"""Waits for its input to close, which it does even if this process is killed outright."""
_WINDOWS_PATH = re.compile(r"""(?:^|[\s"'=])(?:[A-Za-z]:|\.\.?|\\)\\\w""")
_WINDOWS_WORD = re.compile(r"""'([^']*)'(?!\S)|((?:"[^"]*"|[^\s"])+)|(")""")


class NoAnswer(Exception):
    """The solver did not decide. The message completes a sentence that starts with its name."""


def split_command(command: str, windows: bool = os.name == "nt") -> list[str]:
    """Its words, by a shell's rules of quoting. Raises `ValueError` if a quote is left open.

    A backslash escapes nothing on Windows, nor in a command that holds a Windows path.
    """
    if not (windows or _WINDOWS_PATH.search(command)):
        return shlex.split(command)
    words = _WINDOWS_WORD.findall(command)
    if any(stray for _, _, stray in words):
        raise ValueError("No closing quotation")
    return [quoted or plain.replace('"', "") for quoted, plain, _ in words]


def run(
    command: Sequence[str], text: str, deadline: float, environment: Mapping[str, str] | None = None
) -> str:
    """What the command prints, given `text` on its input and as `FILE`. Raises `NoAnswer`."""
    try:
        with (
            _query_file(text) as path,
            _process_group(path) as group,
            path.open("rb") as query,
            tempfile.TemporaryFile() as output,
            tempfile.TemporaryFile() as errors,
        ):
            process = subprocess.Popen(
                [word.replace(FILE, str(path)) for word in command],
                stdin=query,
                stdout=output,
                stderr=errors,
                env=environment,
                process_group=group,
            )
            try:
                status = _wait(process, deadline, (output, errors))
            finally:
                process.kill()
                process.wait()
            printed, complaint = _read(output), _read(errors)
    except OSError as failure:
        raise NoAnswer(f"could not be run: {failure.strerror or failure}") from None
    if status and _NO_MEMORY.search(complaint + printed):
        raise NoAnswer("ran out of memory")
    if status < 0:
        hint = ", which can mean that memory ran out" * (-status == signal.SIGKILL)
        raise NoAnswer(f"crashed: {signal.strsignal(-status)}{hint}")
    if status > 0:
        last = (complaint.strip().splitlines()[-1:] or [printed])[0]
        raise NoAnswer(f"exited with status {status}: {excerpt(last)}")
    return printed


def excerpt(output: str) -> str:
    """A solver's words, short and fit for a terminal."""
    text = " ".join("".join(c if c.isprintable() else " " for c in output[:1000]).split())
    return text[:160] + "…" * (len(text) > 160) or "no output"


@contextlib.contextmanager
def _query_file(text: str) -> Iterator[Path]:
    descriptor, name = tempfile.mkstemp(".smt2", "clbf-")
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
        yield Path(name)
    finally:
        Path(name).unlink(missing_ok=True)


@contextlib.contextmanager
def _process_group(path: Path) -> Iterator[int | None]:
    """A new group, led by a shell that clears up after us should we die first."""
    if os.name != "posix":
        yield None
        return
    command = ["/bin/sh", "-c", _GUARDIAN, "clbf-guardian", str(path)]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
    ) as guardian:
        try:
            yield guardian.pid
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(guardian.pid, signal.SIGKILL)


def _wait(process: subprocess.Popen[bytes], deadline: float, outputs: Sequence[IO[bytes]]) -> int:
    while (remaining := deadline - time.monotonic()) > 0:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(min(remaining, 0.02))
        if any(os.fstat(file.fileno()).st_size > MAX_OUTPUT for file in outputs):
            raise NoAnswer(f"printed more than {MAX_OUTPUT >> 20} MB")
    raise NoAnswer("timed out")


def _read(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read(MAX_OUTPUT).decode(errors="replace")

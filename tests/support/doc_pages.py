"""Runs the examples of a page of the manual, and brings the output that it shows up to date.

    python tests/support/doc_pages.py docs/cli.md ...

| Block | Is |
| --- | --- |
| `clbf` | Loaded. If its first line is `# NAME.clbf`, it is also saved under that name. |
| `c` | Saved, if its first line is `// NAME.c`. |
| `python` | Run. The blocks of a page share their names. |
| `console` | Run: each line after `$ `, with `clbf`, `python`, `cc` or `./PROGRAM`. |

A command must exit with 0, or end in `# exit status N`. What it prints must be what is shown, if
anything is: `...` stands for any lines, and times may differ.
"""

import contextlib
import difflib
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from click.testing import CliRunner
from spec_texts import ROOT

import clbf
from clbf.cli import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ (.*?)(?: +# exit status (\d+))?\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
TIME = re.compile(
    r"^(\S+ +(?:verified|refuted|unknown) +\S+ +)\d+\.\d{3}\b"
    r'|("seconds": )[\d.e-]+|(^\[? *|\bin |\btook )[\d.]+(?= s\b)'
)
"""The column or the field `seconds`, `in 3 s`, `took 3 s`, and `3 s` at the start of a line."""


@dataclass(frozen=True)
class Example:
    """A command of a page, with what the page says of it and what it really does."""

    span: tuple[int, int]
    command: str
    shown_status: int
    shown: str
    status: int
    printed: str

    @property
    def is_true(self):
        matches = not self.shown.strip() or agrees(self.shown, self.printed)
        return matches and self.status == self.shown_status

    def corrected(self):
        comment = f"  # exit status {self.status}" * bool(self.status)
        shown = refreshed(self.shown, self.printed) if self.shown.strip() else self.shown
        return f"$ {self.command}{comment}\n{shown}"


def same_line(shown, printed):
    """Whole numbers are equal. Others may differ past the sixth digit, as machines do."""
    a, b = (NUMBER.split(" ".join(TIME.sub(r"\1\2\3", line).split())) for line in (shown, printed))
    return a[::2] == b[::2] and all(
        x == y
        or ("." in x and math.isclose(*(float(z.replace(",", "")) for z in (x, y)), rel_tol=1e-6))
        for x, y in zip(a[1::2], b[1::2], strict=True)
    )


def _same_words(shown, printed):
    return NUMBER.sub("#", shown).split() == NUMBER.sub("#", printed).split()


def _resembles(shown, printed):
    return difflib.SequenceMatcher(None, shown, printed).ratio() > 0.6


def _aligned(shown, printed, same):
    """For each shown line, the printed one that it stands for. None if they do not match."""
    lines = [line for line in printed.splitlines() if line.strip()]
    ways = {0: []}  # By the number of printed lines that are used up.
    for line in shown.splitlines():
        if not line.strip():
            ways = {used: [*way, line] for used, way in ways.items()}
        elif line.strip() == "..." and ways:
            first = min(ways)
            ways = {used: [*ways[first], line] for used in range(first, len(lines) + 1)}
        else:
            ways = {
                used + 1: [*way, lines[used]]
                for used, way in ways.items()
                if used < len(lines) and same(line, lines[used])
            }
    return ways.get(len(lines))


def agrees(shown, printed):
    return _aligned(shown, printed, same_line) is not None


def refreshed(shown, printed):
    """Keeps the lines that are true, and the gaps if the rest can still be recognized."""
    gaps = (_resembles,) * ("..." in shown.split())
    for same in (same_line, _same_words, *gaps):
        if (lines := _aligned(shown, printed, same)) is not None:
            pairs = zip(shown.splitlines(), lines, strict=True)
            return "".join((old if same_line(old, new) else new) + "\n" for old, new in pairs)
    return printed


def _execute(command):
    program, *arguments = shlex.split(command, comments=True)
    if program == "clbf":
        done = CliRunner().invoke(main, arguments, prog_name="clbf", catch_exceptions=False)
        return done.exit_code, done.output
    assert program in ("python", "cc") or program.startswith("./"), command
    words = [sys.executable if program == "python" else program, *arguments]
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    return done.returncode, done.stdout


def run(text, name):
    """Runs a page's blocks in order, in a folder that has examples/. Lists its commands."""
    names, examples = {}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        for fence in FENCE.finditer(text):
            language, block = fence.groups()
            assert language, "every block names its language"
            if file := re.match(rf"(?:#|//) (\S+\.{language})\n", block):
                Path(file[1]).write_text(block, "utf-8")
            if language == "clbf":
                clbf.loads(block)
            elif language == "python":
                exec(compile(block, name, "exec"), names)
            elif language == "console":
                for found in COMMAND.finditer(text, *fence.span(2)):
                    command, status, shown = found.groups()
                    done = _execute(command)
                    examples.append(Example(found.span(), command, int(status or 0), shown, *done))
    return examples


def corrected(text, name):
    for example in reversed(run(text, name)):
        if not example.is_true:
            text = text[: example.span[0]] + example.corrected() + text[example.span[1] :]
    return text


if __name__ == "__main__":
    for page in [Path(argument).resolve() for argument in sys.argv[1:]] or PAGES:
        before = page.read_text("utf-8")
        page.write_text(after := corrected(before, str(page)), "utf-8")
        print(page.name, "is up to date" if after == before else "is rewritten: read the diff")

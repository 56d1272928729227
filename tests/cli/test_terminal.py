"""The command as a process: its streams, its signals and its exit status."""

import contextlib
import os
import pty
import re
import signal
import subprocess
import sys
import time

import click
import pytest
from click.testing import CliRunner
from spec_texts import PLANT, ROOT

import clbf
from clbf.cli import main
from clbf.cli.commands import new

CLBF = [sys.executable, "-m", "clbf"]
QUICK = str(ROOT / "examples/fixed_input.clbf")
COLOUR = re.compile(rb"\x1b\[(?:[0-9]+;)*(?:3[0-8]|4[0-8]|9[0-7])[;m]")


def environment(**settings):
    dropped = ("NO_COLOR", "FORCE_COLOR", "PYTHONUNBUFFERED", "TTY_COMPATIBLE")
    return {k: v for k, v in os.environ.items() if k not in dropped} | {"TERM": "xterm"} | settings


def run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **settings):
    command = [*CLBF, *map(str, arguments)]
    return subprocess.run(command, stdout=stdout, stderr=stderr, env=environment(**settings))


def on_a_terminal(*arguments, **settings):
    screen, device = pty.openpty()
    command, shown = [*CLBF, *arguments], b""
    with subprocess.Popen(command, stdout=device, stderr=device, env=environment(**settings)):
        os.close(device)
        with contextlib.suppress(OSError):  # How Linux says that the other end has closed.
            while data := os.read(screen, 4096):
                shown += data
    os.close(screen)
    return shown


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


def test_the_version_loads_no_heavy_library():
    done = run("--version", PYTHONPROFILEIMPORTTIME="1")
    assert (done.returncode, done.stdout.decode()) == (0, f"clbf {clbf.__version__}\n")
    assert b"click" in done.stderr
    assert not re.search(rb"numpy|scipy|sympy|z3|matplotlib", done.stderr)


@pytest.mark.parametrize("name", main.list_commands(click.Context(main)))
def test_help_explains_each_command_and_option(name):
    assert re.search(rf"^  {name} +\w", CliRunner().invoke(main, ["-h"]).stdout, re.MULTILINE)
    assert CliRunner().invoke(main, [name, "--help"]).exit_code == 0
    parameters = main.get_command(click.Context(main), name).params
    assert [p.name for p in parameters if isinstance(p, click.Option) and not p.help] == []


@pytest.mark.parametrize(
    ("word", "hint"), [("verfy", "`verify`"), ("toy.clbf", "`clbf verify toy.clbf`")]
)
def test_an_unknown_command_gets_a_hint(word, hint):
    done = CliRunner().invoke(main, [word])
    assert done.exit_code == 2
    assert f"did you mean {hint}?" in done.stderr


def test_colour_needs_a_terminal_and_no_no_color():
    assert COLOUR.search(on_a_terminal("verify", QUICK))
    plain = on_a_terminal("verify", QUICK, NO_COLOR="1")
    assert b"verified" in plain
    assert not COLOUR.search(plain)
    piped = run("verify", QUICK)
    assert b"\x1b" not in piped.stdout + piped.stderr


@pytest.mark.parametrize(
    "arguments", [["--help"], ["new", "-"], ["verify", QUICK], ["verify", QUICK, "--json"]]
)
def test_a_closed_pipe_is_quiet_and_no_verdict(arguments, closed_pipe):
    done = run(*arguments, stdout=closed_pipe)
    assert (done.returncode, done.stderr) == (141, b"")


def test_an_error_keeps_its_status_where_it_cannot_be_shown(closed_pipe):
    assert run("new", QUICK, stderr=closed_pipe).returncode == 2


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_one_line():
    with open("/dev/full", "wb") as full:
        done = run("new", "-", stdout=full)
    assert (done.returncode, done.stderr) == (2, b"error: No space left on device\n")


def test_a_terminal_without_greek_gets_the_letters_spelt_out(tmp_path):
    spec = tmp_path / "s.clbf"
    spec.write_text("state θ in [-1, 1]\nθ' = θ\nclaim 速: forall exists θ < 0", "utf-8")
    done = run("verify", spec, PYTHONIOENCODING="latin-1")
    assert (done.returncode, done.stderr) == (1, b"")
    assert b"theta" in done.stdout
    assert rb"\u901f" in done.stdout


def test_a_spec_and_its_name_stay_text_on_a_terminal(tmp_path):
    spec = tmp_path / "[bold]\x1b]0;title\x07:smile:.clbf"
    spec.write_text(PLANT + "claim c: forall exists (x  # \x1b]0;title\x07 [/red]\n) < 0")
    shown = on_a_terminal("verify", str(spec), COLUMNS="300")
    assert b"refuted" in shown
    assert b"[bold]<U+001B>]0;title<U+0007>:smile:.clbf" in shown
    assert b"\x07" not in shown


def test_ctrl_c_is_one_line_and_no_verdict(tmp_path):
    os.mkfifo(spec := tmp_path / "s.clbf")
    with subprocess.Popen(
        [*CLBF, "verify", spec],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        writer = None
        while writer is None:
            assert process.poll() is None
            time.sleep(0.02)
            with contextlib.suppress(OSError):  # Fails until the command has opened the spec.
                writer = os.open(spec, os.O_WRONLY | os.O_NONBLOCK)
        process.send_signal(signal.SIGINT)
        os.close(writer)
        assert process.communicate() == (b"", b"interrupted\n")
    assert process.returncode == 130


@pytest.mark.parametrize(
    ("failure", "message"), [(ZeroDivisionError, "not a verdict"), (MemoryError, "out of memory")]
)
def test_a_crash_is_not_mistaken_for_a_refutation(failure, message, monkeypatch):
    def crash(*_):
        raise failure

    monkeypatch.setattr(new, "create_whole", crash)
    done = CliRunner().invoke(main, ["new", "cart.clbf"])
    assert done.exit_code == 70
    assert message in done.stderr

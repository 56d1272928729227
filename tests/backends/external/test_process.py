"""A solver that misbehaves gives `unknown`, and no solver outlives the call.

The shell scripts here stand for broken programs. They test the handling of a process, no solver.
"""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from fractions import Fraction

import pytest
from solver_cases import AMPLE, claim

import clbf
from clbf.backends.external import output_parsing, process
from clbf.backends.registry import get_backend

TRUE, FALSE = claim("0, 1", "", "x + u < 1"), claim("0, 1", "", "x + u < -0.5")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    return folder


def decide(text, script, timeout=AMPLE):
    command = shlex.join(["sh", "-c", script])
    return clbf.verify(clbf.loads(text), solver_command=command, timeout=timeout)["c"]


def eventually(condition):
    deadline = time.monotonic() + AMPLE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Lifeline:
    """A named pipe that a script and its child hold open. It ends when both have died."""

    def __init__(self, folder):
        self._path, self.started = folder / "lifeline", folder / "started"
        os.mkfifo(self._path)
        self._end = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
        self.prologue = f"trap '' INT TERM HUP; exec 9>'{self._path}'; sleep 999 & "
        self.prologue += f": >'{self.started}'; "

    def is_cut(self):
        try:
            return os.read(self._end, 1) == b""
        except BlockingIOError:
            return False


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ("echo unknown", "answered: unknown"),
        ("true", "answered: no output"),
        ("echo unsatisfied", "answered: unsatisfied"),
        ("echo '(error \"line 3\")'; echo unsat", "answered: (error"),
        ("echo unsat; echo sat", "answered: unsat sat"),
        (r"printf '\033[2J\377'", "answered: [2J"),
        ("echo unsat; exit 4", "exited with status 4"),
        ("echo unsat; kill -s KILL $$", "crashed"),
        ("yes unsat", "printed more than"),
        ("echo sat", "a model that cannot be read"),
        ("echo sat; echo '((x.x (/ 1 0)))'", "a model that cannot be read"),
        ("echo sat; echo '((x.x 0.5))'", "could not be confirmed"),
        (f"echo sat; echo '((x.x 1{'0' * 400}))'", "could not be confirmed"),
    ],
    ids=lambda text: text[:24],
)
def test_anything_but_a_plain_answer_is_unknown(script, reason, scratch, monkeypatch):
    monkeypatch.setattr(process, "MAX_OUTPUT", 1 << 20)
    result = decide(TRUE, script)
    assert result.verdict == "unknown"
    assert reason in result.reason
    assert result.reason.isprintable()
    assert not list(scratch.iterdir())


def test_a_model_just_outside_the_violation_is_moved_in_and_that_is_said():
    result = decide(FALSE, "echo sat; echo '((x.x 0.49))'")
    assert result.verdict == "refuted"
    assert result.counterexample.state["x"] >= 0.5
    assert "native moved" in result.to_dict()["parts"][0]["note"]


@pytest.mark.parametrize("words", ["", "-in", "-smt2 {file}"])
@pytest.mark.parametrize(("text", "verdict"), [(TRUE, "verified"), (FALSE, "refuted")], ids="tf")
def test_a_real_program_is_a_backend(text, verdict, words):
    folders = [sysconfig.get_path("scripts"), *(f"{entry}/../../../bin" for entry in sys.path)]
    program = shutil.which("z3", path=os.pathsep.join(folders))
    command = f"{shlex.quote(program)} {words}"
    result = clbf.verify(clbf.loads(text), solver_command=command, timeout=AMPLE)["c"]
    assert (result.verdict, result.backend) == (verdict, "command:z3")


def test_the_time_out_kills_the_solver_and_its_children(tmp_path, scratch):
    lifeline, timeout = Lifeline(tmp_path), 0.1
    while not lifeline.started.exists():
        timeout *= 2
        assert "timed out" in decide(TRUE, lifeline.prologue + "wait", timeout).reason
    eventually(lifeline.is_cut)
    assert not list(scratch.iterdir())


def test_a_child_does_not_outlive_a_solver_that_answers(tmp_path):
    lifeline = Lifeline(tmp_path)
    assert decide(TRUE, lifeline.prologue + "echo unsat").verdict == "verified"
    eventually(lifeline.is_cut)


@pytest.mark.parametrize(
    ("sent", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, None), (signal.SIGKILL, None)]
)
def test_nothing_is_left_when_clbf_is_stopped(sent, status, tmp_path, scratch):
    lifeline, spec = Lifeline(tmp_path), tmp_path / "s.clbf"
    spec.write_text(TRUE)
    solver = shlex.join(["sh", "-c", lifeline.prologue + "wait"])
    with subprocess.Popen(
        [sys.executable, "-m", "clbf", "verify", spec, "--solver-command", solver],
        env=os.environ | {"TMPDIR": str(scratch)},
        stderr=subprocess.DEVNULL,
        # A job in the background inherits a SIGINT that is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as running:
        eventually(lambda: lifeline.started.exists() or running.poll() is not None)
        assert not lifeline.is_cut()
        assert list(scratch.iterdir())
        running.send_signal(sent)
    assert status in (None, running.returncode)
    eventually(lambda: lifeline.is_cut() and not list(scratch.iterdir()))


@pytest.mark.parametrize(
    ("printed", "value"),
    [
        ("(- (/ 1.0 3.0))", -1 / 3),
        ("(/ (- 1) 4)", -0.25),
        ("1.4142?", 1.4142),
        ("(root-obj (+ (^ x 2) (- 2)) 1)", -(2**0.5)),
        ("(_ real_algebraic_number <1*x^2 + (-7), (5/2, 11/4)>)", 7**0.5),
        ("(_ real_algebraic_number <1*x^2 + (-1*x) + (-1), (-3/4, 0)>)", (1 - 5**0.5) / 2),
        ("(_ real_algebraic_number <1*x^2 + 4*x + 1, (-4, -3)>)", -2 - 3**0.5),
    ],
)
def test_the_numbers_of_a_model_are_read(printed, value):
    assert output_parsing.values(f"sat\n((x.x {printed}))", ["x.x"]) == [
        pytest.approx(value, rel=1e-14)
    ]


def test_the_box_of_the_dreal_program_is_read():
    output = "delta-sat with delta = 1e-09\nx.a : [-0.5, 1.5]\nmu.1 : [ ENTIRE ]\nx.b : <2, 2>\n"
    assert output_parsing.is_satisfiable(output)
    assert output_parsing.box_centre(output, ["x.b", "x.a"]) == [2, Fraction(1, 2)]


@pytest.mark.parametrize(
    ("command", "windows", "words"),
    [
        (r"C:\tools\z3.exe -in", False, [r"C:\tools\z3.exe", "-in"]),
        (r'"C:\Program Files\z3.exe" --x="a b"', False, [r"C:\Program Files\z3.exe", "--x=a b"]),
        (r"\\server\share\z3.exe {file}", False, [r"\\server\share\z3.exe", "{file}"]),
        (r"bin\z3.exe 'D:\a b\' O'Brien\x", True, [r"bin\z3.exe", "D:\\a b\\", r"O'Brien\x"]),
        (r"/opt/my\ solver 'a b'", False, ["/opt/my solver", "a b"]),
    ],
)
def test_a_command_keeps_the_backslashes_of_a_windows_path(command, windows, words):
    assert process.split_command(command, windows) == words


def test_a_windows_path_reaches_the_backend():
    assert r"`C:\tools\z3.exe`" in get_backend("z3", r"C:\tools\z3.exe -in").availability().advice
    with pytest.raises(LookupError, match="no closing quotation"):
        get_backend("z3", r'"C:\tools\z3.exe -in')


def test_a_solver_that_runs_out_of_memory_says_so():
    with pytest.raises(process.NoAnswer, match="ran out of memory"):
        process.run([sys.executable, "-c", "bytearray(1 << 60)"], "", time.monotonic() + 600)

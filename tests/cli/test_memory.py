"""Running out of memory is named, and is never a verdict."""

import errno
import platform
import subprocess
import sys

import pytest
from click.testing import CliRunner
from spec_texts import ROOT

from clbf.cli import main

TOY = str(ROOT / "examples/toy.clbf")
CAPPED = """
import resource, sys
import clbf.cli.commands.verify
from clbf.cli import main
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + (int(sys.argv[1]) << 20),) * 2)
main(sys.argv[2:])
"""
glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs Linux with glibc")


def python(*words):
    command = [sys.executable, "-c", *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@glibc
@pytest.mark.parametrize("megabytes", ["4", "16", "28"])
def test_a_real_shortage_is_named(megabytes):
    done = python(CAPPED, megabytes, "verify", TOY)
    assert done.returncode == 70, done.stderr
    assert "error: out of memory" in done.stderr


@glibc
def test_scipys_blas_is_not_loaded_where_it_would_wait_for_memory_for_ever():
    spec = str(ROOT / "tests/cases/degenerate.clbf")  # Sums of squares need SciPy.
    capped = CAPPED.replace("size = ", "import numpy; numpy.linalg.inv(numpy.eye(99))\nsize = ")
    done = python(capped, "64", "verify", spec)
    assert (done.returncode, done.stderr) == (70, "error: out of memory; this is not a verdict\n")


@glibc
def test_a_library_that_exits_does_not_choose_the_status():
    done = python(
        "import ctypes, clbf.cli.commands.new as new\n"
        "new.create_whole = lambda *_: ctypes.CDLL(None).exit(1)\n"
        "from clbf.cli import main; main(['new', 'cart.clbf'])"
    )
    assert done.returncode == 70
    assert "ended the process" in done.stderr


@pytest.mark.parametrize(
    "failure",
    [
        MemoryError(),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        ImportError("libopenblas.so: failed to map segment from shared object"),
        RuntimeError("can't start new thread"),
    ],
)
def test_each_form_of_it_in_the_prover_is_a_crash(failure, monkeypatch):
    def fail(*_):
        raise failure

    monkeypatch.setattr("clbf.backends.native.prover.holds_exactly", fail)
    done = CliRunner().invoke(main, ["verify", TOY])
    assert (done.exit_code, done.stderr) == (70, "error: out of memory; this is not a verdict\n")

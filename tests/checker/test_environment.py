"""Prover and checker, after a real library has changed how floats behave."""

import ctypes
import platform
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from weakref import WeakValueDictionary

import pytest
from certificate_cases import certified, transplanted
from flint import ctx
from spec_texts import ROOT

import clbf
from clbf.backends.executors import Processes
from clbf.checker import replay
from clbf.checker.arithmetic import environment as checker_environment
from clbf.checker.arithmetic import expr
from clbf.compiler.symbolic import environment
from clbf.grammar.parser import parse
from clbf.hints import float_modes

TEXT = """state x, y in [356, 357]
x' = 0
y' = 0
claim c: forall exists 1e300*(exp(-x)*exp(-y)) < {}
"""
TRUE, FALSE = TEXT.format("1e5"), TEXT.format("1e-15")
SOURCE = """#include <fenv.h>
#ifdef __x86_64__
#include <xmmintrin.h>
void flush(void) { _mm_setcsr(_mm_getcsr() | 0x8040); }
void flush_results(void) { _mm_setcsr(_mm_getcsr() | 0x8000); }
void flush_operands(void) { _mm_setcsr(_mm_getcsr() | 0x0040); }
#else
void flush(void) {
    long r;
    __asm__ volatile("mrs %0, fpcr" : "=r"(r));
    __asm__ volatile("msr fpcr, %0" :: "r"(r | 1 << 24));
}
void flush_results(void) { flush(); }
void flush_operands(void) { flush(); }
#endif
void upward(void) { fesetround(FE_UPWARD); }
void downward(void) { fesetround(FE_DOWNWARD); }
void toward_zero(void) { fesetround(FE_TOWARDZERO); }
"""
MODES = ["flush", "flush_results", "flush_operands", "upward", "downward", "toward_zero"]
both_sides = pytest.mark.parametrize("side", [environment, checker_environment])


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if not shutil.which("cc") or platform.machine() not in ("x86_64", "aarch64", "arm64"):
        pytest.skip("needs a C compiler for x86-64 or ARM64")
    folder = tmp_path_factory.mktemp("modes")
    (folder / "m.c").write_text(SOURCE)
    subprocess.run(["cc", "-shared", "-fPIC", "m.c", "-o", "m.so", "-lm"], cwd=folder, check=True)
    return str(folder / "m.so")


def switch_on(library, mode):
    getattr(ctypes.CDLL(library), mode)()
    assert not environment._is_ieee()


def after(library, mode, work):
    """In a thread of its own, which takes its modes with it."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(switch_on, library, mode).result()
        return thread.submit(work).result()


@both_sides
@pytest.mark.parametrize("mode", MODES)
def test_each_mode_is_noticed_and_undone(library, mode, side):
    def probe():
        before = side._is_ieee()
        side.require_ieee_floats()
        return before, side._is_ieee(), sys.float_info.min / 2 > 0

    assert after(library, mode, probe) == (False, True, True)


@pytest.mark.parametrize("mode", MODES)
def test_verdicts_and_replays_do_not_depend_on_the_mode(library, mode):
    certificate = certified(TRUE)
    assert after(library, mode, lambda: transplanted(certificate, FALSE)).rule == "witness"
    assert not after(library, mode, lambda: transplanted(certificate, TRUE)).rule
    assert after(library, mode, lambda: clbf.verify(clbf.loads(FALSE))).verdict == "refuted"


def test_a_worker_tests_its_own_modes(library):
    spec = parse(FALSE)
    certificate = replace(certified(TRUE), fingerprint=spec.fingerprint())
    with closing(Processes(1)) as pool:
        pool.submit(switch_on, library, "flush").result()
        with pytest.raises(replay.Invalid, match="witness"):
            replay.replay(spec, certificate, pool.submit)


def test_both_refuse_where_the_modes_cannot_be_restored(library, monkeypatch):
    certificate, problem = certified(TRUE), clbf.loads(TRUE)
    monkeypatch.setattr(float_modes, "restore", lambda: None)
    assert after(library, "flush", lambda: transplanted(certificate, TRUE)).rule == "environment"
    with pytest.raises(ValueError, match="flush-to-zero"):
        after(library, "flush", lambda: clbf.verify(problem))


@both_sides
def test_a_thread_keeps_its_precision_while_another_wants_its_own(side):
    before, seen = ctx.prec, []

    def other():
        with side.working_precision(20):
            seen.append(ctx.prec)

    with environment.working_precision(900):
        thread = threading.Thread(target=other)
        thread.start()
        thread.join(0.1)
        assert (seen, ctx.prec) == ([], 900)
    thread.join()
    assert (seen, ctx.prec) == ([20], before)


def test_two_threads_that_make_one_expression_get_one_object(monkeypatch):
    """Or else a wall would differ from its own range, and its goals would not be owed."""
    both_missed = threading.Barrier(2, timeout=60)

    class Slow(WeakValueDictionary):
        def get(self, key):
            found = super().get(key)
            both_missed.wait()
            return found

    monkeypatch.setattr(expr, "_known", Slow())
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(expr.variable, "xx")
    assert first is second


def test_nothing_sets_the_precision_without_taking_its_turn():
    packages = ("compiler", "backends", "checker", "control", "synthesis", "driver")
    sources = {f: f.read_text("utf-8") for p in packages for f in (ROOT / p).rglob("*.py")}
    setters = [f.name for f, text in sources.items() if "workprec" in text or "prec = " in text]
    assert setters == ["environment.py"] * 2

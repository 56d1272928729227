"""The checker's compiled code gives the floats that its NumPy code gives."""

import random
import subprocess
import sys

import numpy as np
import pytest
from random_specs import ROUGH, expression
from spec_texts import ROOT

from clbf.checker.arithmetic import kernel
from clbf.checker.arithmetic.expr import apply, number, variable
from clbf.checker.arithmetic.functions import FUNCTIONS
from clbf.checker.arithmetic.tape import Program
from clbf.checker.arithmetic.taylor import CENTRE, Models
from clbf.checker.frontend.elaborate_expressions import Meaning
from clbf.grammar.parser import parse

pytest.importorskip("llvmlite")
X, Y = variable("x"), variable("y")
GUESSED = ("log", "softplus", "atan", "asin")
"""These start from the C library's value, and NumPy may have another."""


def variables(count, n=2):
    """On boxes of all sizes, a third of them at awkward magnitudes."""
    rng = np.random.default_rng(count)
    forms = rng.normal(size=(1 + n, 2, count))
    forms[1:] *= 10 ** rng.uniform(-12, 0.5, count)
    forms[..., ::3] *= rng.choice(
        [0, 1e-320, 1e-160, 30, 700, 1e16, 1e160, 1e308], forms[0, :, ::3].shape
    )
    return Models(n).affine(forms, np.zeros((2, count)))


@pytest.fixture
def both(monkeypatch):
    def run(work):
        results = []
        for mode in ("never", "always"):
            monkeypatch.setenv("CLBF_KERNEL", mode)
            assert kernel.wanted(0, 0) == (mode == "always")
            with np.errstate(all="ignore"):
                results.append(work())
        return results

    return run


@pytest.mark.parametrize("name", [*FUNCTIONS, 2, 5])
def test_every_function(name, both):
    if isinstance(name, int):
        root = (X - Y) ** name
    else:
        root = apply(
            name, *(X, X * Y, Y, X - Y)[: {"max": 2, "piece": 3, "switch": 4}.get(name, 1)]
        )
    plain, compiled = both(lambda: Program([root], "xy", Models(2))(variables(600)))
    if name in GUESSED:
        np.testing.assert_allclose(compiled, plain, rtol=1e-9, atol=1e-13)
    else:
        np.testing.assert_array_equal(compiled, plain)


@pytest.mark.parametrize("seed", range(10))
def test_programs_and_their_bounds(seed, both):
    pick, models = random.Random(seed), Models(2)
    forms = [f for f in ROUGH if not any(name in f for name in (*GUESSED, "acos"))]
    texts = [expression(pick, "xy", 1 + i % 3, forms) for i in range(6)]
    specs = [parse(f"state x, y in [0, 1]\nx' = 0\ny' = 0\nlyapunov {text}") for text in texts]
    roots = [Meaning(spec, {}).term(spec.statements[-1].children[0]).expr for spec in specs]
    program = Program([*roots, roots[0], Y, number(3)], "xy", models)

    def work():
        found = program(variables(90))
        return found, models.highest(np.linspace(-1, 1, 9)[:, None], np.ascontiguousarray(found))

    for plain, compiled in zip(*both(work), strict=True):
        assert np.isfinite(plain).mean() > 0.3
        np.testing.assert_array_equal(compiled, plain)


@pytest.mark.parametrize("count", [0, 1, 3, 4, 5])
def test_any_number_of_boxes(count, both):
    program = Program([X * Y + X, Y], "xy", Models(2))
    plain, compiled = both(lambda: program(variables(8)[..., :count]))
    assert compiled.shape == (Models(2).fields, 2, count)
    np.testing.assert_allclose(compiled, plain, rtol=1e-13)


def test_more_variables(both):
    program = Program([apply("sin", X * Y) + X], "xy", Models(7))
    plain, compiled = both(lambda: program(variables(50, 7)))
    assert (plain[CENTRE:] != 0).any(-1).all()
    np.testing.assert_array_equal(compiled, plain)


def test_llvm_starts_only_after_enough_work_and_need_not_be_there(monkeypatch):
    monkeypatch.delenv("CLBF_KERNEL", raising=False)
    monkeypatch.setattr("clbf.hints.compiling._work", 0)
    assert not kernel.wanted(1, 1000)
    assert kernel.wanted(100, 10**6)
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    assert kernel._loop.__wrapped__() is None


@pytest.mark.parametrize("mode", ["never", "always"])
def test_sums_of_affine_variables_lose_nothing_by_their_shorter_models(mode, monkeypatch):
    monkeypatch.setenv("CLBF_KERNEL", mode)
    line = X + Y.scaled(3) + number(2)
    roots = [line * X + line, line, apply("abs", line) + Y, line * line - X.scaled(7), X]
    given = Models(2).affine(np.random.default_rng(0).normal(size=(3, 2, 30)), np.zeros((2, 30)))
    with np.errstate(all="ignore"):
        short, whole = (Program(roots, "xy", Models(2), flag)(given) for flag in (True, False))
    np.testing.assert_allclose(short, whole, rtol=1e-13, atol=1e-13)


def test_the_replay_of_a_small_proof_does_not_load_llvm():
    command = [sys.executable, "-X", "importtime", "-m", "clbf", "verify", "--check"]
    done = subprocess.run([*command, ROOT / "examples/toy.clbf"], capture_output=True, text=True)
    assert done.returncode == 0
    assert "clbf.checker.replay" in done.stderr
    assert "llvmlite" not in done.stderr

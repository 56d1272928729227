"""The compiled kernel against NumPy. The tests against Arb run both, in the files beside this."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from random import Random

import numpy as np
import pytest
import random_specs
from kernels import compiled
from spec_texts import ROOT, expression

import clbf
from clbf.backends.native.arithmetic import kernel, machine, taylor
from clbf.backends.native.arithmetic.tape import Tape
from clbf.compiler.symbolic.expr import ZERO, call, var
from clbf.compiler.symbolic.functions import FUNCTIONS

pytest.importorskip("llvmlite")
AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.1, 2.5, -3.0, 5e-324, -1e-310, 1e-160, 1e160, -1.7e308]
AWKWARD += [np.inf, -np.inf, np.nan]
A, B = (x.ravel() for x in np.meshgrid(AWKWARD, AWKWARD))
MATRIX = np.array([[2.0, 0.0, -1.0], [0.0, 0.0, 0.0], [1.0, 4.0, 0.5]])


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize(
    "function",
    [
        *(np.add, np.subtract, np.multiply, np.divide, np.copysign),
        *(np.maximum, np.minimum, np.fmax, np.fmin),
        *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
        lambda a, b: np.stack([-a, np.abs(np.abs(a)), np.sqrt(a), np.floor(a), a**2, a / 4]),
        lambda a, b: np.stack([np.isnan(a), np.isinf(a), np.isfinite(a)]),
        lambda a, b: np.stack([(a < 1) & (b < 1), (a < 1) | (b < 1), ~(a < b)]),
        lambda a, b: np.stack([a * b + a, a + b * b, a - a * b, np.abs(a) + b, 1 - a, a - 1]),
        lambda a, b: np.where(a < b, a, np.where(b, 2.0, b)),
        lambda a, b: np.clip(a, -1, 1) * (b > 0),
    ],
)
def test_an_operation_gives_the_floats_that_numpy_gives(function):
    found, expected = compiled(function)(A, B), function(A, B)
    assert found.dtype == expected.dtype
    np.testing.assert_array_equal(found, expected)


def test_a_product_is_rounded_before_it_is_added():
    x = np.full(50, 1 + 2.0**-30)
    assert (compiled(lambda a, b: a * a + b)(x, -(x * x)) == 0).all()


def test_a_structural_zero_is_zero_whatever_it_multiplies():
    assert (compiled(lambda a: np.zeros_like(a) * a)(A) == 0).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sum((0, 1)),
        lambda x: x.max(1, keepdims=True) - x.min(0),
        lambda x: x[:0].sum(0) + x[:0].max(0, initial=-2),
        lambda x: np.stack([(x > 0).any(1), (x > 0).all(1)]),
        lambda x: (x > 0).sum(1),
        lambda x: MATRIX @ x,
        lambda x: MATRIX[2] @ x,
        lambda x: np.concatenate([x.argmax(1), x.argmin(0)]),
        lambda x: np.take_along_axis(x, x[:, :, :].sum(0).argmax(0)[None, None], 1),
        lambda x: x.take([2, 0], -2)[::-1].swapaxes(0, 1) ** 3,
    ],
)
def test_an_array_function_means_what_it_does_in_numpy(function):
    x = np.random.default_rng(0).integers(-4, 5, (2, 3, 70)).astype(float)
    found, expected = compiled(function)(x), function(x)
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    assert (found == expected).all()


@pytest.mark.parametrize(
    "count", [1, 2, *(machine.LANES * k + d for k in (1, 2) for d in (-1, 0, 1))]
)
def test_any_number_of_boxes_in_any_layout(count):
    x = np.random.default_rng(count).normal(size=(2 * count, 3)).T[:, ::2]
    assert (compiled(lambda a, b: a * b + 1)(x, x[0] > 0) == x * (x[0] > 0) + 1).all()


@dataclass
class Pair:
    same: np.ndarray
    fixed: np.ndarray


def test_results_keep_their_structure():
    pair, (twice, flag) = compiled(lambda a: (Pair(a, np.full_like(a, 7.0)), (a, a > 0)))(A)
    np.testing.assert_array_equal([pair.same, twice], [A, A])
    assert (pair.fixed == 7).all()
    assert (flag == (A > 0)).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x if x[0] > 0 else -x,
        lambda x: x - x.max(),
        lambda x: x[np.argsort(x)],
        lambda x: np.where(np.array([x > 0]), 1.0, 2.0),
        lambda x: np.where(np.array([x]) == 0, 1.0, 2.0),
        lambda x: np.arange(x.shape[-1]) + x.astype(float),
        np.cumsum,
        np.spacing,
        np.rint,
    ],
)
def test_what_cannot_be_traced_stays_in_numpy(function):
    x, wrapped = np.arange(40.0) - 3, kernel.Kernel(function)
    with kernel.compiling():
        np.testing.assert_array_equal(wrapped(x), function(x))


def boxes(seed, count=60):
    random = np.random.default_rng(seed)
    centres, radii = random.uniform(-2, 2, (2, count)), 10 ** random.uniform(-6, 0, (2, count))
    return centres - radii, centres + radii


def assert_same_models(found, expected):
    scale = taylor.size(expected)[:, None] + 1
    bounded = np.isfinite(expected)
    assert bounded.mean() > 0.5
    assert (np.abs(found - expected) < 1e-7 * (scale + np.abs(expected)))[bounded].all()


@pytest.mark.parametrize("seed", range(8))
def test_a_tape_gives_the_models_that_numpy_gives(seed):
    draw = Random(seed)
    texts = [random_specs.expression(draw, "xy", 1 + i % 3, random_specs.ROUGH) for i in range(8)]
    models = Tape(list(map(expression, texts)), "xy", [ZERO, ZERO], np.array([[1, 0.5], [0, 2]]))
    assert_same_models(compiled(models)(*boxes(seed)), models(*boxes(seed)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_is_compiled(name):
    x, y = var("x"), var("y")
    root = call(name, *(x / 4 + y / 8 + 1 / (2 + y * y), x * y, y, -x)[: FUNCTIONS[name].arity])
    models = Tape([root], "xy", [ZERO, ZERO], np.eye(2))
    assert_same_models(compiled(models)(*boxes(0)), models(*boxes(0)))


def test_compiled_code_can_be_sent_away_and_run_by_many_threads():
    models = Tape([expression("sin(x*y)/(2 + exp(x))")], "xy", [ZERO, ZERO], np.eye(2))

    def run(function, seed):
        with kernel.compiling():
            return function(*boxes(seed, 2000))

    expected = [run(models, seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as threads:
        found = threads.map(partial(run, pickle.loads(pickle.dumps(models))), range(8))
    np.testing.assert_array_equal(list(found), expected)


@pytest.mark.parametrize(
    "spec",
    [
        "examples/toy.clbf",
        "examples/oscillator_ball.clbf",
        "examples/oscillator_polytope.clbf",
        "examples/oscillator_free.clbf",
        "tests/cases/language/saturated.clbf",
        "tests/cases/loop/uncertain_mass.clbf",
    ],
)
def test_a_search_is_compiled_and_its_proof_replays(spec, monkeypatch, tmp_path):
    """A heuristic that can no longer be traced would otherwise only be slow."""
    monkeypatch.setattr(
        kernel.Kernel, "_compile", lambda self, args: kernel._Compiled(self._function, args)
    )
    problem = clbf.load(ROOT / spec)
    with monkeypatch.context() as patch:
        patch.setenv("CLBF_KERNEL", "always")
        result = clbf.verify(problem)
    result.write_certificate(tmp_path / "proof")
    assert result.verdict == "verified"
    assert clbf.check(problem, tmp_path / "proof")


SCRIPT = """
import sys
{}
import clbf
print(clbf.verify(clbf.load(sys.argv[1])).verdict.value, bool(sys.modules.get("llvmlite")))
"""


@pytest.mark.parametrize(
    "start", ["", "import os; os.environ['CLBF_KERNEL'] = 'always'; sys.modules['llvmlite'] = None"]
)
def test_a_small_proof_does_not_load_llvm_and_none_needs_it(start):
    command = [sys.executable, "-c", SCRIPT.format(start), ROOT / "examples" / "toy.clbf"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "verified False\n"


def test_a_machine_that_disagrees_with_numpy_is_not_used(monkeypatch):
    assert kernel.available()
    monkeypatch.setitem(machine.OPCODES, "maximum", machine.OPCODES["fmax"])
    assert not kernel.available.__wrapped__()

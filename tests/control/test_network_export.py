"""Controllers with networks, as Python and as C."""

import runpy

import numpy as np
import pytest
from compiled_c import Compiled, needs_compiler
from control_cases import EXAMPLES
from network_cases import Graph, every_operation, load, one_norm

import clbf


def exported_python(law, folder):
    (folder / "controller.py").write_text(law.export("python"), encoding="utf-8")
    return runpy.run_path(folder / "controller.py")


@needs_compiler
@pytest.mark.parametrize(
    ("build", "barrier"), [(one_norm, "n <= 1"), (every_operation, "x^2 + y^2 + n/10 <= 1")]
)
def test_both_exports_agree_with_the_library(build, barrier, tmp_path):
    g = Graph()
    g.save(tmp_path / "n.onnx", build(g))
    text = "state x, y in [-2, 2]\ninput u, v in [-3, 3]\nx' = u + y\ny' = v\n"
    text += f'let n = network("n.onnx", x, y)\nbarrier {barrier}'
    law = clbf.verify(load(tmp_path, text), timeout=300).controller()
    x, nominal = np.r_[law.sample(40), [[np.nan, 0], [0, 0]]], 3 * g.random(42, 2)
    expected = law.filter(x, nominal)
    assert (expected != nominal).any()
    for filtered in (
        Compiled(law, tmp_path).filter,
        exported_python(law, tmp_path)["safety_filter"],
    ):
        np.testing.assert_allclose(filtered(x, nominal), expected, atol=1e-9, equal_nan=False)


@needs_compiler
def test_the_guard_keeps_the_example_in_c_against_a_hostile_input(tmp_path):
    law = clbf.verify(clbf.load(EXAMPLES / "neural/pendulum.clbf"), timeout=300).controller()
    code, x = Compiled(law, tmp_path), law.sample(20)
    nominal = np.random.default_rng(0).choice([-1.0, 1.0], (20, 1))
    in_python = exported_python(law, tmp_path)["safety_filter"](x[:6], nominal[:6])
    np.testing.assert_allclose(in_python, code.filter(x[:6], nominal[:6]), atol=1e-6)
    for _ in range(100):
        push = code.filter(x, nominal)[:, 0] + 0.02 * nominal[:, 0]
        for _ in range(20):
            x = x + 0.001 * np.c_[x[:, 1], np.sin(x[:, 0]) - 0.1 * x[:, 1] + push]
        assert law.barrier(x).max() <= 1
    assert law.barrier(x).max() > 0.99


def test_the_filter_does_not_slide_out_along_the_kink_of_a_relu(tmp_path):
    g = Graph()
    g.save(tmp_path / "n.onnx", one_norm(g))
    text = "state x, y in [-2, 2]\ninput u, v in [-3, 3]\nx' = u\ny' = v\n"
    text += 'barrier network("n.onnx", x, y) <= 1'
    law = clbf.verify(load(tmp_path, text), timeout=300).controller()
    # At the top corner each piece alone would let the state rise, as it moves across.
    for x in 0, 1e-12, -1e-12:
        assert law.filter([x, 1 - abs(x)], [0, 2]) == pytest.approx([0, 0], abs=1e-6)
    assert law.filter([0.5, 0.5], [0, 2]) == pytest.approx([-1, 1])
    run = law.simulate([0.2, 0.8], nominal=[0, 2], duration=1)
    assert run.barrier.max() <= 1 + 1e-7
    assert run.states[-1] == pytest.approx([0, 1], abs=1e-2)

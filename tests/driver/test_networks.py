"""Specs with networks, from the text to the replay."""

import runpy

import numpy as np
import pytest
import sympy
from network_cases import Graph, evaluate, load, one_norm
from spec_texts import ROOT

import clbf
from clbf.checker.arithmetic.expr import ZERO
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.obligations import FALSE, Atom, obligations
from clbf.compiler.symbolic.float_evaluation import Evaluator
from clbf.grammar.parser import parse

PLANE = "state x, y in [-2, 2]\n"


def decided(folder, text):
    """The verdicts, once the checker has confirmed them."""
    result = clbf.verify(problem := load(folder, text), timeout=300)
    result.write_certificate(folder / "proof.cert")
    verdicts = {o.name: o.verdict for o in result.obligations}
    check = clbf.check(problem, folder / "proof.cert")
    assert {o.name: o.verdict for o in check.obligations} == verdicts, check
    return verdicts


def bowl(g):
    """Σ tanh(Wx)², which is 0 at 0."""
    hidden = g("Tanh", g("MatMul", g.x, g.random(2, 8) / 2))
    return g("ReduceSum", g("Pow", hidden, 2.0))


@pytest.mark.parametrize("activation", ["Tanh", "Relu", "Softplus"])
def test_a_planted_violation_is_found_and_its_neighbour_proved(activation, tmp_path):
    g = Graph(seed=3)
    path = g.save(tmp_path / "n.onnx", g.perceptron(activation, 2, 10, 10, 1))
    grid = np.array(np.meshgrid(*[np.linspace(-2, 2, 401)] * 2)).reshape(2, -1)
    rates = (evaluate(path, grid + 1e-7 * grid[::-1], 1) - evaluate(path, grid, 1)) / 1e-7
    text = PLANE + "x' = y\ny' = x\nlet n = network(\"n.onnx\", x, y)\n"
    for name, share in (("low", -0.002), ("high", 0.1)):
        text += f"claim {name}: forall exists dot(n) < {rates.max() + share * np.ptp(rates)}\n"
    assert decided(tmp_path, text) == {"defined": "verified", "low": "refuted", "high": "verified"}


def test_a_lyapunov_network_is_proved_up_to_its_equilibrium(tmp_path):
    g = Graph()
    g.save(tmp_path / "n.onnx", bowl(g))
    text = PLANE + "input u in [-1, 1]\nx' = -x + y/9\ny' = y/4 + u\n"
    text += 'let V = network("n.onnx", x, y)\nbarrier V <= 0.2\nlyapunov V'
    assert set(decided(tmp_path, text).values()) == {"verified"}


def test_a_network_may_be_the_controller_or_the_model(tmp_path):
    g = Graph()
    g.save(tmp_path / "n.onnx", g("Tanh", g.perceptron("Relu", 2, 6, 2)))
    text = PLANE + 'let q = [x, y]\nq\' = -{}*q + network("n.onnx", q)\nbarrier x^2 + y^2 <= 1'
    assert decided(tmp_path, text.format(1.5))["cbf"] == "verified"
    assert decided(tmp_path, text.format(0.1))["cbf"] == "refuted"


@pytest.mark.parametrize(("drift", "verdict"), [(0.9, "verified"), (1.1, "refuted")])
def test_each_piece_at_a_kink_counts(drift, verdict, tmp_path):
    g = Graph()
    g.save(tmp_path / "n.onnx", one_norm(g))
    text = PLANE + f"x' = {drift}*y^2 - x\ny' = -y\nbarrier network(\"n.onnx\", x, y) <= 1"
    assert decided(tmp_path, text)["cbf"] == verdict


def test_one_input_must_serve_all_pieces(tmp_path):
    """Each side of the diamond has an input, and the corners on x = 0 have none."""
    text = PLANE + "input u in [-1, 1]\nx' = u\ny' = y/2\nbarrier network(\"n.onnx\", x, y) <= 1"
    g = Graph()
    g.save(tmp_path / "n.onnx", g("ReduceSum", g("Abs", g.x)))
    assert decided(tmp_path, text)["cbf"] == "refuted"
    g = Graph()
    g.save(tmp_path / "n.onnx", one_norm(g))
    assert clbf.verify(load(tmp_path, text), only="cbf", timeout=2).verdict != "verified"


def test_the_dot_of_a_kink_cannot_be_a_barrier(tmp_path):
    g = Graph()
    g.save(tmp_path / "n.onnx", one_norm(g))
    text = PLANE + "x' = y\ny' = -x\nbarrier network(\"n.onnx\", x, y) <= 1 gains [1]"
    with pytest.raises(clbf.SpecError, match="jumps at its kinks"):
        load(tmp_path, text)


@pytest.mark.parametrize("outer", ["", "log"])
def test_the_checker_too_finds_that_the_dot_of_a_kink_jumps(outer, tmp_path):
    g = Graph()
    g.save(tmp_path / "n.onnx", g("Add", one_norm(g), 1.0))
    text = PLANE + f"x' = y\ny' = -x\nbarrier dot({outer}(network(\"n.onnx\", x, y))) <= 1"
    system = System(parse(text, str(tmp_path / "forged.clbf")), {})
    goals = obligations(system, ZERO, ZERO)["defined"].goals
    assert any(goal.premises == [Atom(ZERO, "==")] for goal in goals if goal.rows == [FALSE])


@pytest.mark.parametrize(("shift", "verdict"), [(3.0, "verified"), (1.0, "refuted")])
def test_a_divisor_inside_a_network_must_not_be_zero(shift, verdict, tmp_path):
    g = Graph()
    g.save(tmp_path / "n.onnx", g("Tanh", g("ReduceSum", g("Div", g.x, g("Add", g.x, shift)))))
    text = PLANE + "x' = 0\ny' = 0\nclaim c: forall exists network(\"n.onnx\", x, y) < 2"
    assert decided(tmp_path, text)["defined"] == verdict


def test_a_certificate_is_bound_to_the_weights(tmp_path):
    text = PLANE + "x' = -x\ny' = -y\nbarrier network(\"{}\", x, y) <= 0.2"
    g = Graph()
    g.save(tmp_path / "n.onnx", output := bowl(g))
    assert decided(tmp_path, text.format("n.onnx"))["cbf"] == "verified"
    g.save(tmp_path / "renamed.onnx", output)
    assert clbf.check(load(tmp_path, text.format("renamed.onnx")), tmp_path / "proof.cert")
    data = g.stored[0].raw_data
    g.stored[0].raw_data = bytes([data[0] ^ 1]) + data[1:]
    g.save(tmp_path / "n.onnx", output)
    assert (
        clbf.check(load(tmp_path, text.format("n.onnx")), tmp_path / "proof.cert").rule
        == "fingerprint"
    )


@pytest.mark.parametrize(
    ("loop", "verdicts"),
    [
        ("disturbance d in [-0.2, 0.2]\nperiod 0.02", {"cbf": "verified", "sampled": "verified"}),
        ("disturbance d in [-2, 2]", {"cbf": "refuted"}),
    ],
)
def test_disturbances_and_held_inputs(loop, verdicts, tmp_path):
    g = Graph()
    g.save(tmp_path / "n.onnx", bowl(g))
    text = PLANE + f"input u, v in [-1, 1]\nx' = u + d\ny' = v + x/4\n{loop}\n"
    found = decided(tmp_path, text + 'barrier network("n.onnx", x, y) <= 0.2')
    assert verdicts.items() <= found.items()


@pytest.mark.parametrize("backend", ["z3", "cvc5"])
def test_a_solver_is_given_the_network_written_out(backend, tmp_path):
    pytest.importorskip(backend)
    g = Graph()
    g.save(tmp_path / "n.onnx", one_norm(g))
    text = PLANE + "x' = -x\ny' = -y\nlet n = network(\"n.onnx\", x, y)\n"
    text += "claim holds: forall exists n < 4.01\nclaim fails: forall exists n < 3.99\n"
    text += "claim falls: forall n >= 1 exists dot(n) < 0"
    result = clbf.verify(load(tmp_path, text), backend=backend, timeout=300)
    assert [o.verdict for o in result.obligations[1:]] == ["verified", "refuted", "verified"]


def test_a_network_from_python(tmp_path):
    g, (x, y) = Graph(), sympy.symbols("x y")
    path = g.save(tmp_path / "n.onnx", g.perceptron("Tanh", 2, 5, 2))
    rates = clbf.network(path, sympy.Matrix([y, 2 * x])) - clbf.network(path, 0, 0)
    problem = clbf.define(states={(x, y): (-1, 1)}, dynamics=rates)
    found = Evaluator(problem._model.dynamics, "xy")([0.1, 0.3])
    assert found == pytest.approx(evaluate(path, [0.3, 0.2], 2) - evaluate(path, [0, 0], 2))
    with pytest.raises(clbf.UsageError, match="takes 2 inputs, and is given 1"):
        clbf.network(path, x)
    with pytest.raises(clbf.UsageError, match="there is no file"):
        clbf.network(tmp_path / "gone.onnx", x)


def test_the_training_script_makes_a_network_that_can_be_read(tmp_path):
    script, rng = runpy.run_path(ROOT / "examples/neural/train.py"), np.random.default_rng(0)
    parameters, states = (
        rng.normal(size=337).astype(np.float32).astype(float),
        rng.normal(size=(2, 9)),
    )
    script["save"](script["unpack"](parameters), tmp_path / "n.onnx")
    outputs = evaluate(tmp_path / "n.onnx", states, 1)
    loss, gradient = script["loss_and_gradient"](parameters, states, outputs + 1)
    assert loss == pytest.approx((9 + 0.01 * parameters @ parameters) / 2)
    step = 1e-7 * rng.normal(size=337)
    moved = script["loss_and_gradient"](parameters + step, states, outputs + 1)[0]
    assert moved - loss == pytest.approx(gradient @ step, rel=1e-3)

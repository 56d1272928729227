"""Both sides' enclosures of networks and their derivatives hold the true values, and are tight."""

import pickle

import numpy as np
import pytest
from flint import arb
from network_cases import Graph, every_operation, load

from clbf.backends.native.arithmetic import taylor
from clbf.backends.native.arithmetic.tape import Tape
from clbf.checker.arithmetic import ball_arithmetic as checker_balls
from clbf.checker.arithmetic import expr as checker_expr
from clbf.checker.arithmetic import taylor as checker_taylor
from clbf.checker.arithmetic.tape import Program
from clbf.checker.frontend.elaborate_statements import System
from clbf.compiler.symbolic.ball_arithmetic import enclose
from clbf.compiler.symbolic.calculus import lie_derivative
from clbf.compiler.symbolic.expr import ZERO, const, fold, rebuild
from clbf.compiler.symbolic.float_evaluation import Evaluator
from clbf.compiler.symbolic.functions import Generated
from clbf.compiler.symbolic.networks.operator import networks_in
from clbf.control.network_code import arrays
from clbf.control.sampled.enclosure_code import IN_PYTHON, enclosure_source
from clbf.control.sampled.network_enclosures import network_enclosures

NETWORKS = {
    "tanh": lambda g: g("Sigmoid", g.perceptron("Tanh", 2, 20, 20, 20, 1)),
    "relu": lambda g: g.perceptron("Relu", 2, 12, 12, 1),
    "leaky": lambda g: g("Tanh", g.perceptron("LeakyRelu", 2, 8, 8, 1)),
    "every": every_operation,
}
SPEC = """state x, y in [-9, 9]
x' = y - sin(x)
y' = x*y + 1
barrier network("n.onnx", x + y^2/4, y) <= 1
"""


@pytest.fixture(scope="module", params=NETWORKS)
def sides(request, tmp_path_factory):
    """h, dot(h) and its derivative: in the compiler, and in the checker."""
    g, folder = Graph(), tmp_path_factory.mktemp("network")
    g.save(folder / "n.onnx", NETWORKS[request.param](g))
    model = load(folder, SPEC)._model
    system = System(model.spec, {})
    ours, theirs = [model.barrier.value.expr - 1], [system.barriers[0].term.expr]
    for _ in range(2):
        ours.append(lie_derivative(ours[-1], dict(zip("xy", model.dynamics, strict=True))))
        theirs.append(
            checker_expr.along(
                theirs[-1], {x: f.expr for x, f in zip("xy", system.flows, strict=True)}
            )
        )
    return ours, theirs


def models(sides, centre, radius, level=None):
    """For each side: the ends, the remainder and the coefficients, each with the roots next."""
    zeros = ZERO, checker_expr.ZERO
    if level is not None:
        zeros = sides[0][0] - const(level), sides[1][0] - checker_expr.number(level)
    ours = Tape(pickle.loads(pickle.dumps(sides[0])), "xy", [ZERO] * 2, np.eye(2), zeros[0])
    found = ours(centre - radius, centre + radius).swapaxes(0, 1)
    yield *found[:3], found[taylor.CENTRE :]
    over = checker_taylor.Models(2)
    forms = np.array([centre, radius * [[1], [0]], radius * [[0], [1]]])
    with np.errstate(all="ignore"):
        theirs = pickle.loads(pickle.dumps(Program(sides[1], "xy", over, given=zeros[1])))
        found = theirs(over.affine(forms, 0 * centre))
    yield *found[:3], found[checker_taylor.CENTRE :]


@pytest.mark.parametrize("kernel", ["never", "always"])
def test_models_hold_the_values(sides, kernel, monkeypatch):
    monkeypatch.setenv("CLBF_KERNEL", kernel)
    rng = np.random.default_rng(0)
    centre = np.round(rng.uniform(-2, 2, (2, 300)) * 2**20) / 2**20
    radius = 2.0 ** rng.integers(-9, 3, (2, 300))
    a, b = xi = np.clip(rng.uniform(-1.3, 1.3, (2, 40, 1, 1)), -1, 1)
    points = centre[:, None] + radius[:, None] * xi[:, :, 0]
    values = Evaluator(sides[0], "xy")(points).swapaxes(0, 1)
    slack = 1e-13 * (1 + np.abs(values))
    for lo, hi, remainder, c in models(sides, centre, radius):
        assert ((lo <= values + slack) & (values - slack <= hi)).all()
        quadratic = c[0] + c[1] * a + c[2] * b + c[3] * a * a + c[4] * a * b + c[5] * b * b
        assert (np.abs(values - quadratic) <= remainder + slack).all()


def test_models_on_a_level_set_hold_the_values_there(sides):
    rng, narrower = np.random.default_rng(4), np.zeros(2, dtype=bool)
    for point in rng.uniform(-2, 2, (6, 2, 1)):
        values, radius = Evaluator(sides[0], "xy")(point), 2.0 ** rng.integers(-5, 1, (2, 100))
        centre = np.round((point + radius * rng.uniform(-0.99, 0.99, (2, 100))) * 2**20) / 2**20
        (a, b), slack = (point - centre) / radius, 1e-11 * (1 + np.abs(values))
        pairs = zip(
            models(sides, centre, radius, values[0, 0]), models(sides, centre, radius), strict=True
        )
        for side, ((lo, hi, remainder, c), (_, _, anywhere, _)) in enumerate(pairs):
            assert ((lo <= values + slack) & (values - slack <= hi)).all()
            quadratic = c[0] + c[1] * a + c[2] * b + c[3] * a * a + c[4] * a * b + c[5] * b * b
            assert (np.abs(values - quadratic) <= remainder + slack).all()
            narrower[side] |= (remainder[1] < anywhere[1] / 2).any()
    assert (narrower == any(op.jumps for op in networks_in(sides[0]))).all()


def test_remainders_are_of_third_order_off_the_kinks(sides):
    centre = np.random.default_rng(1).uniform(-1, 1, (2, 50))
    wide, narrow = (models(sides, centre, np.full((2, 50), r)) for r in (2**-7, 2**-9))
    for (_, _, before, _), (_, _, after, _) in zip(wide, narrow, strict=True):
        assert (np.median(after, 1) < np.median(before, 1) / 50 + 1e-10).all()


def test_derivatives_are_those_of_the_values(sides):
    x, y = points = np.random.default_rng(2).uniform(-2, 2, (2, 20))
    evaluate, step = Evaluator(sides[0], "xy"), 1e-7 * np.array([y - np.sin(x), x * y + 1])
    differences = (evaluate(points + step) - evaluate(points - step)) / 2e-7
    np.testing.assert_allclose(differences[:2], evaluate(points)[1:], rtol=1e-5, atol=1e-6)


def test_balls_and_the_written_out_form_agree_with_floats(sides):
    def written_out(node, args):
        return node.op.written_out(*args) if isinstance(node.op, Generated) else rebuild(node, args)

    point = {"x": arb(0.3), "y": arb(-0.7)}
    expected = pytest.approx(Evaluator(sides[0], "xy")([0.3, -0.7]))
    assert list(map(float, enclose(sides[0], point))) == expected
    assert list(map(float, checker_balls.enclose(sides[1], point))) == expected
    assert list(map(float, enclose(fold(sides[0], written_out), point))) == expected


def test_the_guards_enclosures_hold_the_values(sides):
    operators, rng = networks_in(sides[0]), np.random.default_rng(3)
    names = {"np": np, **arrays(operators)}
    own = enclosure_source("enclose", sides[0], {"x": 0, "y": 1}, IN_PYTHON)
    exec("\n".join([*network_enclosures(operators, IN_PYTHON), own]), names)
    for radius in 10.0 ** rng.uniform(-5, -1, 10):
        x, y = centre = rng.uniform(-2, 2, 2)
        with np.errstate(all="ignore"):
            mid, rad = np.reshape(names["enclose"]([x, radius, y, radius]), (3, 2)).T[..., None]
        values = Evaluator(sides[0], "xy")(centre[:, None] + rng.uniform(-radius, radius, (2, 30)))
        assert not (np.abs(values - mid) > rad).any()
        assert rad[0] < 1e4 * radius

"""Taylor models, and the rules that close a box, against Arb."""

import itertools
from random import Random

import numpy as np
import pytest
import random_specs
from flint import arb, ctx
from spec_texts import expression

from clbf.backends.native.arithmetic import taylor
from clbf.backends.native.arithmetic.tape import Tape
from clbf.backends.native.rules import leaves
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import PI, ZERO

NAMES = ["x", "y"]
BASIS = taylor.basis(2)
FRAME, ORIGIN = np.array([[0.8, -0.3], [0.1, 1.7]]), [PI / 3, ZERO]


@pytest.fixture(autouse=True)
def _precise_and_quiet():
    with ctx.workprec(256), np.errstate(all="ignore"):
        yield


@pytest.fixture(params=["never", "always"])
def kernel_mode(request, monkeypatch):
    monkeypatch.setenv("CLBF_KERNEL", request.param)


def random_boxes(random, count, scale=1.0):
    centres = random.uniform(-2, 2, (2, count)) * scale
    radii = 10 ** random.uniform(-16, 0.5, count) * random.uniform(0.2, 1, (2, count)) * scale
    return centres - radii, centres + radii


def probes(random):
    return [*itertools.product([-1.0, 1.0], repeat=2), *random.uniform(-1, 1, (2, 2)).tolist()]


def true_values(roots, lo, hi, xi):
    z = [(arb(a) + b + t * (arb(b) - a)) / 2 for a, b, t in zip(lo, hi, xi, strict=True)]
    states = [
        rest + row[0] * z[0] + row[1] * z[1]
        for rest, row in zip(ball_arithmetic.enclose(ORIGIN), FRAME.tolist(), strict=True)
    ]
    return ball_arithmetic.enclose(roots, dict(zip(NAMES, states, strict=True)))


def quadratic(coefficients, xi):
    s, t = map(arb, xi)
    monomials = [1, s, t, s * s, s * t, t * t]
    return sum(arb(float(c)) * m for c, m in zip(coefficients, monomials, strict=True))


def held_values(texts, lo, hi, random):
    """Asserts that the models hold the functions, and counts the values that had a bound."""
    roots = [expression(text) for text in texts]
    models = Tape(roots, NAMES, ORIGIN, FRAME)(lo, hi)
    assert np.isfinite(models[:, taylor.CENTRE :]).all()
    bounded = 0
    for box, xi in itertools.product(range(lo.shape[1]), probes(random)):
        values = true_values(roots, lo[:, box].tolist(), hi[:, box].tolist(), xi)
        for text, value, model in zip(texts, values, models[:, :, box].tolist(), strict=True):
            assert not value < model[taylor.LO], text
            assert not value > model[taylor.HI], text
            error = abs(value - quadratic(model[taylor.CENTRE :], xi))
            assert not error > model[taylor.REMAINDER], text
            bounded += value.is_finite() and model[taylor.REMAINDER] < np.inf
    return bounded


@pytest.mark.parametrize("seed", range(12))
def test_a_model_holds_its_function(seed, kernel_mode):
    draw, random = Random(seed), np.random.default_rng(seed)
    texts = [random_specs.expression(draw, NAMES, 1 + i % 4, random_specs.ROUGH) for i in range(12)]
    assert held_values(texts, *random_boxes(random, 25), random) > 800


@pytest.mark.parametrize("scale", [1e-320, 1e-200, 1e-155, 1e-8, 30, 700, 1e16, 1e155, 1e307])
def test_a_model_holds_at_every_magnitude(scale, kernel_mode):
    random = np.random.default_rng(0)
    texts = [f.format("y") for f in random_specs.ROUGH]
    texts += ["x*y", "y*y*y - y^3", "1e300*y*y", "1e-320*y", "1e400*y^2", "(1e17 + y)*x - 1e17*x"]
    texts += ["exp(y)*exp(-y)", "1/exp(y^2)", "log(exp(y) + exp(-y))"]
    assert held_values(texts, *random_boxes(random, 12, scale), random) > 250


def test_the_remainder_falls_with_the_cube_of_the_width():
    tape = Tape([expression("sin(x*y)/(2 + exp(x))")], NAMES, ORIGIN, FRAME)
    radii = np.array([[1e-2, 1e-3]] * 2)
    wide, narrow = tape(0.5 - radii, 0.5 + radii)[0, taylor.REMAINDER]
    assert 900 < wide / narrow < 1200


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_the_bound_on_a_quadratic_holds_on_its_box(n):
    random, over = np.random.default_rng(n), taylor.basis(n)
    shape = (over.terms, 300)
    coefficients = random.normal(size=shape) * 10.0 ** random.integers(-2, 3, shape)
    coefficients[random.random(shape) < 0.2] = 0
    xi = np.clip(random.uniform(-2, 2, (n, 3000)), -1, 1)
    values = coefficients.T @ np.vstack([np.ones(3000), xi, xi[over.left] * xi[over.right]])
    bounds = over.maximum(coefficients[None])[0]
    assert (values.max(1) <= bounds).all()
    assert (bounds <= (coefficients[0] + np.abs(coefficients[1:]).sum(0)) + 1e-8).all()


def test_the_bound_on_a_concave_quadratic_is_its_peak():
    # 1 - (s - 0.5)² - (t + 0.25)²
    coefficients = np.array([0.6875, 1, -0.5, -1, 0, -1])[None, :, None]
    assert BASIS.maximum(coefficients)[0, 0] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_a_closed_loop_less_a_premise_stays_under_its_bound(seed):
    draw, random = Random(seed), np.random.default_rng(seed)
    roots = [expression(random_specs.expression(draw, NAMES, 3)) for _ in range(4)]
    lo, hi = random_boxes(random, 40)
    models = Tape(roots, NAMES, ORIGIN, FRAME)(lo, hi)
    inputs, multipliers = random.normal(size=(2, 3, 40)), random.normal(size=(1, 40))
    loop, remainder, most = leaves.close_loop(BASIS, models[None, :3], inputs)
    relaxed, wider = leaves.relax(loop, remainder, models[3], multipliers)
    bounds = leaves.upper_bound(BASIS, relaxed, wider, np.full_like(most, np.inf))
    for box, xi in itertools.product(range(40), probes(random)):
        a, *b, premise = true_values(roots, lo[:, box].tolist(), hi[:, box].tolist(), xi)
        u = [quadratic([*law, 0, 0, 0], xi) for law in inputs[:, :, box]]
        row = a + b[0] * u[0] + b[1] * u[1]
        assert row <= float(most[0, box])
        assert abs(row - quadratic(loop[0, :, box], xi)) <= float(remainder[0, box])
        assert row - float(multipliers[0, box]) * premise <= float(bounds[0, box])


@pytest.mark.parametrize(
    ("text", "equality", "gone"),
    [
        ("x^2 - 2*x*y + y^2 + 0.01", False, True),
        ("x^2 - 2*x*y + y^2", False, False),
        ("-1 - x^2", False, False),
        ("-1 - x^2", True, True),
        ("x - 1", False, False),
        ("1 - x", False, False),
        ("1/x", False, False),
        ("exp(1000 + x) - exp(1000 + y)", False, False),
    ],
)
def test_a_box_is_excluded_only_if_its_premise_fails_all_over(text, equality, gone, kernel_mode):
    corner = np.ones((2, 1))
    models = Tape([expression(text)], NAMES, [ZERO, ZERO], np.eye(2))(-corner, corner)
    assert leaves.excluded(BASIS, models, np.array([equality])).tolist() == [gone]

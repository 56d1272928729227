"""The patched function W and its gradient."""

import mpmath
import numpy as np
import pytest
from control_cases import EXAMPLES, STABILIZED, controller, result

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator
from clbf.control.runtime.patch import patch


def domain_states(name, count, margin=0.0):
    plant = controller(name)._design.plant
    reach = margin * (plant.upper - plant.lower)
    size = (count, len(reach))
    return np.random.default_rng(0).uniform(plant.lower - reach, plant.upper + reach, size)


def at_level(law, level, count):
    """States with h = level, by bisection between the equilibrium and the boundary."""
    outside = law.sample(2 * count, seed=5)[::2]
    inside = np.tile(law._design.plant.equilibrium, (count, 1))
    for _ in range(60):
        middle = (inside + outside) / 2
        below = (law.barrier(middle) <= level)[:, None]
        inside, outside = np.where(below, middle, inside), np.where(below, outside, middle)
    return inside


@pytest.mark.parametrize("name", [*STABILIZED, "barrier_only"])
def test_the_unit_sublevel_set_is_c(name):
    law, model = controller(name), result(name)._model
    x = np.concatenate([domain_states(name, 20_000), law.sample(2000)])
    x = np.concatenate(
        [x, x[-2000:] + 1e-9 * np.random.default_rng(1).normal(size=x[-2000:].shape)]
    )
    (h,) = Evaluator([model.barrier.value.expr], model.states)(x.T)
    clear = np.abs(h - 1) > 1e-13
    assert np.array_equal((law.value(x) <= 1)[clear], (h <= 1)[clear])
    assert np.array_equal(law.value(x) <= 1, law.barrier(x) <= 1)
    assert 2000 < (h <= 1).sum() < len(x) - 2000


@pytest.mark.parametrize("name", STABILIZED)
def test_w_is_the_scaled_v_below_the_band_and_h_outside(name):
    law, verified = controller(name), result(name)
    x = np.concatenate([domain_states(name, 2000), law.sample(500)])
    model = verified._model
    h, v = Evaluator([model.barrier.value.expr, model.lyapunov.value.expr], model.states)(x.T)
    below, w = h < 1 - verified.band, law.value(x)
    assert w[below] == pytest.approx(verified.scale * v[below])
    assert w[h > 1] == pytest.approx(h[h > 1])
    assert law.value(law._design.plant.equilibrium) == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize("name", STABILIZED)
def test_the_gradient_matches_differences_across_the_band(name):
    law, band = controller(name), result(name).band
    turning = [band**2 * share for share in (0.03, 0.3, 0.7, 1.5)]
    depths = [0, *turning, 0.5 * band, 0.99 * band, band, 1.1 * band]
    for x in (at_level(law, 1 - depth, 20) for depth in depths):
        step = 1e-5 * band**2
        moves = step * np.eye(x.shape[-1])
        # Of one side, and of second order: the toy's C all but touches a face of its domain.
        moves = -np.sign(x - law._design.plant.equilibrium)[:, None] * moves
        w0, w1, w2 = (law.value(x[:, None] + k * moves) for k in range(3))
        slopes = (4 * w1 - 3 * w0 - w2) / (2 * moves.sum(axis=-1))
        error = np.linalg.norm(law.gradient(x) - slopes, axis=-1)
        assert (error <= 1e-3 * np.linalg.norm(slopes, axis=-1)).all()


@pytest.mark.parametrize("band", [0.9, 0.5, 5e-3, 1e-6, 1e-12, 1e-120])
def test_the_bump_is_accurate_however_narrow_the_band(band):
    depths = np.concatenate([band * np.linspace(-1, 2, 61), band**2 * np.linspace(0, 5, 21)])
    h = 1 - depths
    b, c = patch(h, np.zeros_like(h), band)
    with mpmath.workdps(300):
        for level, bump, weight in zip(h, b, c, strict=True):
            d, e = 1 - mpmath.mpf(level), mpmath.mpf(band)
            exact, slope = float(d <= 0), 0
            if 0 < d < e:
                exact = mpmath.exp(-(d**2) / (e**2 * (e**2 - d**2)))
                slope = exact * 2 * d / (e**2 - d**2) ** 2
            assert bump == pytest.approx(float(exact), rel=1e-9, abs=1e-200)
            assert weight == pytest.approx(float(exact + slope * level), rel=1e-9, abs=1e-200)


def test_any_shape_of_states_is_vectorized():
    law, x = controller("converter"), domain_states("converter", 24).reshape(2, 3, 4, 3)
    assert law.value(x).shape == law.barrier(x).shape == (2, 3, 4)
    assert law.gradient(x).shape == x.shape
    assert law(x).shape == law.filter(x, [0, 0]).shape == (2, 3, 4, 2)
    assert law.value(x)[1, 2, 3] == pytest.approx(law.value(x[1, 2, 3]), rel=1e-14)
    assert law.gradient(x)[1, 2, 3] == pytest.approx(law.gradient(x[1, 2, 3].tolist()))
    assert isinstance(law.value([0, 0, 0]), float)
    assert law(np.empty((0, 3))).shape == (0, 2)


def test_a_softmax_does_not_overflow_far_from_c():
    assert controller("toy").value([1e6, 0]) == pytest.approx(1 + 1e6 - np.pi)
    assert controller("toy").gradient([1e6, 0]) == pytest.approx([1, 0])


def test_a_sublevel_set_beyond_the_domain_does_not_pass_for_c():
    text = "state x in [-2, 2]\nx' = -x\nbarrier cos(x) >= 0"
    law = clbf.verify(clbf.loads(text)).controller()
    assert law.barrier(2 * np.pi) < 1
    assert law.value(2 * np.pi) == np.inf


def test_v_may_be_undefined_outside_c():
    text = (EXAMPLES / "oscillator_ball.clbf").read_text()
    text = text.replace("lyapunov x^2 + y^2", "lyapunov log(3) - log(3 - x^2 - y^2)")
    law = clbf.verify(clbf.loads(text)).controller()
    assert law.value([2, 2]) == pytest.approx(13.5)
    assert law.gradient([2, 2]) == pytest.approx([5, 9])
    assert law([2, 2]) == pytest.approx(-np.array([5, 9]) / np.hypot(5, 9))

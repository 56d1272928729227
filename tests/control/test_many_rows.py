"""The filter and the laws with several barriers, kinks, jumps, moving faces and disturbances."""

import itertools

import numpy as np
import pytest
from control_cases import FEATURES, controller, result, unverified

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator
from clbf.control.float_sets import clamp

CONTINUOUS = [name for name in FEATURES if "period" not in FEATURES[name].split()]
STABILIZED = [name for name in CONTINUOUS if "lyapunov" in FEATURES[name]]


def values(name, roots, x, u):
    """By root, disturbance and state, on a grid of disturbances."""
    model, sets = result(name)._model, controller(name)._design.plant.disturbances
    sides = np.linspace(sets.lower, sets.upper, 301 if len(sets.lower) == 1 else 9).T
    grid = clamp(sets, np.array(list(itertools.product(*sides))))
    points = [np.c_[x, u, np.tile(d, (len(x), 1))].T for d in grid]
    names = model.states + model.inputs + model.disturbances.names
    return Evaluator(roots, names)(np.stack(points, axis=1))


def assert_admissible(name, x, u):
    assert (values(name, result(name)._model.input_set.constraints, x, u) <= 1e-12).all()


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_filter_holds_each_barrier_at_its_boundary(name):
    law, barriers = controller(name), result(name)._model.barriers
    x = law.sample(200)
    u = law.filter(x, 20 * np.random.default_rng(0).normal(size=(200, len(law.inputs))))
    active = values(name, [h.value.expr for h in barriers], x, u) > 1 - 1e-13
    assert active[:, 0].sum() > 30
    assert values(name, [h.lie_derivative.expr for h in barriers], x, u)[active].max() <= 1e-9
    assert_admissible(name, x, u)


@pytest.mark.parametrize("choice", ["sontag", "lqr"])
@pytest.mark.parametrize("name", STABILIZED)
def test_w_falls_under_every_disturbance(name, choice):
    law, model = result(name).controller(law=choice), result(name)._model
    x = law.sample(120, seed=1)
    x = np.r_[x, x[::2] * (1 - np.geomspace(1e-6, 0.9999, 60))[:, None]]
    if model.target:
        x = x[Evaluator([model.target.term.expr], model.states)(x.T)[0] > 0]
    u = law(x)
    assert np.einsum("sdx,xs->dx", values(name, model.dynamics, x, u), law.gradient(x)).max() < 0
    assert_admissible(name, x, u)


@pytest.mark.parametrize("name", FEATURES)
def test_no_state_gives_nan(name):
    law, random = controller(name), np.random.default_rng(4)
    odd = [0, 1e-320, 1e-8, 0.5, -3, 1e9, -1e80, 1.7e308, np.inf, np.nan]
    x, plant = random.choice(odd, (60, len(law.states))), law._design.plant
    for u in law(x), law.filter(x, random.choice(odd, (60, len(law.inputs)))):
        assert np.isfinite(u).all()
        assert ((plant.inputs.lower <= u) & (u <= plant.inputs.upper)).all()
    assert not law.covers(x)[~np.isfinite(x).all(axis=-1)].any()


def test_one_input_serves_both_barriers_at_a_corner():
    law = controller("corner")
    assert law.filter([1 / 3, 1 / 3], [1, 1]) == pytest.approx([-0.5, -0.5])
    assert law.filter([1 / 3, 1 / 3], [-1, -0.5]).tolist() == [-1, -0.5]


def test_a_row_with_h_at_1_comes_first():
    text = "state x, y in [-2, 2] assumed\ninput u in [-9, 9]\n[x, y]' = [u/100, 5 - u]"
    law = unverified(text + "\nbarrier x <= 1\nbarrier y <= 1")
    assert law.filter([1, 0.5], 3) == pytest.approx([0], abs=1e-9)
    assert law.filter([0.99, 1], 0) == pytest.approx([5])


def test_both_pieces_of_a_kink_are_heeded_at_it_and_near_it():
    # At the top corner of |x| + |y| <= 1, both need b <= -|1 + a|.
    law = controller("kinks")
    for x in 0, 1e-9, -1e-9:
        assert law.filter([x, 1 - abs(x)], [-1, 2]) == pytest.approx([-1, 0], abs=1e-6)


def test_both_cases_of_a_jump_are_heeded():
    # dot(h) = x·(u - sign(v)/2) at v = 0, and friction pushes forward just below.
    for v in 0, 1e-9, -1e-9:
        assert controller("friction").filter([1 - v / 2, v], 4) == pytest.approx([-0.5], abs=1e-6)


def test_a_periodic_state_is_wrapped():
    law, x = controller("seam"), np.array([1.2, 1.0])
    for turns in -3, 1, 1000:
        far = np.add(x, [0, 2 * np.pi * turns])
        assert law.covers(far)
        assert law.barrier(far) == pytest.approx(0.95)
        assert law.filter(far, [1, 0]) == pytest.approx(law.filter(x, [1, 0]))


def test_an_assumed_range_is_not_defended():
    law = controller("car_ahead")
    assert law.filter([0, 30, 150], -3) == [-3]
    assert law.covers([[0, 30, 150], [0, 30, 151], [30, 30, 1]]).tolist() == [True, False, False]


def test_an_assumption_bounds_what_is_covered():
    law = unverified("state x in [-2, 2]\nx' = -x\nassume x >= 0.5\nbarrier x^2 <= 1")
    assert law.covers([[0.4], [0.5], [1], [1.1]]).tolist() == [False, True, True, False]


def test_the_barrier_is_the_largest_of_every_level():
    # 1 - ψ₀ is ±x, and 1 - ψ₁ is ±(x + v).
    law = controller("high_order")
    assert law.barrier([[1.2, -1], [0.5, 0.75], [-0.1, -0.2]]) == pytest.approx([1.2, 1.25, 0.3])


def test_the_rate_of_the_spec_is_the_default():
    # dot(h) = 1.8·a here, and 1 - h = 2.
    x = [10, 10, 20]
    assert controller("car_ahead").filter(x, 3) == pytest.approx([0.5 * 2 / 1.8])
    assert result("car_ahead").controller(rate=2).filter(x, 3) == pytest.approx([2 * 2 / 1.8])


def test_a_stated_rate_also_holds_with_a_period():
    # 2x·(x + u + 0.1) <= 2·(1 - x²)
    assert controller("held_target").filter(0.5, 3) == pytest.approx([0.9])
    assert controller("held").filter([0.5, 0], [3, 1]).tolist() == [3, 1]


def test_moving_faces_bound_the_input():
    a, b = controller("moving_faces").filter([-0.3, -0.25], [-1, 0])
    assert (a + b / 4, a + 1) == pytest.approx((-0.7, 4 * b))


def test_the_law_keeps_c_inside_a_target_that_reaches_its_boundary():
    text = "state x in [-2, 2]\ninput u in [-3, 3]\nx' = 1 + u\nequilibrium u = 0\nbarrier x^2 <= 1"
    law = clbf.verify(clbf.loads(text + "\nlyapunov (x - 3)^2\ntarget x >= 0.5")).controller()
    run = law.simulate(-1, duration=30)
    assert run.ending == "reached"
    assert 0.9 < run.barrier[-1] <= run.barrier.max() <= 1 + 1e-8


def test_lqr_is_kept_where_it_makes_w_fall():
    text = "state x in [-2, 2]\ninput u in [-9, 9]\nx' = x + u\nbarrier x^2 <= 1\nlyapunov "
    for v, gain in ("x^2", 1 + np.sqrt(2)), ("lqr([6], [2])", 3):
        law = clbf.verify(clbf.loads(text + v)).controller(law="lqr")
        assert (law.law, law(0.5)) == ("lqr", pytest.approx([-0.5 * gain]))


def test_a_law_that_cannot_be_had_is_refused():
    with pytest.raises(clbf.UsageError, match="needs a `lyapunov`"):
        result("corner").controller(law="lqr")
    with pytest.raises(clbf.UsageError, match="lqr or sontag"):
        result("kinks").controller(law="pid")
    text = "state x, y in [-2, 2]\ninput u\n[x, y]' = [-x^3, u]\nbarrier x^2 + y^2 <= 1"
    with pytest.raises(clbf.UsageError, match="stabilizes the linearization"):
        unverified(text + "\nlyapunov x^2 + y^2", law="lqr")

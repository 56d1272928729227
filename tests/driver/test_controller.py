"""The controller and the safety filter as callables."""

import pickle

import numpy as np
import pytest
from control_cases import EXAMPLES, SPECS, STABILIZED, controller, excess, result

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator


def rate_of_h(name, x, u):
    model = result(name)._model
    rate = Evaluator([model.barrier.lie_derivative.expr], model.states + model.inputs)
    return rate(np.concatenate([x, u], axis=-1).T)[0]


@pytest.mark.parametrize(
    "name", [*STABILIZED, "mixed", "no_input", "fixed_input", "every_function"]
)
def test_w_falls_at_every_state_of_c(name):
    law, model = controller(name), result(name)._model
    x = law.sample(400, seed=3)
    u = law(x)
    velocity = Evaluator(model.dynamics, model.states + model.inputs)(np.hstack([x, u]).T).T
    assert ((law.gradient(x) * velocity).sum(axis=-1) < 0).all()
    assert excess(model, u) <= 1e-14


@pytest.mark.parametrize("name", [*STABILIZED, *SPECS])
def test_no_state_gives_nan_or_an_inadmissible_input(name):
    law, model = controller(name), result(name)._model
    odd = [0, 1e-320, -1e-170, 1e-8, 2.5, -3, -40, 1e9, -1e80, 1e160, 1.7e308, np.inf, np.nan]
    random = np.random.default_rng(4)
    x = random.choice(odd, (200, len(law.states)))
    for u in law(x), law.filter(x, random.choice(odd, (200, len(law.inputs)))):
        assert np.isfinite(u).all()
        assert excess(model, u) <= 1e-12
    assert not np.isnan([law.value(x), law.barrier(x), *law.gradient(x).T]).any()


def test_the_equilibrium_gets_its_own_input():
    assert controller("mixed")([0, 0]).tolist() == [0, 0.5, 0, 0, 0.25, 2, 0]
    assert controller("mixed")([1e-9, 0]) == pytest.approx([0, 0.5, 0, 0, 0.25, 2, 0], abs=1e-7)
    assert controller("pendulum")([np.pi, 0]) == pytest.approx([0], abs=1e-12)


def test_outside_c_the_input_lowers_h():
    x = np.array([[1.3, 0.2], [-0.2, 1.0]])
    law = controller("oscillator_ball")
    assert (law.barrier(x) > 1).all()
    assert (rate_of_h("oscillator_ball", x, law(x)) < 0).all()


@pytest.mark.parametrize("name", [*STABILIZED, "mixed", "barrier_only"])
def test_the_filter_holds_the_boundary(name):
    law = controller(name)
    x = law.sample(200)[::2]
    nominal = 5 * np.random.default_rng(5).normal(size=(100, len(law.inputs)))
    u = law.filter(x, nominal)
    assert excess(result(name)._model, u) <= 1e-13
    assert rate_of_h(name, x, u).max() <= 1e-9


def test_the_filter_solves_its_quadratic_program():
    # h = x² + v², so dot(h) = 2x(v - x) + 2vu, which must be at most rate·(1 - h).
    law = controller("barrier_only")
    assert law.filter([0, 0.5], 0.3) == [0.3]
    assert law.filter([0, 0.5], 1.5) == pytest.approx([0.75])
    assert law.filter([0, 0.5], -7) == [-3]
    assert result("barrier_only").controller(rate=2).filter([0, 0.5], 1.9) == pytest.approx([1.5])
    assert law.law == "filter"
    assert law([0, 0.5]) == [0]
    assert law.value([0.3, 0.4]) == pytest.approx(0.25)


@pytest.mark.parametrize("bounds", ["", "in [-3e6, 3e6]", "where u <= 1"])
def test_the_filter_does_not_depend_on_the_unit_of_the_input(bounds):
    text = SPECS["barrier_only"].replace("in [-3, 2]", bounds).replace("v' = u", "v' = 1 + u/1e6")
    assert clbf.verify(clbf.loads(text)).controller(unverified=True).filter(
        [0, 0.5], 0
    ) == pytest.approx([-250_000])


def test_the_filter_keeps_a_resting_input_admissible():
    text = (
        SPECS["barrier_only"]
        .replace("in [-3, 2]", "where 1 <= u <= 9")
        .replace("v' = u", "v' = u - 5")
    )
    assert clbf.verify(clbf.loads(text)).controller()([0, 0]) == pytest.approx([1])


def test_a_higher_gain_pushes_harder():
    x = [1.0, -0.5]
    assert abs(result("toy").controller(gain=10)(x)) > 1.2 * abs(controller("toy")(x))


def test_only_a_whole_proof_gives_a_controller():
    with pytest.raises(clbf.UsageError, match="cbf is refuted"):
        result("toy_weak").controller()
    partial = clbf.verify(clbf.load(EXAMPLES / "toy.clbf"), only=["cbf"])
    with pytest.raises(clbf.UsageError, match="only some obligations"):
        partial.controller()
    law = partial.controller(unverified=True)
    assert law.value([1, 0]) == pytest.approx(controller("toy").value([1, 0]), rel=0.05)
    assert "not verified" in repr(law)
    with pytest.raises(clbf.UsageError, match="not verified"):
        law.export("c")
    with pytest.raises(clbf.UsageError, match="no `barrier`"):
        result("cruise").controller(unverified=True)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda law: law([1, 2, 3]), "must have length 2, not 3"),
        (lambda law: law.filter([0, 0], [1, 2]), "nominal input must have length 1"),
        (lambda law: law.simulate([0, np.nan]), "finite"),
        (lambda law: law.simulate([0, 1], duration=-1), "duration must be positive"),
        (lambda law: law.sample(-1), "negative"),
        (lambda law: law.export("rust"), "python or c"),
        (lambda law: result("toy").controller(gain=0), "gain must be positive"),
        (lambda law: result("toy").controller(rate=np.nan), "rate must be positive"),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse(controller("toy"))


def test_a_controller_can_be_sent_to_another_process():
    law = result("toy").controller(gain=3)
    assert pickle.loads(pickle.dumps(law))([1, 2]) == law([1, 2])

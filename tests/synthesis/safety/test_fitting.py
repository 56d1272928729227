"""The first guess of the barriers, and the steps that move it."""

import math

import numpy as np
import pytest

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator
from clbf.synthesis.safety import template_refinements
from clbf.synthesis.safety.initial_guesses import Guesses
from clbf.synthesis.safety.setting import Setting
from clbf.synthesis.safety.sqp import Fitter

CART = "state x, v in [-2, 2]\ninput a in [-1, 1]\nx' = v\nv' = a\n"
UNICYCLE = (
    "state x, y in [-4, 4]\nstate a in [-pi, pi] periodic\ninput v in [0.2, 1]\n"
    "input w in [-1.5, 1.5]\nx' = v*cos(a)\ny' = v*sin(a)\na' = w\n"
)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def setting_of(text):
    return Setting(clbf.loads(text)._model, np.random.default_rng(0))


def first_guess(setting):
    return next(iter(Guesses(setting, lambda: None)))


def test_the_first_guess_leaves_room_for_a_tight_turning_circle():
    start = first_guess(setting_of(UNICYCLE))
    centres = (8 - 2 * 0.2 / 1.5) ** 2
    assert start.cloud.volume(start.template) == pytest.approx(centres * 2 * math.pi, rel=0.005)


def test_a_speed_that_is_an_input_leaves_the_bearing_of_an_obstacle():
    setting = setting_of(UNICYCLE + "safe x^2 + y^2 >= 1\n")
    used = {factor for m in setting.fitted(0, 1, {}).coefficients for factor in m}
    factors = [setting.features.factors[i] for i in sorted(used)]
    assert [factor.name for factor in factors] == ["excess", "approach", "leverage"]
    head_on = Evaluator([factor.expr for factor in factors], setting.model.states)([-2.0, 0, 0])
    assert np.abs(head_on) == pytest.approx([3, 4, 0])


def test_a_step_that_breaks_the_barriers_is_taken_back():
    setting = setting_of(CART)
    start, fitter = first_guess(setting), Fitter(setting, np.random.default_rng(0), lambda: None)
    iterate = fitter.restore_feasibility(fitter.examine(start.template, 0.02, start.cloud), 20, 1)
    # With no braking distance left, the walls themselves are bare.
    parts = iterate.template.current()[: len(iterate.template.columns)]
    step = np.array([-0.5 * (not m) for part in parts for m in part.coefficients])
    after, trust = fitter._stepped(iterate, step, 1.0)
    assert after.volume == pytest.approx(iterate.volume)
    assert trust < 1


def test_a_spared_constraint_keeps_its_monomials():
    setting = setting_of(CART)
    plain = setting.template([setting.fitted(wall, 0, {}) for wall in (0, 1)])
    richer = template_refinements.richer(setting, plain, spared={0})
    assert [part.richness for part in richer.parts] == [0, 1]

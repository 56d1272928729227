"""The compiled C of specs with a period, in loops that sample and hold."""

import numpy as np
import pytest
from compiled_c import Compiled, needs_compiler
from held_loop import SAMPLED, Loop, spec_text

import clbf

pytestmark = needs_compiler


@pytest.mark.parametrize(
    ("name", "gusty"),
    [*((name, gusty) for name in SAMPLED for gusty in (False, True)), ("cruise", True)],
)
def test_no_hostile_input_takes_the_state_out_of_c(name, gusty, tmp_path):
    loop = Loop(name, gusty)
    highest, last = loop.attack(Compiled(loop.controller, tmp_path).filter, runs=40, samples=150)
    assert highest.max() <= 1 + 1e-8
    assert np.median(last) > 0.9  # The attack does press against the boundary.


def test_the_same_attack_defeats_the_continuous_filter(tmp_path):
    continuous = clbf.verify(clbf.loads(spec_text("pendulum").replace("period", "#"))).controller()
    highest, _ = Loop("pendulum").attack(Compiled(continuous, tmp_path).filter, 40, 150)
    assert highest.max() > 1.01


@pytest.mark.parametrize("name", SAMPLED)
def test_the_law_costs_little_more_than_saturated_lqr(name, tmp_path):
    loop = Loop(name)
    starts = loop.boundary(15)
    cost, highest = loop.cost(Compiled(loop.controller, tmp_path).control, starts)
    assert loop.controller.law == "lqr"
    assert highest.max() <= 1 + 1e-8
    assert np.median(cost / loop.cost(loop.saturated_lqr(), starts)[0]) <= 1.25


def test_the_filter_leaves_alone_what_the_guard_accepts(tmp_path):
    loop = Loop("pendulum")
    x, guard = loop.controller.sample(300), loop.controller._design.guard
    nominal = np.random.default_rng(0).uniform(-0.5, 0.5, (300, 1))
    accepted = np.array([guard(*pair) == list(pair[1]) for pair in zip(x, nominal, strict=True)])
    assert 150 < accepted.sum() < 280
    for u in (
        loop.controller.filter(x, nominal),
        Compiled(loop.controller, tmp_path).filter(x, nominal),
    ):
        assert np.array_equal(u[:, 0] == nominal[:, 0], accepted)

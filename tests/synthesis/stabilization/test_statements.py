"""The search for h and V honours each statement of a plant. The fixture verifies every result."""

import re

import numpy as np
import pytest
from spec_texts import ROOT

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator

CART = "state x, v in [-2, 2]\ninput a in [-1, 1]\nx' = v\nv' = a\n"
RUNAWAY = "state x in [-5, 5]\ninput u in [-1, 1]\n"


def test_an_uncertain_mass_and_a_period(search):
    found = search((ROOT / "examples/bare/pendulum_sampled.clbf").read_text("utf-8"), "")
    assert "target" not in found.problem.to_clbf()  # The rest point is one for every mass.
    assert clbf.verify(found.problem)["sampled"].verdict == "verified"


def test_a_disturbance_that_moves_the_rest_point_gets_a_small_target(search):
    found = search(RUNAWAY + "disturbance d in [-1/4, 1/4]\nx' = x + u + d\n", "fitted")
    assert 0.9 * 1.5 < found.volume < 1.5
    target = Evaluator([found.problem._model.target.term.expr], ["x"])
    assert (target([[0, 0.1, -0.1]])[0] > 0).tolist() == [False, True, True]


def test_a_target_is_no_smaller_than_the_disturbance_allows(search):
    found = search("state x in [-5, 5]\ndisturbance d in [-1, 1]\nx' = d - x\n", "")
    target = Evaluator([found.problem._model.target.term.expr], ["x"])
    assert (target([[1, 2]])[0] > 0).tolist() == [False, True]


def test_a_target_away_from_the_equilibrium_is_reached(search):
    found = search(CART + "target (x - 1)^2 + v^2 <= 0.04\nrate 1\n", "")
    assert re.search(r"let d_x = x - (1|0\.99\d*|1\.00\d*)\n", found.problem.to_clbf())


def test_a_target_without_a_rest_point_is_refused():
    with pytest.raises(clbf.SpecError, match="no rest point was found inside the target"):
        clbf.synthesize(clbf.loads(CART + "target v >= 1"))


def test_the_rest_input_is_solved_for(search):
    assert 0.9 < search(RUNAWAY + "x' = x + u + 1/2\n", "").volume < 1


def test_the_functions_join_up_at_a_seam(search):
    text = "state a in [-pi, pi] periodic\nstate w in [-4, 4]\ninput u in [-0.6, 0.6]\n"
    assert (
        "sin(a)"
        in search(text + "a' = w\nw' = u + sin(a)\n", "").problem.to_clbf()[len(text) + 30 :]
    )


def test_an_input_set_may_move_with_the_state(search):
    text = "state x in [-5, 5] assumed\ninput u where x/2 - 1 <= u <= 1\nx' = x + u\n"
    assert 0.9 * 4 / 3 < search(text, "fitted").volume < 4 / 3


def test_no_set_counts_until_it_holds_the_initial_states(search):
    text = (
        "state x in [-5, 5]\ninput u in [-1, 2]\nx' = x + u\ninitial x == -3/2\nunsafe x >= 3/4\n"
    )
    found = search(text, "")
    h = Evaluator([found.problem._model.barrier.value.expr], ["x"])
    assert (h(np.array([[-1.5, 0.75]]))[0] <= 1).tolist() == [True, False]


def test_an_initial_set_that_settles_elsewhere_gets_barriers_alone(search):
    text = "state x in [-1, 3]\nx' = -x*(x - 1)*(x - 2)\ninitial 1.8 <= x <= 2.2\n"
    found = search(text, "")
    assert found.band is None
    assert found.volume == pytest.approx(4, abs=0.01)

"""Barriers alone, on plants whose largest set is known."""

import math
import re

import pytest
from spec_texts import ROOT

import clbf

CART = "state x, v in [-2, 2]\ninput a in [-1, 1]\nx' = v\nv' = a\n"


def braking_set(deceleration):
    """The area from which the cart can stop."""
    return 16 - 2 * 2**3 / (6 * deceleration)


def barriers(found):
    return re.findall(r"^barrier .*", found.problem.to_clbf(), re.MULTILINE)


def test_a_cart_gets_its_braking_distance(search):
    found = search(CART, "", safety_only=True)
    assert 0.96 * braking_set(1) < found.volume < braking_set(1)
    assert found.band is None
    assert "lyapunov" not in found.problem.to_clbf()
    assert "barrier v <= 1.9992" in barriers(found)


def test_a_disturbance_and_a_period_are_honoured_in_any_units(search):
    text = (
        "state x in [-2e-3, 2e-3]\nstate v in [-2e3, 2e3]\ninput a in [-1e9, 1e9]\n"
        "disturbance d in [-3e8, 3e8]\nx' = v\nv' = a + d\nperiod 2e-8\n"
    )
    # The first margin is thicker with a period than without.
    assert 0.9 * braking_set(0.7) < search(text, "", safety_only=True).volume < braking_set(0.7)


def test_a_rate_is_honoured(search):
    found = search("state x in [1, 5]\ninput u in [-3, 3]\nx' = x + u\nrate 1/2\n", "")
    assert 1.8 < found.volume < 2  # From 3 on, x cannot fall.


def test_an_input_set_may_move_with_the_state(search):
    found = search("state x in [1, 5]\ninput u where x - 6 <= u <= 0\nx' = x + u\n", "")
    assert 1.9 < found.volume < 2


def test_the_constraints_serve_as_they_are_where_the_input_can_keep_them(search):
    text = (
        "state x, y in [-3, 3]\ninput u, w in ball(1)\ndisturbance d, e in ball(0.3)\n"
        "x' = u + d\ny' = w + e\nunsafe -1 <= x <= 1 and -1/2 <= y <= 1\n"
    )
    found = search(text)
    assert len(barriers(found)) == 5
    assert found.safe_volume == pytest.approx(33, abs=0.02)
    assert found.share > 0.96


def test_a_periodic_state_may_go_round_for_ever(search):
    text = "state a in [0, 360] periodic\nstate r in [1, 5]\ninput u in [-1/2, 1/2]\n"
    found = search(text + "a' = 180/pi\nr' = u + cos(pi*a/180)\n", "")
    # At each end of r's range the swing costs less than the √3 - π/3 that the input cannot cancel.
    assert 360 * (4 - 2 * (3**0.5 - math.pi / 3)) < found.volume < 360 * 4


def test_a_barrier_separates_the_initial_set_from_the_unsafe_one(search):
    found = search((ROOT / "examples/bare/darboux.clbf").read_text("utf-8"), "")
    assert clbf.verify(found.problem)["initial"].verdict == "verified"
    assert found.safe_volume == pytest.approx(16 - 8 * 2**0.5 / 3, abs=0.02)


def test_a_plant_that_no_input_holds_is_told_what_it_runs_into():
    with pytest.raises(clbf.SynthesisError, match=r"most often the upper end of `x in \[1, 3\]`"):
        clbf.synthesize(clbf.loads("state x in [1, 3]\ninput u in [-1, 1]\nx' = 2 + u"))

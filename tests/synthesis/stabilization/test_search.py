"""What the search finds, where the answer is known, and that it keeps what it was given."""

import math
import re

import pytest
from spec_texts import ROOT

RUNAWAY = "state x in [-5, 5]\ninput u in [-1, 2]\nx' = x + u\n"
"""No state outside (-2, 1) can be brought back."""
CART = "state x, v in [-2, 2]\ninput a in [-1, 1]\nx' = v\nv' = a\n"
DISC = "state x, y in [-2, 2]\ninput u, w in ball(1)\nx' = x + u\ny' = y + w\n"
"""Nor any outside the unit disc."""


def added(found):
    """The keywords of the statements that the search wrote."""
    text = found.problem.to_clbf().partition("# Found by")[2]
    return set(re.findall(r"^(cut|barrier|lyapunov|band) ", text, re.MULTILINE))


def test_an_unstable_plant_gets_nearly_all_that_its_input_can_hold(search):
    found = search(RUNAWAY)
    assert 2.9 < found.volume < 3
    assert found.share == pytest.approx(found.volume / 10)
    steps = found.to_dict()["steps"]
    assert steps[0]["step"] == "LQR level set"
    assert steps[0]["volume"] < 2  # It is symmetric about 0.
    assert (steps[-1]["step"], found.band) == ("widest band", 0.9)


def test_the_toy_gets_more_than_the_area_of_the_paper(search):
    found = search((ROOT / "examples/bare/toy.clbf").read_text("utf-8"), "thinner margin")
    assert found.safe_volume == pytest.approx(10 * math.pi, rel=2e-3)
    assert 31.2 < found.volume < 10 * math.pi


@pytest.mark.parametrize(
    ("text", "largest"),
    [
        pytest.param(DISC, math.pi, id="ball"),
        pytest.param(
            DISC.replace("in ball(1)", "where -1 <= u + w <= 1 and -1 <= u - w <= 1"),
            math.pi / 2,
            id="polyhedron",
        ),
        pytest.param(RUNAWAY.replace(" in [-1, 2]", ""), 10, id="unbounded"),
        pytest.param("state x in [-3, 3]\nx' = x^3 - x\n", 2, id="none"),
        pytest.param(
            RUNAWAY.replace("+ u", "+ c + u - 1\ninput c in [1, 1]\nequilibrium c = 1"),
            2,
            id="fixed",
        ),
        pytest.param(RUNAWAY + "equilibrium x = 1/2, u = -1/2\n", 1, id="shifted"),
        pytest.param(RUNAWAY + "safe abs(x) <= 1/2\n", 1, id="kinked constraint"),
    ],
)
def test_the_fitted_level_set_is_nearly_the_largest_ellipse(search, text, largest):
    assert 0.9 * largest < search(text, "fitted level set").volume < largest


def test_a_seed_gives_the_same_text_each_time(search):
    first, again, other = (search(CART, "fitted", seed).problem.to_clbf() for seed in (1, 1, 2))
    assert first == again != other


def test_a_given_barrier_gets_a_lyapunov_function(search):
    found = search(CART + "barrier x^2 + x*v + v^2 <= 1/4\nband 0.2\n")
    assert added(found) == {"lyapunov"}
    assert found.volume == pytest.approx(math.pi / 4 / math.sqrt(3 / 4), abs=found.volume_error)


def test_a_given_lyapunov_function_gets_a_barrier_that_is_no_level_set(search):
    found = search(RUNAWAY + "lyapunov log(1 + x^2)\n", "softmax")
    assert added(found) == {"cut", "barrier", "band"}
    assert 2.8 < found.volume < 3


def test_two_given_functions_get_a_band(search):
    found = search(DISC + "barrier x^2 + y^2 <= 1/4\nlyapunov x^2 + 2*y^2\n")
    assert added(found) == {"band"}
    assert 0.2 < found.band < 0.25  # h is 3/4 at the equilibrium.


def test_a_complete_spec_is_left_as_it_is(search):
    text = RUNAWAY + "barrier x^2 <= 1/4\nlyapunov x^2\nband 1/8\n"
    assert search(text).problem.to_clbf() == text


def test_a_band_cuts_claims_and_comments_are_kept(search):
    given = "band 1/30  # narrow\n\n# Ours.\ncut x >= -1/2\n"
    found = search(RUNAWAY + given + "claim back: forall x <= 0 exists u > 1\n", "softmax")
    assert "band" not in added(found)
    assert found.band == pytest.approx(1 / 30)
    assert 1.4 < found.volume < 1.5


def test_new_names_avoid_those_of_the_spec(search):
    text = RUNAWAY + "let V = 1/2\nlet d_x = -V\nequilibrium x = V, u = d_x\n"
    written = search(text, "LQR").problem.to_clbf()
    assert "let d_x2 = x - V\n" in written
    assert "lyapunov V2\n" in written

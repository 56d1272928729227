"""Plants that no design could serve, and parts of a spec that cannot be kept."""

import pytest

import clbf

LINE = "state x in [-1, 1]\ninput u in [-1, 1]\nx' = x + u\n"
REST = "\nequilibrium x = 0"
PLANE = "state x, y in [-1, 1]\ninput u in [-1, 1]\n"


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        (PLANE + "y' = u\nx' = 3*x", 4, "plant cannot be stabilized.*`x` grows at the rate 3,"),
        (PLANE + "x' = x + u\ny' = y + u", None, "plant cannot be stabilized.*`x`, `y` grows"),
        ("state x in [-1, 1]\nx' = x", 2, "plant cannot be stabilized"),
        (PLANE + "x' = u\ny' = x*u", 4, "linearization cannot be stabilized.*`y` does not decay"),
        (LINE + "safe x <= 0" + REST, 4, "on the edge of the safe set"),
        (LINE + "safe -1/2 <= sin(x) <= 0" + REST, 4, "on the edge of the safe set"),
        (LINE + "safe x >= 1/2" + REST, 4, "outside the safe set"),
        (LINE + "cut x <= 0", 4, "on the edge of a cut"),
        (LINE.replace("x in [-1", "x in [0") + REST, 1, "on the edge of the domain"),
        (LINE.replace("u in [-1", "u in [0"), 2, "on the edge of the input set: `u`"),
        (LINE.replace("in [-1, 1]\nx", "where u <= 0\nx"), 2, "on the edge of the input set"),
        (
            LINE.replace("in [-1, 1]\nx", "in ball(1/2)\nx") + "equilibrium x = 1/2, u = -1/2",
            2,
            "on the edge of the input set",
        ),
        (LINE.replace("x + u", "x*u + 1/2") + REST, None, "rest point"),
        (LINE + "lyapunov (x - 1/2)^2", 4, "V and its gradient must be 0"),
        (LINE + "lyapunov x^4", 4, "not positive definite"),
        (PLANE + "x' = y\ny' = u\nlyapunov x^2 + y^2", 5, "negative definite form"),
    ],
)
def test_a_hopeless_spec_is_explained_at_its_line(text, line, message):
    with pytest.raises(clbf.SpecError, match=message) as caught:
        clbf.synthesize(clbf.loads(text, "s.clbf"))
    assert str(caught.value).startswith(f"s.clbf:{line or ''}")


def test_a_one_way_input_is_no_obstacle_to_a_plant_that_is_stable_without_it(search):
    assert search("state x in [-1, 1]\ninput u in [0, 1]\nx' = u - x\n", "LQR").volume > 1.5


@pytest.mark.parametrize(
    ("given", "obligation"),
    [
        ("claim more: forall x >= 0 exists u > 2", "more"),
        ("safe x <= 1/4\nbarrier x^2 <= 1/4", "contained"),
        ("barrier x^2 <= 1/4\nlyapunov x^2\nband 1/2", "compat"),
    ],
)
def test_a_given_part_that_is_refuted_is_not_replaced(given, obligation):
    with pytest.raises(clbf.SynthesisError, match=f"{obligation} is refuted") as caught:
        clbf.synthesize(clbf.loads(LINE + given))
    assert caught.value.verdict == "refuted"


@pytest.mark.parametrize(
    "options", [{"timeout": 0}, {"timeout": float("nan")}, {"seed": -1}, {"seed": 0.5}]
)
def test_bad_options_are_usage_errors(options):
    with pytest.raises(clbf.UsageError):
        clbf.synthesize(clbf.loads(LINE), **options)


def test_a_text_is_no_problem():
    with pytest.raises(TypeError, match="takes a Problem"):
        clbf.synthesize(LINE)

"""What else a proof needs once the states are many: α, counterexamples, and the time-out."""

import pytest
from spec_texts import model_of

import clbf
from clbf.backends.native import prover
from clbf.backends.protocol import Request
from clbf.verification.band_and_scale import choose_scale


def ball(n, lyapunov="", flow="-{x}"):
    names = [f"x{i}" for i in range(n)]
    flows = "".join(f"{x}' = {flow.format(x=x)}\n" for x in names)
    size = " + ".join(f"{x}^2" for x in names)
    return (
        f"state {', '.join(names)} in [-2, 2]\n{flows}"
        f"barrier {size} <= 1\nlyapunov {size}{lyapunov}\nband 0.5\n"
    )


@pytest.fixture
def no_boxes(monkeypatch):
    monkeypatch.delattr(prover._Run, "_first_piece")


def test_the_largest_v_is_found_without_a_box(no_boxes):
    """It is 1.25, on the axis of x7."""
    model = model_of(ball(40, " + x7^2/4"))
    scale = choose_scale(model, model.band, Request()).value
    assert 0.3996 < scale < 0.4


def test_a_counterexample_comes_before_the_first_box(no_boxes):
    result = clbf.verify(clbf.loads(ball(14, flow="1.1*{x}^3 - {x}")), only="cbf")
    assert result.verdict == "refuted"


@pytest.mark.parametrize("premises", ["", "V <= 1", "V == 1"])
def test_free_inputs_fail_on_the_surface_where_none_has_an_effect(no_boxes, premises):
    """Two of the inputs have the same effect."""
    effects = "(u + w)*(x0 + x1^3 - 0.3) + v*(x2 - x3*x4 + 0.2) + t*(x5 + x6 - x0)"
    size = " + ".join(f"x{i}^2" for i in range(14))
    claim = f"let V = {size}\nclaim c: forall {premises} exists {effects} + x7 - x8^2 < 0.5"
    result = clbf.verify(clbf.loads(f"input u, v, w, t\n{ball(14)}{claim}"), only="c")
    assert result.verdict == "refuted"


def test_a_second_program_comes_before_the_first_box(no_boxes):
    """The range of tanh is not enough; its remainder is."""
    result = clbf.verify(clbf.loads(ball(14, flow="tanh({x})/2 - {x}")), only="cbf")
    assert (result.verdict, result["cbf"].backend) == ("verified", "sos")


def test_no_further_goal_is_begun_after_the_time_out():
    tangents = "safe 3*x0 + 4*x1 <= 5\nsafe 4*x0 + 3*x1 <= 5\nsafe 5*x0 + 12*x1 <= 13\n"
    problem = clbf.loads(ball(2) + tangents)
    result = clbf.verify(problem, only="contained", timeout=1e-9)["contained"]
    assert result.verdict == "unknown"
    assert [part.verdict for part in result._parts].count("unknown") == 1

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

"""The obligation `sampled`, on specs whose longest period is known."""

import numpy as np
import pytest
from certificate_cases import assert_replays, proved
from held_cases import PROVABLE, bias, drift, jump, kick, rotation, tied, valley, valley_on_the_seam

import clbf
from clbf.backends.native.input_set import FloatInputSet
from clbf.backends.native.prover import Native
from clbf.backends.native.sampled.quadratics import minimax, through
from clbf.backends.protocol import Request
from clbf.compiler.obligations import obligation


@pytest.mark.parametrize("name", PROVABLE)
def test_a_short_period_is_proved_and_replays(name):
    assert proved(PROVABLE[name]).verdict == "verified"
    assert assert_replays(PROVABLE[name]).status == "proved"


@pytest.mark.parametrize("text", [drift(1.2), rotation("2*pi"), jump(0.05, push=13)])
def test_a_long_period_is_refuted_at_a_state_of_c(text):
    sampled = proved(text)["sampled"]
    assert sampled.verdict == "refuted"
    assert abs(sampled.counterexample.state["x"]) <= 1
    assert_replays(text)


@pytest.mark.parametrize("kind", ["disturbance", "input"])
def test_a_refutation_replays_with_a_variable_of_one_value(kind):
    text = drift(1.2).replace("x' = u + d", f"{kind} e in [0.1, 0.1]\nx' = u + d + e")
    assert proved(text)["sampled"].verdict == "refuted"
    assert_replays(text)


@pytest.mark.parametrize(
    ("true", "false"),
    [
        (valley(-1.1), valley(0.1)),
        (valley(-1.1, "x*sign(x)"), valley(0.1, "x*sign(x)")),
        (valley_on_the_seam(-3), valley_on_the_seam(0.1)),
        (kick(1), kick(10)),
        (tied(0.5), tied(0)),
        (bias(1), bias(1e20)),
    ],
    ids=["kink by if", "kink by sign", "seam", "jump in a disturbance", "tied input", "rounding"],
)
def test_what_fails_on_a_thin_set_is_not_verified(true, false):
    (goal,) = obligation(clbf.loads(false)._model, "sampled").goals
    assert Native(max_boxes=500).decide(goal, Request()).verdict != "verified"
    assert proved(true)["sampled"].verdict == "verified"
    assert_replays(true)


@pytest.mark.parametrize(
    "lines",
    [
        "input u\ninput v where v >= 10 + x\nbarrier x^2 <= 1",
        "input u, v\nbarrier x^2 <= 1\nbarrier y^2 <= 1",
    ],
    ids=["limited", "for another barrier"],
)
def test_an_unbounded_input_that_the_first_barrier_does_not_need_stays_small(lines):
    text = f"state x, y in [-2, 2] assumed\n{lines}\nx' = x + u\ny' = y + v\nperiod 0.05"
    sampled = proved(text)["sampled"]
    assert sampled.verdict == "verified"
    assert np.abs(sampled._parts[0].outcome.evidence.tree.inputs).max() < 100


def test_an_input_that_must_follow_the_state_is_named():
    assert "u == -x" in proved(tied(0))["sampled"].reason


def test_a_period_just_past_the_longest_is_never_verified():
    rng = np.random.default_rng(0)
    for gust in rng.uniform(0.2, 1.9, 3).round(2):
        result = clbf.verify(clbf.loads(drift(f"1.0001/{gust}", gust)), only=["sampled"])
        assert result.verdict != "verified"


def test_a_true_period_beyond_the_bound_is_unknown_and_says_where():
    sampled = proved(drift(0.95))["sampled"]
    assert sampled.verdict == "unknown"
    assert "near x = " in sampled.reason
    assert "shorter period" in sampled.reason


def test_the_minimax_finds_a_thin_optimum_on_a_limit():
    def rows(v):
        cost = 1e4 * (v[0] - v[1] - 0.3) ** 2 - (v[0] + v[1])
        return np.array([[cost], [v[0] - 1]])

    assert minimax(through(rows, 2), 1)[:, 0] == pytest.approx([1, 0.7], abs=0.02)


def test_a_face_just_behind_another_takes_few_boxes():
    text = (
        "state z in [0, 10]\nstate w in [-4, 4] assumed\nassume z >= 1\ninput u in [0, 15]\n"
        "z' = w\nw' = u - 10\nperiod 0.05\nbarrier z <= 9.998\n"
        "barrier z + 0.044*w + 0.027*w^2 + 0.01*w^3 - 0.0012*w^4 <= 9.988\n"
    )
    (goal,) = obligation(clbf.loads(text)._model, "sampled").goals
    assert Native(max_boxes=2000).decide(goal, Request()).verdict == "verified"


@pytest.mark.parametrize(("ends", "move"), [("0, 2", 4.0), ("-2, 0", -4.0)])
def test_an_input_that_rests_at_a_limit_has_room_to_leave_it(ends, move):
    model = clbf.loads(f"state x in [0, 1]\ninput u in [{ends}]\nx' = u")._model
    inputs, moves = FloatInputSet(model.input_set, np.zeros(1)), np.array([[move, -move]])
    assert inputs.room(inputs.rest, moves, np.zeros((1, 1, 2)))[0] == pytest.approx([0.5, 0])

"""Verifying from Python."""

import pytest
from spec_texts import PLANT, ROOT

import clbf

CLASH = ROOT / "examples/incompatible.clbf"


def test_a_counterexample_holds_up_in_the_users_own_formulas():
    compat = clbf.verify(clbf.load(CLASH))["compat"]
    assert compat.verdict is clbf.Verdict.REFUTED
    x, y = compat.counterexample.state.values()

    def worst_rate(u):
        dx, dy = -x / 2 + y, x / 2 + y / 2 + u
        dot_v = (2 * x + y) * dx + (x + 2 * y) * dy
        return max(dot_v, (2 * x + y / 2) * dx + (x / 2 + 6 * (y + 0.5)) * dy)

    assert 0.9 <= x**2 + x * y / 2 + 3 * (y + 0.5) ** 2 <= 1
    margin = compat.counterexample.margin
    assert worst_rate(compat.counterexample.input["u"]) == pytest.approx(margin)
    assert min(worst_rate(u / 1000) for u in range(-3000, 3001)) >= margin * 0.999 > 0


def test_a_file_and_its_text_give_the_same_result():
    def summary(problem):
        result = clbf.verify(problem)
        return result.scale, [(o.verdict, o.leaves, o.counterexample) for o in result.obligations]

    assert summary(clbf.load(CLASH)) == summary(clbf.loads(CLASH.read_text()))


def test_the_scale_is_within_a_thousandth_of_the_largest():
    # The largest V on the unit disc is the largest eigenvalue, 3.
    text = PLANT + "barrier x^2 + y^2 <= 1\nlyapunov 2*x^2 + 2*x*y + 2*y^2\nband 0.25"
    assert 0.25 / 1.001 < clbf.verify(clbf.loads(text), only="scale").scale <= 0.25


def test_a_band_that_the_tool_chose_is_never_held_against_the_spec():
    text = (ROOT / "examples/converter.clbf").read_text().replace("\nband", "\n# band")
    assert clbf.verify(clbf.loads(text), only="compat", timeout=1e-9).verdict == "unknown"


def test_a_spec_with_nothing_to_prove_is_an_error():
    with pytest.raises(clbf.SpecError, match="nothing to prove"):
        clbf.verify(clbf.loads(PLANT))


@pytest.mark.parametrize(
    "settings", [{"only": "cbff"}, {"timeout": -1}, {"jobs": 0}, {"encoding": "conic"}]
)
def test_a_request_that_cannot_be_met_is_a_usage_error(settings):
    with pytest.raises(clbf.UsageError):
        clbf.verify(clbf.load(CLASH), **settings)


def test_a_path_is_not_a_problem():
    with pytest.raises(TypeError, match="load"):
        clbf.verify(str(CLASH))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("input u\nx' = -x\nlyapunov x^2\nband 1 - 1e-400", "too near 1"),
        ("input u, v where 1e-200*u <= 1e200 and u >= -1 and v <= u\nx' = u", "beyond"),
    ],
)
def test_what_the_prover_cannot_handle_is_unknown_with_the_reason(text, reason):
    result = clbf.verify(clbf.loads(f"state x in [-2, 2]\nbarrier x^2 <= 1\n{text}"))
    assert result.verdict == "unknown"
    assert reason in str(result)


def test_inputs_may_rest_on_the_edge_of_their_set():
    plant = "state x in [-2, 2]\ninput u, v in [0, 2]\nx' = x + u - v\n"
    result = clbf.verify(clbf.loads(plant + "barrier x^2 <= 1\nlyapunov x^2"))
    assert result.verdict == "verified"


def test_a_point_that_is_a_hair_from_rest_is_no_rest_point():
    plant = "state x in [-2, 2]\nx' = -x + tanh(log(1 + exp(-5000)))\n"
    with pytest.raises(clbf.SpecError, match="exactly 0"):
        clbf.loads(plant + "barrier x^2 <= 1\nlyapunov x^2")


@pytest.mark.parametrize("backend", ["native", "z3"])
def test_a_spec_without_a_band_is_refuted_at_a_state_that_lies_in_every_band(backend):
    text = "state x in [-2, 2]\ninput u in [-1, 1]\nx' = 2*x + u\nbarrier x^2 <= 1\nlyapunov x^2"
    compat = clbf.verify(clbf.loads(text), backend=backend, only="compat")["compat"]
    assert (compat.verdict, compat.backend) == ("refuted", backend)
    assert abs(compat.counterexample.state["x"]) == 1


def test_more_time_is_suggested_only_if_time_ran_out():
    touching = clbf.loads("state x in [0, 2]\nx' = 1\nclaim c: forall exists (x^2 - 2)^2 > 0")
    assert "--backend auto" in str(clbf.verify(touching))
    assert "--timeout" not in str(clbf.verify(touching))
    assert "--timeout" in str(clbf.verify(clbf.load(ROOT / "examples/toy.clbf"), timeout=1e-9))


def test_an_input_on_the_edge_of_its_set_is_named_where_no_identity_helps(monkeypatch):
    monkeypatch.setattr("clbf.backends.native.identities.Identities._spend", lambda *_: None)
    plant = "state x in [-2, 2]\ninput u, v in [0, 2]\nx' = x + u - v\n"
    result = clbf.verify(clbf.loads(plant + "barrier x^2 <= 1\nlyapunov x^2"))
    assert result.verdict == "unknown"
    assert "on the edge of its set" in str(result)
    assert "--backend auto" in str(result)

"""What a report says beyond the verdict: assumptions, disturbances, caveats and what to try."""

import json
import re

import pytest
from spec_texts import PLANT, ROOT

import clbf
from clbf.backends.native.prover import Native

UNSTABLE = (
    "state x in [-4, 4]\ninput u in [-1, 1]\nx' = x + u\nlet level = 4\nbarrier x^2 <= level\n"
)


def case(name, **options):
    return clbf.verify(clbf.load(ROOT / f"tests/cases/{name}.clbf"), **options)


def hints(text, name):
    return "\n".join(clbf.verify(clbf.loads(text), only=name)[name].hints)


def test_no_report_is_silent_about_an_assumption(tmp_path):
    problem = clbf.loads(
        "state x, y in [-2, 2] assumed\nx' = y\ny' = 0\nassume y < -0.1\nbarrier x <= 1"
    )
    result, texts = clbf.verify(problem), ["x in [-2, 2]", "y in [-2, 2]", "y < -0.1"]
    result.write_certificate(tmp_path / "c")
    checked = clbf.check(problem, tmp_path / "c")
    for report in (result, checked):
        assert json.loads(json.dumps(report.to_dict()))["assumptions"] == texts
        assert all(text in str(report) for text in texts)
    assert str(result).endswith("verified (under assumptions)")
    assert "y &lt; -0.1" in result._repr_html_()


def test_a_report_says_that_convergence_is_not_proved_for_held_inputs():
    text = "state x in [-2, 2]\ninput u in [-1, 1]\nx' = u\nbarrier x^2 <= 1\nperiod 0.1\n"
    assert "convergence" not in str(clbf.verify(clbf.loads(text)))
    for more, aim in (("", "convergence"), ("target x^2 <= 0.1", "reaching the target")):
        result = clbf.verify(clbf.loads(f"{text}lyapunov x^2\n{more}"))
        assert result.verdict == "verified"
        assert f"{aim} only for continuous feedback" in str(result)


def test_a_counterexample_names_the_disturbances_that_defeat_every_input():
    result = case("loop/blind", only="cbf")
    found = result.to_dict()["obligations"][0]["counterexample"]
    assert sorted(d["d"] for d in found["disturbances"]) == pytest.approx([-1.05, 1.05], abs=2e-3)
    assert len(found["rows"]) == 2
    assert "disturbance 2" in str(result)


def test_a_guards_counterexample_parts_states_from_disturbances():
    found = case("constructs/uncertain_divisor", only="defined")["defined"].counterexample
    assert list(found.state) == ["x"]
    assert sum(found.disturbances[0].values()) == pytest.approx(-1.3)


def test_a_counterexample_says_which_rows_apply():
    found = case("language/corner")["cbf"].counterexample
    assert found.state == {"x": 1, "y": 1}
    assert found.input == pytest.approx({"u": 0.25})
    assert list(found.rows) == [f"dot(h{i}) < 0 (the case h{i} == 1)" for i in (1, 2)]


def test_the_best_input_lies_in_a_set_that_moves():
    found = case("language/fading_brake", only="slow")["slow"].counterexample
    assert found.input["a"] == pytest.approx(-2 * found.state["v"])


def test_an_escape_gives_its_state():
    text = "state x in [-3, 3]\ndisturbance d in [-1, 1]\ninput u in [-2, 2]\nx' = u + d\n"
    found = clbf.verify(clbf.loads(text + "barrier x^2 <= 1\nperiod 2"), only="sampled")["sampled"]
    assert found.verdict == "refuted"
    assert abs(found.counterexample.state["x"]) <= 1
    assert {round(d["d"]) for d in found.counterexample.disturbances} == {-1, 1}


def test_the_input_bound_and_the_level_that_a_hint_gives_would_do():
    text = hints(UNSTABLE, "cbf")
    assert 2 < float(re.search(r"`u in \[\S+, (\S+)\]`", text)[1]) < 2.05
    assert 1 <= float(re.search(r"x\^2 = (\S+), so try a level below", text)[1]) < 1.05
    assert "--maximize level" in text


def test_a_level_is_turned_with_its_barrier():
    text = hints(UNSTABLE.replace("x^2 <= level", "8 - x^2 >= level"), "cbf")
    assert 6.95 < float(re.search(r"= (\S+), so try a level above", text)[1]) <= 7
    assert "--minimize level" in text


def test_a_start_outside_c_asks_for_a_larger_level():
    assert "x^2 = 9, so try a level above" in hints(UNSTABLE + "initial 0 <= x <= 3", "initial")


def test_a_rate_that_would_do():
    assert "`rate 2.64`" in "".join(case("language/low_rate")["rate"].hints)


def test_the_new_forms_are_proposed_and_work():
    text = PLANT + "barrier x <= 1"
    assert "write `assumed`" in hints(text, "contained")
    assert "write `gains [1]`" in hints(text, "cbf")
    mended = text.replace("[-2, 2]", "[-2, 2] assumed") + " gains [0.3]"
    assert clbf.verify(clbf.loads(mended)).verdict == "verified"


@pytest.mark.parametrize(
    ("end", "rate", "hint"),
    [
        ("3.14", "sin(a)", "ends with `pi`"),
        ("pi", "a", "sines and cosines"),
        ("pi", "if(sin(a) > 0, 1/sin(a), 0)", "up to its surface"),
    ],
)
def test_an_expression_that_is_undefined_gets_its_own_mend(end, rate, hint):
    text = f"state a in [-{end}, {end}] periodic\na' = {rate}\nclaim c: forall exists dot(a) > -9"
    assert hint in hints(text, "defined")


def test_a_state_at_which_no_input_acts_is_told_so():
    result = clbf.verify(clbf.load(ROOT / "examples/origin_unstable.clbf"), only="clf")
    assert "no input acts on dot(V) < 0" in result["clf"].hints[0]


@pytest.mark.parametrize("backend", ["native", "auto", "z3"])
def test_an_unknown_never_proposes_a_backend_that_was_asked(backend):
    text = "state x in [-1, 1]\nx' = 0\nclaim c: forall exists sin(2*x) <= 2*sin(x)*cos(x)"
    found = clbf.verify(clbf.loads(text), backend=backend, timeout=0.3)["c"]
    assert found.verdict == "unknown"
    assert found.hints
    assert not any(backend in hint for hint in found.hints)
    assert ("native" in found.hints[0]) == (backend == "z3")


def test_an_equilibrium_that_no_proof_settles_proposes_a_target_that_works():
    text = "state x in [-2, 2]\nx' = sin(x) - x + x^3/6 - x^5/120\n"
    text += "barrier x^2 <= 1\nlyapunov x^2\n"
    found = clbf.verify(clbf.loads(text), only="clf", timeout=0.3)["clf"]
    assert found.verdict == "unknown"
    assert "`target`" in found.hints[-1]
    assert clbf.verify(clbf.loads(text + "target x^2 <= 0.5"), only="clf").verdict == "verified"


def test_dynamics_that_are_undefined_inside_c_get_a_warning():
    result = case("constructs/pole_inside")
    assert result.verdict == "verified"
    assert [w.message for w in result.warnings] == [
        "the dynamics are undefined in C, at x = 0: division by zero"
    ]
    assert not clbf.verify(
        clbf.loads("state x in [-2, 2]\nx' = -x/(1.5 - x)\nbarrier x^2 <= 1")
    ).warnings


@pytest.mark.parametrize(
    ("face", "warned"), [("(x - 1)^2*u >= 0", True), ("x*u >= -1", False), ("u >= -x", False)]
)
def test_an_input_that_is_admissible_on_the_boundary_alone_gets_a_warning(face, warned):
    lines = ["state x in [-2, 2]", f"input u where -2 <= u <= 2 and {face}", "x' = u + 0.5"]
    result = clbf.verify(clbf.loads("\n".join([*lines, "barrier x^2 <= 1"])))
    assert result.verdict == "verified"
    message = "this input set is not shown to change continuously on C, at x = 1"
    assert [(w.span.line, w.message) for w in result.warnings] == [(2, message)] * warned


@pytest.mark.parametrize(("room", "verdict"), [("0", "unknown"), ("0.01", "verified")])
def test_no_solver_proves_descent_by_an_input_that_is_admissible_at_one_state(room, verdict):
    """With no room, x' >= -(x - 0.5)² but at x = 0.5, so no run from above gets past there."""
    text = f"""
        state x in [-2, 2]
        input u where -2 <= u <= 2 and (x - 0.5)^2*(u + (x - 0.5)^2) >= -{room}
        x' = u
        barrier x^2 <= 1
        lyapunov x^2
        target x^2 <= 0.01
    """
    assert clbf.verify(clbf.loads(text), backend="z3", only="clf").verdict == verdict


@pytest.mark.parametrize(
    ("lines", "marked"),
    [
        ("assume x >= 0.5", ["x >= 0.5"]),
        ("assume x == 0.5", ["x == 0.5"]),
        ("assume x >= 0", []),
        ("assume x >= 0.5\ntarget x <= 0.4", ["x <= 0.4"]),
        ("assume x >= 0.5\ntarget x <= 0.6", []),
    ],
)
def test_an_aim_that_lies_beyond_the_assumptions_gets_a_warning(lines, marked):
    text = f"state x in [-2, 2]\nx' = -x\nbarrier x^2 <= 1\nlyapunov x^2\n{lines}"
    result = clbf.verify(clbf.loads(text), only="clf")
    assert result.verdict == "verified"
    assert [warning.span.text for warning in result.warnings] == marked


def test_a_state_that_h_does_not_mention_is_warned_of_too():
    text = "state x, y in [-2, 2] assumed\nx' = -1\ny' = log(y)\nbarrier x <= 1"
    assert "logarithm" in clbf.verify(clbf.loads(text)).warnings[0].message


def test_initial_states_outside_the_domain_get_a_warning():
    result = clbf.verify(
        clbf.loads("state x in [-2, 2]\nx' = -x\nbarrier x^2 <= 1\ninitial x >= 5")
    )
    assert "no state meets this `initial` line" in result.warnings[0].message


def test_once_defined_is_refuted_no_goal_that_needs_it_gets_a_whole_search(monkeypatch):
    decide, asked = Native.decide, []

    def counted(self, goal, request):
        asked.append((goal.kind, self.max_boxes))
        return decide(self, goal, request)

    monkeypatch.setattr(Native, "decide", counted)
    text = "state x, y in [-2, 2]\nx' = -x/(x - y)^2\ny' = -y\nbarrier x^2 + y^2 <= 1"
    result = clbf.verify(clbf.loads(text + "\nlyapunov x^2 + y^2"), timeout=600)
    assert [result[name].verdict for name in ("defined", "clf", "contained")] == [
        "refuted",
        "unknown",
        "verified",
    ]
    limits = [boxes for kind, boxes in asked if kind in ("cbf", "clf", "compat")]
    assert len(limits) == 3
    assert max(limits) <= 10_000

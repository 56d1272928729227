"""The backend `sos` alone: what it proves, what it must not, and what it refuses."""

import random
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from certificate_cases import checked
from spec_texts import ROOT, model_of

import clbf
from clbf.backends.protocol import Request
from clbf.backends.registry import get_backend
from clbf.backends.sos import attempts, costs, program, search, solvers
from clbf.backends.sos.positivstellensatz import has_farkas_form
from clbf.certificates.write import certificate_of
from clbf.compiler.obligations import obligation


def claim(rows, premises="", states="x, y", more=""):
    flows = "".join(f"{name}' = 0\n" for name in states.split(", "))
    return f"state {states} in [-1, 1]\n{more}{flows}claim c: forall {premises} exists {rows}"


def verified(text, only="c"):
    return clbf.verify(clbf.loads(text), backend="sos", only=only, timeout=60)


def evidence_of(text, only="c"):
    result = verified(text, only)
    assert result.verdict == "verified", str(result)
    certificate = certificate_of(result)
    assert not checked(text, certificate).rule
    return certificate.goals[only]


def first_attempt(text):
    (goal,) = obligation(model_of(text), "c").goals
    return attempts.Attempts(goal).try_next(Request().deadline)


@pytest.mark.parametrize("seed", range(6))
def test_a_planted_zero_is_proved_with_a_margin_and_never_with_a_deficit(seed):
    draw = random.Random(seed)
    a, b, c, d = (f"({draw.randint(-9, 9)}/10)" for _ in range(4))
    squares = f"(x - {a} + {c}*(y - {b}))^2 + ((y - {b})*(2 + {d}*x))^2"
    assert first_attempt(claim(f"{squares} + 1e-5 > 0"))
    assert first_attempt(claim(f"{squares} >= 0"))
    assert not first_attempt(claim(f"{squares} > 0"))
    assert not first_attempt(claim(f"{squares} >= 1e-20"))


def test_a_false_goal_is_unknown_and_never_refuted():
    result = verified(claim("x^3 < 0.5", states="x"))["c"]
    assert result.verdict == "unknown"
    assert "no identity was found up to degree" in result.reason


def test_farkas_multipliers_stand_in_where_every_witness_jumps():
    text = claim("x*u + abs(x) <= 0", states="x", more="input u in [-1, 1]\n")
    assert evidence_of(text).witness == ()


def test_descent_needs_a_witness_where_a_state_multiplies_an_input():
    """With no room, x' >= -x² but at x = 0, where no run from above ever arrives."""
    text = """
        state x in [-2, 2] assumed
        input u where x^2*(u + x^2) >= -{room}
        x' = u
        barrier x <= 1
        lyapunov x + 3
        target x <= -1
        claim c: forall x <= 1 exists u < 0
    """
    goals = (obligation(model_of(text.format(room=0)), name).goals[0] for name in ("clf", "c"))
    assert list(map(has_farkas_form, goals)) == [False, True]
    assert evidence_of(text.format(room=1), "clf").witness


def test_the_witness_may_be_a_quotient():
    more = "input u\ndisturbance d in [-1, 1]\n"
    evidence = evidence_of(claim("-1 <= (1 + x^2)*u - x + d <= 1", states="x", more=more))
    assert any(monomial for _, monomial in evidence.witness[0])


def test_one_input_must_serve_every_disturbance():
    more = "input u\ndisturbance d, e in ball(1)\n"
    evidence_of(claim("-1.5 < x + u + d + e < 1.5", states="x", more=more))
    assert not first_attempt(claim("-1.4 < x + u + d + e < 1.4", states="x", more=more))


def test_a_ball_of_inputs_is_not_its_bounding_box():
    more = "input u, v in ball(1)\n"
    evidence_of(claim("u + v > 1.4 + x^2/100", states="x", more=more))
    assert not first_attempt(claim("u + v > 1.42", states="x", more=more))


def test_conditions_and_moving_faces_are_taken():
    text = (ROOT / "tests/cases/squares/two_barriers.clbf").read_text("utf-8")
    assert len(evidence_of(text, "cbf").identities) == 5


def test_a_remainder_is_bounded_on_the_region_and_not_on_the_domain():
    text = "state x, y in [-9, 9]\nx' = y - sin(x)\ny' = -x - tanh(y)\nbarrier x^2 + y^2 <= 1/4\n"
    evidence = evidence_of(text + "lyapunov x^2 + y^2", "clf")
    assert max(evidence.radii) < 0.6
    assert evidence.outside.identities


def test_the_published_planar_quadrotor_is_proved_by_scs(monkeypatch):
    monkeypatch.delattr(solvers, "_clarabel")
    evidence_of((ROOT / "tests/cases/hard/planar_quadrotor_sos.clbf").read_text("utf-8"), "both")


def test_a_program_that_is_too_large_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.delattr(search, "build_program")
    names = [f"x{i}" for i in range(30)]
    result = verified(
        claim(f"{'*'.join(names[:12])} <= x0^2 + x0^4 - x0^3", states=", ".join(names))
    )
    assert result.verdict == "unknown"
    assert "GB of memory" in result["c"].reason


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ("x^99 < 1 + x", "its degree is above"),
        ("1e900*x^2 + x > 1e-900*y - y^2", ""),
    ],
)
def test_what_it_cannot_take_is_unknown(rows, reason):
    result = verified(claim(rows))["c"]
    assert result.verdict == "unknown"
    assert reason in result.reason


def test_a_held_input_is_left_to_the_boxes():
    text = "state x in [-2, 2]\ninput u in [-1, 1]\nx' = u\nbarrier x^2 <= 1\nperiod 0.1"
    assert "does not take a held input" in verified(text, "sampled")["sampled"].reason


def test_it_stops_at_the_deadline():
    (goal,) = obligation(model_of(claim("x^4 + y^4 >= x^3*y")), "c").goals
    assert get_backend("sos").decide(goal, Request(0.0)).reason == "time ran out"


def test_a_solver_that_lies_proves_nothing(monkeypatch):
    def lies(program, matrix, deadline):
        diagonal = [i == j for block in program.blocks for i, j in block.entries()]
        yield solvers.Solution(np.r_[np.ones(len(program.free)), diagonal], 1.0, 0.0)

    monkeypatch.setattr(search, "solutions", lies)
    assert verified(claim("x^2 + y^2 > x*y + 0.01")).verdict == "unknown"


def test_an_identity_counts_only_if_the_checker_accepts_it(monkeypatch):
    honest = attempts.Attempts.try_next

    def careless(self, deadline):
        proof = honest(self, deadline)
        return replace(proof, identities=tuple(terms[1:] for terms in proof.identities))

    monkeypatch.setattr(attempts.Attempts, "try_next", careless)
    result = verified(claim("x^2 + y^2 >= x*y"))["c"]
    assert result.verdict == "unknown"
    assert "the checker does not accept" in result.reason


def test_a_spec_that_boxes_settle_at_once_loads_nothing_of_it():
    script = (
        "import clbf, sys\n"
        f"problem = clbf.load({str(ROOT / 'examples/pendulum.clbf')!r})\n"
        "assert clbf.verify(problem).verdict == 'verified'\n"
        "print([m for m in sys.modules if m.startswith(('clarabel', 'scs', 'clbf.backends.sos'))])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout == "[]\n"


def test_a_remainder_is_bounded_piece_by_piece():
    """tanh(x)/x is at most 1, but the derivative's enclosure on all of [-1, 1] reaches 1.58."""
    ((*_, order, lo, hi),) = evidence_of(claim("x*tanh(x) <= 1.1*x^2", states="x")).lifts
    assert order == 1
    assert 0.3 < lo < hi < 1.1


def test_a_function_that_meets_every_state_is_one_monomial_of_the_basis():
    names = [f"x{i}" for i in range(8)]
    rows = f"exp(x0)*({' + '.join(names)}) < 9"
    evidence = evidence_of(
        claim(rows, " + ".join(f"{x}^2" for x in names) + " <= 1", ", ".join(names))
    )
    assert max(len(basis) for terms in evidence.identities for _, basis, _ in terms) <= 10


def test_a_program_that_outgrows_its_estimate_is_refused_before_its_columns_exist(monkeypatch):
    (goal,) = obligation(model_of(claim("x^4 + y^4 >= x^3*y")), "c").goals
    waiting = attempts.Attempts(goal)
    monkeypatch.setattr(costs, "memory_limit", lambda: 1000)
    monkeypatch.delattr(program.Block, "columns")
    assert waiting.try_next(Request().deadline) is None
    assert "GB of memory" in waiting.reason(False)


def test_a_search_that_is_seen_to_end_soon_is_not_interrupted(monkeypatch):
    tried = []
    monkeypatch.setattr(attempts.Attempts, "try_next", lambda *_: tried.append(1))
    text = "state x, y, z in [-2, 2]\nx' = 0\ny' = 0\nz' = 0\n"
    text += "claim c: forall exists atan(tan(sin(x*y + z))) < sin(x*y + z) + 1e-3"
    result = clbf.verify(clbf.loads(text))
    assert (result.verdict, tried) == ("verified", [])
    assert result["c"].leaves > 500_000

"""What assumptions, barriers, disturbances and the rest input mean, and their errors."""

import pytest
from spec_texts import PLANT, errors, model_of

import clbf
from clbf.checker.arithmetic.ball_arithmetic import enclose
from clbf.checker.arithmetic.expr import ZERO
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.obligations import obligations
from clbf.compiler.obligations import obligation, obligation_names
from clbf.compiler.symbolic.float_evaluation import floats
from clbf.grammar.parser import parse

DISC = "barrier x^2 + y^2 <= 1\n"
V = "lyapunov x^2 + y^2\n"
GUST = "state x in [-2, 2]\ndisturbance d in [-1, 1]\nx' = d - x\n"
FAULTS = [
    (PLANT + "barrier -1 <= x <= 1\n" + V, "single barrier", "softmax"),
    (PLANT + "barrier x <= 1 gains [1]\n" + V, "without `gains`", "softmax"),
    (PLANT + "barrier x <= 1 gains [1, 1]", "too many gains: the input `u`", "one gain for each"),
    (
        PLANT + "barrier x <= 1 gains [1, 1, 1]",
        "too many gains: the input `u`",
        "one gain for each",
    ),
    (PLANT + "barrier x <= 1 gains [0]", "a gain must be positive", ""),
    (GUST + "barrier x <= 1 gains [1]", "the disturbance `d` stands in a ψ", "the worst `d`"),
    (GUST + "barrier x <= d", "the disturbance `d`", ""),
    (GUST + "barrier x <= 1\nassume d <= x", "the disturbance `d`", ""),
    (GUST + "barrier x^2 <= 1\nlyapunov (x - d)^2", "the disturbance `d`", ""),
    (GUST + "claim c: forall exists dot(x*d) < 1", "the disturbance `d`", "a state"),
    (GUST + "input u where u <= d\nbarrier x <= 1", "not `d`", ""),
    (GUST + "barrier x^2 <= 1\nlyapunov x^2", "for every `d`", "`target"),
    (PLANT + DISC + "claim c: forall exists if(u > 0, 1, 2) < 3", "in the condition", "a state"),
    (PLANT + DISC + "period 0", "the period must be positive", ""),
    (PLANT + DISC + "rate x", "must be a constant", ""),
    (PLANT + DISC + "rate 1\nrate 2", "one `rate`", "line 6"),
    (PLANT + DISC + "period 1\nclaim sampled: forall exists x < 3", "already an obligation", ""),
    ("state x in [-1, 1] assumed\nx' = 0\nbarrier softmax(1)", "no terms", "`safe`"),
    (PLANT.replace("= u", "= u - 3") + DISC + V, "input taken as u = 3", "name an admissible"),
    (PLANT + DISC + "claim c: forall exists x^(2*cos(1e-999)) < 9", "exactly 2", "write it so"),
]
UNMET_NEEDS = [
    (PLANT + "claim c: forall exists x < 3\n" + line, "needs a barrier")
    for line in ("period 1", "rate 1", "initial x <= 0", "unsafe x >= 1")
] + [(PLANT + DISC + "target x <= 0", "needs a Lyapunov function")]


@pytest.mark.parametrize(("text", "cause", "mend"), FAULTS, ids=[f[1] for f in FAULTS])
def test_a_fault_is_explained_and_the_checker_refuses_it_too(text, cause, mend):
    found = errors(text)[0]
    assert cause in found.message
    assert mend in found.hint
    with pytest.raises(clbf.SpecError):
        System(parse(text), {})


@pytest.mark.parametrize(("text", "cause"), UNMET_NEEDS)
def test_no_statement_is_passed_over(text, cause):
    with pytest.raises(clbf.SpecError, match=cause):
        clbf.verify(clbf.loads(text))
    with pytest.raises(clbf.SpecError):
        System(parse(text), {})


def test_a_kink_cannot_have_gains_unless_its_pieces_agree():
    assert "jumps" in errors(PLANT + "barrier abs(x) <= 1 gains [1]")[0].message
    assert model_of(PLANT + "barrier max(x, 0)^2 + x*abs(x) <= 1 gains [1]").lower_barriers


@pytest.mark.parametrize(("flow", "jumps"), [("1, -1", True), ("-x, -2*x", False)])
def test_a_kink_and_a_jump_that_cancel_cannot_have_gains(flow, jumps):
    """dot(y - |x|) is w + 1 on both sides. Yet a run slides along x = 0, where it is w."""
    text = f"""
        state x, y, w in [-2, 2] assumed
        input u in [-9, 9]
        [x, y, w]' = [if(x < 0, {flow}), w, u]
        barrier y >= abs(x) gains [1]
    """
    assert bool(obligations(System(parse(text), {}), ZERO, ZERO)["defined"].goals) == jumps
    if jumps:
        assert "jumps" in errors(text)[0].message
    else:
        assert model_of(text).lower_barriers


def test_an_equilibrium_cannot_lie_on_a_seam():
    text = "state a in [0, 2*pi] periodic\na' = -sin(a)\nbarrier cos(a) >= 0\nlyapunov 1 - cos(a)"
    assert "on the seam" in errors(text)[0].message


@pytest.mark.parametrize("name", ["initial", "rate", "sampled"])
def test_a_new_obligations_name_is_free_for_a_claim(name):
    result = clbf.verify(clbf.loads(PLANT + f"claim {name}: forall exists x < 1"))
    assert [(o.name, o.verdict) for o in result.obligations] == [
        ("defined", "verified"),
        (name, "refuted"),
    ]


def test_obligations_come_in_the_order_of_the_report():
    lines = "period 0.1\nrate 1\ninitial x == 0 and y == 0\ntarget x^2 <= 0.1\n"
    assert obligation_names(model_of(PLANT + DISC + V + lines)) == [
        *("defined", "contained", "initial", "cbf", "rate", "sampled", "clf", "compat", "scale")
    ]


@pytest.mark.parametrize(
    ("rates", "more", "expected"),
    [
        ("[a + 2*b - 5, 2*a + 4*b - 10]", "", [1, 2]),
        ("[y, cos(x)*(a - 2) + cos(2*x)*b]", "", [1, 1]),
        ("[a + b - 3, a - b - 1]", "", [2, 1]),
        ("[y, cos(x)*a - sqrt(2)]", "equilibrium x = pi/4", [2, 0]),
        ("[y, a + b - 2]", "equilibrium a = 2", [2, 0]),
        ("[y, (a - 1)/d]", "disturbance d in [1, 3]", [1, 0]),
        ("[y, a - d]", "disturbance d in [1, 3]\ntarget x^2 <= 1", [2, 0]),
        ("[1, a - 1]", "target x^2 <= 1", [0, 0]),
    ],
)
def test_the_rest_input_is_the_least_in_norm(rates, more, expected):
    text = f"state x, y in [-2, 2]\ninput a, b\n[x, y]' = {rates}\n{more}\n{DISC}"
    model, system = model_of(text + V), System(parse(text + V), {})
    assert floats(model.equilibrium.input).tolist() == pytest.approx(expected, abs=1e-15)
    assert [float(x) for x in enclose([system.rest[u] for u in "ab"])] == pytest.approx(
        expected, abs=1e-15
    )


def test_without_a_lyapunov_function_the_rest_input_stays_zero():
    model = model_of(PLANT.replace("= u", "= u - 0.5") + DISC)
    assert floats(model.equilibrium.input).tolist() == [0]


def test_lqr_takes_each_disturbance_at_its_centre():
    plant = "state x in [-2, 2]\ninput u in [-9, 9]\nx' = m*x + u\nlet V = lqr()\nbarrier V <= 1\n"
    uncertain = model_of(plant + "disturbance m in [1, 3]").matrices
    assert list(uncertain.values()) == list(model_of(plant + "let m = 2").matrices.values())


def test_only_walls_are_terms_of_a_softmax():
    text = "state x in [-1, 1]\nstate v in [0, 1] assumed\nstate a in [0, 7] periodic\n"
    model = model_of(text + "[x, v, a]' = [0, 0, 0]\nunsafe x >= 0\nbarrier softmax(3)")
    assert [term.variables for term in model.softmax_terms] == [{"x"}, {"x"}]
    assert [goal.name for goal in obligation(model, "contained").goals][1:] == ["contained.unsafe1"]


def test_a_kink_and_a_jump_on_one_surface_are_split_apart():
    text = "state x in [-2, 2]\nx' = sign(x) + 3\nbarrier abs(x) <= 1"
    (goal,) = obligation(model_of(text), "cbf").goals
    assert sorted(floats([row.expr for row in goal.rows])) == [-4, -3, -2, 2, 3, 4]


def test_many_jumps_are_split_only_up_to_a_limit():
    jumps = " + ".join(f"sign(x - {k}/100)/100" for k in range(40))
    problem = clbf.loads(f"state x in [-2, 2]\nx' = {jumps} - x\nbarrier x^2 <= 1")
    assert 32 < len(obligation(problem._model, "cbf").goals[0].rows) <= 96
    assert clbf.verify(problem).verdict == "verified"

"""Each fault gets its place, its cause and its mend."""

import pickle

import pytest
from spec_texts import PLANT, errors, expression

import clbf
from clbf.compiler.symbolic.expr import const

CLAIM = "claim c: forall x > 0 exists "
V = "barrier x^2 + y^2 <= 1\nlyapunov x^2 + y^2\n"

# What is added to the plant; the text under the carets; part of the cause; part of the mend.
FAULTS = [
    ("let a = 2x", "2x", "operator is missing", "`2*x`"),
    ("let a = 2π", "2π", "operator is missing", "`2*π`"),
    ("let a = 2(x + 1)", "2(", "operator is missing", "`2*(...)`"),
    ("let a = (x)(y)", ")(", "operator is missing", "`(...)*(...)`"),
    ("let a = x(y + 1)", "x(y + 1)", "unknown function", "`x*(...)`"),
    ("let a = xy", "xy", "unknown name", "`x*y`"),
    ("let a = sin x", "sin x", "needs brackets", "`sin(x)`"),
    ("let a = sinx", "sinx", "unknown name", "`sin(x)`"),
    ("let a = sin²(x)", "sin²", "after the function's argument", "`sin(x)^2`"),
    ("let a = x²^3", "^", "two ways", "brackets"),
    ("let a = 0,5", "0,5", "comma in a number", "`0.5`"),
    ("let a = (0,5 + x)", "0,5", "comma in a number", "`0.5`"),
    ("let a = sin(0,5)", "sin(0,5)", "one argument", "`0.5`"),
    ("equilibrium x = 0,5", "0,5", "comma in a number", "`0.5`"),
    ("state z in [-0,5, 1]", "[-0,5, 1]", "two bounds", "`0.5`"),
    ("barrier softmax(4,5)", "softmax(4,5)", "one argument", "`0.5`"),
    ("let a = 1 000", "1 000", "one piece", "`1000`"),
    ("let a = 1.000.000", "1.000.000", "one piece", "`1000`"),
    ("claim c: forall x = 1 exists u > 0", "=", "not a comparison", "`==`"),
    ("let a == 1", "==", "a definition takes `=`", "`=`"),
    ("safe x =< 1", "=<", "not a comparison", "`<=`"),
    ("let a = np.sin(x)", "np.sin", "no module", "`sin`"),
    ("let a = np.arctan(x)", "np.arctan", "no module", "`atan`"),
    ("let a = np.linalg.norm(x)", "np.linalg", "no module", "the functions are"),
    ("% note (", "% note (", "neither a comment", "`#`"),
    ("let a = 1 % kg", "% kg", "neither a comment", "`#`"),
    ("/* note */", "/*", "no comment", "`#`"),
    ("lyapunv x^2", "lyapunv", "unknown statement", "did you mean `lyapunov`?"),
    ("SAFE x <= 1", "SAFE", "unknown statement", "did you mean `safe`?"),
    ("claim c: forall x > 0 exist u > 0", "exist", "unexpected", "did you mean `exists`?"),
    ("let mass = 1\nlet a = mas", "mas", "unknown name", "did you mean `mass`?"),
    ("let x1 = 1\nlet a = x₁", "x₁", "unknown name", "did you mean `x1`?"),
    ("let a = Pi", "Pi", "unknown name", "did you mean `pi`?"),
    ("let a = e^x", "e", "unknown name", "`exp(1)`"),
    ("let a = sqr(x)", "sqr(x)", "unknown function", "did you mean `sqrt`?"),
    ("let a = sec(x)", "sec(x)", "unknown function", "1/cos(x)"),
    ("lyapunov lqr", "lqr", "unknown name", "`lqr()`"),
    ("input w in [0, inf]", "inf", "unknown name", "where"),
    ("let x = 1", "x", "declared twice", "line 1"),
    ("let pi = 3.14", "pi", "built in", "delete"),
    ("x' = 1", "x", "dynamics twice", "line 3"),
    ("z' = z", "z", "not a state", "`state z in [LO, HI]`"),
    ("state z in [0, 1]", "z", "has no dynamics", "`z' = ...`"),
    ("dx/dt = y", "dx", "unknown statement", "`x' = ...`"),
    ("a = 1", "a", "unknown statement", "`let a = ...`"),
    ("x'' = u", "'", "first order", "add a state"),
    ("let a = x'", "'", "a prime", "`dot(x)`"),
    ("let f(x) = x", "(", "no arguments", "`let f = ...`"),
    ("let a = x[1]", "x[1]", "has no entries", "`let x = [x1, x2]`"),
    ("let a = (x + 1\nlet b = 2", "(", "never closed", "`)`"),
    ("let a = x + 1)", ")", "closes no bracket", ""),
    ("state z in [0, 1)", ")", "closes a `[`", "`]`"),
    ("let a = x +", "", "expected an expression", "bracket is open"),
    ("let a = 1; let b = 2", ";", "may only end a line", "one statement a line"),
    ("\x1b[1mlet a = 1", "\x1b", "colour code", "without colour"),
    ("let a = 1 ＋ 2", "＋", "fullwidth plus sign", "`+`"),
    (CLAIM + "u == 0", "u == 0", "a row takes", "B <= A <= B"),
    (CLAIM + "u > 0 or u < 0", "or", "no `or`", "one claim for each case"),
    (CLAIM + "u > 0, u < 1", ",", "unexpected", "`and`"),
    (CLAIM + "u: u > 0", "u:", "not a list of variables", "implied"),
    (CLAIM + "u^2 < 1", "u^2", "not affine", "f(x) + g(x)*u"),
    (CLAIM + "x*u*(u + 1) < 1", "x*u*(u + 1)", "not affine", "f(x) + g(x)*u"),
    (CLAIM + "1/u < 1", "u", "in a divisor", "f(x) + g(x)*u"),
    (CLAIM + "2^u < 1", "2^u", "in an exponent", "f(x) + g(x)*u"),
    (CLAIM + "sin(u) < 1", "sin(u)", "inside `sin`", "f(x) + g(x)*u"),
    (CLAIM + "dot(dot(y)) < 1", "dot(dot(y))", "has no dynamics", "make `u` a state"),
    ("claim c: forall u > 0 exists x > 0", "u > 0", "cannot depend on the input", ""),
    ("claim cbf: forall exists u > 0", "cbf", "already an obligation", "rename"),
    ("safe |x| <= 1", "|", "bars", "`abs(x)`"),
    ("safe x < 1", "x < 1", "takes `<=` or `>=`", "margin"),
    ("safe x", "safe x", "a comparison must follow", ">= 0"),
    ("safe x in [0, 1]", "in", "only a declaration", "LO <= x <= HI"),
    ("barrier 1 - x^2", "1 - x^2", "no comparison", "`barrier 1 - x^2 >= 0`"),
    ("barrier softmax(0)", "0", "must be positive", ""),
    (
        "barrier x <= 1\nbarrier softmax(1)",
        "barrier softmax(1)",
        "one `barrier`",
        "`safe` or `cut`",
    ),
    ("lyapunov V = x^2", "=", "takes no `=`", "`let V = ...`"),
    ("lyapunov u", "u", "cannot depend on the input", ""),
    ("band 1", "1", "between 0 and 1", ""),
    ("input w in [1, -1]", "[1, -1]", "range is empty", "lower bound first"),
    ("state z in [pi, pi]\nz' = 0", "[pi, pi]", "no width", "`let`"),
    ("input w in [0, x]", "x", "must be a constant", ""),
    ("input w in [0, 1/0]", "0", "division by zero", ""),
    ("input w in ball(-1)", "-1", "must be positive", ""),
    ("input w where w < 1", "w < 1", "closed", "`=`"),
    ("input w where w <= u", "w <= u", "only this line's inputs", ""),
    ("input w where 1 <= w <= 0", "1 <= w <= 0", "no input meets", ""),
    ("input w where 1 <= w <= 1 - 1e-30", "1 <= w <= 1 - 1e-30", "no input meets", ""),
    ("input w where pi <= w <= 3", "pi <= w <= 3", "no input meets", ""),
    ("let a = a + 1", "a", "circular definition: a → a", ""),
    ("state z in [0, 1]\nz' = dot(x)", "z", "circular definition", "`dot`"),
    ("equilibrium q = 1", "q", "neither a state nor an input", ""),
    ("equilibrium x = 1, x = 1", "x", "twice", ""),
    (V + "equilibrium x = 3", "equilibrium x = 3", "does not satisfy `x in [-2, 2]`", ""),
    ("let a = lqr([1], [1])", "lqr([1], [1])", "lists of 2 and 1 weights", "each state"),
    ("let a = lqr([1, 1], [0])", "0", "must be positive", ""),
]


@pytest.mark.parametrize(("added", "marked", "cause", "mend"), FAULTS, ids=[f[0] for f in FAULTS])
def test_one_fault_gets_one_message(added, marked, cause, mend):
    (found,) = errors(PLANT + added)
    assert found.span.line >= 5
    assert found.span.text == marked
    assert cause in found.message
    assert mend in found.hint


def test_a_message_has_file_line_caret_cause_and_mend():
    (found,) = errors(PLANT + "let 速度 = 1\nlet\ta = 速度 + 2x  # note")
    assert str(found) == (
        "s.clbf:6:14: error: an operator is missing between `2` and `x`\n"
        " 6 | let a = 速度 + 2x  # note\n"
        "   |                ^^\n"
        "  hint: for a product write `2*x`"
    )


def test_a_long_line_is_cut_around_the_fault():
    (found,) = errors(PLANT + "let a = " + "x + " * 500 + "nope" + " + x" * 500)
    _, line, carets, _ = str(found).split("\n")
    assert len(line) < 140
    assert line[carets.index("^") :].startswith("nope")


@pytest.mark.parametrize(
    ("point", "cause", "mend"),
    [("1", "y' = 0.841471 there", "not named is 0"), ("3.14159", "y' = 2.65359e-06", "`pi`")],
)
def test_an_equilibrium_must_be_a_rest_point(point, cause, mend):
    plant = PLANT.replace("y' = u", "y' = sin(x) + u").replace("[-2, 2]", "[-4, 4]")
    (found,) = errors(plant + V + f"equilibrium x = {point}, u = 0")
    assert (found.span.line, found.span.text) == (4, "sin(x) + u")
    assert cause in found.message
    assert mend in found.hint


@pytest.mark.parametrize(
    ("rate", "point"),
    [
        ("sin(x)", "pi"),
        ("sin(x) - 1/2", "pi/6"),
        ("x^2 - 2", "sqrt(2)"),
        ("exp(x) - 2", "log(2)"),
        ("x^3 - 2", "2^(1/3)"),
        ("9.81*sin(x) - 19.62*cos(x)", "atan(2)"),
        ("sin(x)^2 + cos(x)^2 - 1", "0.3"),
    ],
)
def test_an_irrational_rest_point_is_recognized_and_a_near_miss_is_not(rate, point):
    text = f"state x in [-4, 4]\nequilibrium x = {point}\nlyapunov x^2\nx' = {rate}"
    assert clbf.loads(text).states == ("x",)
    for miss in ("1e-200", "1e-999^2"):
        assert "x'" in errors(f"{text} + {miss}")[0].message


@pytest.mark.parametrize(
    "faces",
    [
        "1e-12*w >= 1",
        "w >= 1e25",
        "pi*w == 1 and 3*pi*w == 3",
        "w == sqrt(2) and w == sqrt(8)/2",
        "tan(1e999)*w >= 1",
    ],
)
def test_a_thin_or_distant_input_set_is_not_called_empty(faces):
    assert clbf.loads(PLANT + f"input w where {faces}").inputs == ("u", "w")


def test_one_run_reports_errors_of_every_stage_in_order():
    lines = ["let a = 2x", "let b = foo + bar", "let y = 1", "let c = u^2", "let d = d", "band 0,5"]
    found = errors(PLANT + "\n".join([*lines, "input w in [1, 0]", "let p = q", "let q = p"]))
    assert [problem.span.line for problem in found][:-1] == [5, 6, 6, 7, 8, 9, 10, 11]
    assert "circular" in found[-1].message


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("state x, y in", "stat x, y in"),
        ("input u in [-1, 1]", "input u in [-1, 1"),
        ("y' = k*u", "y' = 2u"),
        ("let k = 2", "let k = 2,5"),
        ("let k = 2", "let k = nope"),
        ("equilibrium x = 1", "equilibrium x = y"),
    ],
)
def test_a_fault_has_no_echoes(right, wrong):
    text = PLANT.replace("= u", "= k*u") + "let k = 2\nlet V = lqr([1, 1], [k])\n"
    text += "equilibrium x = 1\nbarrier V <= 1\nlyapunov V\nclaim c: forall exists dot(V) < u"
    clbf.loads(text)
    assert len(errors(text.replace(right, wrong))) == 1


@pytest.mark.parametrize("line", ["let a{} = 2x", "let a{} = nope", "let a{} = u^2"])
def test_a_flood_of_errors_is_cut_short(line):
    found = errors(PLANT + "\n".join(map(line.format, range(500))))
    assert len(found) == 21
    assert found[-1].message == "more errors follow"


@pytest.mark.parametrize("control", ["\x1b[2J", "\x07", "\x08", "\x9b", "\u202e", "\x85", "\ud800"])
@pytest.mark.parametrize("place", ["let a = {}", "let a = 2x # {}", "% {}", "barrier (x # {}\n)"])
def test_no_control_character_reaches_the_terminal(control, place):
    with pytest.raises(clbf.SpecError) as caught:
        clbf.loads(PLANT + place.format(control), f"a{control}.clbf")
    assert str(caught.value).replace("\n", "").isprintable()


def test_a_label_holds_code_and_no_comment():
    model = clbf.loads(PLANT + "safe (x +  # \x1b[2J\n y) ≤ 1")._model
    assert model.safe[0].label == "(x + y) <= 1"


def test_errors_cross_processes():
    with pytest.raises(clbf.SpecError) as caught:
        clbf.loads("let a = 2x")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_parameter_replaces_a_let():
    text = PLANT.replace("= u", "= gain*u") + "let gain = 1"
    model = clbf.loads(text, parameters={"gain": "π/2"})._model
    assert model.dynamics[1] is expression("pi*u") * const(0.5)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"gian": 1}, "did you mean `gain`"),
        ({"gain": "0,5"}, "comma in a number"),
        ({"gain": "1\nband 0.5"}, "one `NAME=EXPR`"),
        ({"gain = 2 #": 1}, "one `NAME=EXPR`"),
        ({"gain": ""}, "expected an expression"),
        ({"gain": float("nan")}, "unknown name `nan`"),
    ],
)
def test_a_bad_parameter_is_named(parameters, cause):
    with pytest.raises(clbf.SpecError, match=cause):
        clbf.loads(PLANT + "let gain = 1", parameters=parameters)

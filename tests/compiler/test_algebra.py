"""Expression graphs, their derivatives, values and text, against SymPy."""

import os
import pickle
import random
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import sympy
from spec_texts import PLANT, ROOT, expression, model_of

from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import affine_parts, gradient, lie_derivative
from clbf.compiler.symbolic.environment import working_precision
from clbf.compiler.symbolic.expr import ONE, ZERO, call, const, substitute, topological, var
from clbf.compiler.symbolic.float_evaluation import Evaluator
from clbf.compiler.symbolic.printing import number, show, show_all

X, Y = sympy.symbols("x y", real=True)
x, y, u = var("x"), var("y"), var("u")
POINT = {"x": Fraction(3, 7), "y": Fraction(-5, 11)}
# Each form as text and in SymPy. All are smooth at POINT.
FORMS = [
    ("({a} + {b})", lambda a, b: a + b),
    ("({a} - 3*{b})", lambda a, b: a - 3 * b),
    ("({a}*{b})", lambda a, b: a * b),
    ("({a}/(1 + {b}^2))", lambda a, b: a / (1 + b**2)),
    ("(-{a}^3)", lambda a, b: -(a**3)),
    ("((2 + cos({a}))^-2)", lambda a, b: (2 + sympy.cos(a)) ** -2),
    ("((1 + {a}^2)^-1.5)", lambda a, b: (1 + a**2) ** sympy.Rational(-3, 2)),
    ("((1 + {a}^2)^(1/3))", lambda a, b: (1 + a**2) ** sympy.Rational(1, 3)),
    ("((2 + sin({a}))^tanh({b}))", lambda a, b: (2 + sympy.sin(a)) ** sympy.tanh(b)),
    ("tan(atan({a})/2)", lambda a, b: sympy.tan(sympy.atan(a) / 2)),
    ("log(1 + exp({a}))", lambda a, b: sympy.log(1 + sympy.exp(a))),
    ("sqrt(pi + {a}^2)", lambda a, b: sympy.sqrt(sympy.pi + a**2)),
]


def formula(rng, depth):
    if not depth:
        return rng.choice([("x", X), ("y", Y), ("x", X), ("y", Y), ("0.3", sympy.Rational(3, 10))])
    (a, sa), (b, sb) = formula(rng, depth - 1), formula(rng, rng.randrange(depth))
    text, build = rng.choice(FORMS)
    return text.format(a=a, b=b), build(sa, sb)


def agree(ours, theirs):
    """To 30 digits at POINT."""
    (value,) = ball_arithmetic.enclose(
        [ours], {name: ball_arithmetic.ball(q) for name, q in POINT.items()}
    )
    expected = theirs.xreplace({X: sympy.Float(3, 60) / 7, Y: sympy.Float(-5, 60) / 11}).evalf(60)
    return abs(sympy.Float(value.mid().str(50, radius=False), 60) - expected) < 1e-30


@pytest.fixture(autouse=True)
def _precise_points():
    with working_precision(ball_arithmetic.PRECISION):
        yield


@pytest.mark.parametrize("seed", range(40))
def test_values_derivatives_and_text_agree_with_sympy(seed):
    rng = random.Random(seed)
    (text, theirs), (rate, their_rate) = formula(rng, 3), formula(rng, 1)
    ours = expression(text)
    assert agree(ours, theirs)
    assert not agree(ours + const(1e-25), theirs)

    slopes = [theirs.diff(X), theirs.diff(Y)]
    assert all(map(agree, gradient(ours, ["x", "y"]), slopes))
    along = lie_derivative(ours, {"x": expression(rate), "y": x * y})
    assert agree(along, slopes[0] * their_rate + slopes[1] * X * Y)

    value = ball_arithmetic.approximate(
        substitute([ours], {n: const(q) for n, q in POINT.items()})[0]
    )
    assert value == pytest.approx(float(theirs.subs({X: 3 / 7, Y: -5 / 11})), abs=1e-12)
    assert Evaluator([ours], ["x", "y"])([3 / 7, -5 / 11])[0] == pytest.approx(value, abs=1e-12)

    shared, (printed,) = show_all([along])
    lets = "".join(f"let {name} = {body}\n" for name, body in shared.items())
    again = model_of(PLANT + lets + f"safe {printed} <= 0").safe[0].term.expr
    assert agree(again - along, sympy.S.Zero)


def test_linear_identities_hold_by_construction():
    assert (x + y) - (y + x) is ZERO
    assert 2 * (x + 3) - 6 is x + x
    assert (2 * x) * (y * 3) is 6 * (y * x)
    assert x * x is x**2
    assert x**0 is ONE


def test_quotients_are_never_cancelled():
    assert x / x is not ONE
    assert np.isnan(Evaluator([x / x], ["x"])([0.0])[0])


def test_a_term_remembers_what_its_expression_forgets():
    row = model_of(PLANT + "safe 1/x - 1/x + 0*sqrt(y) <= 0").safe[0].term
    assert row.expr is ZERO
    assert {(g.condition, g.operand) for g in row.guards} == {("nonzero", x), ("nonnegative", y)}


def test_a_derivative_of_a_root_needs_a_positive_radicand():
    barrier = model_of(PLANT + "barrier sqrt(x) <= 1").barrier
    assert {guard.condition for guard in barrier.value.guards} == {"nonnegative"}
    assert {guard.condition for guard in barrier.lie_derivative.guards} == {
        "nonnegative",
        "positive",
    }


def test_affine_parts():
    assert affine_parts(x + call("sin", y) * (2 * u + 1), ["u"]) == (
        x + call("sin", y),
        [2 * call("sin", y)],
    )


def test_a_deep_graph_needs_no_recursion():
    deep = x
    for _ in range(3000):
        deep = call("sin", deep)
    assert pickle.loads(pickle.dumps(deep)) is deep
    assert show(deep) == "sin(" * 3000 + "x" + ")" * 3000
    assert len(topological(gradient(deep, ["x"]))) < 4 * 3000
    assert substitute([deep], {"x": ZERO}) == [ZERO]


def test_printed_text_follows_the_graph_not_the_tree():
    doubled = x
    for _ in range(60):
        doubled = call("sin", doubled) * call("cos", doubled)
    assert len(show(doubled)) < 60 * 50


def test_shared_names_avoid_those_of_the_spec():
    long = call("sin", var("_t1") + var("a_rather_long_name"))
    assert list(show_all([long + long**2])[0]) == ["__t1"]


def test_normal_forms_are_the_same_in_every_process():
    code = "import clbf, sys; from clbf.compiler.symbolic.printing import show\n"
    code += "print(show(clbf.load(sys.argv[1])._model.barrier.lie_derivative.expr))"
    command = [sys.executable, "-c", code, str(ROOT / "examples/toy.clbf")]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": "7"}, text=True)
    model = model_of((ROOT / "examples/toy.clbf").read_text("utf-8"))
    assert printed.strip() == show(model.barrier.lie_derivative.expr)


@pytest.mark.parametrize(
    ("value", "text"),
    [("0", "0"), ("-1/8", "-0.125"), ("1/3", "1/3"), ("1200", "1200"), ("1e-30", "1e-30")],
)
def test_numbers_print_exactly(value, text):
    assert number(Fraction(value)) == text


def test_a_long_number_loses_no_digit():
    assert number(Fraction(10**5000 + 1)) == "1" + "0" * 4999 + "1"

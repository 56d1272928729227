"""The checker's floating-point enclosures and its derivatives, against Arb at high precision."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest
from constant_cases import ZEROS, random_constants
from flint import acb, arb, ctx
from random_specs import ROUGH, expression

from clbf.checker.arithmetic import ball_arithmetic, functions, zero_test
from clbf.checker.arithmetic.ball_arithmetic import enclose, rational, sign
from clbf.checker.arithmetic.expr import gradient
from clbf.checker.arithmetic.intervals import Interval, point
from clbf.checker.arithmetic.tape import Program
from clbf.checker.arithmetic.taylor import CENTRE, ERROR, HI, LO, Models
from clbf.checker.frontend.elaborate_expressions import Meaning
from clbf.grammar.parser import parse

SPECIAL = [0, 5e-324, 1e-310, 1e-160, 1e-17, 1 / 32, 1, 700, 709.5, 746, 1e15, 1e160, 1.7e308]
SPECIAL += [k * math.pi / 2 for k in (1, 2, 3, 4, 1001, 10**9)]
EXACT = {"softplus": lambda x: (1 + x.exp()).log(), "recip": lambda x: 1 / x}
FUNCTIONS = {name: f.on_intervals for name, f in functions.FUNCTIONS.items() if f.on_intervals}


@pytest.fixture(autouse=True)
def precise():
    with ctx.workprec(2400), np.errstate(all="ignore"):
        yield


def intervals(seed, count=400):
    rng = np.random.default_rng(seed)
    x = np.r_[
        rng.choice(SPECIAL, count), rng.normal(size=count) * 10.0 ** rng.uniform(-3, 2, count)
    ]
    x *= rng.choice([-1, 1], len(x))
    widths = rng.choice([0, 1e-16, 1e-9, 1e-3, 0.5, 4], (2, len(x))) * rng.random((2, len(x)))
    return Interval(x - widths[0], x + widths[1]), x


def assert_inside(found, i, exact):
    assert not exact < float(found.lo[i]), i
    assert not exact > float(found.hi[i]), i


@pytest.mark.parametrize("name", [*FUNCTIONS, 2, 3, 10, 999])
def test_a_function_holds_its_values(name):
    given, inner = intervals(1)
    found = given**name if isinstance(name, int) else FUNCTIONS[name](given)
    exact = (lambda x: x**name) if isinstance(name, int) else EXACT.get(name) or getattr(arb, name)
    for points in (given.lo, inner, given.hi):
        for i, x in enumerate(points.tolist()):
            assert_inside(found, i, exact(arb(x)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_tight_at_a_point(name):
    found = FUNCTIONS[name](point(np.linspace(0.01, 0.9 if name == "asin" else 1.5, 300)))
    assert (found.hi - found.lo <= np.maximum(found.most**2, 1) * 2.0**-46).all()


@pytest.mark.parametrize("name", ["sin", "tan", "tanh", "atan", "asin", "softplus", "exp"])
def test_a_small_value_keeps_its_relative_precision(name):
    x = -np.linspace(1, 40, 300) if name in ("softplus", "exp") else np.logspace(-200, -1, 300)
    found = FUNCTIONS[name](point(x))
    assert (found.hi - found.lo <= found.most * 2.0**-45).all()


@pytest.mark.parametrize("name", ["exp", "sin", "cos", "tanh", "log", "softplus", "atan", "asin"])
def test_a_series_holds_its_value_at_many_points(name):
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(-2, 2, 1500), rng.uniform(-40, 40, 500), rng.uniform(-720, 720, 300)]
    found, exact = FUNCTIONS[name](point(x)), EXACT.get(name) or getattr(arb, name)
    with ctx.workprec(1200 if name == "softplus" else 120):
        for i, value in enumerate(x.tolist()):
            assert_inside(found, i, exact(arb(value)))


@pytest.mark.parametrize("name", ["log", "softplus", "atan", "asin"])
@pytest.mark.parametrize("guess", [lambda x: x, lambda x: -1.4 + 0 * x, lambda x: x * np.nan])
def test_a_wrong_guess_of_the_library_does_no_harm(name, guess, monkeypatch):
    monkeypatch.setattr(np, "log", guess)
    monkeypatch.setattr(np, "arctan", guess)
    test_a_function_holds_its_values(name)


def test_extrema_and_poles_are_not_missed():
    quarter = np.arange(-40, 40)
    around = Interval(quarter * math.pi / 2 - 0.3, quarter * math.pi / 2 + 0.4)
    for name, shift in (("sin", 1), ("cos", 0)):
        found = FUNCTIONS[name](around)
        assert ((found.hi == 1) == (quarter % 4 == shift)).all()
        assert ((found.lo == -1) == (quarter % 4 == shift + 2)).all()
    assert (np.isinf(FUNCTIONS["tan"](around).lo) == (quarter % 2 == 1)).all()


def test_sums_and_products_round_outward():
    (a, x), (b, y) = intervals(2), intervals(3)
    total, product = a + b, a * b
    stacked = Interval([a.lo, b.lo, -a.hi], [a.hi, b.hi, -a.lo]).sum()
    for i, (p, q) in enumerate(zip(map(arb, x.tolist()), map(arb, y.tolist()), strict=True)):
        assert_inside(total, i, p + q)
        assert_inside(product, i, p * q)
        assert_inside(stacked, i, q)


def meaning(text):
    spec = parse(f"state x, y in [0, 1]\nx' = x*y\ny' = -sin(x)\nlyapunov {text}")
    return Meaning(spec, {}).term(spec.statements[-1].children[0]).expr


def monomials(p, q):
    return [arb(1), p, q, p * p, p * q, q * q]


@pytest.mark.parametrize("seed", range(60))
def test_a_model_holds_its_function(seed):
    rng, models = np.random.default_rng(seed), Models(2)
    pick = random.Random(seed)
    expr = meaning(ROUGH[seed % len(ROUGH)].format(expression(pick, "xy", seed % 4, ROUGH)))
    forms = rng.normal(size=(3, 2, 24))
    forms[1:] *= np.logspace(0.3, -16, 24)
    found = Program([expr], "xy", models)(models.affine(forms, np.zeros((2, 24))))
    highest = models.highest(np.ones((1, 24)), found)
    for box, model in enumerate(found[:, 0].T.tolist()):
        for xi in [(1, 1), (1, -1), (-1, 1), (-1, -1), (0, 0), *rng.uniform(-1, 1, (3, 2))]:
            terms = monomials(*(arb(float(v)) for v in xi))
            x, y = (sum(map(arb.__mul__, terms, form)) for form in forms[..., box].T.tolist())
            (exact,) = enclose([expr], {"x": x, "y": y})
            quadratic = sum(map(arb.__mul__, terms, model[CENTRE:]))
            assert not exact < model[LO]
            assert not exact > min(model[HI], float(highest[box]))
            assert not abs(exact - quadratic) > model[ERROR]


def test_the_error_of_a_model_is_of_third_order():
    models, expr = Models(2), meaning("exp(x*y)/(2 + sin(x)) + sqrt(y)*tanh(x) + atan(x)*log(y)")
    forms = np.array([[0.3, 0.8], [1, 0], [0, 1]])[..., None] * [[[1, 1]], *[[[1e-2, 1e-3]]] * 2]
    wide, narrow = Program([expr], "xy", models)(models.affine(forms, np.zeros((2, 2))))[ERROR, 0]
    assert 900 < wide / narrow < 1200


@pytest.mark.parametrize("n", [1, 2, 4])
def test_completed_squares_bound_a_quadratic(n):
    rng, models = np.random.default_rng(n), Models(n)
    model = rng.normal(size=(models.fields, 1, 500)) * 10.0 ** rng.uniform(
        -2, 2, (models.fields, 1, 500)
    )
    model[ERROR] = 0
    xi = np.clip(rng.normal(size=(n, 400)) * 1.5, -1, 1)
    i, j = np.triu_indices(n)
    values = model[CENTRE:, 0].T @ np.concatenate([np.ones((1, 400)), xi, xi[i] * xi[j]])
    highest = models.highest(np.ones((1, 500)), model)
    assert (values.max(1) <= highest).all()
    assert (highest <= model[CENTRE, 0] + np.abs(model[CENTRE + 1 :, 0]).sum(0) + 1e-9).all()


@pytest.mark.parametrize("seed", range(len(ROUGH)))
def test_derivatives_agree_with_difference_quotients(seed):
    text = (
        ROUGH[seed]
        .replace("abs", "sin")
        .format(f"9 + sin({expression(random.Random(seed), 'xy', 3)})")
    )
    expr, x, y, step = meaning(text), arb(0.3), arb(-0.7), arb(2) ** -100
    directions = [(1, 0), (0, 1), (x * y, -x.sin())]
    for slope, (dx, dy) in zip(
        [*gradient(expr, "xy"), meaning(f"dot({text})")], directions, strict=True
    ):
        here, found = enclose([expr, slope], {"x": x, "y": y})
        (there,) = enclose([expr], {"x": x + dx * step, "y": y + dy * step})
        assert abs((there - here) / step - found) < 1e-20 * (1 + abs(here))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sin(pi/6) - 1/2", 0),
        ("sqrt(2)^2 - 2", 0),
        ("sqrt(1 - sin(pi/6)^2) - cos(pi/6)", 0),
        ("sin(1 + pi/24)*cos(pi/24) + cos(1 + pi/24)*sin(pi/24) - sin(1 + pi/12)", 0),
        ("log(6) - log(2) - log(3)", 0),
        ("sqrt(2)^2 - 2 + 1e-900", 1),
        ("sin(pi/6) - 1/2 - exp(-1e5)", None),
        ("tanh(log(1 + exp(-5000)))", None),
        ("atan(log(tanh(2000)))", None),
        ("(1 + pi + exp(1) + sin(1))^400*sin(exp(9000))", None),
        ("sqrt(-1)^2 + 1", None),
        ("1/(sqrt(2)^2 - 2)", None),
        ("cos(3*pi) + sin(-pi/2) + 2 + abs(-3) - sqrt(9) + 0^0 - 1", 0),
    ],
)
def test_the_sign_of_a_constant_is_exact_or_not_given(text, expected):
    assert sign(meaning(text)) == expected


@pytest.mark.parametrize("text", ZEROS)
def test_an_identity_is_recognized_and_a_hair_off_it_is_not(text):
    assert sign(meaning(text)) == 0
    assert sign(meaning(f"{text} + exp(-1e5)*exp(-1e5)")) != 0


def complex_value(total):
    def exponent(term):
        if term.op in ("i", "as", "log"):
            inner = acb(*enclose(term.args))
            return inner * 1j if term.op == "i" else inner.log()
        return enclose([term])[0]

    powers = (
        sum((rational(w) * exponent(t) for t, w in key.terms.items()), acb(0)) for key in total
    )
    return sum((rational(c) * x.exp() for c, x in zip(total.values(), powers, strict=True)), acb(0))


@pytest.mark.parametrize("seed", range(10))
def test_an_expansion_has_the_value_of_its_constant(seed):
    compared = 0
    for constant in map(meaning, random_constants(seed)):
        (value,) = enclose([constant])
        if value.is_finite():
            plain, (top, bottom) = zero_test._Expansion(ball_arithmetic._clear_sign).of(constant)
            assert enclose([plain])[0].overlaps(value)
            assert abs(complex_value(top) / complex_value(bottom) - value) < 1e-30 * (
                1 + abs(value)
            )
            compared += 1
    assert compared > 20


def test_literals_and_precedence_are_those_of_the_language():
    assert meaning("-2^2 + 2^3^2/512 - 0.1*3 + 4^-0.5").rational == Fraction(-28, 10)

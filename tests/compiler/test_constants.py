"""The signs, exact zeros and approximations of constants."""

import math
import sys
from fractions import Fraction

import pytest
import sympy
from constant_cases import ZEROS, random_constants
from spec_texts import PLANT, errors, expression

from clbf.compiler.symbolic import ball_arithmetic, zero_test
from clbf.compiler.symbolic.expr import ONE, PI, const


@pytest.mark.parametrize(
    ("text", "sign"),
    [
        ("pi - 355/113", -1),
        ("exp(-1e6)", 1),
        ("cos(1e-200) - 1", -1),
        ("sqrt(2)*sqrt(3) - sqrt(6)", 0),
        ("log(6) - log(2) - log(3)", 0),
        ("sin(2)^2 + cos(2)^2 - 1 + exp(-1e4)", None),
        ("tanh(log(1 + exp(-5000)))", None),
        ("atan(log(tanh(2000)))", None),
        ("1/0", None),
        ("sqrt(-1)^2 + 1", None),
        ("tan(pi/2)", None),
        ("1/(sin(1)^2 + cos(1)^2 - 1)", None),
    ],
)
def test_signs_are_exact_or_withheld(text, sign):
    assert ball_arithmetic.sign(expression(text)) == sign


@pytest.mark.parametrize("text", ZEROS)
def test_an_identity_is_recognized_and_a_hair_off_it_is_not(text):
    assert ball_arithmetic.sign(expression(text)) == 0
    assert ball_arithmetic.sign(expression(f"{text} + exp(-1e5)*exp(-1e5)")) != 0


@pytest.mark.parametrize("seed", range(10))
def test_rewriting_keeps_the_value_of_a_constant(seed):
    compared = 0
    for constant in map(expression, random_constants(seed)):
        (value,) = ball_arithmetic.enclose([constant])
        if value.is_finite():
            (rewritten,) = ball_arithmetic.enclose(
                [zero_test.rewritten(constant, ball_arithmetic.clear_sign)]
            )
            assert rewritten.is_finite()
            assert rewritten.overlaps(value)
            assert value.contains(0) or not zero_test.is_zero(constant, ball_arithmetic.clear_sign)
            compared += 1
    assert compared > 20


def test_a_constant_that_cannot_be_worked_out_has_no_approximation():
    assert math.isnan(ball_arithmetic.approximate(expression("sin(exp(3000))")))
    assert "cannot be worked out" in errors(PLANT + "input w in [-9, sin(exp(3000))]")[0].message


def test_float_bounds_survive_cancellation():
    assert ball_arithmetic.float_bounds(expression("sqrt(1e200 + 2e100) - 1e100")) == (
        1 - 2**-53,
        1,
    )


@pytest.mark.parametrize("value", ["0", "0.5", "1/3", "-0.1", "1e-320", "-1e-400", "1e308"])
def test_float_bounds_are_the_nearest_floats_around(value):
    lo, hi = ball_arithmetic.float_bounds(const(q := Fraction(value)))
    assert lo <= q <= hi
    assert hi == (lo if float(q) == q else math.nextafter(lo, math.inf))


def test_float_bounds_of_what_no_float_holds():
    assert ball_arithmetic.float_bounds(const(10**400)) == (sys.float_info.max, math.inf)
    assert ball_arithmetic.float_bounds(ONE / 0) == (-math.inf, math.inf)
    assert ball_arithmetic.float_bounds(PI) == (math.pi, math.nextafter(math.pi, 4))


def test_an_approximation_survives_cancellation():
    expected = float(sympy.sin(sympy.Integer(10) ** 200).evalf(30))
    assert ball_arithmetic.approximate(expression("sin(1e200)")) == expected

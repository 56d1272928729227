"""A verdict does not depend on the units of a state, an input, a disturbance or a row."""

import re
from random import Random

import pytest
from certificate_cases import assert_replays, proved

# {x} is the unit of x. The lines speak of X = x/{x}, which is the same in every unit.
_PENDULUM = """
    state a in [-2*{a}, 2*{a}]
    state w in [-8*{w}, 8*{w}]
    a' = {a}*W
    w' = {w}*(19.62*sin(A) + (U - 0.1*W)/0.0375)
    barrier {h}*(0.9*A^2 + 0.3*A*W + 0.03*W^2) <= {h}*LEVEL
    lyapunov {l}*(0.9*A^2 + 0.3*A*W + 0.03*W^2)
"""
_TOY = """
    state x in [-pi*{x}, pi*{x}]
    state y in [-3*{y}, 4*{y}]
    input u in [-REACH*{u}, REACH*{u}]
    x' = {x}*U
    y' = {y}*(-sin(X) - U)
    let walls = exp(4.5*(X - pi)) + exp(-4.5*(X + pi)) + exp(4.5*(Y - 4)) + exp(-4.5*(Y + 3))
    barrier {h}*log(walls + exp(-4.5*(sin(X) + cos(X) + Y + 1)))/4.5 <= 0
    lyapunov {l}*(X^2 + 2*Y^2)
"""
_OSCILLATOR = """
    state x in [-2*{x}, 2*{x}]
    state y in [-2*{y}, 2*{y}]
    x' = {x}*(Y + X/2 + U)
    y' = {y}*(-X + X^2*Y/2 + V)
    barrier {h}*(X^2 + 2*Y^2 + X*Y/2) <= {h}*1.5
    lyapunov {l}*(X^2 + Y^2)
"""
_CORNER = """
    state x in [-2*{x}, 2*{x}] assumed
    state y in [-2*{y}, 2*{y}] assumed
    input u in [-{u}, {u}]
    disturbance d in [-0.1*{d}, 0.1*{d}]
    x' = {x}*(U + sin(D))
    y' = {y}*(DRIFT - U)
    barrier {h}*X^3 <= {h}*2
    barrier {l}*Y^3 <= {l}*3
"""
_CLAIM = """
    state x in [0, 3*{x}]
    input u where -{u} <= u and {l}*U >= -2*{l}*X
    x' = {x}*U
    claim c: forall {d}*X >= {d}*FROM exists {h}*(dot(X) + 0.95) < 0
"""
_TRIANGLE = "input u, v where u >= -SIDE*{u} and v >= -SIDE*{v} and {d}*(U + V) <= {d}*SIDE"
PLANTS = {
    "pendulum": (_PENDULUM.replace("LEVEL", "0.06") + "input u in [-{u}/2, {u}/2]", "verified"),
    "heavy_pendulum": (_PENDULUM.replace("LEVEL", "0.3") + "input u in [-{u}/4, {u}/4]", "refuted"),
    "free_pendulum": (_PENDULUM.replace("LEVEL", "0.2") + "input u", "verified"),
    "toy": (_TOY.replace("REACH", "1"), "verified"),
    "weak_toy": (_TOY.replace("REACH", "0.2"), "refuted"),
    "free": (_OSCILLATOR + "input u, v", "verified"),
    "mixed": (_OSCILLATOR + "input u\ninput v in [-{v}, {v}]", "verified"),
    "cone": (_OSCILLATOR + "input u, v where u >= 0 and V >= U", "refuted"),
    "half_plane": (_OSCILLATOR + "input u, v where U + V <= 2", "verified"),
    "triangle": (_OSCILLATOR + _TRIANGLE.replace("SIDE", "1"), "verified"),
    "small_triangle": (_OSCILLATOR + _TRIANGLE.replace("SIDE", "0.1"), "refuted"),
    "ball": (_OSCILLATOR.replace("+ V)", "+ v/{u})") + "input u, v in ball({u})", "verified"),
    "corner": (_CORNER.replace("DRIFT", "-0.1"), "verified"),
    "leaky_corner": (_CORNER.replace("DRIFT", "-0.0998"), "refuted"),
    "brake": (_CLAIM.replace("FROM", "0.48"), "verified"),
    "faded_brake": (_CLAIM.replace("FROM", "0.47"), "refuted"),
}


def in_units(name, seed):
    """The seed 0 gives the units 1; the seeds 1 and 2 only the least and the largest."""
    draw, text = Random(f"{name}{seed}"), PLANTS[name][0]
    powers = [[0], [-9, 9], [-9, 9]][seed] if seed < 3 else range(-9, 10)
    text = re.sub(r"\b[AWXYUVD]\b", lambda m: f"({m[0].lower()}/{{{m[0].lower()}}})", text)
    return text.format(**{unit: f"1e{draw.choice(powers)}" for unit in "awxyuvdhl"})


def verdicts(text):
    return {o.name: str(o.verdict) for o in proved(text).obligations}


@pytest.mark.parametrize("name", PLANTS)
def test_verdicts_are_the_same_in_all_units(name):
    assert proved(in_units(name, 0)).verdict == PLANTS[name][1]
    for seed in (1, 3):
        assert verdicts(in_units(name, seed)) == verdicts(in_units(name, 0))
        assert_replays(in_units(name, seed))

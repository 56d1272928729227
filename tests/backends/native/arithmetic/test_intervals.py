"""Every interval operation against Arb."""

import math
import sys

import numpy as np
import pytest
from flint import arb, ctx
from kernels import compiled

from clbf.backends.native.arithmetic.intervals import (
    PAD,
    RULES,
    TINY,
    Rule,
    down,
    power,
    product,
    up,
)


def _tanh_third(x):
    return x.sech() ** 2 * (2 * x.tanh() ** 2 - x.sech() ** 2) / 3


def _powers(n):
    return [lambda x, k=k: math.comb(n, k) * x ** (n - k) if k <= n else arb(0) for k in range(4)]


# f, f', f''/2 and f'''/6.
TRUTH = {
    "sin": [arb.sin, arb.cos, lambda x: -x.sin() / 2, lambda x: -x.cos() / 6],
    "cos": [arb.cos, lambda x: -x.sin(), lambda x: -x.cos() / 2, lambda x: x.sin() / 6],
    "tan": [
        arb.tan,
        lambda x: x.sec() ** 2,
        lambda x: x.tan() * x.sec() ** 2,
        lambda x: x.sec() ** 2 * (2 * x.tan() ** 2 + x.sec() ** 2) / 3,
    ],
    "exp": [arb.exp, arb.exp, lambda x: x.exp() / 2, lambda x: x.exp() / 6],
    "log": [arb.log, lambda x: 1 / x, lambda x: -1 / x**2 / 2, lambda x: 1 / x**3 / 3],
    "sqrt": [
        arb.sqrt,
        lambda x: x.rsqrt() / 2,
        lambda x: -(x.rsqrt() ** 3) / 8,
        lambda x: x.rsqrt() ** 5 / 16,
    ],
    "tanh": [arb.tanh, lambda x: x.sech() ** 2, lambda x: -x.tanh() * x.sech() ** 2, _tanh_third],
    "atan": [
        arb.atan,
        lambda x: 1 / (1 + x * x),
        lambda x: -x / (1 + x * x) ** 2,
        lambda x: (3 * x * x - 1) / (1 + x * x) ** 3 / 3,
    ],
    "recip": [lambda x, k=k: (-1) ** k / x ** (k + 1) for k in range(4)],
    "asin": [
        arb.asin,
        lambda x: (1 - x * x).rsqrt(),
        lambda x: x * (1 - x * x).rsqrt() ** 3 / 2,
        lambda x: (1 + 2 * x * x) * (1 - x * x).rsqrt() ** 5 / 6,
    ],
    "softplus": [
        lambda x: x.exp().log1p() if x < 1e3 else x + (-x).exp().log1p(),
        lambda x: 1 / (1 + (-x).exp()),
        lambda x: (x / 2).sech() ** 2 / 8,
        lambda x: -((x / 2).sech() ** 2) * (x / 2).tanh() / 24,
    ],
    **{n: _powers(n) for n in (2, 3, 4, 7, 40, 1001)},
}
EDGES = [5e-324, 1e-310, sys.float_info.min, 1e-300, 1e-162, 1e-17, 1.0, 20.0, 355.0, 600.0]
EDGES += [709.78, 709.79, 745.2, 2.0**53, 1e22, 1e154, 1e155, 1e300, sys.float_info.max]
QUARTERS = [*range(1, 9), 1000, 1001, 10**6 + 1, 10**9 + 2, 10**12 + 3, 10**15]


def awkward_floats(seed, count=150):
    random = np.random.default_rng(seed)
    with ctx.workprec(200):
        turns = [float((arb.pi() * k / 2).mid()) for k in QUARTERS]
    special = np.array([0.0, *EDGES, *turns])
    around = [special, np.nextafter(special, 0), np.nextafter(special[special < 1e308], np.inf)]
    drawn = [10 ** random.uniform(-323, 308, count), random.uniform(0, 10, count)]
    values = np.concatenate(around + drawn)
    return np.concatenate([values, -values])


def awkward_intervals(seed):
    random = np.random.default_rng(seed)
    x = awkward_floats(seed, 60)
    shrunk = x * (1 - 10 ** random.uniform(-16, 0, len(x)))
    others = np.concatenate([x, shrunk, x + random.uniform(-4, 4, len(x)), random.permutation(x)])
    return np.sort([np.tile(x, 4), others], axis=0)


def telling_points(lo, hi):
    """The ends, the middle, 0, and the extrema and both sides of the poles that come first."""
    points = [arb(lo), arb(hi), ((arb(lo) + hi) / 2).mid(), arb(0)]
    if max(-lo, hi) < 1e18:
        first = (2 * arb(lo) / arb.pi()).mid().floor()
        quarters = [(arb.pi() * (first + k) / 2).mid() for k in range(5)]
        points += [(q + side).mid() for q in quarters for side in (-1e-60, 1e-60)]
    return [point for point in points if lo <= point <= hi]


@pytest.fixture(params=["NumPy", "kernel"])
def rule(request, name):
    """The kernel takes its elementary functions from the C library, which NumPy may not."""
    plain = RULES[name] if name in RULES else power(name)
    if request.param == "NumPy":
        return plain
    third = compiled(lambda lo, hi: plain.third(lo, hi) + np.zeros_like(lo))
    return Rule(compiled(plain.ends), compiled(plain.series), third)


@pytest.fixture(autouse=True)
def _precise_and_quiet():
    with ctx.workprec(300), np.errstate(all="ignore"):
        yield


def test_every_rule_has_its_truth():
    assert set(RULES) <= set(TRUTH)


@pytest.mark.parametrize("name", TRUTH)
def test_a_range_holds_every_value(name, rule):
    f, third = TRUTH[name][0], TRUTH[name][3]
    lo, hi = awkward_intervals(1)
    thirds = np.broadcast_to(up(rule.third(lo, hi)), lo.shape)
    bounded = 0
    for a, b, least, most, bend in np.array([lo, hi, *rule.range(lo, hi), thirds]).T.tolist():
        for x in telling_points(a, b):
            if f(x).is_finite():
                assert not f(x) < least, (a, b, x)
                assert not f(x) > most, (a, b, x)
                assert not abs(third(x)) > bend, (a, b, x)
                bounded += math.isfinite(most - least)
    assert bounded > 500


@pytest.mark.parametrize("name", TRUTH)
def test_a_series_is_within_its_pad(name, rule):
    x = awkward_floats(2, 500)
    x = x[x > 0] if name in ("log", "sqrt") else x
    compared = 0
    for truth, computed in zip(TRUTH[name], rule.series(x), strict=False):
        for point, value in zip(x.tolist(), computed.tolist(), strict=True):
            if math.isfinite(value) and (exact := truth(arb(point))).is_finite():
                # A quarter of the pad: the rest is for the arithmetic around the call.
                assert not abs(exact - value) > abs(value) * PAD / 4 + TINY, point
                compared += 1
    assert compared > 1500


@pytest.mark.parametrize("name", TRUTH)
def test_the_range_at_a_point_is_tight(name, rule):
    x = np.linspace(0.3, 0.9 if name == "asin" else 1.4, 12)
    least, most = rule.range(x, x)
    assert (most - least <= 3 * PAD * np.abs(most) + 3 * TINY).all()


@pytest.mark.parametrize(
    ("name", "lo", "hi"),
    [
        ("tan", math.pi / 2, math.nextafter(math.pi / 2, 2)),
        ("tan", -5.0, -4.5),
        ("recip", -1e-320, 5e-324),
        ("recip", 0.0, 1.0),
        ("recip", -1.0, -0.0),
    ],
)
def test_a_pole_has_no_bound(name, lo, hi):
    least, most = RULES[name].range(np.array([lo]), np.array([hi]))
    assert not least[0] > -np.inf
    assert not most[0] < np.inf


@pytest.mark.parametrize("name", ["sqrt", "log", "recip"])
@pytest.mark.parametrize(("lo", "hi"), [(0.0, 1.0), (-1.0, 1.0), (-1.0, 0.0), (0.0, 0.0)])
def test_no_series_reaches_over_a_singularity(name, lo, hi):
    assert RULES[name].third(np.array([lo]), np.array([hi]))[0] == np.inf


def test_a_product_holds_every_corner():
    a, b = awkward_intervals(3), np.random.default_rng(0).permutation(awkward_intervals(4), axis=1)
    for *ends, least, most in np.array([*a, *b, *product(*a, *b)]).T.tolist():
        for corner in (arb(x) * y for x in ends[:2] for y in ends[2:]):
            assert not corner < least
            assert not corner > most


def test_padding_moves_every_float_outward():
    x = awkward_floats(5)
    assert (down(x) < x).all()
    assert (up(x) > x).all()

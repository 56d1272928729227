"""Each law and the filter's projection, against linear programs and optimality conditions."""

import numpy as np
import pytest
from control_cases import excess, plant_with
from scipy.optimize import linprog

from clbf.compiler.ir.sets import Ball, Interval
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.float_evaluation import floats
from clbf.control.controller_design import choose_law
from clbf.control.runtime import laws

SETS = {
    "ball": ("input a, b, c in ball(2.5)", "", "lin_sontag"),
    "symmetric": ("input a in [1, 4]", "equilibrium a = 2.5", "lin_sontag"),
    "symmetric and fixed": ("input a in [-1, 1]\ninput b in [0, 0]", "", "lin_sontag"),
    "asymmetric": ("input a in [-0.1, 3]", "", "box"),
    "box": ("input a, b in [0, 7]\ninput c in [-50, 1]", "equilibrium a = 2, b = 6", "box"),
    "rest on a bound": ("input a in [0, 1]\ninput b in [-1, 2]", "", "box"),
    "unbounded": ("input a, b", "equilibrium a = 3", "sontag"),
    "shifted ball": ("input a, b in ball(1)", "equilibrium a = 0.6", "projected_sontag"),
    "triangle": ("input a, b where a >= -1 and b >= -1 and a + b <= 1", "", "projected_sontag"),
    "rest at a vertex": ("input a, b where a >= 0 and b >= a and b <= 2", "", "projected_sontag"),
    "half-plane": ("input a, b where a + 2*b <= 1", "", "projected_sontag"),
    "flat": (
        "input a, b, c where a + b + c == 0 and -1 <= a <= 1 and -1 <= b <= 2",
        "",
        "projected_sontag",
    ),
    "pyramid": (
        "input a, b, c where c + a <= 1 and c - a <= 1 and c + b <= 1 and c - b <= 1 and c >= -1",
        "",
        "projected_sontag",
    ),
    "mixed": (
        "input a, b in ball(1)\ninput c in [-1, 3]\n"
        "input d, e where d >= -1 and e >= -1 and d + e <= 1",
        "equilibrium c = 1/2",
        "projected_sontag",
    ),
}


def least(model, q):
    """The least q·u over the input set, from the spec and not from the code under test."""
    total, start = 0.0, 0
    for factor in model.input_set.factors:
        part, start = q[start : start + len(factor.names)], start + len(factor.names)
        if isinstance(factor, Ball):
            total -= floats([factor.radius])[0] * np.linalg.norm(part)
        elif isinstance(factor, Interval):
            total += (floats([factor.lo, factor.hi]) * part).min()
        elif part.any():
            faces = [affine_parts(face, factor.names) for face in factor.constraints]
            normals = [floats(slopes) for _, slopes in faces] or None
            offsets = -floats([offset for offset, _ in faces]) if faces else None
            size = np.abs(part).max()
            found = linprog(part / size, normals, offsets, bounds=(None, None))
            total += found.fun * size if found.status == 0 else -np.inf
    return total


def directions(plant, random, count):
    """Of sizes from 1e-6 to 1e6, some with zeros. A fixed input has none, as in `Plant.rates`."""
    movable = np.less(plant.inputs.lower, plant.inputs.upper)
    for _ in range(count):
        q = random.normal(size=len(movable)) * 10 ** random.uniform(-6, 6)
        q *= movable & (random.random(len(q)) > 0.15)
        if q.any():
            yield q


@pytest.mark.parametrize("name", SETS)
def test_the_law_is_admissible_and_decreases_whenever_any_input_does(name):
    *lines, law = SETS[name]
    plant, random = plant_with(*lines), np.random.default_rng(1)
    assert choose_law(plant.model) == law
    rest, feasible = np.array(plant.inputs.rest), 0
    for q in directions(plant, random, 20):
        authority = q @ rest - least(plant.model, q)
        unit = authority if 0 < authority < np.inf else np.abs(q).max()
        for share in (-1e3, -1, -1e-6, 0, 1e-9, 1e-3, 0.5, 0.99, 1 - 1e-6, 1.001, 50):
            a = float(share * unit)
            u = np.array(getattr(laws, law)(plant.inputs, a, q.tolist()))
            rounding = 1e-13 * np.abs(q).max() * (1 + np.abs(u).max())
            assert excess(plant.model, u) <= 1e-13 * (1 + np.abs(u).max())
            if a < authority - rounding:
                feasible += 1
                # The margin of the formulas is of order |q|⁴/a, which rounding can hide.
                assert a + q @ (u - rest) < (0 if np.abs(q).max() > 1e-2 else rounding)
            elif a > authority + rounding:
                assert q @ (rest - u) == pytest.approx(authority, rel=1e-6, abs=rounding)
    assert feasible > 60


def test_the_laws_are_the_published_formulas():
    a, q = 0.3, np.array([0.8, -1.1])
    square = q @ q
    sontag = -q * (a + np.sqrt(a**2 + square**2)) / square
    free, ball = plant_with("input a, b").inputs, plant_with("input a, b in ball(1)").inputs
    assert laws.sontag(free, a, q.tolist()) == pytest.approx(sontag)
    assert laws.projected_sontag(free, a, q.tolist()) == pytest.approx(sontag)
    assert laws.lin_sontag(ball, a, q.tolist()) == pytest.approx(sontag / (1 + np.sqrt(1 + square)))
    reach = np.array([1.0, 2.0])
    effects = np.abs(q) * reach
    p, w = a / effects.sum(), effects / effects.sum()
    t = 2 * np.log(1 - p) / (1 - p) - effects
    leyva = -np.sign(q) * reach * (1 - (1 - p * w) * np.exp(t * w))
    box = plant_with("input a, b in [-1, 2]").inputs
    assert laws.box(box, a, q.tolist()) == pytest.approx(leyva)


@pytest.mark.parametrize("name", SETS)
def test_the_least_change_meets_the_bound_and_is_optimal(name):
    plant, random = plant_with(*SETS[name][:2]), np.random.default_rng(2)
    inputs, changed = plant.inputs, 0
    for q in directions(plant, random, 20):
        q /= np.abs(q).max()
        nominal = 3 * random.normal(size=len(q))
        bound = max(least(plant.model, q), -5) + 2 * random.random() ** 2 + 1e-6
        u = np.array(laws.least_change(inputs, nominal.tolist(), q.tolist(), bound, np.inf))
        assert excess(plant.model, u) <= 1e-12
        assert q @ u <= bound + 1e-12
        # Weak duality: for each λ >= 0, no input that meets the bound is nearer than this.
        lo, hi = 0.0, 1e6
        for _ in range(60):
            price = (lo + hi) / 2
            v = np.array(inputs.nearest(nominal.tolist(), -price, q.tolist()))
            lo, hi = (price, hi) if q @ v > bound else (lo, price)
        dual = np.sum((v - nominal) ** 2) / 2 + price * (q @ v - bound)
        assert np.sum((u - nominal) ** 2) / 2 <= dual + 1e-8
        changed += price > 1e-9
    assert changed > 3


@pytest.mark.parametrize("name", SETS)
def test_a_projection_is_nearest(name):
    plant, random = plant_with(*SETS[name][:2]), np.random.default_rng(3)
    zero = [0.0] * len(plant.inputs.rest)
    for _ in range(15):
        point = 4 * random.normal(size=len(zero))
        u = np.array(plant.inputs.nearest(point.tolist(), 0.0, zero))
        assert excess(plant.model, u) <= 1e-12
        # u is the projection exactly if it minimizes (u - point)·v over the set.
        assert least(plant.model, u - point) == pytest.approx((u - point) @ u, abs=1e-7)

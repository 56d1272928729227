"""The choice of an input, and the rigorous test that it is admissible."""

import numpy as np
import pytest
from random_specs import INPUT_SETS
from scipy.optimize import linprog
from spec_texts import model_of

from clbf.backends.native.heuristics.minimax import minimax
from clbf.backends.native.input_set import FloatInputSet
from clbf.compiler.ir.polyhedra import half_spaces


def input_set(lines):
    text = f"state x in [0, 1]\n{lines}\nx' = 0\nclaim c: forall exists x < 2"
    return model_of(text).input_set


def controls(lines):
    inputs = input_set(lines)
    return FloatInputSet(inputs, np.zeros(len(inputs.names)))


@pytest.mark.parametrize("rows", [1, 2, 3, 6])
@pytest.mark.parametrize("kind", ["box", "box_without_zero", "triangle", "ball"])
def test_minimax_agrees_with_a_linear_program(kind, rows):
    random, inputs = np.random.default_rng(rows), input_set(INPUT_SETS[kind])
    if kind == "ball":
        angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
        normals, offsets = np.c_[np.cos(angles), np.sin(angles)], np.full(400, -1.5)
    else:
        normals, offsets = half_spaces(inputs.constraints, inputs.names)
    a, b = random.normal(size=(rows, 20)), random.normal(size=(rows, 2, 20))
    with np.errstate(all="ignore"):
        u, weights, values = minimax(a, b, controls(INPUT_SETS[kind]), np.ones(20), 80)
    assert (normals @ u + offsets[:, None] <= 0).all()
    assert weights.sum(0) == pytest.approx(1)
    for i in range(20):
        matrix = np.r_[np.c_[b[..., i], -np.ones(rows)], np.c_[normals, np.zeros(len(normals))]]
        best = linprog([0, 0, 1], matrix, -np.r_[a[:, i], offsets], bounds=(None, None)).fun
        assert values[i] == pytest.approx(best, abs=3e-4 if kind == "ball" else 1e-7)


@pytest.mark.parametrize("reach", [2e9, 1e12])
def test_minimax_finds_a_narrow_gap_far_from_zero(reach):
    a, b = np.array([[1e9], [-1e9 - 100]]), np.array([[[-1.0]], [[1.0]]])
    with np.errstate(all="ignore"):
        u, _, value = minimax(a, b, controls("input u"), np.array([reach]), 7)
    assert (u[0, 0] - 1e9, value[0]) == pytest.approx((50, -50), abs=0.01)


@pytest.mark.parametrize(
    ("lines", "law", "inside"),
    [
        ("input u in [-1, 1]", [[0.5, 0.49]], True),
        ("input u in [-1, 1]", [[0.5, -0.51]], False),
        ("input u in [0, 0.1]", [[0.1, 0]], False),  # The float 0.1 is more than a tenth.
        ("input u in [-1, 1]", [[np.nan, 0]], False),
        ("input u", [[1e300, 1]], True),
        ("input u", [[np.inf, 0]], False),
        ("input u, v in ball(1)", [[0.6, 0], [0.79, 0]], True),
        ("input u, v in ball(1)", [[0.6, 0], [0.79, 0.02]], False),
        ("input u, v where u + v <= 1", [[0.5, 9], [0.49, -9]], True),
        ("input u, v where u + v <= 1", [[0.5, 9], [0.49, -8.9]], False),
    ],
)
def test_a_law_is_admitted_only_if_it_stays_inside(lines, law, inside):
    with np.errstate(all="ignore"):
        assert controls(lines).admits(np.array(law)[:, :, None]).tolist() == [inside]

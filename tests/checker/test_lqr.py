"""Both sides find the one matrix that the language defines, and the checker takes no other."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import clbf
from clbf.checker.arithmetic.expr import number
from clbf.checker.frontend.lqr import rounded_solution
from clbf.compiler.frontend.lqr import NoRiccatiSolution, riccati
from clbf.compiler.symbolic.expr import const

HALF = Fraction(1, 2)
TIE = Fraction("1.000000000005")


def exact(matrix, make=Fraction):
    return tuple(tuple(make(Fraction(x)) for x in row) for row in matrix)


def compiled(*system):
    return riccati(*(exact(m, const) for m in system))


def accepted(stored, a, b, q, r):
    slopes = [[*left, *right] for left, right in zip(a, b, strict=True)]
    return rounded_solution(exact(stored), *(exact(m, number) for m in (slopes, q, r)))


def whose_solution_is(p):
    return -np.eye(len(p)) / 2, [[]] * len(p), p, []


@pytest.mark.parametrize("name", ["lqr_decade", "lqr_zero"])
def test_a_false_statement_about_lqr_is_invalid(name):
    path = Path(__file__).parent / "forged" / name
    found = clbf.check(clbf.load(path.with_suffix(".clbf")), path.with_suffix(".cert"))
    assert (found.status, found.rule) == ("invalid", "lqr")


@pytest.mark.parametrize(
    ("value", "right", "wrong"),
    [
        ("0.999999999996", "0.999999999996", "1"),
        ("0.9999999999996", "1", "0.999999999999"),
        ("0.9999999999994", "0.999999999999", "1"),
        (TIE + Fraction(1, 10**17), "1.00000000001", "1"),
        (TIE - Fraction(1, 10**15), "1", "1.00000000001"),
        (TIE + Fraction(1, 10**200), "1.00000000001", "1"),
        (TIE, "1.00000000001", "1"),
        ("3.814697265625e-6", "3.81469726562e-6", "3.81469726563e-6"),
        ("1e-400", "1e-400", "0"),
        ("0", "0", "1e-400"),
    ],
)
def test_an_entry_has_one_rounding(value, right, wrong):
    system = whose_solution_is([[value]])
    assert compiled(*system) == accepted([[right]], *system) == exact([[right]])
    assert not accepted([[wrong]], *system)


@pytest.mark.parametrize("offset", [Fraction(1, 10**17), Fraction(1, 10**200)])
def test_digits_rounded_by_way_of_a_double_are_put_right(offset):
    system = whose_solution_is([[TIE - offset]])
    assert compiled(*system) == accepted([["1.00000000001"]], *system) == ((1,),)


def test_noise_in_a_row_of_zeros_is_left_out():
    system = whose_solution_is([[1, 0], [0, 0]])
    assert accepted([[1, "1e-70"], ["1e-70", "1e-70"]], *system) == ((1, 0), (0, 0))


@pytest.mark.parametrize(
    ("value", "right", "wrong"),
    [("0.99e-20", "0", "0.99e-20"), ("1e-20", "1e-20", "0"), ("-1.5e-20", "-1.5e-20", "0")],
)
def test_only_a_negligible_entry_is_zero(value, right, wrong):
    true, good, bad = ([[4, x], [x, "0.25"]] for x in (value, right, wrong))
    system = whose_solution_is(true)
    assert compiled(*system) == accepted(good, *system) == exact(good)
    assert not accepted(bad, *system)


@pytest.mark.parametrize("small", ["1e-20", "1e-60", "1e-200"])
def test_a_small_diagonal_entry_keeps_its_digits(small):
    system = whose_solution_is([[1, 0], [0, small]])
    assert compiled(*system) == accepted(system[2], *system) == exact(system[2])
    assert not accepted([[1, 0], [0, 0]], *system)


@pytest.mark.parametrize("weight", ["1e20", "1e40"])
@pytest.mark.parametrize("b", [[[], []], [[0], [1]]])
def test_weights_may_be_far_apart(weight, b):
    system = [[-1, 0], [0, -1]], b, [[weight, 0], [0, 3]], [[1]] * len(b[0])
    p = exact([[Fraction(weight) / 2, 0], [0, 1 if b[0] else "1.5"]])
    assert compiled(*system) == accepted(p, *system) == p


def test_a_zero_on_the_diagonal_may_come_from_paths_that_cancel():
    a = [[-1, 1, -1, 0], [0, -2, 0, 1], [0, 0, -2, 1], [0, 0, 0, -3]]
    system = a, [[1], [1], [0], [1]], np.diag([1.0, 0, 0, 0]), [[1]]
    p = compiled(*system)
    assert p[3] == (0, 0, 0, 0)
    assert p[1][1] > 0
    assert accepted(p, *system) == p


def test_an_unstable_state_that_costs_nothing_is_no_zero():
    system = [[1, 0], [0, "1e-12"]], [[1, 0], [0, 1]], [[3, 0], [0, 0]], [[1, 0], [0, "1e-70"]]
    assert accepted([[3, 0], [0, "2e-82"]], *system)
    assert not accepted([[3, 0], [0, 0]], *system)


def test_a_tie_is_settled_beside_irrational_entries():
    system = [[-HALF, 0], [0, 1]], [[0], [1]], [[TIE, 0], [0, 1]], [[1]]
    p = exact([["1.00000000001", 0], [0, "2.41421356237"]])
    assert compiled(*system) == accepted(p, *system) == p


def test_a_tie_in_an_irrational_column_is_refused():
    with pytest.raises(NoRiccatiSolution, match="rounding tie"):
        compiled([[0, 1], [0, 0]], [[0], [1]], [[TIE**2, 0], [0, 1]], [[1]])


@pytest.mark.parametrize("seed", range(12))
def test_the_sides_agree_on_full_weights_in_any_units(seed):
    rng = np.random.default_rng(seed)
    a, b, c, d = (rng.integers(-9, 10, size) for size in ((4, 4), (4, 2), (3, 4), (2, 2)))
    units = 2.0 ** rng.integers(-seed * 2, seed * 2 + 1, 4)
    q, r = c.T @ c * np.outer(units, units), d.T @ d + np.eye(2)
    system = a * units / units[:, None], b / units[:, None], q, r
    p = compiled(*system)
    assert accepted(p, *system) == p


@pytest.mark.parametrize(
    ("q", "r", "cause"),
    [
        ([[1, 1], [0, 1]], [[1, 0], [0, 1]], "Q is not symmetric"),
        ([[1, 0], [0, 1]], [[2, 0], [1, 2]], "R is not symmetric"),
        ([[0, "0.1"], ["0.1", 1]], [[1, 0], [0, 1]], "Q is not positive semidefinite"),
        ([[1, 1], [1, 1 - Fraction(1, 10**30)]], [[1, 0], [0, 1]], "Q is not positive semi"),
        ([[1, 0], [0, 1]], [[1, 1], [1, 1]], "R is not positive definite"),
    ],
)
def test_weights_must_be_symmetric_and_definite(q, r, cause):
    plant = -np.eye(2), np.eye(2)
    with pytest.raises(NoRiccatiSolution, match=cause):
        compiled(*plant, q, r)
    assert not accepted(compiled(*plant, [[1, 1], [1, 1]], np.eye(2)), *plant, q, r)

from fractions import Fraction

import numpy as np
import pytest
from spec_texts import PLANT, errors, expression, model_of

from clbf.compiler.frontend.lqr import riccati
from clbf.compiler.symbolic.expr import const

ROOT_3 = Fraction("1.73205080757")


def matrix_of(text):
    (matrix,) = model_of(text).matrices.values()
    return matrix


def test_the_double_integrator_has_its_closed_form_to_12_digits():
    assert matrix_of(PLANT + "lyapunov lqr()") == ((ROOT_3, 1), (1, ROOT_3))
    assert matrix_of(PLANT + "lyapunov lqr([4, 0], [1])") == ((4, 2), (2, 2))


def test_the_form_is_centred_on_the_equilibrium():
    model = model_of(PLANT + "equilibrium x = 1\nlyapunov lqr([4, 0], [1])")
    assert model.lyapunov.value.expr is expression("(x - 1)*(4*x - 4 + 2*y) + y*(2*x - 2 + 2*y)")


def test_the_linearization_uses_the_input_at_rest():
    # A = u* = 3 and B = x* = 1, so 6P - P² + 16 = 0.
    text = "state x in [0, 2]\ninput u\nx' = x*u - 3\nequilibrium x = 1, u = 3\n"
    assert matrix_of(text + "lyapunov lqr([16], [1])") == ((8,),)


def test_without_inputs_it_solves_the_lyapunov_equation():
    text = "state x, y in [-1, 1]\nx' = -x\ny' = -2*y\nlyapunov lqr([0, 1], [])"
    assert matrix_of(text) == ((0, 0), (0, Fraction(1, 4)))


def test_independent_subsystems_get_exact_zeros():
    matrix = matrix_of(PLANT + "state z in [-1, 1]\ninput w\nz' = z/3 + w\nlyapunov lqr()")
    assert matrix[2][:2] == (0, 0)


@pytest.mark.parametrize("seed", range(10))
def test_random_systems_meet_the_riccati_equation(seed):
    rng = np.random.default_rng(seed)
    a, b, q, r = (rng.normal(size=size) for size in ((4, 4), (4, 2), (4, 4), (2, 2)))
    q, r = (m + m.T + 9 * np.eye(len(m)) for m in (q, r))
    p = np.array(riccati(*(np.vectorize(const)(m).tolist() for m in (a, b, q, r))), dtype=float)
    gram = b @ np.linalg.solve(r, b.T)
    assert np.abs(a.T @ p + p @ a - p @ gram @ p + q).max() < 1e-10 * np.abs(p).max() ** 2
    assert np.linalg.eigvals(a - gram @ p).real.max() < 0
    assert (p == p.T).all()


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        ("x", "no optimal gain stabilizes"),
        ("x^3", "no optimal gain stabilizes"),
        ("sqrt(x) + u", "no finite derivative"),
        ("1e400*x + u", "no finite derivative"),
    ],
)
def test_no_solution_is_an_error_with_the_cause(rate, cause):
    (found,) = errors(f"state x in [-1, 1]\ninput u\nx' = {rate}\nlyapunov lqr()")
    assert found.span.text == "lqr()"
    assert cause in found.message


def test_a_pole_at_zero_that_costs_nothing_is_not_taken_for_stable():
    text = "state x, y in [-1, 1]\ninput u\nx' = 0.34*x + 0.97*u\ny' = -0.19*x\n"
    (found,) = errors(text + "lyapunov lqr([0, 0], [100])")
    assert "no optimal gain stabilizes" in found.message

"""`define` with a linear plant."""

import numpy as np
import pytest
import sympy as sp

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator

A, B = np.array([[0, 1], [2, -0.1]]), np.array([[0], [1.5]])
p, v, a = sp.symbols("p v a")


def rates(problem, **point):
    return list(Evaluator(problem._model.dynamics, list(point))(list(point.values())))


@pytest.mark.parametrize(
    "pair", [(A, B), [A.tolist(), [0, 1.5]], (sp.Matrix(A), sp.Matrix(B)), (A, B[:, 0])]
)
def test_matrices(pair):
    problem = clbf.define(states={(p, v): (-1, 1)}, inputs={a: (-1, 1)}, dynamics=pair)
    assert rates(problem, p=1, v=10, a=2) == pytest.approx([10, 4])


def test_one_state_is_no_pair_of_rates():
    problem = clbf.define(states=[(-1, 1)], inputs=[None], dynamics=([[2]], [[3]]))
    assert rates(problem, x_0=1, u_0=10) == [32]


def test_a_state_space_needs_no_symbols_and_agrees_with_its_own_lqr():
    control = pytest.importorskip("control")
    plant, q = control.ss(A, B, np.eye(2), 0), np.array([[2, 0.5], [0.5, 1]])
    value = clbf.lqr(q, 3)
    problem = clbf.define(
        states=[(-2, 2), (-3, 3)],
        inputs=[(-2, 2)],
        dynamics=plant,
        barrier=value <= 1,
        lyapunov=value,
    )
    assert (problem.states, problem.inputs) == (("x_0", "x_1"), ("u_0",))
    x = np.array([0.1, -0.2])
    found = clbf.verify(problem).controller().barrier(x)
    assert found == pytest.approx(x @ control.lqr(plant, q, 3)[1] @ x)


def test_named_states_are_matched_by_name():
    control = pytest.importorskip("control")
    plant = control.ss(A, B, np.eye(2), 0, states=["p", "v"])
    problem = clbf.define(states={(v, p): (-1, 1)}, inputs={a: None}, dynamics=plant)
    assert rates(problem, p=1, v=10, a=2) == pytest.approx([4, 10])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda c: c.ss(A, B, np.eye(2), 0, dt=0.1), "discrete time is not in the language"),
        (lambda c: c.tf([1], [1, 1, 1]), "control.ss"),
        (lambda c: (A, np.ones((3, 1))), "B has 3 rows"),
        (lambda c: (A, np.ones((2, 2))), "2 inputs and disturbances, but 1"),
        (lambda c: (np.eye(3), np.ones(3)), "3 states, but 2"),
        (lambda c: (A * np.nan, B), "must be finite"),
    ],
)
def test_a_plant_that_does_not_fit_is_explained(make, message):
    dynamics = make(pytest.importorskip("control"))
    with pytest.raises(clbf.UsageError, match=message):
        clbf.define(states={(p, v): (-1, 1)}, inputs={a: None}, dynamics=dynamics)

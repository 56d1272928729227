"""Verified specs and random input sets that the tests of `control/` share."""

from functools import cache
from pathlib import Path

import numpy as np

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator
from clbf.control.numeric_model import NumericModel

EXAMPLES = Path(__file__).parents[2] / "examples"
OSCILLATORS = [f"oscillator_{kind}" for kind in ("ball", "box", "free", "polytope")]
STABILIZED = ["toy", "converter", "pendulum", *OSCILLATORS]

SPECS = {
    "barrier_only": """
        state x, v in [-2, 2]
        input u in [-3, 2]
        x' = v - x
        v' = u
        safe x <= 1.5
        barrier x^2 + v^2 <= 1
    """,
    "mixed": """
        state x, y in [-2, 2]
        input a, b in ball(1)
        input c, d where c >= -1 and d >= -1 and c + 2*d <= 1
        input e in [0, 1]
        input stuck in [2, 2]
        input f
        x' = y + x/2 + a + c + (e - 0.25) + f/10
        y' = -x + b - 0.5 + d + stuck - 2
        equilibrium b = 0.5, e = 0.25, stuck = 2
        barrier x^2 + 2*y^2 <= 1.5
        lyapunov x^2 + y^2
        band 0.1
    """,
    "no_input": """
        state x in [-2, 2]
        x' = -x
        barrier x^2 <= 1
        lyapunov x^2
        band 0.2
    """,
    "every_function": """
        state x in [-1, 1]
        input u in [-9, 9]
        x' = tan(x) + tanh(x) + atan(x) + x*abs(x) + (log(2 + x) - log(2))/(3 + x) + x^3 + u
        barrier sqrt(1 + x^2) + exp(x)/10 - cos(x) <= 0.5
        lyapunov x^2
        band 0.1
    """,
}


@cache
def result(name):
    problem = clbf.loads(SPECS[name]) if name in SPECS else clbf.load(EXAMPLES / f"{name}.clbf")
    return clbf.verify(problem)


@cache
def controller(name):
    return result(name).controller()


def plant_with(inputs, equilibrium=""):
    """A plant that has these `input` lines, for the tests of laws."""
    text = f"state x in [-1, 1]\n{inputs}\nx' = -x\n{equilibrium}\nbarrier x^2 <= 0.5\nlyapunov x^2"
    return NumericModel(clbf.loads(text)._model)


def excess(model, u):
    """By how much inputs break the constraints of the spec's own input set."""
    constraints = Evaluator(model.input_set.constraints, model.inputs)
    return constraints(np.moveaxis(np.asarray(u), -1, 0)).max(initial=-np.inf)

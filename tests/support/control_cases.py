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

FEATURES = {
    "corner": """
        state x, y in [-2, 2] assumed
        input a, b in ball(2)
        [x, y]' = [0.5 + a, 0.5 + b]
        barrier x + 2*y <= 1
        barrier 2*x + y <= 1
    """,
    "high_order": """
        state x in [-1.5, 1.5]
        state v in [-3, 3]
        input a in [-2.5, 2.5]
        [x, v]' = [v, a]
        safe -1.001 <= x <= 1.001
        barrier -1 <= x <= 1 gains [1]
    """,
    "kinks": """
        state x, y in [-2, 2]
        input a, b in [-3, 3]
        [x, y]' = [x + y + a, b]
        barrier abs(x) + abs(y) <= 1
        lyapunov x^2 + y^2
        band 0.1
    """,
    "kink_in_v": """
        state x, y in [-2, 2]
        input a, b in [-3, 3]
        [x, y]' = [y + a, x + b]
        barrier x^2 + y^2 <= 1
        lyapunov abs(x) + 2*abs(y)
        band 0.1
    """,
    "held_without_input": """
        state x in [-2, 2]
        x' = -x
        barrier -1 <= x <= 1
        period 0.1
    """,
    "friction": """
        state x, v in [-2, 2]
        input u in [-4, 4]
        [x, v]' = [v, u - sign(v)/2]
        barrier x^2 + x*v + v^2 <= 1
    """,
    "seam": """
        state x in [-3, 12] assumed
        state a in [-pi, pi] periodic
        input u, w in [-1, 1]
        [x, a]' = [u + 0.5, w]
        barrier x - a^2/4 <= 1
    """,
    "wheel": """
        state a in [-pi, pi] periodic
        state w in [-3, 3]
        input u in [-3, 3]
        [a, w]' = [w, u + sin(a)]
        barrier w^2 <= 4
    """,
    "moving_faces": """
        state x, y in [-2, 2]
        input a, b where -1.5 <= b <= 1.5 and -1 - x <= a + b/4 <= 2 + y
        [x, y]' = [a + y/4, b]
        barrier x^2 + y^2 <= 0.64
        lyapunov x^2 + y^2
        band 0.1
    """,
    "gusts": """
        state x, y in [-2, 2]
        input a, b in [-3, 3]
        disturbance d, e in ball(0.4)
        disturbance k in [0.8, 1.2]
        [x, y]' = [y + k*a + d, x + k*b + e]
        barrier x^2 + 2*y^2 <= 1
        lyapunov x^2 + y^2
        band 0.1
        target x^2 + y^2 <= 0.04
    """,
    "worst_inside": """
        state x in [-2, 2]
        input u in [-3, 3]
        disturbance d in [-1, 2]
        x' = u + x*cos(3*d - 1)*(1 - d/4)
        barrier x^2 <= 1
        lyapunov x^2
        band 0.1
    """,
    "car_ahead": """
        state v, lead in [0, 35] assumed
        state gap in [0, 150] assumed
        input a in [-3, 3]
        disturbance push in [-2, 2]
        [v, lead, gap]' = [a, push, lead - v]
        safe gap >= 1.8*v
        barrier gap - 1.8*v - max(v - lead, 0)^2/1.8 >= 0
        rate 0.5
    """,
    "held": """
        state x in [-2, 2]
        state a in [-pi, pi] periodic
        input u in [-3, 3]
        input stuck in [1, 1]
        disturbance d in [-0.2, 0.2]
        [x, a]' = [x + u + sin(a)/4 + d, stuck]
        barrier -1 <= x <= 1
        period 0.05
    """,
    "held_target": """
        state x in [-2, 2]
        input u in [-3, 3]
        disturbance d in [-0.1, 0.1]
        x' = x + u + d
        barrier x^2 <= 1
        lyapunov x^2
        band 0.1
        target x^2 <= 0.01
        period 0.05
        rate 2
    """,
}
"""Each construct that changes a controller."""


@cache
def result(name):
    text = (SPECS | FEATURES).get(name)
    return clbf.verify(clbf.loads(text) if text else clbf.load(EXAMPLES / f"{name}.clbf"))


def unverified(text, **tuning):
    return clbf.verify(clbf.loads(text), only=["defined"]).controller(unverified=True, **tuning)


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

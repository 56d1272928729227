"""Compares the sets of examples/synthesized/ with the largest, by Hamilton-Jacobi reachability.

pip install hj-reachability
python benchmarks/reachability.py [--picture FILE.png] [PLANT...]

A grid gives an estimate and no proof. The picture shows both sets of the Dubins car.
"""

import argparse
import time
from pathlib import Path

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from process import print_table
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import qmc

import clbf
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import fold, linear_form
from clbf.compiler.symbolic.float_evaluation import Evaluator, floats

FOUND = Path(__file__).parents[1] / "examples/synthesized"
GRIDS = {
    "pendulum": ((201, 201), 2.0),
    "dubins": ((71, 71, 48), 6.0),
    "robot": ((41, 41, 17, 17), 4.0),
}
"""The points along each state, and a horizon after which the set hardly changes."""
HEADER = (
    "Plant",
    "Grid",
    "Safe set",
    "Largest set",
    "Verified C",
    "Share",
    "C outside it",
    "Grid, CPU s",
)
BORDER = 0.05
"""The grid reaches beyond each wall by this share of the range."""
BLUE, GREY, INK = "#2a78d6", "#d9d9d6", "#1a1a19"


def traced(exprs, names):
    """The expressions as a function of a JAX array."""

    def function(x):
        def rule(node, args):
            if not node.variables:
                return floats([node])[0]
            if node.op == "var":
                return x[names.index(node.data)]
            if node.op == "sum":
                offset, terms = linear_form(node)
                return float(offset) + sum(
                    float(w) * a for (w, _), a in zip(terms, args, strict=True)
                )
            if node.op in ("mul", "pow"):
                return args[0] * args[1] if node.op == "mul" else args[0] ** node.data
            return getattr(jnp, node.op)(*args)

        return jnp.array(fold(exprs, rule))

    return function


def ends(intervals):
    return [floats([getattr(interval, end) for interval in intervals]) for end in ("lo", "hi")]


class Plant(hj.ControlAndDisturbanceAffineDynamics):
    """For a model whose inputs are in a box, and which has no disturbance."""

    def __init__(self, model):
        parts = [affine_parts(rate, model.inputs) for rate in model.dynamics]
        self._drift = traced([a for a, _ in parts], model.states)
        self._gains = traced([e for _, b in parts for e in b], model.states)
        inputs = hj.sets.Box(*map(jnp.array, ends(model.input_set.factors)))
        super().__init__("max", "min", inputs, hj.sets.Box(jnp.zeros(1), jnp.zeros(1)))

    def open_loop_dynamics(self, state, time):
        return self._drift(state)

    def control_jacobian(self, state, time):
        return self._gains(state).reshape(len(state), -1)

    def disturbance_jacobian(self, state, time):
        return jnp.zeros((len(state), 1))


def clearance(model, x):
    """Positive on the safe set."""
    terms = [c.term.expr for c in model.safe] + [f for w in model.walls for f in w.constraints]
    return -Evaluator(terms, model.states)(x).max(0)


def value_function(model, shape, horizon):
    """Positive on the largest set that can be kept. It takes points of the shape (states, ...)."""
    lo, hi = ends(model.domain)
    periodic = [i for i, name in enumerate(model.states) if name in model.periodic]
    border = BORDER * (hi - lo) * [i not in periodic for i in range(len(lo))]
    box = hj.sets.Box(lo - border, hi + border)
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        box, shape, periodic_dims=tuple(periodic)
    )
    start = jnp.array(clearance(model, np.moveaxis(np.array(grid.states), -1, 0)))
    settings = hj.SolverSettings.with_accuracy(
        "very_high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )
    values = np.array(
        hj.step(settings, Plant(model), grid, 0.0, start, -horizon, progress_bar=False)
    )
    axes = [np.array(axis, dtype=float) for axis in grid.coordinate_vectors]
    for i in periodic:
        axes[i], values = np.r_[axes[i], hi[i]], np.concatenate([values, values.take([0], i)], i)
    table = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)
    return lambda x: np.minimum(table(np.moveaxis(x, 0, -1)), clearance(model, x))


def barrier(model, x):
    return Evaluator([model.barrier.value.expr], model.states)(x)[0]


def draw(model, value, path):
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    x, y = np.meshgrid(*[np.linspace(-5.2, 5.2, 400)] * 2)
    panels = figure.subplots(1, 4, sharey=True)
    for axes, degrees in zip(panels, (0, 30, 45, 90), strict=True):
        states = np.array([x, y, np.full_like(x, angle := np.radians(degrees))])
        axes.contourf(x, y, clearance(model, states), [-np.inf, 0], colors=[GREY])
        axes.contourf(x, y, barrier(model, states), [-np.inf, 1], colors=[BLUE], alpha=0.55)
        axes.contour(x, y, value(states), [0], colors=[INK], linewidths=1.2)
        tip = 0.7 * np.array([np.cos(angle), np.sin(angle)])
        axes.annotate("", tip, -tip, arrowprops={"arrowstyle": "->", "color": INK})
        axes.set(title=f"heading {degrees}°", xlabel="x", aspect="equal")
    panels[0].set_ylabel("y")
    keys = [
        Patch(color=BLUE, alpha=0.55, linewidth=0, label="C, verified"),
        Line2D([], [], color=INK, linewidth=1.2, label="edge of the largest set, from the grid"),
        Patch(color=GREY, label="obstacle and walls"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def row(plant, picture):
    model, (shape, horizon) = clbf.load(FOUND / f"{plant}.clbf")._model, GRIDS[plant]
    start = time.process_time()
    value = value_function(model, shape, horizon)
    seconds = time.process_time() - start
    if plant == "dubins" and picture:
        draw(model, value, picture)
    lo, hi = ends(model.domain)
    x = qmc.scale(qmc.Sobol(len(lo), seed=0).random(2**19), lo, hi).T
    safe, largest, held = clearance(model, x) > 0, value(x) > 0, barrier(model, x) <= 1
    volumes = (f"{(hi - lo).prod() * part.mean():.4g}" for part in (safe, largest, held))
    shares = held.sum() / largest.sum(), (held & ~largest).sum() / held.sum()
    return (
        plant,
        " × ".join(map(str, shape)),
        *volumes,
        f"{shares[0]:.0%}",
        f"{shares[1]:.1%}",
        f"{seconds:.0f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", metavar="PLANT", help=f"any of {', '.join(GRIDS)}")
    parser.add_argument("--picture", type=Path, metavar="FILE.png")
    options = parser.parse_args()
    print_table(HEADER, (row(name, options.picture) for name in options.plants or GRIDS))

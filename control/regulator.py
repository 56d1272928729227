"""The linear-quadratic regulator that the law `lqr` starts from."""

import warnings
from typing import NamedTuple

import numpy as np

from clbf.compiler.symbolic.expr import Expr, call, const, inner, var
from clbf.compiler.symbolic.float_evaluation import Floats, floats
from clbf.control.numeric_model import NumericModel

_PACE = 0.1
"""W need not fall faster than this share of what LQR does to its own cost on the linearization."""


class Regulator(NamedTuple):
    input: list[Expr]
    pace: Expr
    """A fall of W that is enough. It is positive except at the equilibrium."""


def offsets(plant: NumericModel) -> list[Expr]:
    """The state less the equilibrium, the short way round where a state is periodic."""
    model, result = plant.model, []
    for interval, rest in zip(model.domain, model.equilibrium.state, strict=True):
        x, turn = var(interval.name) - rest, interval.hi - interval.lo
        if interval.name in model.periodic:
            x = call(
                "switch", x - turn / 2, call("switch", x + turn / 2, x + turn, x, x), x, x - turn
            )
        result.append(x)
    return result


def regulator(plant: NumericModel, states: Floats) -> Regulator | None:
    """None if no gain stabilizes the linearization. `states` are samples of C."""
    from scipy import linalg  # Slow to import, and most specs do without.

    (a, b), inputs, weights = plant.linearization, plant.inputs, plant.model.lqr_weights
    b = b * np.less(inputs.lower, inputs.upper)
    q, r = np.eye(len(a)), np.eye(len(inputs.rest))
    if weights:
        q, r = (np.array([floats(row) for row in matrix]) for matrix in weights)
    try:
        with warnings.catch_warnings(action="ignore"):
            p = linalg.solve_continuous_are(a, b, q, r)
            gain = np.linalg.solve(r, b.T @ p)
        if not np.linalg.eigvals(a - b @ gain).real.max() < 0:
            return None
    except ValueError:
        return None
    x = offsets(plant)
    steps = plant.function(*x)(states)
    # The cost to go is scaled as W is, to about 1 on the boundary of C.
    level = float(f"{((steps @ p) * steps).sum(axis=-1).max(initial=0.0):.1g}") or 1.0
    costs = (q + gain.T @ r @ gain) * (_PACE / level)
    pace = inner(x, (_weighted(row, x) for row in costs))
    if plant.model.target:  # The equilibrium need not be in it.
        pace += const(float(f"{np.median(((steps @ costs) * steps).sum(axis=-1)) / 100:.1g}"))
    return Regulator(
        [const(u) - _weighted(k, x) for u, k in zip(inputs.rest, gain, strict=True)], pace
    )


def _weighted(weights: Floats, x: list[Expr]) -> Expr:
    """To 12 digits, so that an export does not depend on the machine that wrote it."""
    return inner((const(float(f"{weight:.12g}")) for weight in weights), x)

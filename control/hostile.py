"""A nominal input that tries to drive the state out of C, to put a safety filter to the test."""

import numpy as np

from clbf.compiler.symbolic.calculus import gradient, lie_derivative
from clbf.compiler.symbolic.expr import Expr, const, substitute
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.float_sets import bounding_box
from clbf.control.numeric_model import NumericModel

WORST = "worst"
_SOFT = 0.02
"""An input turns from one limit to the other within this share of its typical effect on dot(h)."""
_FOCUS = 8.0
"""How much more a barrier counts at 1 than at its typical depth, as a logarithm."""


class HostileInput:
    """Each input goes to the limit that raises the nearest barriers. `states` are samples of C.

    It is continuous wherever the slopes of h are, so that a solver can follow it.
    """

    def __init__(self, plant: NumericModel, states: Floats) -> None:
        model, inputs = plant.model, plant.inputs
        calm = zip(model.disturbances.names, map(const, plant.disturbances.centre), strict=True)
        field = dict(zip(model.states, substitute(model.dynamics, dict(calm)), strict=True))

        def slopes(term: Expr) -> list[Expr]:
            return gradient(lie_derivative(term, field), model.inputs)

        self._count = len(plant.barriers)
        self._table = plant.function(
            *(e for h in plant.barriers for e in (h.value, *h.chain(slopes)))
        )
        sizes = np.abs(np.nan_to_num(self._rows(states), posinf=0, neginf=0)).mean(axis=0)
        self._sizes = np.where(sizes > 0, sizes, 1.0)
        (lower, upper), rest = bounding_box(inputs), np.array(inputs.rest)
        lower = np.where(np.isfinite(lower), lower, rest - inputs.size)
        upper = np.where(np.isfinite(upper), upper, rest + inputs.size)
        self._middle, self._reach = (lower + upper) / 2, (upper - lower) / 2

    def _rows(self, x: Floats) -> Floats:
        """For each barrier, h - 1 and then the effect of each input on dot(h)."""
        rows = self._table(x).reshape(*x.shape[:-1], self._count, -1)
        rows[..., 0] -= 1
        return rows

    def __call__(self, t: float, x: Floats) -> Floats:
        rows = np.nan_to_num(self._rows(np.asarray(x)) / self._sizes, posinf=0, neginf=0)
        weights = np.exp(_FOCUS * (rows[..., :1] - rows[..., :1].max(axis=-2, keepdims=True)))
        push = (weights * rows[..., 1:]).sum(axis=-2)
        wish: Floats = self._middle + self._reach * push / np.hypot(push, _SOFT)
        return wish

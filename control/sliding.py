"""Dynamics whose jumps are spread over a thin layer, so that a solver can slide along them.

Where both sides of a jump point at it, the state follows the mix of the two that stays on it, as
in Filippov's solutions. The controller heeds both sides there, and so any mix of them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from clbf.compiler.symbolic.expr import ONE, Expr, call, const, fold, rebuild
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.functions import SELECTIONS
from clbf.control.codegen import compiled
from clbf.control.numeric_model import NumericModel

_LAYER = 1e-6
"""Half its thickness, beside the size that the jump's condition typically has on C."""


def sliding_dynamics(plant: NumericModel, states: Floats) -> Callable[[Any], Sequence[Any]]:
    """As `plant.dynamics`. `states` are samples of C."""
    model = plant.model

    def spread(node: Expr, args: list[Expr]) -> Expr:
        whole = rebuild(node, args)
        if node.op not in SELECTIONS or not args[0].variables <= {*model.states}:
            return whole
        share = args[0] / const(_LAYER * plant.typical_size(args[0], states))
        mix = (args[1] * (1 - share) + args[-1] * (1 + share)) / 2
        return call("switch", call("abs", share) - ONE, mix, whole, whole)

    rates = fold(model.dynamics, spread)
    if tuple(rates) == model.dynamics:
        return plant.dynamics
    mixed = compiled(plant.program(*rates, further=model.inputs + model.disturbances.names))

    def dynamics(point: Any) -> Sequence[Any]:
        velocity = mixed(point)  # A case may be undefined on the far side of its jump.
        return velocity if np.isfinite(velocity).all() else plant.dynamics(point)

    return dynamics

"""The projection of a set on to a plane: its states, seen with the other coordinates left out."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.numeric_model import NumericModel
from clbf.plotting.slices import Plane

POINTS = 71
_ROUNDS = 30
_NEIGHBOURS = 3
_FEW = 100
"""So few samples have no shape to follow."""


def least_behind(
    field: Callable[[Floats], Floats], plant: NumericModel, plane: Plane, samples: Floats
) -> Floats:
    """At each point of the plane's grid, the least value found over the other states' ranges.

    So each point that is drawn as part of {field <= 0} has a state of that set behind it. The
    search starts from `samples`, follows their shape, and passes what it finds to the next points.
    """
    states, shown = plane.grid(POINTS), list(plane.axes)
    hidden = np.delete(np.arange(len(plant.lower)), shown)
    best, least = states[..., hidden], np.full(states.shape[:-1], np.inf)
    lower, upper = plant.lower[hidden], plant.upper[hidden]

    def offer(trial: Floats) -> Any:
        states[..., hidden] = trial = np.clip(trial, lower, upper)
        better = (values := field(states)) < least
        best[better], least[better] = trial[better], values[better]
        return better

    def affine(points: Floats) -> Floats:
        scaled = (points[..., shown] - plane.lower) / (plane.upper - plane.lower)
        return np.concatenate([scaled, np.ones_like(scaled[..., :1])], axis=-1)

    random = np.random.default_rng(0)
    offer(best.copy())
    for _ in range(8):
        offer(random.uniform(lower, upper, best.shape))
    # For an ellipsoid, the regression of the other states on these is the answer itself.
    slopes = np.linalg.lstsq(affine(samples), samples[:, hidden])[0]
    offer(affine(states) @ slopes)
    for nearest in KDTree(affine(samples)).query(affine(states), _NEIGHBOURS)[1].transpose(2, 0, 1):
        offer(samples[np.minimum(nearest, len(samples) - 1)][..., hidden])
    shape = samples[:, hidden] - affine(samples) @ slopes
    if len(samples) < _FEW:
        shape = (upper - lower) * random.normal(size=(_FEW, len(hidden))) / 4
    steps = np.full((*least.shape, 1), 0.3)
    for turn in range(_ROUNDS):
        move = steps * shape[random.integers(len(shape), size=least.shape)]
        start = best.copy()
        steps *= np.where(offer(start + move) | offer(start - move), 1.5, 0.75)[..., None]
        axis, reach = turn % 2, (1, 1, 4, 4, 2, 2)[turn % 6]
        before, after = np.roll(best, reach, axis), np.roll(best, -reach, axis)
        for trial in (before, after, (before + after) / 2):
            offer(trial)
    return least

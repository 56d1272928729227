"""The disturbance of a run: the worst, a random one, or one that is given."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.float_sets import clamp
from clbf.control.numeric_model import NumericModel
from clbf.control.runtime.feedback import vectors
from clbf.errors import UsageError

Disturbance: TypeAlias = str | ArrayLike | Callable[[float, Floats], Any]
KINDS = ("worst", "random")
_NUDGE = 1e-3


class Disturber(NamedTuple):
    """It has one of the two."""

    signal: Callable[[float, Floats], Floats] | None = None
    """The disturbance at a time and a state."""
    choose: Callable[[Floats, Floats, float], Floats] | None = None
    """From a state, its input and a stretch of time, to a disturbance to hold for that long."""


def disturber(plant: NumericModel, given: Disturbance, seed: int) -> Disturber:
    count = len(plant.disturbances.lower)
    if not isinstance(given, str):
        if not count:
            raise UsageError("the spec has no `disturbance`")

        def signal(t: float, x: Floats) -> Floats:
            d: Floats = vectors(given(t, x) if callable(given) else given, count, "the disturbance")
            return d.reshape(count)

        return Disturber(signal)
    if given not in KINDS:
        raise UsageError(f"the disturbance must be worst, random or numbers, not {given!r}")
    if not count:
        return Disturber(lambda t, x: np.empty(0))
    if given == "worst":
        return Disturber(choose=Adversary(plant))
    random, sets = np.random.default_rng([seed, 2]), plant.disturbances
    return Disturber(choose=lambda *_: clamp(sets, random.uniform(sets.lower, sets.upper)))


class Adversary:
    """Chooses the disturbance that leaves the largest h highest after a short time.

    Looking ahead, unlike maximizing dot(h), also finds a disturbance that acts on h only through
    other states, as the braking of a car ahead does.
    """

    def __init__(self, plant: NumericModel) -> None:
        self._plant, sets = plant, plant.disturbances
        self._centre = np.array(sets.centre)
        self._last = self._centre
        self._radii = np.subtract(sets.upper, sets.lower) / 2
        count = len(self._centre)
        if count <= 3:
            side = np.linspace(-1, 1, (65, 17, 7)[count - 1])
            pattern = np.array(list(itertools.product(side, repeat=count)))
        else:
            pattern = np.random.default_rng(0).uniform(-2, 2, (400, count)).clip(-1, 1)
        self._steps = pattern * self._radii

    def __call__(self, x: Floats, u: Floats, time: float) -> Floats:
        nudges, sets = _NUDGE * np.diag(self._radii), self._plant.disturbances
        trials = np.r_[self._centre + nudges, self._centre - nudges, self._centre + self._steps]
        trials = clamp(sets, trials)
        heights = self._heights(x, u, trials, time)
        best, count = trials[heights.argmax()], len(nudges)
        slopes = heights[:count] - heights[count : 2 * count]
        # A far step up the slope is the worst of all where h is affine in the disturbances.
        far = self._centre + 1e9 * self._radii * np.nan_to_num(slopes / np.abs(slopes).max())
        for start, stop, radius in sets.spheres:
            far[start:stop] *= radius / (np.linalg.norm(far[start:stop]) or 1.0)
        trials = clamp(sets, np.r_[[self._last, best, far], best + self._steps / 8])
        worst: Floats = trials[self._heights(x, u, trials, time).argmax()]
        self._last = worst
        return worst

    def _heights(self, x: Floats, u: Floats, d: Floats, time: float) -> Floats:
        """After one step of the classical Runge-Kutta method."""
        plant = self._plant
        rate = plant.velocity(x, u, d)
        total = rate
        for share, weight in (0.5, 2), (0.5, 2), (1.0, 1):
            rate = plant.velocity(x + share * time * rate, u, d)
            total = total + weight * rate
        heights = plant.h(x + time / 6 * total)
        return np.where(np.isfinite(heights), heights, -np.inf)

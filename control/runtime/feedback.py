"""From a state to W and to an input. Exported Python holds this module as it stands."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from clbf.control.runtime.laws import least_change
from clbf.control.runtime.patch import blend, patch
from clbf.control.runtime.projection import Admissible, Vector, inner

FUTILE = 1e-4
"""The filter eases off where a large input changes dot(h) by less than this share of its bound."""
WILD = 1e50
"""A nominal input this large is taken for a fault, as NaN is, and the resting input stands in."""
BATCH = 4096
"""A program keeps every intermediate value, so it is given this many points at a time."""


def vectors(given: Any, length: int, role: str) -> Any:
    """An array whose last axis has this length. A bare number will do for one entry."""
    array = np.atleast_1d(np.asarray(given, dtype=float))
    if array.shape[-1] != length:
        raise ValueError(
            f"the last axis of {role} must have length {length}, not {array.shape[-1]}"
        )
    return array


def evaluate(program: Callable[[Any], Any], x: Any) -> Any:
    """A program on many points, with arguments and results along the last axis."""
    points, parts = x.reshape(-1, x.shape[-1]), []
    for start in range(0, len(points) or 1, BATCH):
        batch = points[start : start + BATCH]
        with np.errstate(all="ignore"):
            results = program(batch.T)
        parts.append(np.empty((len(batch), len(results))))
        for column, result in enumerate(results):
            parts[-1][:, column] = result
    return np.concatenate(parts).reshape(*x.shape[:-1], len(results))


class Feedback(NamedTuple):
    """A controller. States and inputs lie along the last axis of an array."""

    levels: Callable[[Any], Sequence[Any]]
    """From the coordinates of a state to h and αV."""
    rates: Callable[[Any], Sequence[Any]]
    """To h, αV, and then for each of the two its rate at the resting input and its q."""
    lower: Vector
    upper: Vector
    """The corners of the domain."""
    inputs: Admissible
    law: Callable[[Admissible, float, Vector], Vector] | None
    """None if there is no V. Then h stands in for αV, and the resting input is filtered."""
    band: float
    gain: float
    rate: float

    def barrier(self, x: Any) -> Any:
        """h. It is infinite where it is undefined."""
        h = evaluate(self.levels, vectors(x, len(self.lower), "the state"))[..., 0]
        return np.where(np.isnan(h), np.inf, h)[()]

    def value(self, x: Any) -> Any:
        """W. It is infinite where it is undefined, or would pass for C outside the domain."""
        x = vectors(x, len(self.lower), "the state")
        h, v = np.moveaxis(evaluate(self.levels, x), -1, 0)
        with np.errstate(all="ignore"):
            b = patch(h, v, self.band)[0]
            w = blend(1 - b, v, b, h)
        within = ((self.lower <= x) & (x <= self.upper)).all(axis=-1)
        return np.where((w > 1) | (within & (w <= 1)), w, np.inf)[()]

    def control(self, x: Any) -> Any:
        """The input of the feedback law."""
        x = vectors(x, len(self.lower), "the state")
        u = np.empty((*x.shape[:-1], len(self.inputs.rest)))
        with np.errstate(all="ignore"):
            for index in np.ndindex(x.shape[:-1]) if x.ndim > 1 else [()]:
                u[index] = self.control_one(x[index])
        return u

    def filter(self, x: Any, nominal: Any) -> Any:
        """The admissible input nearest to `nominal` with dot(h) <= rate·(1 - h)."""
        x = vectors(x, len(self.lower), "the state")
        nominal = vectors(nominal, len(self.inputs.rest), "the nominal input")
        shape = np.broadcast_shapes(x.shape[:-1], nominal.shape[:-1])
        x, nominal = (np.broadcast_to(y, (*shape, y.shape[-1])) for y in (x, nominal))
        u = np.empty(nominal.shape)
        with np.errstate(all="ignore"):
            for index in np.ndindex(shape):
                u[index] = self.filter_one(x[index], nominal[index].tolist())
        return u

    def control_one(self, x: Any) -> Vector:
        rest = self.inputs.rest
        if self.law is None:
            return self.filter_one(x, rest)
        h, v, *rates = self.rates(x)
        b, c = map(float, patch(h, v, self.band))
        pairs = zip(rates[len(rest) + 1 :], rates[: len(rest) + 1], strict=True)
        a, *q = (float(self.gain * blend(1 - b, of_v, c, of_h)) for of_v, of_h in pairs)
        if not (math.isfinite(a) and 0 < math.hypot(*q) < math.inf):
            return rest
        return self.finite(self.law(self.inputs, a, q))

    def filter_one(self, x: Any, nominal: Vector) -> Vector:
        inputs = self.inputs
        nominal = nominal if math.hypot(*nominal) < WILD else inputs.rest
        h, _, a, *q = map(float, self.rates(x)[: 3 + len(inputs.rest)])
        allowed = self.rate * (1 - h)
        bound = allowed - a + inner(q, inputs.rest)
        if not (math.isfinite(bound) and 0 < math.hypot(*q) < math.inf):
            return self.finite(inputs.nearest(nominal, 0.0, inputs.rest))
        # A finite price keeps the input continuous where q passes through 0 inside C. It grows
        # without bound towards the boundary, which is where the condition is proved feasible.
        size = inputs.size + math.hypot(*nominal)
        price = size * size / FUTILE / allowed if allowed > 0 else math.inf
        return self.finite(least_change(inputs, nominal, q, bound, price))

    def finite(self, u: Vector) -> Vector:
        return u if all(map(math.isfinite, u)) else self.inputs.rest

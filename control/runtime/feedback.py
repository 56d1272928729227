"""From a state to W and to an input. Exported Python holds this module as it stands."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from clbf.control.runtime.patch import blend, patch
from clbf.control.runtime.projection import Admissible, Vector, along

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


def wrap(x: Any, periodic: Sequence[int], lower: Any, upper: Any) -> Any:
    """States with their periodic coordinates in range. One that is in range stays as it is."""
    for i in periodic:
        lo, hi, value = lower[i], upper[i], x[..., i]
        if not (inside := (lo <= value) & (value <= hi)).all():
            x = x.copy()
            with np.errstate(all="ignore"):
                x[..., i] = np.where(inside, value, np.minimum(lo + (value - lo) % (hi - lo), hi))
    return x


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


class Solver(Protocol):
    """Finds inputs at a state. `rates` gives the cases there, from the searched disturbances."""

    @property
    def inputs(self) -> Admissible: ...

    def admit(self, x: Any, u: Vector) -> Vector:
        """The admissible input nearest to u."""

    def protect(
        self, x: Any, rates: Callable[[Vector], Vector], nominal: Vector, rate: float
    ) -> Vector:
        """The admissible input nearest to `nominal` with dot(h) <= rate·(1 - h)."""

    def steer(
        self, x: Any, rates: Callable[[Vector], Vector], preferred: Vector | None, pace: float
    ) -> Vector:
        """An input that makes W fall: near a `preferred` one, which need not beat `pace`."""


class Stabilizer(NamedTuple):
    """What a Lyapunov function adds to a controller."""

    rates: Callable[[Any], Sequence[Any]]
    """To h and αV, and then for each case its gap, the rows of h and those of αV."""
    row_length: int
    """Of the rows of one function in one case."""
    aim: Callable[[Any], Sequence[Any]] | None
    """To the depth in the target, the pace, and the preferred input."""
    prefers: bool
    """Whether the law starts from the preferred input. In the target every law does."""
    band: float
    gain: float

    def cases(self, arguments: Any) -> Vector:
        """The rates of gain·W, laid out as those of the barriers are."""
        h, v, *rates = self.rates(arguments)
        b, c = map(float, patch(h, v, self.band))
        size, cases = self.row_length, []
        for start in range(0, len(rates), 1 + 2 * size):
            cases += [0.0, float(rates[start])]
            for i in range(start + 1, start + 1 + size):
                cases.append(float(self.gain * blend(1 - b, rates[i + size], c, rates[i])))
        return cases


class Feedback(NamedTuple):
    """A controller. States and inputs lie along the last axis of an array."""

    levels: Callable[[Any], Sequence[Any]]
    """From the coordinates of a state to the largest h, and αV."""
    breach: Callable[[Any], Sequence[Any]]
    """To a value that is at most 0 where every `assume` holds and no h is above 1."""
    rates: Callable[[Any], Sequence[Any]]
    """From a state and the searched disturbances to each case's h, gap and rows."""
    lower: Vector
    upper: Vector
    """The corners of the domain."""
    periodic: Sequence[int]
    solver: Solver
    stabilizer: Stabilizer | None
    """None if there is no V. Then W is h, and the resting input is filtered."""
    rate: float
    keeps_rate: bool
    """Whether the rate was asked for. If not, the guard alone decides what the filter changes."""
    guard: Callable[[Any, Vector], Vector | None] | None
    """From a state and an admissible input to one that is safe to hold for a period, if it can."""

    def wrapped(self, x: Any) -> Any:
        """States as an array, with the periodic ones in their ranges."""
        x = vectors(x, len(self.lower), "the state")
        return wrap(x, self.periodic, self.lower, self.upper)

    def barrier(self, x: Any) -> Any:
        """h. It is infinite where it is undefined."""
        h = evaluate(self.levels, self.wrapped(x))[..., 0]
        return np.where(np.isnan(h), np.inf, h)[()]

    def value(self, x: Any) -> Any:
        """W. It is infinite where it is undefined, or would pass for C outside the domain."""
        x = self.wrapped(x)
        w, v = np.moveaxis(evaluate(self.levels, x), -1, 0)
        if self.stabilizer:
            with np.errstate(all="ignore"):
                b = patch(w, v, self.stabilizer.band)[0]
                w = blend(1 - b, v, b, w)
        return np.where((w > 1) | (self.in_domain(x) & (w <= 1)), w, np.inf)[()]

    def covers(self, x: Any) -> Any:
        """Whether the guarantee covers a state: it is in C, and meets every assumption."""
        x = self.wrapped(x)
        inside = evaluate(self.breach, x)[..., 0] <= 0
        return self.in_domain(x) & inside & (self.barrier(x) <= 1)

    def in_domain(self, x: Any) -> Any:
        return ((self.lower <= x) & (x <= self.upper)).all(axis=-1)

    def control(self, x: Any) -> Any:
        """The input of the feedback law."""
        x = self.wrapped(x)
        u = np.empty((*x.shape[:-1], len(self.solver.inputs.rest)))
        with np.errstate(all="ignore"):
            for index in np.ndindex(x.shape[:-1]) if x.ndim > 1 else [()]:
                u[index] = self.control_one(x[index])
        return u

    def filter(self, x: Any, nominal: Any) -> Any:
        """An admissible input near `nominal` that keeps the state in C."""
        x = self.wrapped(x)
        nominal = vectors(nominal, len(self.solver.inputs.rest), "the nominal input")
        shape = np.broadcast_shapes(x.shape[:-1], nominal.shape[:-1])
        x, nominal = (np.broadcast_to(y, (*shape, y.shape[-1])) for y in (x, nominal))
        u = np.empty(nominal.shape)
        with np.errstate(all="ignore"):
            for index in np.ndindex(shape):
                u[index] = self.filter_one(x[index], nominal[index].tolist())
        return u

    def control_one(self, x: Any) -> Vector:
        if self.stabilizer is None:
            return self.filter_one(x, self.solver.inputs.rest)
        u = self.finite(x, self.stabilize(self.stabilizer, x))
        return self.guarded(x, u) or u

    def filter_one(self, x: Any, nominal: Vector) -> Vector:
        nominal = self.tame(nominal)
        if self.guard and not self.keeps_rate:
            held = self.guarded(x, self.finite(x, self.solver.admit(x, nominal)))
            return held or self.finite(x, self.protect(x, nominal, self.rate))
        u = self.finite(x, self.protect(x, nominal, self.rate))
        return self.guarded(x, u) or u

    def guarded(self, x: Any, wanted: Vector) -> Vector:
        """An input that is safe to hold for a period; empty without a guard, or outside C."""
        held = self.guard(x, wanted) if self.guard and np.isfinite(x).all() else None
        return [] if held is None else list(held)

    def protect(self, x: Any, nominal: Vector, rate: float) -> Vector:
        def rates(d: Vector) -> Vector:
            return list(map(float, self.rates(np.append(x, d) if d else x)))

        return self.solver.protect(x, rates, nominal, rate)

    def stabilize(self, stabilizer: Stabilizer, x: Any) -> Vector:
        def rates(d: Vector) -> Vector:
            return stabilizer.cases(np.append(x, d) if d else x)

        if stabilizer.aim is None:
            return self.solver.steer(x, rates, None, 0.0)
        depth, pace, *aim = map(float, stabilizer.aim(x))
        preferred = self.tame(aim)
        if depth >= 1:
            return self.protect(x, preferred, self.rate)
        u = self.solver.steer(x, rates, preferred if stabilizer.prefers else None, pace)
        if not depth > 0:
            return u
        # W need not fall in the target. The law fades into the filter, so that there is no jump.
        u = along(u, depth, along(self.solver.admit(x, preferred), -1.0, u))
        return self.protect(x, u, self.rate / depth)

    def tame(self, u: Vector) -> Vector:
        return u if math.hypot(*u) < WILD else self.solver.inputs.rest

    def finite(self, x: Any, u: Vector) -> Vector:
        return u if all(map(math.isfinite, u)) else self.solver.admit(x, self.solver.inputs.rest)

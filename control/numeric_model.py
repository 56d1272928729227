"""A model in floating point: its domain, its input set, its dynamics, h and V."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.sets import Ball, Interval, Polyhedron
from clbf.compiler.symbolic.ball_arithmetic import approximate
from clbf.compiler.symbolic.calculus import affine_parts, gradient, lie_derivative
from clbf.compiler.symbolic.expr import ZERO, Expr, call, const, inner, substitute, total, var
from clbf.compiler.symbolic.float_evaluation import Floats, floats
from clbf.control.codegen import Program, compiled
from clbf.control.runtime.feedback import evaluate
from clbf.control.runtime.projection import Admissible, Faces, Sphere, walk

_INSIDE = 1 - 2.0**-50
"""A ball's radius times this, so that the rounded norm of a saturated input is within it."""


class Barrier:
    """h and its derivatives. A softmax is shifted by its largest term, so it cannot overflow."""

    def __init__(self, model: Model) -> None:
        assert model.barrier
        self._model = model
        self.maxima: tuple[tuple[str, tuple[Expr, ...]], ...] = ()
        self.value = model.barrier.value.expr
        self._terms, self._weights = [self.value], [const(1)]
        if model.temperature:
            self._terms = [
                *(constraint.term.expr for constraint in (*model.safe, *model.cuts)),
                *(face for interval in model.domain for face in interval.constraints),
            ]
            # No spec can have these names. Each term gets one, so that the largest cancels exactly.
            named = {f"#{i}": (term,) for i, term in enumerate(self._terms)}
            self.maxima = (*named.items(), ("#", tuple(map(var, named))))
            gaps = {f"{name}-": (var(name) - var("#"),) for name in named}
            self.maxima += tuple(gaps.items())
            powers = [call("exp", model.temperature * var(name)) for name in gaps]
            self.value = 1 + var("#") + call("log", total(powers)) / model.temperature
            self._weights = [power / total(powers) for power in powers]

    def chain(self, derive: Callable[[Expr], Sequence[Expr]]) -> list[Expr]:
        """Some first derivatives of h, given the same derivatives of any expression."""
        columns = zip(*map(derive, self._terms), strict=True)
        return [inner(self._weights, column) for column in columns]


class NumericModel:
    """States and inputs lie along the last axis of an array."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.lower = floats([interval.lo for interval in model.domain])
        self.upper = floats([interval.hi for interval in model.domain])
        self.equilibrium = floats(model.equilibrium.state)
        self.inputs = _admissible(model)
        self.dynamics = compiled(Program(model.states + model.inputs, model.dynamics))

    @cached_property
    def barrier(self) -> Barrier:
        return Barrier(self.model)

    def program(self, *results: Expr) -> Program:
        """A program on the states whose results may use those of `barrier`."""
        return Program(self.model.states, results, self.barrier.maxima)

    def gradient(self, expr: Expr) -> list[Expr]:
        return gradient(expr, self.model.states)

    def rates(self, expr: Expr) -> list[Expr]:
        """a and q of dot(expr) = a + q·(u - rest). An input that is fixed has q = 0."""
        model, inputs = self.model, self.inputs
        rate = lie_derivative(expr, dict(zip(model.states, model.dynamics, strict=True)))
        # The exact input of a rest point lets its terms cancel before they are rounded.
        rest = model.equilibrium.input if model.lyapunov else map(const, inputs.rest)
        slopes = zip(gradient(rate, model.inputs), inputs.lower, inputs.upper, strict=True)
        return [
            *substitute([rate], dict(zip(model.inputs, rest, strict=True))),
            *(slope if lo < hi else ZERO for slope, lo, hi in slopes),
        ]

    @cached_property
    def _h(self) -> Callable[[Any], Sequence[Any]]:
        return compiled(self.program(self.barrier.value))

    def h(self, x: Floats) -> Floats:
        """The barrier; infinite where it is undefined."""
        h = evaluate(self._h, x)[..., 0]
        return np.where(np.isnan(h), np.inf, h)

    def contains(self, x: Floats) -> Any:
        """Whether states are in C."""
        return (self.h(x) <= 1) & ((self.lower <= x) & (x <= self.upper)).all(axis=-1)

    def velocity(self, x: Floats, u: Floats) -> Floats:
        rates: Floats = evaluate(self.dynamics, np.concatenate([x, u], axis=-1))
        return rates


def _admissible(model: Model) -> Admissible:
    rest = floats(model.equilibrium.input).tolist()
    lower, upper = [-math.inf] * len(rest), [math.inf] * len(rest)
    spheres, polyhedra, sizes = [], [], []
    stop = 0
    for factor in model.input_set.factors:
        start, stop = stop, stop + len(factor.names)
        if isinstance(factor, Interval):
            lower[start], upper[start] = approximate(factor.lo), approximate(factor.hi)
            sizes.append((upper[start] - lower[start]) / 2)
        elif isinstance(factor, Ball):
            spheres.append(Sphere(start, stop, approximate(factor.radius) * _INSIDE))
            sizes.append(approximate(factor.radius))
        else:
            faces = Faces(start, stop, *_unit_faces(factor))
            sizes.append(max(map(abs, faces.offsets), default=0.0) or 1.0)
            if faces.offsets:
                polyhedra.append(faces)
                if not model.lyapunov:
                    rest[start:stop] = _nearest_point(faces, rest[start:stop])
    inputs = Admissible(rest, lower, upper, spheres, polyhedra, max(sizes, default=0.0) or 1.0)
    return inputs._replace(rest=inputs.nearest(rest, 0.0, rest))


def _unit_faces(polyhedron: Polyhedron) -> tuple[list[list[float]], list[float]]:
    normals, offsets = [], []
    for face in polyhedron.constraints:
        offset, slopes = affine_parts(face, polyhedron.names)
        normal = floats(slopes)
        if length := math.hypot(*normal):
            normals.append((normal / length).tolist())
            offsets.append(approximate(-offset) / length)
    return normals, offsets


def _nearest_point(faces: Faces, point: list[float]) -> Sequence[float]:
    """With no rest point to prove, a spec's equilibrium input need not be admissible."""
    if (np.array(faces.normals) @ point <= faces.offsets).all():
        return point
    from scipy.optimize import linprog  # Slow to import, and most specs do without.

    # The solver's tolerance is absolute, so the polyhedron is scaled to size 1.
    zero, size = [0.0] * len(point), max(map(abs, faces.offsets)) or 1.0
    found = linprog(
        zero,
        faces.normals,
        np.divide(faces.offsets, size),
        bounds=(None, None),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    if found.x is None:
        raise ValueError("no admissible input can be found in floating point")
    return walk(faces.normals, faces.offsets, (found.x * size).tolist(), point, zero)

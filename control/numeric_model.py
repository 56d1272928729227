"""A model in floating point: its domain, its inputs and disturbances, its dynamics and its C."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.ball_arithmetic import approximate
from clbf.compiler.symbolic.calculus import jacobian
from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, call, inner, total, var
from clbf.compiler.symbolic.float_evaluation import Floats, floats
from clbf.control.codegen import Program, compiled
from clbf.control.float_sets import admissible, searched
from clbf.control.runtime.feedback import evaluate, wrap


def largest(terms: Iterable[Expr]) -> Expr:
    return reduce(lambda a, b: call("max", a, b), terms)


class Barrier:
    """One h and its derivatives. A softmax is shifted by its largest term, against overflow."""

    def __init__(
        self, h: Expr, terms: Sequence[Expr] = (), temperature: Expr | None = None
    ) -> None:
        self.value = h
        self.definitions: tuple[tuple[str, Expr], ...] = ()
        """The further variables that the value and the derivatives use."""
        self._terms, self._weights = [h], [ONE]
        if temperature:
            # No spec can have these names. Each term gets one, so that the largest cancels exactly.
            named = {f"#{i}": term for i, term in enumerate(terms)}
            gaps = {f"{name}-": var(name) - var("#") for name in named}
            self.definitions = (*named.items(), ("#", largest(map(var, named))), *gaps.items())
            powers = [call("exp", temperature * var(name)) for name in gaps]
            self.value = 1 + var("#") + call("log", total(powers)) / temperature
            self._terms, self._weights = list(terms), [power / total(powers) for power in powers]

    def chain(self, derive: Callable[[Expr], Sequence[Expr]]) -> list[Expr]:
        """Some first derivatives of h, given the same derivatives of any expression."""
        columns = zip(*map(derive, self._terms), strict=True)
        return [inner(self._weights, column) for column in columns]


class NumericModel:
    """States, inputs and disturbances lie along the last axis of an array."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.lower = floats([interval.lo for interval in model.domain])
        self.upper = floats([interval.hi for interval in model.domain])
        self.periodic = [i for i, name in enumerate(model.states) if name in model.periodic]
        self.equilibrium = floats(model.equilibrium.state)
        self.period = approximate(model.period) if model.period else None
        self.inputs = admissible(model)
        self.disturbances = searched(model.disturbances.factors)
        self._names = model.states + model.inputs + model.disturbances.names
        self.dynamics = compiled(Program(self._names, model.dynamics))
        """From the coordinates of a state, an input and a disturbance to those of the velocity."""

    @cached_property
    def barriers(self) -> list[Barrier]:
        model = self.model
        return [
            Barrier(h.value.expr, model.softmax_terms, model.temperature) for h in model.barriers
        ]

    @cached_property
    def heights(self) -> list[Expr]:
        """Every h and every 1 - ψ. C is where all are at most 1."""
        lower = (term.expr for term in self.model.lower_barriers)
        return [*(barrier.value for barrier in self.barriers), *lower]

    @cached_property
    def assumption(self) -> Expr:
        """At most 0 where every `assume` holds."""
        terms = (
            call("abs", c.term.expr) if c.relation == "==" else c.term.expr
            for c in self.model.assumptions
        )
        return largest([*terms] or [ZERO])

    @cached_property
    def breach(self) -> Expr:
        """At most 0 on C within the assumptions. In small units h rounds to 1; h - 1 does not."""
        return largest([self.assumption, *(h - 1 for h in self.heights)])

    def program(self, *results: Expr, further: Sequence[str] = ()) -> Program:
        """A program on the states, and on `further` names, that may use those of `barriers`."""
        definitions = tuple(item for barrier in self.barriers for item in barrier.definitions)
        return Program((*self.model.states, *further), results, definitions)

    def function(self, *results: Expr) -> Callable[[Floats], Floats]:
        """Those results at states."""
        program = compiled(self.program(*results))
        return lambda x: evaluate(program, self.wrap(x))

    def typical_size(self, term: Expr, states: Floats) -> float:
        """The median of |term| over some states, to one digit; 1 if it has none."""
        sizes = np.abs(self.function(term)(states))
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        return float(f"{np.median(sizes):.1g}") if len(sizes) else 1.0

    def wrap(self, x: Floats) -> Floats:
        """States with the periodic coordinates in their ranges."""
        wrapped: Floats = wrap(x, self.periodic, self.lower, self.upper)
        return wrapped

    @cached_property
    def _levels(self) -> Callable[[Floats], Floats]:
        return self.function(largest(self.heights), self.breach)

    def h(self, x: Floats) -> Floats:
        """The largest of `heights`; infinite where it is undefined."""
        h = self._levels(x)[..., 0]
        return np.where(np.isnan(h), np.inf, h)

    def contains(self, x: Floats) -> Any:
        """Whether states are in the domain and in C, and meet the assumptions."""
        inside = (self._levels(x) <= [1, 0]).all(axis=-1)
        return inside & ((self.lower <= x) & (x <= self.upper)).all(axis=-1)

    def velocity(self, x: Floats, u: Floats, d: Floats | None = None) -> Floats:
        """The disturbance is at the centre of its set, unless it is given."""
        parts = self.wrap(x), u, np.array(self.disturbances.centre) if d is None else d
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        points = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
        rates: Floats = evaluate(self.dynamics, np.concatenate(points, axis=-1))
        return rates

    @cached_property
    def linearization(self) -> tuple[Floats, Floats]:
        """A and B at the equilibrium and the resting input, with the disturbance at its centre."""
        model, count = self.model, len(self.lower)
        rows = jacobian(model.dynamics, model.states + model.inputs)
        slopes = compiled(Program(self._names, tuple(slope for row in rows for slope in row)))
        point = np.r_[self.equilibrium, self.inputs.rest, self.disturbances.centre]
        matrix = evaluate(slopes, point).reshape(count, -1)
        return matrix[:, :count], matrix[:, count:]

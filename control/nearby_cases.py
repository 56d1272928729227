"""Splits rates on their kinks, jumps and seams, into cases that count as the state nears them.

A controller that heeds only the piece in force lets the state slide out along a kink. Each case
has a gap: 0 where it is in force, and 1 at the distance from which it is ignored.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np

from clbf.compiler.symbolic.expr import (
    ZERO,
    Expr,
    call,
    const,
    fold,
    linear_form,
    rebuild,
    substitute,
    topological,
    var,
)
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.functions import SELECTIONS
from clbf.compiler.symbolic.networks.operator import NetworkOperator
from clbf.control.codegen import compiled
from clbf.control.numeric_model import NumericModel, largest
from clbf.control.runtime.feedback import evaluate

MOST_CASES = 128
"""Of one barrier, or of W. On any further surface only the case in force is heeded."""
_NEAR = 0.1
"""A case counts within this share of the size that its condition typically has on C."""
_PROBE = 0.002
"""The step to a network's nearby pieces, as a share of the range that its argument has on C."""


@dataclass(frozen=True)
class Case:
    rates: tuple[Expr, ...]
    conditions: tuple[Expr, ...] = ()
    """The case is in force where all are at most 0. Each is scaled as a gap is."""

    @property
    def gap(self) -> Expr:
        return largest([ZERO, *self.conditions])


def _surface(node: Expr) -> tuple[Expr, bool]:
    """A selection's condition with a first weight of 1, and whether that turned its sign."""
    weight = linear_form(node.args[0])[1][0][0]
    return node.args[0] * (1 / weight), weight < 0


def _select(rates: Sequence[Expr], op: str, surface: Expr, side: int) -> tuple[Expr, ...]:
    """With the branch of that side taken by each `op` on the surface."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op == op and node.args[0].variables and _surface(node)[0] is surface:
            own = -side if _surface(node)[1] else side
            return args[1] if own < 0 else args[-1] if own > 0 else args[2]
        return rebuild(node, args)

    return tuple(fold(rates, rule))


def _on(surface: Expr, rates: Sequence[Expr]) -> tuple[Expr, ...]:
    """With the first term of the surface replaced by its value there."""
    term = linear_form(surface)[1][0][1]
    return tuple(fold(rates, lambda n, args: term - surface if n is term else rebuild(n, args)))


def _has_kinks(node: Expr) -> bool:
    return isinstance(node.op, NetworkOperator) and node.op.jumps


def _point(slope: Expr) -> tuple[Expr, ...]:
    """Where the slope of a network is taken. Its other arguments are the direction."""
    return slope.args[: len(slope.args) // 2]


def _moved(
    rates: Sequence[Expr], op: str, point: Sequence[Expr], probe: Sequence[Expr]
) -> tuple[Expr, ...]:
    """With the slopes that a network has at the probe."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        moves = node.op == op and _point(node) == point
        return rebuild(node, [*probe, *args[len(probe) :]] if moves else args)

    return tuple(fold(rates, rule))


class Splitter:
    """`states` are samples of C, which say what is near."""

    def __init__(self, plant: NumericModel, states: Floats) -> None:
        self._plant, self._states = plant, states
        self.complete = True
        """False once some rates have had too many cases."""

    def split(self, *rates: Expr) -> list[Case]:
        if not self._plant.model.inputs:
            return [Case(rates)]
        cases = self._split_selections(rates)
        kinds: list[Callable[[Case], Iterator[Case]]] = [self._across_relus]
        kinds += (partial(self._across_seam, index=index) for index in self._plant.periodic)
        for neighbours in kinds:
            across = [other for case in cases for other in neighbours(case)]
            self.complete &= len(cases) + len(across) <= MOST_CASES
            cases = [*cases, *across][:MOST_CASES]
        return cases

    def _split_selections(self, rates: tuple[Expr, ...]) -> list[Case]:
        done: list[Case] = []
        pending = deque([Case(rates)])
        while pending:
            parts = self._parts(case := pending.popleft())
            if parts and len(done) + len(pending) + len(parts) > MOST_CASES:
                self.complete, parts = False, []
            pending += parts
            done += [case] * (not parts)
        return done

    def _parts(self, case: Case) -> list[Case]:
        """Its cases on the outermost surface on which its rates do not join up."""
        unknown = self._plant.model.disturbances.names
        surfaces = (
            (node.op, _surface(node)[0])
            for node in reversed(topological(case.rates))
            if node.op in SELECTIONS
            and node.args[0].variables
            and node.args[0].variables.isdisjoint(unknown)
        )
        for op, surface in dict.fromkeys(surfaces):
            sides = (-1, 1, 0) if op == "switch" else (-1, 1)
            branches = {side: _select(case.rates, op, surface, side) for side in sides}
            if len({_on(surface, rates) for rates in branches.values()}) == 1:
                continue
            if branches.get(0) in (branches[-1], branches[1]):
                del branches[0]
            scaled = surface / const(_NEAR * self._plant.typical_size(surface, self._states))
            regions = {-1: (scaled,), 1: (-scaled,), 0: (scaled, -scaled)}
            return [Case(r, (*case.conditions, *regions[side])) for side, r in branches.items()]
        return []

    def _across_relus(self, case: Case) -> Iterator[Case]:
        """A network has too many pieces to list, so they are probed, a short step along each axis.

        The gap is the share of the step at which the tangents at its two ends meet. That is where
        the kink lies. If there is none, the gap is undefined, and the case is ignored.
        """
        slopes = [node for node in topological(case.rates) if _has_kinks(node) and node.variables]
        for op, point in dict.fromkeys((node.op, _point(node)) for node in slopes):
            assert isinstance(op, NetworkOperator)
            spans = np.ptp(self._plant.function(*point)(self._states), axis=0)
            for axis, sign in product(np.flatnonzero(spans > 0), (-1, 1)):
                step = [ZERO] * len(point)
                step[axis] = const(float(f"{sign * _PROBE * spans[axis]:.1g}"))
                probe = [x + move for x, move in zip(point, step, strict=True)]
                here, there = (call(NetworkOperator(op.neuron), *x) for x in (point, probe))
                near, far = (call(op, *x, *step) for x in (point, probe))
                gap = call("abs", (there - far - here) / (near - far))
                yield Case(_moved(case.rates, op, point, probe), (*case.conditions, gap))

    def _across_seam(self, case: Case, index: int) -> Iterator[Case]:
        """The case at each end of a periodic state, for the states near the other end."""
        interval = self._plant.model.domain[index]
        if self._joins_up([*case.rates, case.gap], index):
            return
        x, reach = var(interval.name), (interval.hi - interval.lo) * const(_NEAR / 4)
        for end, distance in (interval.hi, x - interval.lo), (interval.lo, interval.hi - x):
            conditions = (*substitute(case.conditions, {interval.name: end}), distance / reach)
            yield Case(tuple(substitute(case.rates, {interval.name: end})), conditions)

    def _joins_up(self, values: Sequence[Expr], index: int) -> bool:
        plant, model = self._plant, self._plant.model
        further = model.inputs + model.disturbances.names
        program, points = compiled(plant.program(*values, further=further)), self._points.copy()
        ends = []
        for end in plant.lower[index], plant.upper[index]:
            points[:, index] = end
            ends.append(np.nan_to_num(evaluate(program, points), posinf=0, neginf=0))
        return bool((np.abs(ends[0] - ends[1]) <= 1e-10 * np.abs(ends).max(axis=(0, 1))).all())

    @cached_property
    def _points(self) -> Floats:
        """States of C and of the domain, each with some input and some disturbance."""
        plant, random = self._plant, np.random.default_rng(0)
        anywhere = random.uniform(plant.lower, plant.upper, (2000, len(plant.lower)))
        x, d = np.r_[self._states, anywhere], plant.disturbances
        u = plant.inputs.size * random.normal(size=(len(x), len(plant.inputs.rest)))
        return np.hstack([x, u, random.uniform(d.lower, d.upper, (len(x), len(d.lower)))])

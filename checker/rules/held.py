"""What the rules `tube` and `escape` share: the flow under a held input, and tubes around it."""

from dataclasses import replace

import numpy as np

from clbf.checker.arithmetic.expr import Expr, apply, substitute, total, variable
from clbf.checker.arithmetic.intervals import TINY, Interval, point
from clbf.checker.arithmetic.tape import Program
from clbf.checker.arithmetic.taylor import Models, span
from clbf.checker.certificate import Flags, Floats
from clbf.checker.normal_form import free_inputs
from clbf.checker.obligations import Goal

_PICARD_ROUNDS = 10


class Held:
    """In `flow` a disturbance d is called `d earlier`. A fixed input stays, if it is `rounded`."""

    def __init__(self, goal: Goal, rounded: bool = False) -> None:
        assert goal.hold
        inputs = [replace(f, constraints=(*f.quadric,) or f.constraints) for f in goal.inputs]
        self.hold, self.free = goal.hold, free_inputs(inputs)
        self.disturbances = [d for factor in goal.disturbances for d in factor.names]
        self.unknown = free_inputs(goal.disturbances)
        self.inputs = [*self.free.names, *(self.free.fixed if rounded else ())]
        exact = self.unknown.fixed | ({} if rounded else self.free.fixed)
        dynamics = substitute(self.hold.dynamics, exact)
        self.field = dict(zip(goal.states, dynamics, strict=True))
        self.flow = [self.renamed(self.wrapped(rate), "earlier") for rate in dynamics]
        self.names = [*goal.states, *self.inputs, *(f"{d} earlier" for d in self.disturbances)]
        starts = {f"{x} start": rate for x, rate in zip(goal.states, self.flow, strict=True)}
        self.step = [variable(x) + variable("a time") * rate for x, rate in starts.items()]
        """Where a run is after a time, if `flow` is taken over a tube that holds it until then."""
        self.step_names = [*self.names, *starts, "a time"]
        self.levels = [premise.expr for premise in goal.premises[: self.hold.barriers]]
        """Each h - 1."""
        self.wraps = [c + total(f.constraints) for f in self.hold.seams for c in f.constraints]
        """While none is positive, a state is within one turn of its range."""
        self.limits = [*map(self.wrapped, self.free.constraints), *self.wraps]

    def renamed(self, expr: Expr, when: str) -> Expr:
        return substitute([expr], {d: variable(f"{d} {when}") for d in self.disturbances})[0]

    def wrapped(self, expr: Expr) -> Expr:
        """Beyond an end of a periodic range, the state counts from the other end: a kink."""
        for seam in self.hold.seams:
            (x,), (upper, lower) = seam.names, seam.constraints
            turn = -(upper + lower)
            below, above = (substitute([expr], {x: variable(x) + s})[0] for s in (turn, -turn))
            expr = apply("piece", -lower, below, apply("piece", upper, expr, above))
        return expr


def moved(over: Models, models: Floats, by: Interval) -> Floats:
    terms = np.stack(np.broadcast_arrays(models, over.constant(by)), 1)
    return over.combine(point(np.ones((2, 1, 1))), terms)


def picard(
    over: Models, flow: Program, start: Floats, others: Floats, duration: Floats | float
) -> tuple[Floats, Flags]:
    """Models that hold every run from `start` for the duration, and the boxes for which they do.

    For as long as a run stays within W of its start, it has moved by a time times a mean of the
    flow there. If all such moves lie inside W, it never reaches the edge of W.
    """
    moves, proved = point(np.zeros(start.shape[1:])), np.zeros(start.shape[2], dtype=bool)
    for _ in range(_PICARD_ROUNDS):
        slack = (moves.hi - moves.lo) / 8 + 64 * TINY
        wider = Interval(moves.lo - slack, moves.hi + slack)
        rates = span(flow(np.concatenate([moved(over, start, wider), others], 1)))
        found = rates * Interval(0.0, duration)
        moves = Interval(np.where(proved, moves.lo, found.lo), np.where(proved, moves.hi, found.hi))
        proved |= ((found.lo > wider.lo) & (found.hi < wider.hi)).all(0)
        if proved.all():
            break
    return moved(over, start, moves), proved

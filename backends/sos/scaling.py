"""Coordinates in which the region of a goal is about a unit cube, as the solvers need."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from flint import fmpq

from clbf.backends.sos.lifting import Fact, Lifting
from clbf.backends.sos.polynomial import Polynomial, power_of_two, rational
from clbf.backends.sos.positivstellensatz import Demand, Problem
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.symbolic.expr import ZERO, Expr, substitute
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats

Change: TypeAlias = Mapping[int, tuple[fmpq, fmpq]]
"""For each variable v its (shift, scale), with v = shift + scale·t."""
_STEPS = 0.5 ** np.arange(0, 24, 0.5)


def choose_coordinates(goal: Goal, lifting: Lifting, problem: Problem) -> Change:
    """The equilibrium stays the origin if it can: margins that vanish mostly do so there."""
    n, change = len(goal.states), {}
    for i, (lo, hi) in enumerate(lifting.ranges):
        centred = i < n and (goal.puncture or lo <= 0 <= hi)
        change[i] = _spanning(lo, hi, Fraction(0) if centred else None)
    rest = np.r_[floats(goal.equilibrium.state), np.zeros(len(change) - n)]
    centre = rest + [float(shift) for shift, _ in change.values()]
    sizes = np.array([float(scale) for _, scale in change.values()])
    sizes[:n] = extents(goal.premises, goal.states, tuple(centre[:n]), tuple(sizes[:n]))
    change = {i: (shift, power_of_two(sizes[i])) for i, (shift, _) in change.items()}
    for i in problem.variables.intersection(lifting.lifts):
        lift = lifting.lifts[i]
        if i in problem.parameters and lift.lo is not None and lift.hi is not None:
            change[i] = _spanning(lift.lo, lift.hi, None)
        if not lift.order and (lifting.nodes[i].variables or i not in problem.parameters):
            change[i] = _around_value(goal, lifting.nodes[i], centre, sizes)
    return change


def _spanning(lo: Fraction, hi: Fraction, centre: Fraction | None) -> tuple[fmpq, fmpq]:
    if centre is None:
        step = power_of_two(float(hi - lo) or 1.0) / 16
        middle = rational(lo) if lo == hi else (rational(lo + hi) / 2 / step).round() * step
    else:
        middle = rational(centre)
    return middle, power_of_two(float(max(rational(hi) - middle, middle - rational(lo))) or 1.0)


@lru_cache(maxsize=8)
def extents(
    premises: Sequence[Atom], states: Sequence[str], centre: Sequence[float], sizes: Sequence[float]
) -> Floats:
    """How far each axis runs from the centre before it has left a premise, on both sides."""
    n, found = len(states), np.array(sizes)
    if not premises:
        return found
    moves = np.diag(found)[:, :, None, None] * np.array([_STEPS, -_STEPS])
    points = np.c_[np.zeros(n), moves.reshape(n, -1)] + np.array(centre)[:, None]
    with np.errstate(all="ignore"):
        values = Evaluator([premise.expr for premise in premises], states)(points)
    inside = np.ones(points.shape[1] - 1, dtype=bool)
    for premise, row in zip(premises, values, strict=True):
        if row[0] < 0 or (premise.relation == "==" and row[0] > 0):
            inside &= row[1:] * np.sign(row[0]) >= 0
    reach = (inside.reshape(n, 2, -1) * _STEPS).max((1, 2))
    found *= np.where(reach > 0, np.minimum(1.3 * reach, 1), 1)
    return found


def _around_value(goal: Goal, node: Expr, centre: Floats, sizes: Floats) -> tuple[fmpq, fmpq]:
    rest = dict(zip(goal.states, goal.equilibrium.state, strict=True))
    rest |= dict.fromkeys(goal.disturbances.names, ZERO)
    cloud = np.random.default_rng(0).uniform(-1, 1, (len(centre), 64)) * sizes[:, None]
    with np.errstate(all="ignore"):
        values = Evaluator([node], list(rest))(cloud + centre[:, None])[0]
    values, exact = values[np.abs(values) < 1e100], substitute([node], rest)[0].rational
    if not len(values):
        return fmpq(0), fmpq(1)
    lo, hi = np.quantile(values, [0.05, 0.95])
    if lo == hi:
        return fmpq(0), power_of_two(abs(lo) or 1.0)
    near = exact is not None and 2 * lo - hi <= exact <= 2 * hi - lo
    return _spanning(Fraction(lo), Fraction(hi), exact if near else None)


def inverse(change: Change) -> Change:
    return {i: (-shift / scale, 1 / scale) for i, (shift, scale) in change.items()}


def rescaled(problem: Problem, change: Change) -> Problem:
    def each(quotients: Mapping[str, Polynomial]) -> dict[str, Polynomial]:
        return {name: quotient.changed(change) for name, quotient in quotients.items()}

    def facts(given: Sequence[Fact]) -> tuple[Fact, ...]:
        return tuple(
            Fact(f.names, f.polynomial.changed(change), f.relation, f.about, each(f.quotients))
            for f in given
        )

    def demand(given: Demand) -> Demand:
        parts = tuple(part.changed(change) for part in given.parts)
        return Demand(parts, given.strict, facts(given.facts), tuple(map(each, given.quotients)))

    return replace(problem, facts=facts(problem.facts), demands=tuple(map(demand, problem.demands)))

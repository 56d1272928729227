"""Boxes around the equilibrium. The smaller the box, the closer a function is to its series."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from clbf.backends.sos.positivstellensatz import Problem
from clbf.backends.sos.quadratics import ellipsoid
from clbf.backends.sos.scaling import extents
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.symbolic.expr import total, var
from clbf.compiler.symbolic.float_evaluation import floats

Radii = tuple[Fraction, ...]


def beyond(goal: Goal, radii: Sequence[Fraction]) -> Goal:
    """The goal outside the ellipsoid with these radii, which the box holds."""
    offsets = zip(goal.states, goal.equilibrium.state, radii, strict=True)
    far = Atom(1 - total(((var(x) - rest) / radius) ** 2 for x, rest, radius in offsets), "<=")
    return replace(goal, premises=(*goal.premises, far), puncture=None)


def within_region(goal: Goal, halvings: int) -> Radii:
    """The region of the goal, halved so many times."""
    rest, sizes = floats(goal.equilibrium.state), floats([i.hi - i.lo for i in goal.domain]) / 2
    reach = extents(goal.premises, goal.states, tuple(rest), tuple(sizes))
    return tuple(Fraction(2) ** (math.frexp(extent)[1] - 1 - halvings) for extent in reach)


def around_region(problem: Problem, sizes: Sequence[float], tight: Collection[int]) -> Radii:
    """Radii beyond which a quadratic premise leaves no state, short for the states in `tight`.

    There are none if they would not be well below `sizes`, which are those of the domain.
    """
    n = len(sizes)
    for fact in problem.facts:
        if not (found := ellipsoid(fact)) or max(found.variables) >= n:
            continue
        variables, centre, shape = found
        widths = np.sqrt(np.diag(shape)) * [1 if i in tight else 16 for i in variables]
        radii = 64 * math.sqrt(n) * np.array(sizes)
        stretch = np.linalg.eigvalsh(shape / np.outer(widths, widths))[-1] ** 0.5
        radii[variables] = 1.03 * (stretch + np.linalg.norm(centre / widths)) * widths
        if radii.min() > 0 and any(radii[i] < 0.8 * sizes[i] for i in tight):
            return tuple(map(_rounded_up, radii))
    return ()


def _rounded_up(value: float) -> Fraction:
    mantissa, exponent = math.frexp(value)
    return math.ceil(mantissa * 64) * Fraction(2) ** (exponent - 6)

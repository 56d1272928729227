"""Cuts a punctured goal in two, along an ellipsoid around the equilibrium.

Its row tends to 0 there, so only an exact solver can decide it whole. The outer part has a margin.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.symbolic.expr import total, var


def split_at_equilibrium(goal: Goal, radii: Sequence[Fraction | float]) -> tuple[Goal, Goal]:
    """The outer part, and the local one, which lies in the box |x_i - x*_i| <= radii_i."""
    axes = zip(goal.states, goal.equilibrium.state, radii, strict=True)
    distance = total(_inverse_square(r) * (var(x) - at) ** 2 for x, at, r in axes)
    outer = replace(goal, premises=(*goal.premises, Atom(1 - distance, "<=")), puncture=None)
    inside = (*goal.premises, Atom(distance - 1, "<="))
    return outer, replace(goal, name=f"{goal.name}.local", premises=inside)


def _inverse_square(radius: Fraction | float) -> Fraction:
    """A binary fraction of a few bits that is at least 1/radius²."""
    value = 1 / Fraction(radius) ** 2
    unit = Fraction(2) ** (value.numerator.bit_length() - value.denominator.bit_length() - 3)
    return math.ceil(value / unit) * unit

"""Replaces each row that must hold for every disturbance by rows that hold none.

A factor in which the row is affine goes by its support function, or by its two ends if it
multiplies an input or stands under a monotone function. Any other becomes a further state, once for
each of r + 1 copies of the row, where r inputs have a coefficient that depends on it.

That many copies lose no violation. As d varies, the row's constant and those r coefficients fill a
compact set K. By the minimax theorem, if no input serves every point of K and the other rows, none
serves one point of K's convex hull and the other rows. That point can be raised to the boundary of
the hull, where by Carathéodory's theorem it is a mean of r + 1 points of K. With r > 0 this needs
a strict row, which `strengthen_weak_rows` sees to.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import quote

from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.query import Variable
from clbf.compiler.ir.range_analysis import Ranges
from clbf.compiler.ir.sets import Ball, Factor, InputSet, Interval
from clbf.compiler.symbolic.calculus import affine_parts, gradient
from clbf.compiler.symbolic.expr import (
    Expr,
    call,
    fold,
    inner,
    rebuild,
    substitute,
    topological,
    var,
)
from clbf.compiler.symbolic.functions import SELECTIONS

MAX_VERTICES = 16
"""For each row."""
_STAND_IN = "d.term"


def eliminate_disturbances(goal: Goal) -> Goal:
    """The new states follow the others in the domain."""
    rows: list[Atom] = []
    states: list[Interval] = []
    premises = list(goal.premises)
    for row in goal.rows:
        for expr, factors in _worst_cases(row.expr, goal):
            for _ in range(1 + _coupled(expr, factors, goal)):
                copies = [_copy(factor, states, premises) for factor in factors]
                values = {name: value for copy in copies for name, value in copy.items()}
                rows.append(replace(row, expr=substitute([expr], values)[0]))
    return replace(
        goal,
        domain=(*goal.domain, *states),
        premises=tuple(premises),
        rows=tuple(rows),
        disturbances=InputSet(),
    )


def is_curved(row: Atom, goal: Goal) -> bool:
    """Whether the inputs that serve a row under every disturbance may be no polyhedron."""
    return any(_coupled(expr, factors, goal) for expr, factors in _worst_cases(row.expr, goal))


def _worst_cases(row: Expr, goal: Goal) -> list[tuple[Expr, list[Factor]]]:
    """Rows that together say the same, each with the factors that it still holds."""
    rows, everything = [row], goal.disturbances
    for factor in everything.factors:
        room = 2 * len(rows) <= MAX_VERTICES
        rows = [new for old in rows for new in _without(factor, old, goal, room)]
    return [
        (expr, [f for f in everything.factors if not expr.variables.isdisjoint(f.names)])
        for expr in dict.fromkeys(rows)
    ]


def _without(factor: Factor, row: Expr, goal: Goal, room: bool) -> list[Expr]:
    if row.variables.isdisjoint(factor.names):
        return [row]
    is_affine, slopes = _is_affine(row, factor.names), gradient(row, factor.names)
    unknowns = (*goal.input_set.names, *goal.disturbances.names)
    if is_affine and all(slope.variables.isdisjoint(unknowns) for slope in slopes):
        return [affine_parts(row, factor.names)[0] + _support(factor, slopes)]
    if room and isinstance(factor, Interval) and (is_affine or _is_monotone(row, factor)):
        return [substitute([row], {factor.name: end})[0] for end in (factor.lo, factor.hi)]
    return [row]


def _is_affine(row: Expr, names: Sequence[str]) -> bool:
    """Derivatives go branch by branch, so they do not show a jump."""
    jumps = (node.args[0] for node in topological([row]) if node.op in SELECTIONS)
    return all(part.variables.isdisjoint(names) for part in (*gradient(row, names), *jumps))


def _is_monotone(row: Expr, d: Interval) -> bool:
    """Whether the row is affine in one monotone function of d, as in 1/mass."""
    for term in topological([row]):
        if term.variables == {d.name} and term.op not in ("var", "sum"):
            (stand_in,) = _replaced(row, term, var(_STAND_IN))
            if d.name not in stand_in.variables and _is_affine(stand_in, [_STAND_IN]):
                (slope,) = gradient(term, [d.name])
                lo, hi = Ranges({d.name: Variable(d.name, "auxiliary", d.lo, d.hi)})[slope]
                is_smooth = all(node.op not in SELECTIONS for node in topological([term]))
                return is_smooth and math.isfinite(hi - lo) and (lo > 0 or hi < 0)
    return False


def _replaced(root: Expr, old: Expr, new: Expr) -> list[Expr]:
    return fold([root], lambda node, args: new if node is old else rebuild(node, args))


def _support(factor: Factor, q: Sequence[Expr]) -> Expr:
    """The largest q·d."""
    size = call("abs", q[0]) if len(q) == 1 else call("sqrt", inner(q, q))
    if isinstance(factor, Ball):
        return factor.radius * size
    assert isinstance(factor, Interval)
    return (factor.lo + factor.hi) / 2 * q[0] + (factor.hi - factor.lo) / 2 * size


def _coupled(row: Expr, factors: Sequence[Factor], goal: Goal) -> int:
    """The number of inputs whose coefficient depends on these disturbances."""
    names = {name for factor in factors for name in factor.names}
    slopes = gradient(row, goal.input_set.names) if names else []
    return sum(not slope.variables.isdisjoint(names) for slope in slopes)


def _copy(factor: Factor, states: list[Interval], premises: list[Atom]) -> dict[str, Expr]:
    """Adds new states that range over a factor."""
    values = {}
    for name in factor.names:
        if isinstance(factor, Ball):
            lo, hi = -factor.radius, factor.radius
        else:
            assert isinstance(factor, Interval)
            lo, hi = factor.lo, factor.hi
        states.append(Interval(f"d.{quote(name)}.{len(states) + 1}", lo, hi))
        values[name] = var(states[-1].name)
    if isinstance(factor, Ball):
        premises.append(Atom(substitute(factor.constraints, values)[0], "<="))
    return values

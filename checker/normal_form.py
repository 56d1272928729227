"""The form of a goal that a tree speaks of: rows in the free inputs, with no softmax in them."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise, product
from typing import NamedTuple

from clbf.checker.arithmetic.ball_arithmetic import is_below_zero, sign
from clbf.checker.arithmetic.expr import (
    ONE,
    ZERO,
    Expr,
    affine_parts,
    apply,
    fold,
    inner,
    number,
    substitute,
    total,
    unit,
    variable,
)
from clbf.checker.arithmetic.functions import FUNCTIONS
from clbf.checker.certificate import Matrix, require
from clbf.checker.frontend.elaborate_statements import Factor
from clbf.checker.obligations import Atom, Goal

_MAX_CELLS = 1024


class FreeInputs(NamedTuple):
    """Free inputs that meet the constraints, and the others at their values, are admissible."""

    names: list[str]
    constraints: list[Expr]
    fixed: dict[str, Expr]


def free_inputs(factors: Sequence[Factor]) -> FreeInputs:
    """An interval without width fixes its input. Opposite faces fix the first that they involve."""
    fixed: dict[str, Expr] = {}
    constraints: list[Expr] = []
    for factor in factors:
        if factor.ends and factor.ends[0] is factor.ends[1]:
            fixed[factor.names[0]] = factor.ends[0]
            continue
        limits = list(factor.constraints)
        for i in range(len(factor.faces)):
            face = unit(limits[i])
            if -face in map(unit, limits) and (value := _solved(face, factor.names)):
                limits = [ZERO if unit(f) in (face, -face) else f for f in limits]
                limits = substitute(limits, value)
                fixed = {u: substitute([old], value)[0] for u, old in fixed.items()} | value
        constraints += [limit for limit in limits if limit.names or not is_below_zero(limit)]
    return FreeInputs([u for f in factors for u in f.names if u not in fixed], constraints, fixed)


def _solved(face: Expr, names: Sequence[str]) -> dict[str, Expr]:
    for name in names:
        others, (weight,) = affine_parts(face, [name])
        if not weight.names and sign(weight):
            return {name: -others / weight}
    return {}


def pieces(expr: Expr) -> tuple[bool, list[Expr]]:
    """Expressions of which it is the largest, or else the least, by its first kink. Or none."""
    for term, weight in expr.terms.items():
        if term.names and term.op in FUNCTIONS and (split := FUNCTIONS[term.op].pieces):
            return weight > 0, [expr + (piece - term).scaled(weight) for piece in split(*term.args)]
    return False, []


def demands(goal: Goal, free: FreeInputs, grid: Matrix) -> tuple[list[Atom], list[str]]:
    """The rows on each cell of disturbances, then the faces that move; and a cell's coordinates."""
    rows = substitute([cleared(row.expr) for row in goal.rows], free.fixed)
    curved: list[str] = []
    balls: list[Expr] = []
    for factor in goal.disturbances:
        lo, hi = factor.span
        # From here on each disturbance runs over [-1, 1], or the unit ball.
        spread = {d: (lo + hi + (hi - lo) * variable(d)).scaled(0.5) for d in factor.names}
        rows = substitute(rows, spread)
        if _are_affine(rows, {*factor.names, *free.names}):
            rows = [a + _norm(b) for a, b in (affine_parts(row, factor.names) for row in rows)]
        else:
            curved += factor.names
            balls += [total(variable(d) ** 2 for d in factor.names) - ONE] * bool(factor.radius)
    grid = grid or ((),) * len(curved)
    fits = len(grid) == len(curved) and math.prod(len(cuts) + 1 for cuts in grid) <= _MAX_CELLS
    require(fits, "tree", "the grid does not fit the disturbances, or has too many cells")
    found = []
    # In whatever order the cuts are, a path from -1 to 1 passes every point between.
    for cell in product(*(pairwise([Fraction(-1), *cuts, Fraction(1)]) for cuts in grid)):
        within = {
            d: (number(a + b) + number(b - a) * variable(d)).scaled(0.5)
            for d, (a, b) in zip(curved, cell, strict=True)
        }
        inside = [Atom(ball, "<=") for ball in substitute(balls, within)]
        for row, expr in zip(goal.rows, substitute(rows, within), strict=True):
            when = (Atom(cleared(c.expr), c.relation) for c in row.when)
            found.append(Atom(expr, row.relation, (*when, *inside)))
    moving = [Atom(face, "<=") for face in free.constraints if face.names & {*goal.states}]
    return found + moving, curved


def _are_affine(roots: Sequence[Expr], names: set[str]) -> bool:
    def degree(node: Expr, below: list[int]) -> int:
        if node.op == "var":
            return node.data in names
        if node.op in ("sum", "mul"):
            return max(below, default=0) if node.op == "sum" else sum(below)
        return 2 * any(below)

    return all(found < 2 for found in fold(roots, degree))


def _norm(vector: Sequence[Expr]) -> Expr:
    entries = [entry for entry in vector if entry is not ZERO] or [ZERO]
    return apply("sqrt", inner(entries, entries)) if entries[1:] else apply("abs", entries[0])


def cleared(expr: Expr) -> Expr:
    """An expression of the same sign. S is a sum of exponentials, and so positive.

    w·log(S) + c becomes ±(S - exp(-c/w)), and w·E/S becomes w·E.
    """
    offset = expr.terms.get(ONE, 0)
    weight, core = (expr - number(offset)).factors
    if core.op == "log" and _is_exponential_sum(core.args[0]):
        gap = core.args[0] - apply("exp", number(-offset / weight))
        return gap if weight > 0 else -gap
    for factor, other in (core.args, core.args[::-1]) if core.op == "mul" and not offset else ():
        if factor.op == "recip" and _is_exponential_sum(factor.args[0]):
            return number(weight) * other
    return expr


def collected(parts: Sequence[tuple[Expr, Expr]], exponentials: set[Expr]) -> Expr:
    """Σ weight·expression, with one product for all the terms that share an exponential."""
    factors: dict[Expr, list[Expr]] = {}
    for weight, expr in parts:
        for term, w in expr.terms.items():
            pair = term.args if term.op == "mul" else (term, ONE)
            a, b = next((p for p in (pair, pair[::-1]) if p[0] in exponentials), (ONE, term))
            factors.setdefault(a, []).append(weight * b.scaled(w))
    return inner(factors, map(total, factors.values()))


def _is_exponential_sum(expr: Expr) -> bool:
    positive = all(w > 0 and term.op in ("exp", "one") for term, w in expr.terms.items())
    return positive and expr.rational is None

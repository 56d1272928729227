"""A goal in the form that proof trees speak of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from clbf.backends.evidence import Grid
from clbf.backends.native.input_set import FloatInputSet, eliminate_fixed_inputs
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import Ball, Factor, Interval, Polyhedron, split_moving_faces
from clbf.compiler.passes.prepare.clear_softmax import clear_softmax
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import (
    ZERO,
    Expr,
    call,
    fold,
    inner,
    linear_form,
    substitute,
    total,
    var,
)
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats
from clbf.compiler.symbolic.functions import FUNCTIONS, Kink


@dataclass(frozen=True)
class NormalForm:
    """The softmax is cleared, only free inputs are left, and the faces that move are rows.

    A disturbance in which the rows are affine is at its worst. Any other runs over [-1, 1].
    """

    goal: Goal
    premises: tuple[Atom, ...]
    rows: tuple[tuple[Expr, ...], ...]
    """(a, b_1, ..., b_m) of each distinct row a + b·u."""
    row_of: tuple[int, ...]
    """For each row of the goal and then each face that moves, its place in `rows`."""
    controls: FloatInputSet
    when: tuple[tuple[Atom, ...], ...]
    """The conditions of each of `rows`."""
    curved: tuple[Factor, ...] = ()
    """The disturbances that are left."""
    moving: int = 0
    """How many faces move."""

    @cached_property
    def conditions(self) -> tuple[Atom, ...]:
        return tuple(dict.fromkeys(condition for own in self.when for condition in own))

    @cached_property
    def slots(self) -> NDArray[np.intp]:
        """The places of each row's conditions, filled up with one past the last."""
        width, places = max(map(len, self.when)), {c: i for i, c in enumerate(self.conditions)}
        filled = [[*map(places.get, own), *[len(places)] * (width - len(own))] for own in self.when]
        return np.array(filled, dtype=np.intp).reshape(len(self.when), width)

    @property
    def disturbances(self) -> tuple[str, ...]:
        return tuple(name for factor in self.curved for name in factor.names)

    @property
    def roots(self) -> list[Expr]:
        atoms = (*self.premises, *self.conditions)
        return [*(atom.expr for atom in atoms), *(e for row in self.rows for e in row)]

    def on_cells(self, grid: Grid) -> "NormalForm":
        """The goal's rows once for each cell, in whose coordinates the disturbances then are."""
        if not self.curved:
            return self
        count = len(self.goal.rows)
        rows: list[tuple[tuple[Expr, ...], tuple[Atom, ...]]] = []
        for cell in cells(grid):
            parts, inside = _on_cell(self.rows, self.curved, cell)
            rows += [(parts[i], self.when[i] + inside) for i in self.row_of[:count]]
        rows += [(self.rows[i], ()) for i in self.row_of[count:]]
        return self.with_rows(rows)

    def with_rows(self, rows: Sequence[tuple[tuple[Expr, ...], tuple[Atom, ...]]]) -> "NormalForm":
        places = {row: i for i, row in enumerate(dict.fromkeys(rows))}
        parts, when = zip(*places, strict=True)
        return replace(self, rows=parts, when=when, row_of=tuple(places[row] for row in rows))


@lru_cache(maxsize=512)
def _on_cell(
    rows: tuple[tuple[Expr, ...], ...],
    curved: tuple[Factor, ...],
    cell: tuple[tuple[Fraction, Fraction], ...],
) -> tuple[list[tuple[Expr, ...]], tuple[Atom, ...]]:
    """The rows, and that the disturbances lie in their balls. A finer grid keeps most cells."""
    names = (name for factor in curved for name in factor.names)
    within = {d: (var(d) * (b - a) + (a + b)) / 2 for d, (a, b) in zip(names, cell, strict=True)}
    balls = (total(within[d] ** 2 for d in f.names) - 1 for f in curved if isinstance(f, Ball))
    return [tuple(substitute(row, within)) for row in rows], tuple(Atom(c, "<=") for c in balls)


def cells(grid: Grid) -> list[tuple[tuple[Fraction, Fraction], ...]]:
    return list(product(*(pairwise([Fraction(-1), *cuts, Fraction(1)]) for cuts in grid)))


def normalize(goal: Goal, clear: bool = True) -> NormalForm:
    cleared = clear_softmax(goal) if clear else goal
    free, values = eliminate_fixed_inputs(goal.input_set)
    still, moving = split_moving_faces(free)
    rows, curved = substitute([row.expr for row in cleared.rows], values), []
    for factor in goal.disturbances.factors:
        lo, hi = ends(factor)
        rows = substitute(rows, {d: (lo + hi + (hi - lo) * var(d)) / 2 for d in factor.names})
        if _are_affine(rows, {*factor.names, *free.names}):
            rows = [a + _norm(b) for a, b in (affine_parts(row, factor.names) for row in rows)]
        else:
            curved.append(factor)
    parts = {row: affine_parts(row, free.names) for row in {*rows, *moving}}
    when = [*(row.when for row in cleared.rows), *[()] * len(moving)]
    rest = dict(zip(goal.input_set.names, goal.equilibrium.input, strict=False))
    bounded = not any(isinstance(factor, Polyhedron) for factor in still.factors)
    units = (
        None
        if bounded
        else _input_units(
            goal, free.names, [*substitute([row.expr for row in goal.rows], values), *moving]
        )
    )
    controls = FloatInputSet(still, floats([rest[name] for name in free.names]), units)
    return NormalForm(
        goal, cleared.premises, (), (), controls, (), tuple(curved), len(moving)
    ).with_rows(
        [((parts[e][0], *parts[e][1]), own) for e, own in zip([*rows, *moving], when, strict=True)]
    )


@np.errstate(all="ignore")
def _input_units(goal: Goal, inputs: Sequence[str], rows: Sequence[Expr]) -> Floats:
    """How much of each input is a match for the drift, at states all over the domain."""
    factors = [f for f in (*goal.domain, *goal.disturbances.factors) for _ in f.names]
    lo, hi = np.array([floats(ends(factor)) for factor in factors]).T[:, :, None]
    points = lo + (hi - lo) * np.random.default_rng(0).uniform(size=(len(lo), 32))
    parts = [e for a, b in (affine_parts(row, inputs) for row in rows[:64]) for e in (a, *b)]
    values = Evaluator(parts, goal.states + goal.disturbances.names)(points)
    sizes = np.sort(np.nan_to_num(np.abs(values), posinf=0), 1)[:, -4].reshape(-1, 1 + len(inputs))
    drifts, effects = sizes[:, :1], sizes[:, 1:]
    ratios = np.nan_to_num(drifts / effects, posinf=0).max(0)
    ratios = np.where(ratios > 0, ratios, 1 / effects.max(0))
    return np.where((ratios > 1e-100) & (ratios < 1e100), ratios, 1.0)


def ends(factor: Factor) -> tuple[Expr, Expr]:
    """Of each variable of an interval or a ball."""
    assert isinstance(factor, Interval | Ball)
    return (
        (factor.lo, factor.hi) if isinstance(factor, Interval) else (-factor.radius, factor.radius)
    )


def pieces(expr: Expr) -> tuple[bool, list[Expr]]:
    """Expressions of which it is the largest, or else the least, by its first kink. Or none."""
    for weight, term in linear_form(expr)[1]:
        if (
            term.variables
            and term.op in FUNCTIONS
            and isinstance(kink := FUNCTIONS[term.op].enclosure, Kink)
        ):
            return weight > 0, [expr + weight * (piece - term) for piece in kink.pieces(*term.args)]
    return False, []


def _are_affine(roots: Sequence[Expr], names: set[str]) -> bool:
    def degree(node: Expr, below: list[int]) -> int:
        if node.op == "var":
            return node.data in names
        if node.op in ("sum", "mul"):
            return max(below) if node.op == "sum" else sum(below)
        return 2 * any(below)

    return all(found < 2 for found in fold(roots, degree))


def _norm(vector: Sequence[Expr]) -> Expr:
    entries = [entry for entry in vector if entry is not ZERO] or [ZERO]
    return call("sqrt", inner(entries, entries)) if entries[1:] else call("abs", entries[0])

"""The rules `excluded`, `admissible` and `witness`, on batches of leaves."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from clbf.checker.arithmetic.expr import (
    ONE,
    ZERO,
    Expr,
    affine_parts,
    inner,
    substitute,
    variable,
    weighted,
)
from clbf.checker.arithmetic.intervals import EPS, above
from clbf.checker.arithmetic.tape import Program
from clbf.checker.arithmetic.taylor import HI, LINEAR, LO, Models
from clbf.checker.certificate import Flags, Floats
from clbf.checker.normal_form import FreeInputs, cleared, collected
from clbf.checker.obligations import Atom, Goal
from clbf.checker.rules.exact import follows
from clbf.hints import halving

_WORKING_FLOATS = 4_000_000
_MAX_HALVINGS, _SPARE_PIECES = 40, 2000
"""A leaf is halved at most so often, and a batch may have so many pieces over 16 for each leaf."""
Verdicts = dict[str, Any]
"""For each rule, the boxes that meet it."""


class Leaves:
    """Judges one kind of leaf, on which z and the free inputs are affine in ξ.

    The coordinates of a cell of disturbances are further entries of ξ, which no input depends on.
    """

    _put_in: Sequence[tuple[int, int]] = ()
    """The multipliers that are variables of the program, after the inputs."""

    def __init__(
        self,
        goal: Goal,
        frame: Floats,
        roots: Sequence[Expr],
        inputs: Sequence[str] = (),
        cell: Sequence[str] = (),
    ) -> None:
        z = [f"z {i}" for i in range(len(frame))]
        states = {
            x: goal.rest[x] + weighted(zip(map(Fraction, row), map(variable, z), strict=True))
            for x, row in zip(goal.states, frame.tolist(), strict=True)
        }
        self.equalities = np.array([p.relation == "==" for p in goal.premises], dtype=bool)
        self._models = Models(len(z) + len(cell))
        roots = substitute([*(cleared(premise.expr) for premise in goal.premises), *roots], states)
        zero = roots[self.equalities.argmax()] if self.equalities.any() else ZERO
        with np.errstate(all="ignore"):
            self._program = Program(roots, [*z, *cell, *inputs], self._models, True, zero)
        self.batch = min(max(_WORKING_FLOATS // self._program.floats_per_box, 8), 2048)

    def _judge(self, models: Floats, inputs: Floats, multipliers: Floats) -> Verdicts:
        """The models are those of the premises, and then of the roots."""
        raise NotImplementedError

    def first_failure(
        self, lo: Floats, hi: Floats, inputs: Floats, multipliers: Floats
    ) -> tuple[int, str] | None:
        """A leaf of the batch, and a rule that it does not meet. The first axis is the leaf's.

        A piece of a leaf on which the enclosures are too wide is halved, and keeps the witness.
        """
        count, n = len(lo), self._models.n
        more = (0, n - lo.shape[1])
        lo, hi = (np.pad(x, ((0, 0), more), constant_values=end) for x, end in ((lo, -1), (hi, 1)))
        inputs = np.pad(inputs, ((0, 0), (0, 0), more))
        box = np.dstack([(lo + hi) / 2, ((hi - lo) / 2)[:, :, None] * np.eye(n)])
        constants = (multipliers[:, i, j, None, None] * np.eye(1, 1 + n) for i, j in self._put_in)
        forms = np.concatenate([box, inputs, *constants], 1)
        # Each piece is ξ = middle + radius·ξ', in exact floats.
        stack = [(0, np.arange(count), np.zeros((count, n)), np.ones((count, n)))]
        spare = 16 * count + _SPARE_PIECES
        while stack:
            depth, leaf, middle, radius = stack.pop()
            models = self._program(self._on_pieces(forms[leaf], middle, radius))
            verdicts = self._judge(models, inputs[leaf], multipliers[leaf])
            failed = np.flatnonzero(~np.all(list(verdicts.values()), 0))
            spare -= 2 * len(failed)
            if len(failed) and (depth == _MAX_HALVINGS or spare < 0):
                rule = next(rule for rule, met in verdicts.items() if not met[failed[0]])
                return int(leaf[failed[0]]), rule
            axes = halving.steepest(models[LINEAR : LINEAR + n, :, failed], radius[failed])
            cut = np.eye(n)[axes] * radius[failed] / 2
            for side in (-1, 1) if len(failed) else ():
                stack.append(
                    (depth + 1, leaf[failed], middle[failed] + side * cut, radius[failed] - cut)
                )
        return None

    def _rules_out(self, atoms: Floats, equalities: Flags) -> Flags:
        """For each atom and box, whether the atom fails on all of the box."""
        gone: Flags = (atoms[LO] > 0) | ((atoms[HI] < 0) & equalities[:, None])
        for sign, which in ((-1.0, slice(None)), (1.0, equalities)):
            gone[which] |= self._models.apply("highest", None, sign * atoms[:, which])[0] < 0
        return gone

    def _on_pieces(self, forms: Floats, middle: Floats, radius: Floats) -> Floats:
        n, slopes = self._models.n, forms[:, :, 1:]
        centre = forms[:, :, 0] + (slopes * middle[:, None]).sum(2)
        # This covers the rounding of the box's own centre and radius, too.
        error = above(np.abs(forms).sum(2) * ((n + 4) * EPS), n)
        return self._models.affine(np.dstack([centre, slopes * radius[:, None]]).T, error.T)


class Excluded(Leaves):
    """No state of the box is in the domain and meets the premises."""

    def __init__(self, goal: Goal, frame: Floats) -> None:
        super().__init__(goal, frame, [c for f in goal.domain for c in f.constraints])

    def _judge(self, models: Floats, inputs: Floats, multipliers: Floats) -> Verdicts:
        gone = self._rules_out(models[:, : len(self.equalities)], self.equalities)
        return {"excluded": gone.any(0) | (models[LO] > 0).any(0)}


class Witnessed(Leaves):
    """The input is admissible, and for each row a condition fails, or the row is negative, or
    row - Σ multiplier·premise is. Its conditions count as further premises.
    """

    def __init__(
        self, goal: Goal, frame: Floats, free: FreeInputs, rows: Sequence[Atom], cell: Sequence[str]
    ) -> None:
        parts = (affine_parts(row.expr, free.names) for row in rows)
        roots = [a + inner(b, map(variable, free.names)) for a, b in parts]
        # A row that shares exponentials with premises comes a second time, less those premises.
        given = [cleared(premise.expr) for premise in goal.premises]
        self._tests: list[tuple[int, list[int]]] = [(i, []) for i in range(len(rows))]
        for i, row in enumerate(rows):
            shared = {e for term in row.expr.terms for e in (term, *term.args) if e.op == "exp"}
            if own := [j for j, premise in enumerate(given) if shared & premise.terms.keys()]:
                less = [(-variable(f"multiplier {i} {j}"), given[j]) for j in own]
                roots.append(collected([(ONE, row.expr), *less], shared))
                self._tests.append((i, own))
        self._put_in = [(i, j) for i, own in self._tests for j in own]
        conditions = {c: i for i, c in enumerate(dict.fromkeys(c for r in rows for c in r.when))}
        self._when = [[conditions[c] for c in row.when] for row in rows]
        self._surfaces = np.array([c.relation == "==" for c in conditions], dtype=bool)
        faces = [face for face in free.constraints if not face.names & {*goal.states}]
        weak = [*rows, *(Atom(face, "<=") for face in faces)]
        self._exact = np.zeros((2, len(weak), 1), dtype=bool)
        """The weak rows and the faces that need no margin: for every input, and for u = 0."""
        sure = replace(goal, disturbances=())  # Their names now stand for a cell's coordinates.
        for i, row in enumerate(weak):
            idle = row._replace(expr=substitute([row.expr], dict.fromkeys(free.names, ZERO))[0])
            if row.relation == "<=" and (free.names or rows[1:]):
                self._exact[:, i, 0] = follows(sure, row), follows(sure, idle)
        roots += [*(c.expr for c in conditions), *faces]
        names = [*free.names, *(f"multiplier {i} {j}" for i, j in self._put_in)]
        super().__init__(goal, frame, roots, names, cell)

    def _judge(self, models: Floats, inputs: Floats, multipliers: Floats) -> Verdicts:
        ends = np.cumsum([len(self.equalities), len(self._tests), len(self._surfaces)])
        premises, rows, conditions, faces = np.split(models, ends, 1)
        exact = self._exact[0] | (self._exact[1] & ~inputs.any((1, 2)))
        met, inside = np.split(exact, [len(self._when)])
        gone = self._rules_out(conditions, self._surfaces)
        for k, (i, put_in) in reversed(list(enumerate(self._tests))):
            met[i] |= gone[self._when[i]].any(0) | (rows[HI, k] < 0)
            if (left := np.flatnonzero(~met[i])).size:
                terms = np.concatenate([rows[:, [k]], premises, conditions[:, self._when[i]]], 1)
                weights = np.r_[np.ones((1, len(left))), -multipliers[left, i].T][: terms.shape[1]]
                weights[1:][put_in] = 0
                met[i, left] = self._models.highest(weights, terms[..., left]) < 0
        return {"admissible": (inside | (faces[HI] <= 0)).all(0), "witness": met.all(0)}

"""The rules `excluded`, `admissible` and `witness`, on batches of leaves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clbf.checker.arithmetic.expr import Expr, affine_parts, inner, number, substitute, variable
from clbf.checker.arithmetic.intervals import EPS, above
from clbf.checker.arithmetic.tape import Program
from clbf.checker.arithmetic.taylor import HI, LINEAR, LO, Models
from clbf.checker.certificate import Floats
from clbf.checker.normal_form import FreeInputs, cleared
from clbf.checker.obligations import Goal

_WORKING_FLOATS = 2_000_000
_MAX_HALVINGS, _SPARE_PIECES = 40, 2000
"""A leaf is halved at most so often, and a batch may have so many pieces over 16 for each leaf."""
Verdicts = dict[str, Any]
"""For each rule, the boxes that meet it."""


class Leaves:
    """Judges one kind of leaf, on which z and the free inputs are affine in ξ."""

    def __init__(
        self,
        goal: Goal,
        rest: Mapping[str, Expr],
        frame: Floats,
        roots: Sequence[Expr],
        inputs: Sequence[str],
    ) -> None:
        z = [f"z {i}" for i in range(len(frame))]
        states = {
            x: rest[x] + inner(map(number, row), map(variable, z))
            for x, row in zip(goal.states, frame.tolist(), strict=True)
        }
        self.equalities = np.array([p.relation == "==" for p in goal.premises], dtype=bool)
        self._models = Models(len(z))
        roots = substitute([*(cleared(premise.expr) for premise in goal.premises), *roots], states)
        with np.errstate(all="ignore"):
            self._program = Program(roots, [*z, *inputs], self._models)
        self.batch = min(max(_WORKING_FLOATS // self._program.floats_per_box, 8), 2048)

    def _judge(self, premises: Floats, others: Floats, multipliers: Floats) -> Verdicts:
        raise NotImplementedError

    @np.errstate(all="ignore")
    def first_failure(
        self, lo: Floats, hi: Floats, inputs: Floats, multipliers: Floats
    ) -> tuple[int, str] | None:
        """A leaf of the batch, and a rule that it does not meet. The first axis is the leaf's.

        A piece of a leaf on which the enclosures are too wide is halved, and keeps the witness.
        """
        count, n = lo.shape
        box = np.dstack([(lo + hi) / 2, ((hi - lo) / 2)[:, :, None] * np.eye(n)])
        forms = np.concatenate([box, inputs], 1)
        # Each piece is ξ = middle + radius·ξ', in exact floats.
        stack = [(0, np.arange(count), np.zeros((count, n)), np.ones((count, n)))]
        spare = 16 * count + _SPARE_PIECES
        while stack:
            depth, leaf, middle, radius = stack.pop()
            models = self._program(self._on_pieces(forms[leaf], middle, radius))
            premises, others = np.split(models, [len(self.equalities)], 1)
            verdicts = self._judge(premises, others, multipliers[leaf])
            failed = np.flatnonzero(~np.all(list(verdicts.values()), 0))
            spare -= 2 * len(failed)
            if len(failed) and (depth == _MAX_HALVINGS or spare < 0):
                return int(leaf[failed[0]]), next(
                    r for r, met in verdicts.items() if not met[failed[0]]
                )
            cut = np.eye(n)[_steepest(models[..., failed], radius[failed])] * radius[failed] / 2
            for side in (-1, 1) if len(failed) else ():
                stack.append(
                    (depth + 1, leaf[failed], middle[failed] + side * cut, radius[failed] - cut)
                )
        return None

    def _on_pieces(self, forms: Floats, middle: Floats, radius: Floats) -> Floats:
        n, slopes = self._models.n, forms[:, :, 1:]
        centre = forms[:, :, 0] + (slopes * middle[:, None]).sum(2)
        # This covers the rounding of the box's own centre and radius, too.
        error = above(np.abs(forms).sum(2) * ((n + 4) * EPS), n)
        return self._models.affine(np.dstack([centre, slopes * radius[:, None]]).T, error.T)


def _steepest(models: Floats, radius: Floats) -> NDArray[np.intp]:
    """The axis along which the models change most, unless another is far longer."""
    slopes = np.abs(models[LINEAR : LINEAR + radius.shape[1]])
    shares = np.nan_to_num(slopes / slopes.sum(0)).mean(1).T
    axes: NDArray[np.intp] = (shares * radius + radius / radius.shape[1]).argmax(1)
    return axes


class Excluded(Leaves):
    """No state of the box is in the domain and meets the premises."""

    def __init__(self, goal: Goal, rest: Mapping[str, Expr], frame: Floats) -> None:
        super().__init__(goal, rest, frame, [c for f in goal.domain for c in f.constraints], [])

    def _judge(self, premises: Floats, others: Floats, multipliers: Floats) -> Verdicts:
        gone = (premises[LO] > 0).any(0) | (others[LO] > 0).any(0)
        gone |= (premises[HI, self.equalities] < 0).any(0)
        for sign, which in ((-1.0, premises), (1.0, premises[:, self.equalities])):
            gone |= (self._models.highest(np.full((1, 1, 1), sign), which[:, None]) < 0).any(0)
        return {"excluded": gone}


class Witnessed(Leaves):
    """The input is admissible, and each row, or else row - Σ multiplier·premise, is negative."""

    def __init__(
        self, goal: Goal, rest: Mapping[str, Expr], frame: Floats, free: FreeInputs
    ) -> None:
        rows = substitute([cleared(row.expr) for row in goal.rows], free.fixed)
        parts = (affine_parts(row, free.names) for row in rows)
        rows = [a + inner(b, map(variable, free.names)) for a, b in parts]
        super().__init__(goal, rest, frame, [*rows, *free.constraints], free.names)

    def _judge(self, premises: Floats, others: Floats, multipliers: Floats) -> Verdicts:
        count, rows = multipliers.shape[:2]
        negative = np.ones(count, dtype=bool)
        for i in range(rows):
            weights = np.concatenate([np.ones((1, count)), -multipliers[:, i].T])
            relaxed = self._models.highest(weights, np.concatenate([others[:, [i]], premises], 1))
            negative &= (others[HI, i] < 0) | (relaxed < 0)
        return {"admissible": (others[HI, rows:] <= 0).all(0), "witness": negative}

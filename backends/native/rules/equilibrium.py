"""The rule at the equilibrium, where no amount of splitting would do.

Let x = x* + T·z and u = u* + K·z. By the mean value theorem, a vector that is 0 at z = 0 is J·z for
some J within the range of its Jacobian on a box. Any other lies within its own range. So a row or a
condition has the sign of yᵀMy, with y = (z, 1), for some M in an interval matrix. All its terms
have one degree, so only the direction of z matters.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from flint import arb, arb_mat

from clbf.backends.native.input_set import eliminate_fixed_inputs
from clbf.backends.native.normal_form import ends, pieces
from clbf.compiler.ir.goal import Goal
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import gradient, jacobian
from clbf.compiler.symbolic.expr import ZERO, Expr, substitute
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.piecewise import simplified

PRECISION = 80
_HALVINGS, _PIECES = 10, 20_000
"""Of each disturbance and each coordinate of a direction; and in all."""
_MAX_KINKS = 6


class Extreme(NamedTuple):
    """It has the sign of the largest of its parts, or else of the least."""

    largest: bool
    parts: list["Sign"]


Sign: TypeAlias = "arb_mat | Extreme"


class LocalRule:
    """Its methods need the working precision. They speak of the box last given to `place`."""

    def __init__(self, goal: Goal, frame: Floats) -> None:
        assert goal.puncture
        self._goal, self._puncture, self._frame = goal, goal.puncture, frame
        self.inputs, self._fixed = eliminate_fixed_inputs(goal.input_set)
        rest = dict(zip(goal.input_set.names, goal.equilibrium.input, strict=False))
        self.point = dict(zip(goal.states, goal.equilibrium.state, strict=True))
        self.point |= {name: rest[name] for name in self.inputs.names}
        self.ranges = [
            arb.union(*_enclose(ends(factor), {}))
            for factor in goal.disturbances.factors
            for _ in factor.names
        ]
        self.slopes = cache(lambda expr: tuple(gradient(expr, goal.states)))
        self.field = cache(
            lambda row: tuple(substitute(self._puncture.of_row(row).dynamics or (), self._fixed))
        )
        self.is_zero, self._jacobian = cache(self._is_zero), cache(self._entries)
        self._pieces_of = cache(pieces)
        self._box: dict[str, arb] = {}
        self._z: list[arb] = []
        self._law = arb_mat(0, 0)
        self._pieces: Iterator[int] = iter(())

    def holds(self, gain: Floats, radii: Floats) -> bool:
        self.place(gain, radii)
        self._pieces = iter(range(_PIECES, 0, -1))
        rows = (partial(self._row_holds, i) for i in range(len(self._goal.rows)))
        return self._is_admissible(gain) and all(self._everywhere(row, self.ranges) for row in rows)

    def place(self, gain: Floats, radii: Floats) -> None:
        law = np.r_[self._frame, gain]
        self._z = [arb(0, float(r)) for r in radii]
        self._law = arb_mat(np.c_[law, np.zeros(len(law))].tolist())
        offsets = (self._law * arb_mat([[x] for x in (*self._z, 0)])).entries()
        centres = _enclose(list(self.point.values()), {})
        self._box = {name: c + d for name, c, d in zip(self.point, centres, offsets, strict=True)}

    def disturb(self, values: Sequence[arb]) -> bool:
        """Sets the disturbances. Returns whether they may lie in their set."""
        self._box |= zip(self._goal.disturbances.names, values, strict=True)
        return not any(c > 0 for c in _enclose(self._goal.disturbances.constraints, self._box))

    def row_form(self, row: int) -> arb_mat:
        case = self._puncture.of_row(row)
        if case.dynamics is None:
            return self._form(-case.lyapunov)
        return self.vector(self.slopes(case.lyapunov)).transpose() * self.vector(self.field(row))

    def escapes(self, row: int) -> Extreme:
        """What is negative where the row does not apply."""
        when = self._goal.rows[row].when
        sides = [*(-c.expr for c in when), *(c.expr for c in when if c.relation == "==")]
        return Extreme(False, list(map(self._sign, sides)))

    def _sign(self, expr: Expr, kinks: int = 0) -> Sign:
        largest, parts = self._pieces_of(expr)
        if not parts or kinks == _MAX_KINKS:
            return self._form(expr)
        return Extreme(largest, [self._sign(part, kinks + 1) for part in parts])

    def vector(self, exprs: tuple[Expr, ...]) -> arb_mat:
        """M, such that the expressions are M·y."""
        if self._vanishes(exprs):
            slopes = _enclose(self._jacobian(exprs), self._box)
            return arb_mat(len(exprs), len(self.point), slopes) * self._law
        return arb_mat([[0] * len(self._z) + [x] for x in _enclose(exprs, self._box)])

    def _form(self, expr: Expr) -> arb_mat:
        if self._vanishes((expr,)):
            frame = arb_mat(self._law.tolist()[: len(self._z)])
            return self.vector(self.slopes(expr)).transpose() * frame
        return arb_mat([[0]] * len(self._z) + [[1]]) * self.vector((expr,))

    def _entries(self, exprs: tuple[Expr, ...]) -> list[Expr]:
        return [entry for row in jacobian(exprs, list(self.point)) for entry in row]

    def _vanishes(self, exprs: tuple[Expr, ...]) -> bool:
        """And whether the mean value theorem holds on the box."""
        return self.is_zero(exprs) and ball_arithmetic.is_continuous(exprs, self._box, PRECISION)

    def _is_zero(self, exprs: tuple[Expr, ...]) -> bool:
        """At the equilibrium, for every disturbance."""
        return all(simplified(value) is ZERO for value in substitute(exprs, self.point))

    def _row_holds(self, row: int, disturbances: list[arb]) -> bool:
        if not self.disturb(disturbances):
            return True
        form, z = self.row_form(row), self._z
        definite = _is_positive_definite(-arb_mat([line[:-1] for line in form.tolist()[:-1]]))
        if definite or not self._goal.rows[row].when:
            return definite
        either = Extreme(False, [self.escapes(row), form])

        def on_face(i: int, side: int, others: list[arb]) -> bool:
            y = arb_mat([[x] for x in (*others[:i], side * z[i].rad(), *others[i:], 1)])
            return _is_negative(either, y.mid(), y - y.mid())

        faces = ((i, side) for i in range(len(z)) for side in (-1, 1))
        return all(self._everywhere(partial(on_face, i, s), z[:i] + z[i + 1 :]) for i, s in faces)

    def _everywhere(
        self, holds: Callable[[list[arb]], bool], box: list[arb], depth: int = 0
    ) -> bool:
        """Whether a test passes on the box, or on both its halves."""
        if (done := holds(box)) or depth == _HALVINGS * len(box) or not next(self._pieces, 0):
            return done
        i = depth % len(box)
        halves = (box[i].mid() + box[i].rad() * arb(side, 0.5) for side in (-0.5, 0.5))
        return all(self._everywhere(holds, [*box[:i], x, *box[i + 1 :]], depth + 1) for x in halves)

    def _is_admissible(self, gain: Floats) -> bool:
        rows = zip(self.inputs.names, gain, strict=True)
        resting = {name: self.point[name] for name, row in rows if not row.any()}
        constraints = substitute(self.inputs.constraints, resting)
        return all(
            value < 0 or (not constraint.variables and ball_arithmetic.sign(constraint) in (-1, 0))
            for constraint, value in zip(constraints, _enclose(constraints, self._box), strict=True)
        )


def _is_negative(sign: Sign, centre: arb_mat, offset: arb_mat) -> bool:
    if isinstance(sign, Extreme):
        return (all if sign.largest else any)(_is_negative(x, centre, offset) for x in sign.parts)
    slopes = centre.transpose() * (sign + sign.transpose()) + offset.transpose() * sign
    return bool((centre.transpose() * sign * centre + slopes * offset)[0, 0] < 0)


def _enclose(roots: Sequence[Expr], box: dict[str, arb]) -> list[arb]:
    return ball_arithmetic.enclose(roots, box, PRECISION)


def _is_positive_definite(matrix: arb_mat) -> bool:
    """Whether zᵀMz > 0 for every M in the matrix and z ≠ 0: elimination meets positive pivots."""
    rows = (matrix + matrix.transpose()).tolist()
    for i, row in enumerate(rows):
        if not row[i] > 0:
            return False
        for j in range(i + 1, len(rows)):
            factor = row[j] / row[i]
            rows[j][j:] = [x - factor * y for x, y in zip(rows[j][j:], row[j:], strict=True)]
    return True

"""The rule `equilibrium`: `positive` or `clf` on a box around z = 0, with that point left out.

Let x = x* + T·z and u = u* + K·z. By the mean value theorem, a vector that is 0 at z = 0 is J·z for
some J within the range of its Jacobian. Any other lies within its own range. So a row or a
condition has the sign of yᵀMy, with y = (z, 1), for some M in an interval matrix. All its terms
have one degree, so only the direction of z matters.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from flint import arb, arb_mat

from clbf.checker.arithmetic.ball_arithmetic import (
    enclose,
    is_below_zero,
    is_continuous,
    is_positive_definite,
)
from clbf.checker.arithmetic.environment import working_precision
from clbf.checker.arithmetic.expr import ZERO, Expr, gradient, inner, number, substitute, variable
from clbf.checker.arithmetic.piecewise import simplified
from clbf.checker.certificate import Floats, Tree, require
from clbf.checker.normal_form import FreeInputs, pieces
from clbf.checker.obligations import Atom, Goal, Puncture

_RULE = "equilibrium"
_HALVINGS, _PIECES = 12, 200_000
"""Of each disturbance and each coordinate of a direction; and in all."""
_MAX_KINKS = 8


@working_precision()
def check(goal: Goal, free: FreeInputs, tree: Tree, radii: Floats) -> None:
    require(goal.punctured, _RULE, "this goal does not leave the equilibrium out")
    require(tree.gain.shape == (len(free.names), len(radii)), _RULE, "the gain has the wrong shape")
    near = _Neighbourhood(goal, free, np.r_[tree.frame, tree.gain], radii)
    ranges = [arb.union(*enclose(f.span)) for f in goal.disturbances for _ in f.names]
    for row, case in zip(goal.rows, goal.punctured, strict=True):
        cause = "dot(V) is not shown to be negative" if case.dynamics else "V is not definite"
        require(near.everywhere(partial(near.holds, row, case), ranges), _RULE, cause)


class _Neighbourhood:
    def __init__(self, goal: Goal, free: FreeInputs, law: Floats, radii: Floats) -> None:
        rest = self._rest = {name: goal.rest[name] for name in (*goal.states, *free.names)}
        z = {f"z {i}": arb(0, radius) for i, radius in enumerate(radii.tolist())}
        point = {
            name: rest[name] + inner(map(number, row), map(variable, z))
            for name, row in zip(rest, law.tolist(), strict=True)
        }
        for limit in substitute(free.constraints, point):
            inside = enclose([limit], z)[0] < 0 if limit.names else is_below_zero(limit)
            require(inside, _RULE, "the feedback of this gain leaves the input set")
        self._box = dict(zip(point, enclose(list(point.values()), z), strict=True))
        self._goal, self._fixed, self._z = goal, free.fixed, list(z.values())
        self._law = arb_mat([[*row, 0] for row in law.tolist()])
        self._frame = arb_mat(self._law.tolist()[: len(z)])
        self._pieces = iter(range(_PIECES, 0, -1))

    def everywhere(
        self, holds: Callable[[list[arb]], bool], box: list[arb], depth: int = 0
    ) -> bool:
        """Whether a test passes on the box, or on both its halves."""
        if (done := holds(box)) or depth == _HALVINGS * len(box) or not next(self._pieces, 0):
            return done
        i = depth % len(box)
        halves = (box[i].mid() + box[i].rad() * arb(side, 0.5) for side in (-0.5, 0.5))
        return all(self.everywhere(holds, [*box[:i], x, *box[i + 1 :]], depth + 1) for x in halves)

    def holds(self, row: Atom, case: Puncture, disturbances: list[arb]) -> bool:
        goal, z = self._goal, self._z
        self._box |= zip((d for f in goal.disturbances for d in f.names), disturbances, strict=True)
        if any(enclose(f.constraints, self._box)[0] > 0 for f in goal.disturbances):
            return True
        if case.dynamics is None:
            form = self._form(-case.lyapunov)
        else:
            slopes = self._vector(gradient(case.lyapunov, goal.states))
            form = slopes.transpose() * self._vector(substitute(case.dynamics, self._fixed))
        definite = is_positive_definite(-arb_mat([line[:-1] for line in form.tolist()[:-1]]))
        if definite or not row.when:
            return definite
        # Where one of these is negative, the row does not apply.
        escapes = [*(-c.expr for c in row.when), *(c.expr for c in row.when if c.relation == "==")]
        tests = [*map(self._test, escapes)]

        def on_face(i: int, side: int, others: list[arb]) -> bool:
            y = arb_mat([[x] for x in (*others[:i], side * z[i].rad(), *others[i:], 1)])
            return _is_negative(form, y) or any(test(y) for test in tests)

        faces = ((i, side) for i in range(len(z)) for side in (-1, 1))
        return all(self.everywhere(partial(on_face, i, s), z[:i] + z[i + 1 :]) for i, s in faces)

    def _test(self, expr: Expr, kinks: int = 0) -> Callable[[arb_mat], bool]:
        """Whether the expression is negative along some directions."""
        largest, parts = pieces(expr)
        if not parts or kinks == _MAX_KINKS:
            return partial(_is_negative, self._form(expr))
        tests = [self._test(part, kinks + 1) for part in parts]
        return lambda y: (all if largest else any)(test(y) for test in tests)

    def _vanishes(self, exprs: Sequence[Expr]) -> bool:
        """For every disturbance; and whether the mean value theorem holds on the box."""
        zero = all(simplified(value) is ZERO for value in substitute(exprs, self._rest))
        return zero and is_continuous(exprs, self._box)

    def _vector(self, exprs: Sequence[Expr]) -> arb_mat:
        """M, such that the expressions are M·y."""
        if self._vanishes(exprs):
            slopes = [slope for expr in exprs for slope in gradient(expr, self._rest)]
            return arb_mat(len(exprs), len(self._rest), enclose(slopes, self._box)) * self._law
        return arb_mat([[0] * len(self._z) + [x] for x in enclose(exprs, self._box)])

    def _form(self, expr: Expr) -> arb_mat:
        if self._vanishes([expr]):
            return self._vector(gradient(expr, self._goal.states)).transpose() * self._frame
        return arb_mat([[0]] * len(self._z) + [[1]]) * self._vector([expr])


def _is_negative(form: arb_mat, y: arb_mat) -> bool:
    c, e = y.mid(), y - y.mid()
    slopes = c.transpose() * (form + form.transpose()) + e.transpose() * form
    return bool((c.transpose() * form * c + slopes * e)[0, 0] < 0)

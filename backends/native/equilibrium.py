"""The argument at the equilibrium, where no amount of splitting would do.

With x = x* + T·z and u = u* + K·z, on a box around z = 0 the gradient of V is G·z and the closed
loop is J·z, for some G and J in the interval matrices Hessian·T and f_x·T + f_u·K. So dot(V) is
zᵀGᵀJz, and V is zᵀTᵀGz/2.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import arb, arb_mat

from clbf.backends.native.heuristics.coordinates import Frame
from clbf.backends.native.input_set import eliminate_fixed_inputs
from clbf.compiler.ir.goal import Goal
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import gradient, jacobian
from clbf.compiler.symbolic.environment import working_precision
from clbf.compiler.symbolic.expr import substitute
from clbf.compiler.symbolic.float_evaluation import Floats

_PRECISION = 80
_SMALLEST = 40
"""The box is at least 2 to the minus this, as a share of the domain."""


@dataclass(frozen=True)
class Local:
    """What is known near the equilibrium. With `radii`, the goal holds where each |z| is less."""

    radii: Floats | None
    gain: Floats | None = None
    reason: str = ""
    direction: Floats | None = None
    """In z, a direction along which the goal may fail close to the equilibrium."""


def neighbourhood(goal: Goal) -> Floats | None:
    """Radii r such that a punctured goal holds wherever each |x - x*| ≤ r, if any are found."""
    widths = np.array([ball_arithmetic.approximate(i.hi - i.lo) for i in goal.domain])
    box = np.array([-widths, widths]) / 2
    return analyse(goal, Frame(np.eye(len(widths)), box, box)).radii


def analyse(goal: Goal, frame: Frame) -> Local:
    with working_precision(_PRECISION), np.errstate(all="ignore"):
        return _Argument(goal, frame).search()


class _Argument:
    def __init__(self, goal: Goal, frame: Frame) -> None:
        assert goal.puncture
        self._states, self._frame = goal.states, frame.matrix
        self._units = (frame.core[1] - frame.core[0]) / 2
        self._set, fixed = eliminate_fixed_inputs(goal.input_set)
        self._inputs = self._set.names
        rest = dict(zip(goal.input_set.names, goal.equilibrium.input, strict=False))
        self._point = dict(zip(goal.states, goal.equilibrium.state, strict=True))
        self._point |= {name: rest[name] for name in self._inputs}
        v, self._flows = goal.puncture.lyapunov, goal.puncture.dynamics is not None
        slopes = gradient(v, goal.states)
        field = substitute(goal.puncture.dynamics or (), fixed)
        self._zeros = [*slopes, *(field if self._flows else [v])]
        matrices = [*jacobian(slopes, goal.states), *jacobian(field, goal.states + self._inputs)]
        # V and the dynamics are enclosed too, to show that they are defined on the box.
        self._roots = [*(entry for row in matrices for entry in row), v, *field]

    def search(self) -> Local:
        if any(ball_arithmetic.sign(zero) != 0 for zero in substitute(self._zeros, self._point)):
            return Local(None, reason="V or its gradient is not exactly 0 at the equilibrium")
        n = len(self._states)
        gain = np.zeros((len(self._inputs), n))
        matrices = self._matrices(gain, np.zeros(n))
        if matrices is None:
            return Local(None, reason="V or the dynamics are not smooth at the equilibrium")
        hessian, field = (_middle(matrix) for matrix in matrices)
        g = hessian @ self._frame * self._units
        if self._flows:
            drift = g.T @ field[:, :n] @ self._frame * self._units
            gain, form = self._gain(drift + drift.T, g.T @ field[:, n:])
            reason = "no linear feedback makes dot(V) a negative definite form at the equilibrium"
            if not all(self._movable()):
                reason += ", where an input is on the edge of its set; try a rest input inside it"
        else:
            form = -(self._frame * self._units).T @ g
            reason = "the Hessian of V at the equilibrium is not positive definite"
        fails, holds = 0, _SMALLEST
        if not self._holds(gain, self._units * 2.0**-holds):
            values, axes = np.linalg.eigh(np.nan_to_num(form, posinf=0, neginf=0))
            if values[-1] < -1e-9 * np.abs(values).max():
                reason = "the linearization at the equilibrium holds on too small a box"
            return Local(None, reason=reason, direction=axes[:, -1] * self._units)
        for trial in (3, 6, 10, 20, *[0] * 5):
            trial = trial or (fails + holds) // 2
            if fails < trial < holds:
                good = self._holds(gain, self._units * 2.0**-trial)
                fails, holds = (fails, trial) if good else (trial, holds)
        # Half of what was proved, so that a checker with other enclosures has room.
        return Local(self._units * 2.0 ** -(holds + 1), gain if self._flows else None)

    def _gain(self, drift: Floats, effect: Floats) -> tuple[Floats, Floats]:
        """K = -k·(L_g V)ᵀ, with about the least k that does, and the form of dot(V) under it."""
        effect = effect * self._movable()
        sizes = np.abs(effect).max(0, initial=0)
        directions = effect / np.where(sizes > 0, sizes, np.inf)
        size = np.abs(drift).max() or sizes.max(initial=0) or 1.0
        factors = np.r_[0, size * 2.0 ** np.arange(-6, 31)]
        forms = drift - 2 * factors[:, None, None] * (directions @ directions.T)
        if not np.isfinite(forms).all():
            return np.zeros_like(effect.T), drift
        margins = -np.linalg.eigvalsh(forms)[:, -1]
        # With an input for every state the margin has no limit, and a high gain soon saturates.
        enough = 0.7 * min(margins.max(), size)
        best = int(np.argmax(margins >= enough)) if enough > 0 else -12
        gain = -factors[best] * (directions / np.where(sizes > 0, sizes, np.inf)).T / self._units
        return gain, forms[best]

    def _movable(self) -> list[bool]:
        """An input that rests on the edge of its set cannot follow a linear feedback."""
        constraints = self._set.constraints
        values = substitute(constraints, self._point)
        active = [
            c
            for c, value in zip(constraints, values, strict=True)
            if ball_arithmetic.sign(value) != -1
        ]
        return [not any(name in c.variables for c in active) for name in self._inputs]

    def _box(self, gain: Floats, radii: Floats) -> dict[str, Any]:
        z = arb_mat([[arb(0, float(r))] for r in radii])
        offsets = (arb_mat(np.r_[self._frame, gain].tolist()) * z).entries()
        centres = ball_arithmetic.enclose(list(self._point.values()), precision=_PRECISION)
        return {name: c + d for name, c, d in zip(self._point, centres, offsets, strict=True)}

    def _matrices(self, gain: Floats, radii: Floats) -> tuple[arb_mat, arb_mat] | None:
        values = ball_arithmetic.enclose(self._roots, self._box(gain, radii), _PRECISION)
        if not all(value.is_finite() for value in values):
            return None
        n, columns = len(self._states), len(self._point) * self._flows
        return arb_mat(n, n, values[: n * n]), arb_mat(n, columns, values[n * n :][: n * columns])

    def _holds(self, gain: Floats, radii: Floats) -> bool:
        matrices = self._matrices(gain, radii)
        if matrices is None:
            return False
        frame = arb_mat(self._frame.tolist())
        g = matrices[0] * frame
        if not self._flows:
            return _is_positive_definite(frame.transpose() * g)
        loop = matrices[1] * arb_mat(np.r_[self._frame, gain].tolist())
        return self._is_admissible(gain, radii) and _is_positive_definite(-(g.transpose() * loop))

    def _is_admissible(self, gain: Floats, radii: Floats) -> bool:
        resting = {
            name: self._point[name]
            for name, row in zip(self._inputs, gain, strict=True)
            if not row.any()
        }
        constraints = substitute(self._set.constraints, resting)
        values = ball_arithmetic.enclose(constraints, self._box(gain, radii), _PRECISION)
        return all(
            value < 0 or (not constraint.variables and ball_arithmetic.sign(constraint) in (-1, 0))
            for constraint, value in zip(constraints, values, strict=True)
        )


def _middle(matrix: arb_mat) -> Floats:
    entries = [float(entry.mid()) for entry in matrix.entries()]
    return np.array(entries).reshape(matrix.nrows(), matrix.ncols())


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

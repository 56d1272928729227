"""Finds a feedback, and a box around the equilibrium on which the local rule holds with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product

import numpy as np
from flint import arb, arb_mat

from clbf.backends.native.heuristics.coordinates import Frame
from clbf.backends.native.rules.equilibrium import PRECISION, Extreme, LocalRule, Sign
from clbf.compiler.ir.goal import Goal
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import jacobian
from clbf.compiler.symbolic.environment import working_precision
from clbf.compiler.symbolic.expr import substitute
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats

_DIRECTIONS, _SCENARIOS = 2000, 27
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
    with working_precision(PRECISION), np.errstate(all="ignore"):
        return _Argument(goal, frame).search()


@dataclass(frozen=True)
class _Case:
    """A row under one disturbance, to leading order in y = (s, 1), where z = units·s."""

    drift: Floats
    """The form of the row with the input at rest."""
    effect: Floats
    """Under u = u* + K·s the form gains effect·K."""
    cone: Floats | None
    """If it has conditions, some y at which they hold."""
    corner: Floats
    """The direction of V's gradient in s, if that is not 0."""


class _Argument:
    def __init__(self, goal: Goal, frame: Frame) -> None:
        assert goal.puncture
        self._goal, self._puncture = goal, goal.puncture
        self._rule = LocalRule(goal, frame.matrix)
        self._units = (frame.core[1] - frame.core[0]) / 2
        self._shape = frame.shape
        self._flows = goal.puncture.of_row(0).dynamics is not None

    def search(self) -> Local:
        cases, n = list(self._cases()), len(self._units)
        if not all(np.isfinite(case.drift).all() for case in cases):
            return Local(None, reason="V or the dynamics are not smooth at the equilibrium")
        gain, margin, direction = self._gain(cases)
        gain /= self._units
        fails, holds = 0, _SMALLEST
        if not self._rule.holds(gain, self._units * 2.0**-holds):
            return Local(
                None, reason=self._reason(cases, margin), direction=direction[:n] * self._units
            )
        for trial in (3, 6, 10, 20, *[0] * 5):
            trial = trial or (fails + holds) // 2
            if fails < trial < holds:
                good = self._rule.holds(gain, self._units * 2.0**-trial)
                fails, holds = (fails, trial) if good else (trial, holds)
        # Half of what was proved, so that a checker with other enclosures has room.
        return Local(self._units * 2.0 ** -(holds + 1), gain if self._flows else None)

    def _reason(self, cases: list[_Case], margin: float) -> str:
        rule, size = self._rule, max((np.abs(case.drift).max() for case in cases), default=0)
        if margin > 1e-9 * size:
            return "the linearization at the equilibrium holds on too small a box"
        if any(case.cone is not None for case in cases):
            what = "dot(V) negative under one linear feedback" if self._flows else "V positive"
            return f"the leading terms at the equilibrium do not make {what} in every case"
        if any(case.drift[-1].any() or case.drift[:, -1].any() for case in cases):
            v = self._puncture.of_row(0).lyapunov
            if rule.is_zero(rule.slopes(v) if self._flows else (v, *rule.slopes(v))):
                return "V or the dynamics are not smooth at the equilibrium"
            return "V or its gradient is not exactly 0 at the equilibrium"
        if not self._flows:
            return "the Hessian of V at the equilibrium is not positive definite"
        reason = "no linear feedback makes dot(V) a negative definite form at the equilibrium"
        edge = ", where an input is on the edge of its set; try a rest input inside it"
        return reason + edge * (not all(self._movable()))

    def _cases(self) -> Iterator[_Case]:
        """Those that apply near the equilibrium, for disturbances all over their sets."""
        rule, goal, names = self._rule, self._goal, self._rule.inputs.names
        rule.place(np.zeros((len(names), len(self._units))), np.zeros(len(self._units)))
        scale = np.r_[self._units, 1]
        s = np.random.default_rng(0).standard_normal((len(self._units), _DIRECTIONS))
        y = np.r_[s / np.linalg.norm(s, axis=0), np.ones((1, _DIRECTIONS))]
        grids = ([(x.mid() + t * x.rad()).mid() for t in (0, -0.9999, 0.9999)] for x in rule.ranges)
        for values in islice(product(*grids), _SCENARIOS):
            for row in range(len(goal.rows)) if rule.disturb(values) else ():
                cone = None
                if goal.rows[row].when:
                    cone = y[:, _sampled(rule.escapes(row), scale, y) > -0.02]
                    if not cone.size:
                        continue
                effect, corner = np.zeros((len(scale), len(names))), np.zeros(len(self._units))
                if self._flows and names:
                    entries = [e for line in jacobian(rule.field(row), names) for e in line]
                    at = np.r_[floats(list(rule.point.values())), [float(x) for x in values]]
                    b = Evaluator(entries, [*rule.point, *goal.disturbances.names])(at)
                    slopes = rule.vector(rule.slopes(self._puncture.of_row(row).lyapunov))
                    effect = (_middle(slopes) * scale).T @ b.reshape(-1, len(names))
                    corner = _middle(slopes)[:, -1] @ self._shape
                drift = _middle(rule.row_form(row)) * np.outer(scale, scale)
                yield _Case(drift, effect, cone, corner / (np.abs(corner).max() or 1.0))

    def _gain(self, cases: list[_Case]) -> tuple[Floats, float, Floats]:
        """K = -k·(L_g V)ᵀ, with about the least k that does; its margin and its worst direction."""
        n, m = len(self._units), len(self._rule.inputs.names)
        if not cases:
            return np.zeros((m, n)), 1.0, np.ones(n)
        drifts, effects = np.array([c.drift for c in cases]), np.array([c.effect for c in cases])
        # Where V has a corner, its pieces tell along which states an input acts.
        corners = (np.outer(case.corner, case.effect[-1]) for case in cases)
        effect = np.nan_to_num(effects[:, :n].mean(0) + sum(corners) / len(cases)) * self._movable()
        sizes = np.abs(effect).max(0, initial=0)
        direction = (effect / np.where(sizes > 0, sizes, np.inf) / np.where(sizes > 0, sizes, 1)).T
        size = np.abs(drifts + drifts.swapaxes(1, 2)).max() or sizes.max(initial=0) or 1.0
        gains = -np.r_[0, size * 2.0 ** np.arange(-6, 31)][:, None, None] * direction
        forms = np.repeat(drifts[None], len(gains), 0)
        forms[..., :n] += np.nan_to_num(effects @ gains[:, None])
        forms = np.nan_to_num(forms / 2 + forms.swapaxes(2, 3) / 2, posinf=0, neginf=0)
        values, axes = np.linalg.eigh(forms[..., :n, :n])
        margins, worst = -values[..., -1], axes[..., -1]
        for i, case in enumerate(cases):
            if case.cone is not None and not margins[:, i].max() > 0:
                values = (case.cone * (forms[:, i] @ case.cone)).sum(1)
                margins[:, i], worst[:, i] = -values.max(1), case.cone[:n, values.argmax(1)].T
        least = margins.min(1)
        # With an input for every state the margin has no limit, and a high gain soon saturates.
        enough = 0.7 * min(least.max(), size / 2)
        best = int(np.argmax(least >= enough)) if enough > 0 else -12
        return gains[best], least[best], worst[best, margins[best].argmin()]

    def _movable(self) -> list[bool]:
        """An input that rests on the edge of its set cannot follow a linear feedback."""
        constraints = self._rule.inputs.constraints
        values = substitute(constraints, self._rule.point)
        active = [
            c
            for c, value in zip(constraints, values, strict=True)
            if ball_arithmetic.sign(value) != -1
        ]
        return [not any(name in c.variables for c in active) for name in self._rule.inputs.names]


def _sampled(sign: Sign, scale: Floats, y: Floats) -> Floats:
    if isinstance(sign, Extreme):
        values = np.array([_sampled(part, scale, y) for part in sign.parts])
        return np.asarray(values.max(0) if sign.largest else values.min(0))
    form = np.nan_to_num(_middle(sign)) * np.outer(scale, scale)
    return np.asarray((y * (form @ y)).sum(0) / (np.abs(form).max() or 1.0))


def _middle(matrix: arb_mat) -> Floats:
    entries: list[arb] = matrix.entries()
    return np.array([float(x.mid()) for x in entries]).reshape(matrix.nrows(), matrix.ncols())

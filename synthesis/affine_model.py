"""The numeric model as the learners need it: f + g·u on batches, for each of some disturbances.

Points have the shape (states, points), and u holds the inputs that are free.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np

from clbf.backends.native.input_set import FloatInputSet, eliminate_fixed_inputs
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.sets import Ball, Interval, Polyhedron, split_moving_faces
from clbf.compiler.symbolic.ball_arithmetic import sign
from clbf.compiler.symbolic.calculus import affine_parts, jacobian
from clbf.compiler.symbolic.expr import ONE, PI, ZERO, Expr, substitute
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats
from clbf.control.float_sets import split_affine
from clbf.control.numeric_model import NumericModel

_MOST_SCENARIOS = 64
_HOLDING = 0.6
"""The share of a period over which a rise is taken. One half would be exact on a parabola."""
_SIDES = 12
"""Of the polygon that stands for a disc of disturbances."""


class AffineModel(NumericModel):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.lo, self.hi = self.lower[:, None], self.upper[:, None]
        self.widths = (self.upper - self.lower) / 2
        free, fixed = eliminate_fixed_inputs(model.input_set)
        self.free, moving = split_moving_faces(free)
        """The set of the free inputs, but for the faces that move with the state."""
        resting = dict(zip(model.inputs, model.equilibrium.input, strict=True))
        self.controls = FloatInputSet(self.free, floats([resting[name] for name in free.names]))
        self.rates = substitute(model.dynamics, fixed)
        """The dynamics, in the free inputs."""
        self._field = self._affine(self.rates)
        self._moving_faces = self._affine(moving)
        self.scenarios = _scenarios(model)
        """Values of the disturbances among which the worst is sought: (disturbances, scenarios)."""
        self.rate = float(floats([model.rate])[0]) if model.rate else np.inf
        self.reach = 1.0
        """How far from its rest an unbounded input goes."""

    def _affine(self, exprs: list[Expr]) -> Evaluator:
        parts = (affine_parts(expr, self.free.names) for expr in exprs)
        names = self.model.states + self.model.disturbances.names
        return Evaluator([e for a, b in parts for e in (a, *b)], names)

    def _wrapped(self, x: Floats) -> Floats:
        return self.wrap(x.T).T if self.periodic else x

    def field(self, x: Floats, d: Floats | None = None) -> Floats:
        """f and the columns of g: (states, 1 + inputs, points). By default d is at its centre."""
        d = np.array(self.disturbances.centre)[:, None] if d is None else d
        points = np.r_[self._wrapped(x), np.broadcast_to(d, (len(d), x.shape[1]))]
        return self._field(points).reshape(len(x), 1 + self.controls.count, x.shape[1])

    def fields(self, x: Floats) -> Floats:
        """The field of each scenario: (states, scenarios, 1 + inputs, points)."""
        count = self.scenarios.shape[1]
        if count == 1:
            return self.field(x, self.scenarios)[:, None]
        field = self.field(np.tile(x, count), np.repeat(self.scenarios, x.shape[1], axis=1))
        return field.reshape(*field.shape[:2], count, x.shape[1]).swapaxes(1, 2)

    def velocities(self, x: Floats, u: Floats) -> Floats:
        """(states, scenarios, points)."""
        fields = self.fields(x)
        return np.asarray(fields[:, :, 0] + (fields[:, :, 1:] * u).sum(2))

    def held_rise(self, x: Floats, u: Floats, gradients: Callable[[Floats], Floats]) -> Floats:
        """By how much the rates of some functions rise, on average, while u is held for a period.

        As the prover does, it takes the fastest rise on the way for all of it.
        From gradients of the shape (functions, states, points) to (functions, scenarios, points).
        """
        now = self.velocities(x, u)
        rates = np.einsum("ksp,sdp->kdp", gradients(x), now)
        rise = np.zeros(rates.shape)
        for velocity in now.swapaxes(0, 1)[:: max(now.shape[1] // 4, 1)]:
            before = rates
            for stage in (1, 2):
                ahead = x + stage * _HOLDING * (self.period or 0) * velocity
                later = np.einsum("ksp,sdp->kdp", gradients(ahead), self.velocities(ahead, u))
                rise, before = np.fmax(rise, later - before), later
        return rise

    def moving_faces(self, x: Floats) -> Floats:
        """Rows a + b·u that an admissible input keeps at most 0: (faces, 1 + inputs, points)."""
        points = np.r_[self._wrapped(x), np.zeros((len(self.scenarios), x.shape[1]))]
        values = self._moving_faces(points)
        width = 1 + self.controls.count
        return values.reshape(len(values) // width, width, x.shape[1])

    def moving_extents(self, x: Floats) -> Floats:
        """For each input, about how far from 0 those faces lie at these states; else NaN."""
        faces = self.moving_faces(x)
        distances = np.abs(faces[:, :1] / faces[:, 1:])
        usual = np.median(np.where(np.isfinite(distances), distances, 0), axis=2).max(0, initial=0)
        return np.where(usual > 0, usual, np.nan)

    @cached_property
    def _jacobian(self) -> Evaluator:
        names = self.model.states + self.free.names
        slopes = [slope for row in jacobian(self.rates, names) for slope in row]
        return Evaluator(slopes, names + self.model.disturbances.names)

    def linearized(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        """A and B at one state and input, with the disturbance at its centre."""
        matrix = self._jacobian(np.r_[x, u, self.disturbances.centre]).reshape(len(x), -1)
        return matrix[:, : len(x)], matrix[:, len(x) :]

    def best_input(self, effects: Floats) -> Floats:
        """The admissible u that makes effects·u least."""
        return self.controls.extreme(effects, np.full(effects.shape[1], self.reach))

    def saturated(self, x: Floats, wanted: Floats) -> Floats:
        """An admissible input near the wanted one."""
        rest = self.controls.rest
        u = np.broadcast_to(rest, wanted.shape)
        step = (wanted - rest).clip(-self.reach, self.reach) if self.unbounded else wanted - rest
        if self.controls.separate.all() and not self.unbounded:
            ends = self.best_input(np.ones_like(rest) * [1, -1])
            u = wanted.clip(ends[:, :1], ends[:, 1:])
        else:
            u = u + step * self.controls.step_share(u, step)
        for row in self.moving_faces(x):
            excess = np.maximum(row[0] + (row[1:] * u).sum(0), 0)
            u = u - row[1:] * np.nan_to_num(excess / (row[1:] ** 2).sum(0))
        return u

    @property
    def unbounded(self) -> bool:
        return not self.controls.bounded

    def proximal_input(
        self, effects: Floats, slopes: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        """The u that minimizes b·u + size/2·|∇a + ∇b·u|², and the step size·(∇a + ∇b·u).

        That is the dual of a proximal step up min over u of a + b·u, which has sharp ridges where
        part of b vanishes. On a ridge this u, unlike a corner of the input set, tells how the
        height of the ridge depends on the parameters.
        """
        count = len(effects)
        curvature = np.einsum("sip,sjp->ijp", slopes[:, 1:], slopes[:, 1:]) * size
        linear = effects + np.einsum("sip,sp->ip", slopes[:, 1:], slopes[:, 0]) * size
        u = np.broadcast_to(self.controls.rest, effects.shape)

        def descend(u: Floats, toward: Callable[..., Floats]) -> Floats:
            slope = linear + (curvature * u).sum(1)
            step = toward(slope)
            bend = np.einsum("ip,ijp,jp->p", step, curvature, step)
            share = np.fmin(self.controls.step_share(u, step), -(slope * step).sum(0) / bend)
            moved: Floats = u + np.nan_to_num(step * share.clip(0, 1))
            return moved

        if count > 1:
            ridge = np.eye(count)[:, :, None] * (curvature * 1e-9 + 1e-30)
            inverse = np.linalg.inv((curvature + ridge).T).T
            u = descend(u, lambda slope: -(inverse * slope).sum(1))
        for _ in range(min(count, 2)):
            u = descend(u, lambda slope, u=u: self.best_input(slope) - u)
            for axis in np.eye(count)[:, :, None] if count > 1 else ():
                u = descend(u, lambda slope, e=axis: -np.sign(slope) * e * self.reach)
        return u, size * (slopes[:, 0] + (slopes[:, 1:] * u).sum(1))


def turn_rate(interval: Interval) -> Expr:
    """The angle for each unit of a periodic state."""
    width = interval.hi - interval.lo
    return ONE if sign(width - 2 * PI) == 0 else 2 * PI / width


def disturbance_centre(model: Model) -> dict[str, Expr]:
    factors = model.disturbances.factors
    centre = dict.fromkeys(model.disturbances.names, ZERO)
    return centre | {f.name: (f.lo + f.hi) / 2 for f in factors if isinstance(f, Interval)}


def _scenarios(model: Model) -> Floats:
    """The extreme points of each factor, and inner ones too where the dynamics bend."""
    affine, curved = split_affine(model.disturbances, model.dynamics)
    choices: list[list[list[float]]] = []
    for factor in model.disturbances.factors:
        size = len(factor.names)
        if isinstance(factor, Ball):
            radius = floats([factor.radius])[0]
            points = radius * _sphere(size)
            points = np.r_[points, points / 2, [[0.0] * size]] if factor in curved else points
        else:
            assert not isinstance(factor, Polyhedron)
            ends = floats([factor.lo, factor.hi])
            points = np.linspace(ends[0], ends[1], 2 if factor in affine else 5)[:, None]
        choices.append(points.tolist() if factor in affine + curved else [points.mean(0).tolist()])
    if np.prod([float(len(points)) for points in choices]) <= _MOST_SCENARIOS:
        picks = list(product(*choices))
    else:
        random = np.random.default_rng(0)
        picks = [tuple(c[random.integers(len(c))] for c in choices) for _ in range(_MOST_SCENARIOS)]
    return np.array([[d for point in pick for d in point] for pick in picks]).T


def _sphere(dimension: int) -> Floats:
    """Points whose hull holds the unit ball, or nearly: (points, dimension)."""
    if dimension == 2:
        angles = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False)
        polygon: Floats = np.c_[np.cos(angles), np.sin(angles)] / np.cos(np.pi / _SIDES)
        return polygon
    if dimension > 3:
        return np.kron([[1], [-1]], np.eye(dimension) * dimension**0.5)
    grid = np.array([p for p in product((-1.0, 0.0, 1.0), repeat=dimension) if any(p)])
    points: Floats = grid / np.linalg.norm(grid, axis=1, keepdims=True)
    return points * (1.13 if dimension == 3 else 1)

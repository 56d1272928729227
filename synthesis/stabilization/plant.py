"""The plant and its constraints in floating point. Points have the shape (states, points)."""

import numpy as np

from clbf.backends.native.input_set import FloatInputSet, eliminate_fixed_inputs, half_spaces
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.sets import Ball
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import affine_parts, gradient, jacobian
from clbf.compiler.symbolic.expr import substitute
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats

_REACH = 1e3
"""How far an unbounded input goes, in units of what moves the state as fast as the drift does."""


class Plant:
    def __init__(self, model: Model) -> None:
        self.model = model
        states, rest = model.states, model.equilibrium
        self.origin = floats(rest.state)[:, None]
        self.lo = floats([interval.lo for interval in model.domain])[:, None]
        self.hi = floats([interval.hi for interval in model.domain])[:, None]
        self.constraints = (
            *(comparison.term.expr for comparison in (*model.safe, *model.cuts)),
            *(face for interval in model.domain for face in interval.constraints),
        )
        """What a softmax joins. Each is at most 0 where it holds."""
        self.gaps = Evaluator(self.constraints, states)
        self.depths = -self.gaps(self.origin)[:, 0]
        self.depth = float(self.depths.min())
        """How far below 1 the h of a softmax can be at the equilibrium."""
        self.smooth = all(c.term.is_smooth for c in (*model.safe, *model.cuts))
        """Whether the constraints can be differentiated, as a softmax needs."""
        self.curved = (
            [any(e.variables for e in gradient(c, states)) for c in self.constraints]
            if self.smooth
            else []
        )
        self.band = float(floats([model.band])[0]) if model.band else None

        free, fixed = eliminate_fixed_inputs(model.input_set)
        resting = dict(zip(model.inputs, rest.input, strict=True))
        self.controls = FloatInputSet(free, floats([resting[name] for name in free.names]))
        flat = [c for f in free.factors if not isinstance(f, Ball) for c in f.constraints]
        self._faces = half_spaces(flat, free.names)
        self._balls = [
            ([free.names.index(name) for name in factor.names], floats([factor.radius])[0])
            for factor in free.factors
            if isinstance(factor, Ball)
        ]

        field = substitute(model.dynamics, fixed)
        parts = [affine_parts(rate, free.names) for rate in field]
        self._field = Evaluator([e for a, b in parts for e in (a, *b)], states)
        names = states + free.names
        slopes = Evaluator([e for row in jacobian(field, names) for e in row], names)
        linear = slopes(np.r_[self.origin, self.controls.rest]).reshape(len(states), -1)
        self.a, self.b = linear[:, : len(states)], linear[:, len(states) :]
        """The linearization at the equilibrium, over the free inputs."""
        self.widths = (self.hi - self.lo)[:, 0] / 2
        drift = np.abs(self.a * self.widths / self.widths[:, None]).max() or 1.0
        effects = np.abs(self.b / self.widths[:, None]).max(0)
        natural = drift / np.where(effects > 0, effects, drift)
        extents = self.controls.scale[:, 0]
        self.input_units = np.where(np.isfinite(extents) & (extents > 0), extents, natural)
        self.state_units = np.minimum(self.hi - self.origin, self.origin - self.lo)[:, 0]
        self.inputs = free.names
        """Those that are free."""
        slack = substitute(free.constraints, resting)
        tight = [
            c for c, s in zip(free.constraints, slack, strict=True) if ball_arithmetic.sign(s) != -1
        ]
        self.movable = np.array(
            [all(u not in c.variables for c in tight) for u in free.names], bool
        )
        self._reach = _REACH * natural.max(initial=1)

    def field(self, x: Floats) -> Floats:
        """f and the columns of g: (states, 1 + inputs, points)."""
        return self._field(x).reshape(len(x), 1 + self.controls.count, x.shape[1])

    @property
    def speed(self) -> float:
        """The fastest rate of the linearization, in the units of the states and the inputs."""
        return float(np.abs(self._in_units()).max()) or 1.0

    def _in_units(self) -> Floats:
        effects: Floats = np.c_[self.a * self.state_units, self.b * self.input_units]
        return effects / self.state_units[:, None]

    def scaled_linearization(self) -> tuple[Floats, Floats]:
        """A and B in those units, and with that rate as the unit of time."""
        a, b = np.hsplit(self._in_units() / self.speed, [len(self.a)])
        return a, b

    def curvature(self) -> Floats:
        """Half the Hessian of the user's V at the equilibrium."""
        assert self.model.lyapunov
        states = self.model.states
        rows = jacobian(gradient(self.model.lyapunov.value.expr, states), states)
        values = Evaluator([e for row in rows for e in row], states)(self.origin)
        return values.reshape(len(states), -1) / 2

    def exits(self, steps: Floats) -> Floats:
        """How many of each step lead from the equilibrium to the end of the domain."""
        room = np.where(steps > 0, self.hi - self.origin, self.origin - self.lo)
        counts: Floats = (room / np.abs(steps)).min(0)
        return counts

    def reach(self, count: int) -> Floats:
        return np.full(count, self._reach)

    def best_input(self, effects: Floats) -> Floats:
        """The admissible u that makes effects·u least."""
        return self.controls.extreme(effects, self.reach(effects.shape[1]))

    def room(self, u: Floats, step: Floats) -> Floats:
        """The largest share of a step, up to all of it, that keeps an admissible u admissible."""
        normals, offsets = self._faces
        slack = np.maximum(-(normals @ u + offsets[:, None]), 0)
        rise = normals @ step
        share: Floats = np.where(rise > 0, slack / rise, 1).min(0, initial=1)
        for part, radius in self._balls:
            square, cross = (step[part] ** 2).sum(0), (step[part] * u[part]).sum(0)
            spare = np.maximum(radius**2 - (u[part] ** 2).sum(0), 0)
            share = np.fmin(share, (np.sqrt(cross**2 + square * spare) - cross) / square)
        return share

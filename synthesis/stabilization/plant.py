"""The plant about its rest point, and the constraints as a softmax sees them."""

import numpy as np
from numpy.typing import NDArray

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import gradient, jacobian
from clbf.compiler.symbolic.expr import Expr, call, substitute, var
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats
from clbf.synthesis import constraints
from clbf.synthesis.affine_model import AffineModel, turn_rate
from clbf.synthesis.spec_writer import short

_REACH = 1e3
"""How far an unbounded input goes, in units of what moves the state as fast as the drift does."""


class Plant(AffineModel):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        states, walled = model.states, constraints.walled(model)
        self.origin = self.equilibrium[:, None]
        self.implied = [*constraints.stated(model), *constraints.faces(model, walled)]
        """What every softmax joins."""
        open_ends = constraints.faces(model, sorted(model.assumed))
        open_ends += map(self._short_of_seam, self.periodic)
        self.constraints = [*self.implied, *constraints.avoidances(model), *open_ends]
        """Those, and the ones for which it needs a `cut`."""
        exprs = [constraint.expr for constraint in self.constraints]
        self.gaps = Evaluator(exprs, states)
        self.depths = -self.gaps(self.origin)[:, 0]
        self.depth = float(self.depths.min())
        """How far below 1 the h of a softmax can be at the equilibrium."""
        self.smooth = all(c.term.is_smooth for c in (*model.safe, *model.cuts))
        """Whether the constraints can be differentiated, as a softmax needs."""
        self.curved = [any(e.variables for e in gradient(c, states)) for c in exprs]
        self.band = float(floats([model.band])[0]) if model.band else None
        self.target = None
        """Gives the target's term, which is at most 0 on it, and then the gradient of that."""
        if model.target:
            term = model.target.term.expr
            self.target = Evaluator([term, *gradient(term, states)], states)
        self.initial = np.zeros((len(states), 0))
        """Points that C must hold."""

        self.a, self.b = self.linearized(self.equilibrium, self.controls.rest[:, 0])
        drift = np.abs(self.a * self.widths / self.widths[:, None]).max() or 1.0
        effects = np.abs(self.b / self.widths[:, None]).max(0)
        natural = drift / np.where(effects > 0, effects, drift)
        extents = np.fmin(self.controls.scale[:, 0], self.moving_extents(self.origin))
        self.input_units = np.where(np.isfinite(extents) & (extents > 0), extents, natural)
        self.state_units = np.minimum(self.hi - self.origin, self.origin - self.lo)[:, 0]
        resting = dict(zip(model.inputs, model.equilibrium.input, strict=True))
        slack = map(ball_arithmetic.sign, substitute(self.free.constraints, resting))
        tight = [c for c, side in zip(self.free.constraints, slack, strict=True) if side != -1]
        self.movable = np.array(
            [all(u not in c.variables for c in tight) for u in self.free.names], bool
        )
        held = 0.3 / (drift * self.period) if self.period else np.inf
        reaches = np.where(np.isfinite(extents), 5 * extents, natural * min(_REACH, held))
        self.reach = float(reaches[np.isinf(self.controls.scale[:, 0])].max(initial=0)) or 1.0
        self.is_plain = not (self.scenarios.size or self.period or model.input_set.moves)
        """Whether each condition has one row for V and one for h, at one state."""

    def offset(self, axis: int, power: int) -> Expr:
        """A power of a state's offset δ from the equilibrium.

        Where the state is periodic, sin δ stands for δ and 2 - 2·cos δ for δ²: the ends join.
        """
        interval = self.model.domain[axis]
        offset = var(interval.name) - self.model.equilibrium.state[axis]
        if axis not in self.periodic:
            return offset**power
        turn = turn_rate(interval)
        square = (2 - 2 * call("cos", turn * offset)) / turn**2
        return (call("sin", turn * offset) / turn) ** (power % 2) * square ** (power // 2)

    def _short_of_seam(self, axis: int) -> constraints.Constraint:
        """C is seen along rays from the equilibrium, which end there."""
        square = self.offset(axis, 2)
        ends = Evaluator([square], [self.model.states[axis]])(
            [[self.lower[axis], self.upper[axis]]]
        )
        return constraints.Constraint(square - short(0.9 * ends.min()), "the seam")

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

    def in_target(self, x: Floats) -> NDArray[np.bool_]:
        return np.asarray(self.target(x)[0] < 0 if self.target else np.zeros(x.shape[1], bool))

    def least_rate(self, slopes: Floats, x: Floats) -> Floats:
        """A lower bound on the rate that the best input gives a function with these gradients."""
        rows = np.einsum("sp,sdup->dup", slopes, self.fields(x))
        wanted = (self.best_input(row[1:]) for row in rows)
        inputs = (self.saturated(x, u) if self.model.input_set.moves else u for u in wanted)
        rates = [row[0] + (row[1:] * u).sum(0) for row, u in zip(rows, inputs, strict=True)]
        return np.asarray(np.max(rates, 0))

"""The coordinates z of a proof, with x = equilibrium + frame·z. Any invertible frame is sound."""

from dataclasses import dataclass

import numpy as np
from flint import arb_mat

from clbf.backends.native.normal_form import NormalForm
from clbf.compiler.ir.goal import Goal
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import gradient, jacobian
from clbf.compiler.symbolic.environment import working_precision
from clbf.compiler.symbolic.expr import (
    ZERO,
    Expr,
    const,
    inner,
    linear_form,
    substitute,
    topological,
)
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats


@dataclass(frozen=True)
class Frame:
    matrix: Floats
    root: Floats
    """The corners of a box that covers the domain, (2, n)."""
    core: Floats
    """The corners of the part of it in which the premises can hold, as far as is known."""

    @property
    def shape(self) -> Floats:
        """The matrix that maps the cube [-1, 1]ⁿ to a box of the core's size, in the states."""
        scaled: Floats = self.matrix * (self.core[1] - self.core[0]) / 2
        return scaled

    @property
    def rotated(self) -> bool:
        return not np.array_equal(self.matrix, np.eye(len(self.matrix)))


def choose_frame(normal: NormalForm) -> Frame:
    """Coordinates in which an ellipsoidal premise is the unit ball, if there is one."""
    goal = normal.goal
    offsets = [
        (interval.lo - rest, interval.hi - rest)
        for interval, rest in zip(goal.domain, goal.equilibrium.state, strict=True)
    ]
    box = np.array(
        [
            (ball_arithmetic.float_bounds(lo)[0], ball_arithmetic.float_bounds(hi)[1])
            for lo, hi in offsets
        ]
    ).T
    with np.errstate(all="ignore"):
        found = _ellipsoid(normal, box) if len(goal.domain) > 1 else None
    if found is not None:
        matrix, centre = found
        with working_precision(ball_arithmetic.PRECISION):
            domain = [[a.union(b)] for a, b in map(ball_arithmetic.enclose, offsets)]
            image = (arb_mat(matrix.tolist()).inv() * arb_mat(domain)).entries()
        root = np.array([(float(z.lower()), float(z.upper())) for z in image]).T
        root += np.array([[-1], [1]]) * np.abs(root).max(0) / 1024
        core = np.clip(centre + np.array([[-1.0], [1.0]]) * (1 + 2.0**-6), *root)
        if (core[0] < core[1]).all():
            return Frame(matrix, root, core)
    return Frame(np.eye(len(goal.domain)), box, box)


def _hessian(expr: Expr, goal: Goal, point: Floats) -> tuple[float, Floats, Floats]:
    slopes = gradient(expr, goal.states)
    roots = [expr, *slopes, *(e for row in jacobian(slopes, goal.states) for e in row)]
    values, n = Evaluator(roots, goal.states)(point), len(point)
    return values[0], values[1 : 1 + n], values[1 + n :].reshape(n, n)


def _ellipsoid(normal: NormalForm, box: Floats) -> tuple[Floats, Floats] | None:
    """The frame and the ellipsoid's centre in it."""
    goal = normal.goal
    origin = floats(goal.equilibrium.state)
    for bound in (e for premise in normal.premises for e in _bounds(premise.expr)):
        value, slope, hessian = _hessian(bound, goal, origin)
        if not np.isfinite([value, *slope, *hessian.flat]).all():
            continue
        try:
            whiten = np.linalg.inv(np.linalg.cholesky(hessian / 2)).T
        except np.linalg.LinAlgError:
            continue
        centre = -np.linalg.solve(hessian, slope)
        depth = -(value + slope @ centre / 2)
        if not depth > 0:
            continue
        matrix = whiten * np.sqrt(depth)
        ends = (origin + centre)[:, None] + np.c_[matrix, -matrix]
        fits = np.abs(Evaluator([bound], goal.states)(ends)).max() < depth / 4
        small = (np.linalg.norm(matrix, axis=1) < box[1] - box[0]).all()
        if fits and small and np.linalg.cond(matrix / (box[1] - box[0])[:, None]) < 1e8:
            matrix = matrix @ _principal_axes(normal, matrix, origin)
            return matrix, np.linalg.solve(matrix, centre)
    return None


def _bounds(premise: Expr) -> list[Expr]:
    """Curved polynomials that are at most 0 where a premise holds: it, or its softmax's terms."""
    terms = [(weight, term) for weight, term in linear_form(premise)[1] if term.variables]
    softmax = all(weight > 0 and term.op == "exp" for weight, term in terms)
    found = []
    for expr in [term.args[0] for _, term in terms] if softmax else [premise]:
        operations = {node.op for node in topological([expr], lambda node: node.variables)}
        if {"var", "sum"} != operations | {"var", "sum"} <= {"var", "sum", "mul", "pow"}:
            found.append(expr)
    return found[:8]


def _principal_axes(normal: NormalForm, matrix: Floats, origin: Floats) -> Floats:
    """A rotation whose first axes are those on which the inputs act on the first row.

    The others diagonalize that row, so that completing their squares loses nothing.
    """
    goal = normal.goal
    drift, *effects = substitute(normal.rows[0], dict.fromkeys(normal.disturbances, ZERO))
    n = len(origin)
    slopes = [e for row in jacobian(effects, goal.states) for e in row]
    normals = Evaluator(slopes, goal.states)(origin).reshape(-1, n) @ matrix
    resting = drift + inner(effects, map(const, normal.controls.rest[:, 0]))
    form = matrix.T @ _hessian(resting, goal, origin)[2] @ matrix
    if not (np.isfinite(normals).all() and np.isfinite(form).all()):
        return np.eye(n)
    steered = _extend(np.zeros((n, 0)), normals, 1e-6)
    free = _extend(steered, np.eye(n), 0.5 / n**0.5)[:, steered.shape[1] :]
    block = free.T @ form @ free
    # Turning the axes mixes subsystems and widens the remainders, so it has to be worth that.
    if (np.abs(block).sum(1) > 2 * np.abs(np.diag(block))).any():
        free = free @ np.linalg.eigh(block)[1]
    return np.hstack([steered, free])


def _extend(axes: Floats, vectors: Floats, least: float) -> Floats:
    """Gram–Schmidt, on those vectors of which more than the share `least` is new."""
    for vector in vectors:
        new = vector - axes @ (axes.T @ vector)
        if np.linalg.norm(new) > least * np.linalg.norm(vector):
            axes = np.c_[axes, new / np.linalg.norm(new)]
    return axes

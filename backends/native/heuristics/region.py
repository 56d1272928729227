"""The size and the slant of the set on which the premises hold, in floating point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clbf.backends.native.normal_form import NormalForm
from clbf.compiler.symbolic.expr import Expr, linear_form, topological
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats

_STEP = 2.0**-10
"""Of a difference quotient, as a share of the scale."""
_RAYS, _RADII = 192, 2.0 ** np.arange(-7, 3.1, 0.25)


class Ellipsoid(NamedTuple):
    """The points centre + matrix·y with ‖y‖ ≤ 1."""

    matrix: Floats
    centre: Floats
    outline: Floats | None = None
    """Points on the edge of the set, if that is no ellipsoid."""


def derivatives(
    roots: Sequence[Expr], names: Sequence[str], point: Floats, scale: Floats
) -> tuple[Floats, Floats, Floats]:
    """The values, gradients and Hessians in y at y = 0, where the variables are point + scale·y."""
    n, signs = len(point), np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    steps = scale * _STEP
    moves = [a * steps[:, :, None] + b * steps[:, None] for a, b in signs]
    values = Evaluator(roots, names)(point[:, None, None, None] + np.stack(moves, 1))
    hessians = np.einsum("rsij,s->rij", values, signs.prod(1)) / (2 * _STEP) ** 2
    ends = values[:, :, range(n), range(n)]
    return ends[:, 1, 0], (ends[:, 0] - ends[:, 3]) / (4 * _STEP), hessians


def ellipsoid(normal: NormalForm, origin: Floats, widths: Floats) -> Ellipsoid | None:
    """That of a premise, or of a term of its softmax, which is nearly a quadratic."""
    states = normal.goal.states
    for bound in (e for premise in normal.premises for e in _bounds(premise.expr, len(states))):
        scale = np.diag(widths)
        for _ in range(2):  # The second time with steps of its own size.
            (value,), (slope,), (hessian,) = derivatives([bound], states, origin, scale)
            if not (np.isfinite(hessian).all() and np.isfinite([value, *slope]).all()):
                break
            try:
                whiten = np.linalg.inv(np.linalg.cholesky(hessian / 2)).T
            except np.linalg.LinAlgError:
                break
            centre = -whiten @ (whiten.T @ slope) / 2
            if not (depth := -(value + slope @ centre / 2)) > 0:
                break
            centre, scale = origin + scale @ centre, scale @ whiten * np.sqrt(depth)
        else:
            ends = centre[:, None] + np.c_[scale, -scale]
            fits = np.abs(Evaluator([bound], states)(ends)).max() < depth / 4
            small = (np.linalg.norm(scale, axis=1) < widths).all()
            if fits and small and np.linalg.cond(scale / widths[:, None]) < 1e8:
                return Ellipsoid(scale, centre)
    return None


def _bounds(premise: Expr, states: int) -> list[Expr]:
    """What is curved, and at most 0 where a premise holds: it, or its softmax's terms."""
    terms = [(weight, term) for weight, term in linear_form(premise)[1] if term.variables]
    softmax = all(weight > 0 and term.op == "exp" for weight, term in terms)
    return [
        expr
        for expr in ([term.args[0] for _, term in terms] if softmax else [premise])
        if len(expr.variables) == states
        and any(
            node.op not in ("var", "sum") for node in topological([expr], lambda e: e.variables)
        )
    ][:8]


def cast_rays(normal: NormalForm, starts: Floats, lo: Floats, hi: Floats) -> Ellipsoid | None:
    """The ellipsoid with the spread of the set's edge, as rays from within it meet that.

    An equality counts as the inequality that holds at the start, and a hole as part of the set.
    """
    goal, n = normal.goal, len(lo)
    if not goal.premises:
        return None
    premises = Evaluator([premise.expr for premise in goal.premises], goal.states)
    inside = np.flatnonzero(premises(starts)[0] < 0)
    if not inside.size:
        return None
    centre, matrix = starts[:, inside[0]], np.diag(hi - lo) / 2
    kept = premises(centre) < 0
    rays = np.random.default_rng(0).standard_normal((n, _RAYS))
    rays = np.c_[rays, -rays] / np.linalg.norm(np.c_[rays, -rays], axis=0)
    for _ in range(4):
        points = centre[:, None, None] + (matrix @ rays)[:, :, None] * _RADII
        within = ((lo <= points.T) & (hi >= points.T)).all(2).T & (premises(points)[kept] < 0).all(
            0
        )
        last = np.where(within, np.arange(len(_RADII)), 0).max(1)
        outline = points[:, np.arange(len(last)), np.minimum(last + 1, len(_RADII) - 1)]
        spread = np.linalg.solve(matrix, outline - centre[:, None])
        matrix = matrix @ np.linalg.cholesky(np.cov(spread).reshape(n, n) * n + 1e-12 * np.eye(n))
    return Ellipsoid(matrix, outline.mean(1), outline)

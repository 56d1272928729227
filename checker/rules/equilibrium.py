"""The rule `equilibrium`: `positive` or `clf` on a box around z = 0, with that point left out.

With x = x* + T·z and u = u* + K·z, the mean value theorem gives ∇V = H·T·z, V = zᵀTᵀHTz/2 and
f = J·[T; K]·z, each for some H and J within the ranges of the Hessian and the Jacobian.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from flint import arb, arb_mat

from clbf.checker.arithmetic.ball_arithmetic import (
    PRECISION,
    enclose,
    is_below_zero,
    is_positive_definite,
    sign,
)
from clbf.checker.arithmetic.environment import working_precision
from clbf.checker.arithmetic.expr import Expr, gradient, inner, number, substitute, variable
from clbf.checker.certificate import Floats, Tree, require
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.normal_form import FreeInputs
from clbf.checker.obligations import Goal

_RULE = "equilibrium"


def check(system: System, goal: Goal, free: FreeInputs, tree: Tree, radii: Floats) -> None:
    require(goal.punctured, _RULE, "this goal does not leave the equilibrium out")
    assert system.v
    v, flows, n = system.v[0].expr, goal.punctured[0].dynamics is not None, len(radii)
    require(tree.gain.shape == (len(free.names), n), _RULE, "the gain has the wrong shape")
    rest = {name: system.rest[name] for name in (*goal.states, *free.names)}
    slopes = gradient(v, goal.states)
    field = substitute(system.dynamics, free.fixed) if flows else []
    zeros = substitute([*slopes, *(field if flows else [v])], rest)
    require(all(sign(x) == 0 for x in zeros), _RULE, "V, its gradient or the flow is not 0 there")
    law = np.concatenate([tree.frame, tree.gain]).tolist()
    z = {f"z {i}": arb(0, radius) for i, radius in enumerate(radii.tolist())}
    point = {
        name: rest[name] + inner(map(number, row), map(variable, z))
        for name, row in zip(rest, law, strict=True)
    }
    for limit in substitute(free.constraints, point):
        inside = enclose([limit], z)[0] < 0 if limit.names else is_below_zero(limit)
        require(inside, _RULE, "the feedback of this gain leaves the input set")
    box = dict(zip(point, enclose(list(point.values()), z), strict=True))
    defined = all(value.is_finite() for value in enclose([v, *slopes, *field], box))
    require(defined, _RULE, "V or the flow is not defined on all of the box")
    with working_precision(PRECISION):
        frame = arb_mat(law[:n])
        left = (_jacobian(slopes, goal.states, box) * frame).transpose()
        right = -_jacobian(field, list(rest), box) * arb_mat(law) if flows else frame
        cause = "dot(V) is not negative definite under this gain" if flows else "V is not definite"
        require(is_positive_definite(left * right), _RULE, cause)


def _jacobian(rows: Sequence[Expr], names: Sequence[str], box: Mapping[str, arb]) -> arb_mat:
    entries = [entry for row in rows for entry in gradient(row, names)]
    return arb_mat(len(rows), len(names), enclose(entries, box))

"""A counterexample in the user's own names."""

import math
from fractions import Fraction

import numpy as np

from clbf.backends.evidence import Counterexample
from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.backends.native.input_set import eliminate_fixed_inputs
from clbf.backends.native.normal_form import normalize
from clbf.compiler.ir.goal import Goal
from clbf.compiler.ir.sets import InputSet
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import Expr, const, substitute, var
from clbf.compiler.symbolic.float_evaluation import Floats, floats
from clbf.results import Violation


@np.errstate(all="ignore")
def explain(goal: Goal, witness: Counterexample) -> Violation:
    point = witness.point(goal)
    state = dict(zip(goal.states, floats(point).tolist(), strict=True))
    normal = normalize(goal, clear=False)
    landscape, x = Falsifier(normal), floats(point)[:, None]
    best, rows = landscape.game(x, fair=False)[0][:, 0], landscape.coefficients(x)[:, :, 0]
    if not normal.controls.bounded:
        # An unbounded input runs far off after an effect that is only rounding.
        idle = (np.abs(rows[:, 1:]) <= 1e-9 * (1 + np.abs(rows[:, :1]))).all()
        best = normal.controls.rest[:, 0] if idle else best
    free, fixed = eliminate_fixed_inputs(goal.input_set)
    values = _tidy(free, np.nan_to_num(best), rows)
    names = goal.input_set.names
    inputs = dict(
        zip(names, substitute([fixed.get(u, var(u)) for u in names], values), strict=True)
    )
    at = dict(
        zip(
            [*goal.states, *names], ball_arithmetic.enclose([*point, *inputs.values()]), strict=True
        )
    )
    sides = [
        float(value.mid()) for value in ball_arithmetic.enclose([row.expr for row in goal.rows], at)
    ]
    used = zip(goal.rows, sides, witness.multipliers, strict=True)
    return Violation(
        state,
        {row.label: side for row, side, weight in used if weight and row.label},
        {name: ball_arithmetic.approximate(value) for name, value in inputs.items()},
        max(0.0, *sides),
    )


def _tidy(inputs: InputSet, best: Floats, rows: Floats) -> dict[str, Expr]:
    """The prover's extreme inputs lie a hair inside the set. A short one reads better."""

    def worst(u: Floats) -> float:
        return float((rows @ np.r_[1, u]).max())

    size = np.abs(best).max(initial=0) or 1.0
    for digits in (5, 8, 11):
        step = Fraction(10) ** (math.floor(math.log10(size)) - digits)
        rounded = (const(round(Fraction(value) / step) * step) for value in best)
        values = dict(zip(inputs.names, rounded, strict=True))
        admissible = all(
            ball_arithmetic.sign(c) in (-1, 0) for c in substitute(inputs.constraints, values)
        )
        if admissible and worst(floats([*values.values()])) <= worst(best) * (1 + 1e-4):
            return values
    return dict(zip(inputs.names, map(const, best), strict=True))

"""A counterexample in the user's own names."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np

from clbf.backends.evidence import Counterexample, Escape
from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.backends.native.input_set import eliminate_fixed_inputs
from clbf.backends.native.normal_form import normalize
from clbf.backends.native.rules.counterexample import restricted
from clbf.compiler.frontend.input_set_emptiness import is_empty
from clbf.compiler.ir.goal import Goal
from clbf.compiler.ir.sets import InputSet, Polyhedron
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import Expr, const, substitute, var
from clbf.compiler.symbolic.float_evaluation import Floats, floats
from clbf.results import Violation

_MAX_DISTURBANCES = 8
"""Of an escape, which has one for each box of inputs."""


def explain(goal: Goal, witness: Counterexample | Escape, states: Collection[str]) -> Violation:
    """The goal's domain may hold disturbances besides the `states`."""
    if isinstance(witness, Escape):
        values = np.unique(witness.tree.inputs[:, 0, 1:], axis=0)[:_MAX_DISTURBANCES]
        names = goal.disturbances.names
        draws = tuple(dict(zip(names, d, strict=True)) for d in values.tolist() if d)
        start = dict(zip(goal.states, map(float, witness.state), strict=True))
        return Violation(start, {}, {}, 0.0, draws)
    point = dict(zip(goal.states, witness.point(goal), strict=True))
    labels, chosen = _labels(goal, witness)
    if others := {name: value for name, value in point.items() if name not in states}:
        chosen = [others]
    state = _floats({name: value for name, value in point.items() if name in states})
    there = at_state(goal, witness)
    if there is None:
        return Violation(state, {}, {}, 0.0)
    inputs = _best_input(there, point)
    at = point | inputs
    balls = dict(zip(at, ball_arithmetic.enclose(list(at.values())), strict=True))
    sides = [float(v.mid()) for v in ball_arithmetic.enclose([r.expr for r in there.rows], balls)]
    rows = {label: sides[i] for i, label in labels.items()}
    return Violation(state, rows, _floats(inputs), max(0.0, *sides), tuple(map(_floats, chosen)))


def at_state(goal: Goal, witness: Counterexample) -> Goal | None:
    """The goal with the counterexample's rows and its state's input set. None if that is empty."""
    point, factors = dict(zip(goal.states, witness.point(goal), strict=True)), []
    for factor in goal.input_set.factors:
        if isinstance(factor, Polyhedron) and factor.moves:
            factor = Polyhedron(factor.names, tuple(substitute(factor.constraints, point)))
            if is_empty(factor.constraints, factor.names):
                return None
        factors.append(factor)
    return replace(restricted(goal, witness), input_set=InputSet(tuple(factors)))


def _floats(values: Mapping[str, Expr]) -> dict[str, float]:
    return dict(zip(values, floats(list(values.values())).tolist(), strict=True))


def _labels(goal: Goal, witness: Counterexample) -> tuple[dict[int, str], list[dict[str, Expr]]]:
    """The rows that conflict, by their places among the multipliers, and their disturbances."""
    count, values = len(goal.rows), witness.values(goal)
    used = [i for i, weight in enumerate(witness.multipliers) if weight]
    draws = list(dict.fromkeys(i // count for i in used)) if values else []
    labels = {}
    for i in (i for i in used if goal.rows[i % count].label):
        row = goal.rows[i % count]
        where = " and ".join(dict.fromkeys(c.label for c in row.when if c.label))
        details = [f"the case {where}"] if where else []
        details += [f"disturbance {draws.index(i // count) + 1}"] if len(draws) > 1 else []
        labels[i] = f"{row.label} ({', '.join(details)})" if details else row.label
    return labels, [values[k] for k in draws]


@np.errstate(all="ignore")
def _best_input(goal: Goal, point: Mapping[str, Expr]) -> dict[str, Expr]:
    normal = normalize(goal, clear=False)
    landscape, x = Falsifier(normal), floats(list(point.values()))[:, None]
    best, rows = landscape.game(x, fair=False)[0][:, 0], landscape.coefficients(x)[:, :, 0]
    if not normal.controls.bounded:
        # An unbounded input runs far off after an effect that is only rounding.
        idle = (np.abs(rows[:, 1:]) <= 1e-9 * (1 + np.abs(rows[:, :1]))).all()
        best = normal.controls.rest[:, 0] if idle else best
    free, fixed = eliminate_fixed_inputs(goal.input_set)
    values, names = _tidy(free, np.nan_to_num(best), rows), goal.input_set.names
    return dict(zip(names, substitute([fixed.get(u, var(u)) for u in names], values), strict=True))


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

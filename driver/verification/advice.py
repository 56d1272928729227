"""What to try after a refutation or an `unknown`. Figures come from floats, and prove nothing."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from clbf.backends.evidence import Counterexample, Escape
from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.backends.native.heuristics.minimax import minimax
from clbf.backends.native.normal_form import ends, normalize
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.goal import Goal, GoalKind
from clbf.compiler.ir.sets import Ball, Factor, Interval
from clbf.compiler.symbolic.calculus import lie_derivative
from clbf.compiler.symbolic.expr import Expr
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats
from clbf.results import Part
from clbf.verification.explain_counterexample import at_state
from clbf.verification.settings import Settings

_OF_THE_LEVEL = (GoalKind.CONTAINED, GoalKind.CBF, GoalKind.CLF, GoalKind.COMPAT, GoalKind.POSITIVE)
_WIDENINGS = np.geomspace(1.0005, 1000, 700)
_ROUNDS, _BROOD = 14, 96
_MAX_GAINS = 4
_TUNE_THE_PERIOD = "with the period as a `let`, `clbf tune` finds the longest that verifies"


@np.errstate(all="ignore")
def after_refutation(model: Model, part: Part) -> tuple[str, ...]:
    goal, witness = part.goal, part.outcome.evidence
    hints = [goal.hint] if goal.hint else []
    if isinstance(witness, Escape):
        latest = witness.tree.inputs[:, 0, 0].max(initial=0)
        if latest:
            hints.append(f"whatever the input, a run from there has left C by t = {latest:.3g}")
        hints.append(_TUNE_THE_PERIOD)
    elif isinstance(witness, Counterexample) and goal.states == model.states:
        x = floats(witness.point(goal))[:, None]
        hints += _inputs(model, goal, witness, x)
        hints += _rate(model, goal, witness, x)
        hints += _level(model, goal, x)
    return tuple(hints)


def _shown(value: float, upwards: bool) -> str:
    """Three digits, rounded to the side on which the advice is true."""
    step = 10.0 ** (np.floor(np.log10(abs(value) or 1)) - 2)
    return f"{(np.ceil if upwards else np.floor)(value / step) * step + 0:.6g}"


def _inputs(model: Model, goal: Goal, witness: Counterexample, x: Floats) -> Iterator[str]:
    """That no input acts on the rows, or how wide the input set would have to be."""
    if not goal.input_set.factors or (there := at_state(goal, witness)) is None:
        return
    counted = [row for row, w in zip(there.rows, witness.multipliers, strict=True) if w]
    if not counted or not all(row.label for row in counted):
        return
    demand = " or ".join(dict.fromkeys(row.label for row in counted))
    if all(row.expr.variables.isdisjoint(model.inputs) for row in counted):
        if goal.kind != GoalKind.CLAIM:
            yield f"no input appears in {demand}" + _gains(model, goal, x)
        return
    normal = normalize(replace(there, rows=tuple(counted)), clear=False)
    rows, controls = Falsifier(normal).coefficients(x)[:, :, 0], normal.controls
    if not controls.count or not np.isfinite(rows).all():
        return
    reach = np.abs(rows[:, 1:]) @ np.where(np.isinf(controls.scale), 1, controls.scale)[:, 0]
    if witness.unbounded or (reach <= 1e-9 * np.abs(rows[:, 0])).all():
        conflict = len(normal.rows) > 1 and (reach > 1e-9 * np.abs(rows[:, 0])).any()
        cause = "these rows conflict" if conflict else f"no input acts on {demand}"
        yield f"{cause} at this state, so a larger input set would not help"
    elif all(isinstance(f, Interval | Ball) for f in goal.input_set.factors):
        yield from _wider_set(there, x)


def _wider_set(goal: Goal, x: Floats) -> Iterator[str]:
    """Each interval and ball grows about its centre, by one factor."""
    normal = normalize(goal, clear=False)
    rows = Falsifier(normal).coefficients(x)[:, :, 0]
    free = [f for f in goal.input_set.factors if not (isinstance(f, Interval) and f.is_point)]
    centre = [floats(ends(factor)).mean() for factor in free for _ in factor.names]
    a = rows[:, :1] + (rows[:, 1:] @ centre)[:, None] * (1 - _WIDENINGS)
    b, reach = rows[:, 1:, None] * _WIDENINGS, np.ones(len(_WIDENINGS))
    enough = _WIDENINGS[minimax(a, b, normal.controls, reach, 12 * len(a) + len(centre))[2] < 0]
    used = {name for row in goal.rows for name in row.expr.variables}
    for widening in enough[:1]:
        sets = (_widened(factor, widening) for factor in free if not used.isdisjoint(factor.names))
        yield f"at this state {' and '.join(sets)} would do"


def _widened(factor: Factor, widening: float) -> str:
    lo, hi = floats(ends(factor))
    centre, radius = (lo + hi) / 2, widening * (hi - lo) / 2
    if isinstance(factor, Ball):
        return f"`{', '.join(factor.names)} in ball({_shown(radius, True)})`"
    lower, upper = _shown(centre - radius, False), _shown(centre + radius, True)
    return f"`{factor.names[0]} in [{lower}, {upper}]`"


def _gains(model: Model, goal: Goal, x: Floats) -> str:
    """A high-order barrier, if some later derivative of an h that fails holds an input."""
    if goal.kind not in (GoalKind.CBF, GoalKind.RATE) or model.temperature or model.lyapunov:
        return ""
    field = dict(zip(model.states, model.dynamics, strict=True))
    levels = Evaluator([barrier.value.expr for barrier in model.barriers], model.states)(x)[:, 0]
    rate, count = model.barriers[int(levels.argmax())].lie_derivative.expr, 0
    while count < _MAX_GAINS and rate.variables.issubset(model.states):
        rate, count = lie_derivative(rate, field), count + 1
    if not count or rate.variables.isdisjoint(model.inputs):
        return ""
    if model.lower_barriers:
        return f"; the barrier needs {count} more `gains`"
    return f"; for a high-order barrier, write `gains [{', '.join('1' * count)}]` after it"


def _rate(model: Model, goal: Goal, witness: Counterexample, x: Floats) -> Iterator[str]:
    if goal.kind == GoalKind.RATE and len(model.barriers) == 1 and model.rate:
        depth = 1 - Evaluator([model.barriers[0].value.expr], model.states)(x)[0, 0]
        if depth > 1e-6 and (there := at_state(goal, witness)):
            excess = Falsifier(normalize(there, clear=False)).game(x, fair=False)[2][0]
            needed = floats([model.rate])[0] + excess / depth
            yield f"at this state `rate {_shown(needed * (1 + 1e-9), True)}` would do"


def _level(model: Model, goal: Goal, x: Floats) -> Iterator[str]:
    """The level of the barrier that would leave the failure outside C, or bring a start inside."""
    level, grows = model.level, goal.kind == GoalKind.INITIAL
    if not (level and model.barrier and (grows or goal.kind in _OF_THE_LEVEL)):
        return
    if all(interval.is_point for interval in goal.domain):
        return
    h = Evaluator([model.barrier.value.expr], model.states)
    free = tuple(p for p in goal.premises if not _is_shift(p.expr, model.barrier.value.expr))
    direction = -1 if grows else 1
    found = _follow(replace(goal, premises=free), lambda z: direction * h(z)[0], x)
    height, centre = float(h(found)[0, 0]), float(h(floats(model.equilibrium.state))[0])
    # A failure that reaches the middle of C, or that is all along one wall, is not of the level.
    if not grows and not (centre + 0.02 * (1 - centre) < height < 1 - 1e-4):
        return
    value, larger = floats([level.value])[0] + level.sign * (height - 1), grows == (level.sign > 0)
    where = f"{level.side} = {value:.4g}"
    where = (
        f"such states reach {where}" if grows else f"it was seen to fail as deep in C as {where}"
    )
    tune = f"; `clbf tune SPEC --{'min' if larger else 'max'}imize {level.name}` finds the best"
    yield f"{where}, so try a level {'above' if larger else 'below'} that" + tune * bool(level.name)


def _is_shift(expr: Expr, other: Expr) -> bool:
    return not (expr - other).variables or not (expr + other).variables


def _follow(goal: Goal, cost: Callable[[Floats], Floats], start: Floats) -> Floats:
    """A state of low cost at which the goal still seems to fail, by a seeded local search."""
    landscape, random = Falsifier(normalize(goal)), np.random.default_rng(0)
    best, step = start, 0.3
    for _ in range(_ROUNDS):
        inward = (landscape.origin - best) * random.uniform(0, 1, _BROOD) ** 3
        noise = landscape.shape @ random.standard_normal((len(best), _BROOD))
        tried, scores = landscape.score(
            best + step * (inward + noise * random.uniform(0, 1, _BROOD) ** 2)
        )
        costs = np.where(scores >= 0, np.nan_to_num(cost(tried), nan=np.inf), np.inf)
        if costs.min() < cost(best)[0]:
            best, step = tried[:, [costs.argmin()]], step * 1.4
        step /= 2
    return best


def after_unknown(part: Part, settings: Settings) -> tuple[str, ...]:
    """The next step, and never a backend that has been asked."""
    from clbf.compiler.pipeline import is_algebraic  # Not for specs that are decided.

    goal, is_late = part.goal, "time ran out" in part.outcome.reason
    if settings.backend == "sos":
        return ("the default backend, `native`, adds boxes, and looks for a counterexample",)
    if settings.backend not in ("native", "auto") or settings.solver_command:
        return ("the default backend, `native`, takes every feature and gives a certificate",)
    if settings.encoding:
        return ("leave out `--encoding`: the native prover is strongest on the goal as it stands",)
    if goal.hold and not is_late:
        return (_TUNE_THE_PERIOD,)
    steps = ["`--timeout` gives more time, and `--jobs` more processes"] * is_late
    if settings.backend == "native" and not goal.hold and is_algebraic(goal):
        steps.append("`--backend auto` also asks z3, which is exact on polynomials")
    if goal.puncture and "equilibrium" in part.outcome.reason:
        steps.append("a `target` around the equilibrium leaves it out of the proof")
    return tuple(steps) or ("leave a margin there: change a level or a bound, or use `clbf tune`",)

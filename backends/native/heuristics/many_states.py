"""Suspects among many states, where random points and random steps find nothing."""

import numpy as np

from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.compiler.ir.goal import Goal
from clbf.compiler.symbolic.expr import topological
from clbf.compiler.symbolic.float_evaluation import Floats

MANY_STATES = 8
_GROUP, _SAMPLES, _STARTS, _ROUNDS = 4, 4096, 4, 25
_PROGRESS = 1e-7
_LENGTHS = 0.5 ** np.arange(1, 11)


def suspects(goal: Goal, view: Falsifier, enough: float = 0, rounds: int = _ROUNDS) -> Floats:
    """The ends of climbs along the gradient, from the worst dense and the worst sparse states.

    They stop at a score above `enough`.
    """
    starts = []
    for points in (view.samples(_SAMPLES // 4), _in_subsystems(goal, view)):
        x, scores = view.score(points)
        starts.append(x[:, np.argsort(-scores, kind="stable")[:_STARTS]])
    return _ascend(view, np.hstack(starts), enough, rounds)


def _in_subsystems(goal: Goal, view: Falsifier) -> Floats:
    """A network tends to fail where one subsystem has all the energy, and the others rest."""
    nodes = topological(row.expr for row in goal.rows)
    groups = dict.fromkeys(n.variables for n in nodes if 0 < len(n.variables) <= _GROUP)
    masks = np.array([[x in group for x in goal.states] for group in [*groups, goal.states]])
    random = np.random.default_rng(0)
    moves = random.uniform(-1, 1, (_SAMPLES, len(goal.states))) * np.resize(
        masks, (_SAMPLES, len(goal.states))
    )
    points: Floats = view.origin + (moves * np.linalg.norm(view.shape, axis=1)).T
    return points


@np.errstate(all="ignore")
def _ascend(view: Falsifier, x: Floats, enough: float, rounds: int) -> Floats:
    """A score is that of the nearest state within the premises, so the climb keeps to them."""
    (n, count), every = x.shape, np.arange(x.shape[1])
    x, best = view.score(x)
    for _ in range(rounds):
        around = (x[:, None] + 1e-5 * view.shape[:, :, None]).reshape(n, -1)
        slopes = np.nan_to_num(view.score(around)[1].reshape(n, count) - best, posinf=0, neginf=0)
        moves = view.shape @ (slopes / (np.linalg.norm(slopes, axis=0) + 1e-300))
        tried, scores = view.score((x[:, None] + _LENGTHS[:, None] * moves[:, None]).reshape(n, -1))
        winners = scores.reshape(-1, count).argmax(0) * count + every
        better = scores[winners] > best + _PROGRESS * np.abs(np.nan_to_num(best, neginf=0))
        x[:, better], best[better] = tried[:, winners[better]], scores[winners[better]]
        if best.max() > enough or not better.any():
            break
    return x

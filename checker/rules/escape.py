"""The rule `escape`: from one state of C, every held input has a run that leaves C in time."""

import numpy as np

from clbf.checker.arithmetic.ball_arithmetic import enclose, is_below_zero, sign
from clbf.checker.arithmetic.expr import Expr, affine_parts, number, substitute
from clbf.checker.arithmetic.intervals import Interval, from_balls, point
from clbf.checker.arithmetic.tape import Program
from clbf.checker.arithmetic.taylor import HI, LO, Models
from clbf.checker.certificate import WITNESSED, Escape, Flags, Floats, Invalid, require
from clbf.checker.obligations import Goal
from clbf.checker.rules import cover
from clbf.checker.rules.held import Held, picard


@np.errstate(all="ignore")
def check(goal: Goal, escape: Escape) -> None:
    held, boxes, steps = Held(goal), escape.tree, escape.steps
    m, k = len(held.free.names), len(held.disturbances)
    cover.check_shapes(boxes, m, (1, 1 + k), (0, 0))
    require(len(escape.state) == len(goal.domain), "escape", "the state has a wrong length")
    require(steps in (2**i for i in range(13)), "escape", "the steps are no small power of 2")
    at = dict(zip(goal.states, map(number, escape.state), strict=True))
    faces = [*(p.expr for p in goal.premises), *(c for f in goal.domain for c in f.constraints)]
    require(all(map(is_below_zero, substitute(faces, at))), "escape", "the state is not in C")
    limits = substitute(held.free.constraints, at)
    for name, ends in zip(held.free.names, boxes.root.T.tolist(), strict=True):
        for side, end in zip((-1, 1), ends, strict=True):
            covered = _is_beyond(goal, limits, name, side, number(end))
            require(covered, "cover", "the root box does not hold every input")
    over = Models(max(m, 1))
    inadmissible = Program(limits, held.free.names, over)
    ranks = np.cumsum(boxes.nodes == WITNESSED) - 1
    for ids, lo, hi in cover.leaves(boxes):
        u = over.box(lo.T, hi.T)
        run = boxes.nodes[ids] == WITNESSED
        met = (inadmissible(u)[LO] > 0).any(0)
        if run.any():
            runs = boxes.inputs[ranks[ids[run]], 0].T
            met[run] = _leaves_set(goal, held, over, [*at.values()], u[..., run], runs, steps)
        for node in ids[~met]:
            cause = "an input is not shown to let a run leave C"
            raise Invalid("escape", cause, f"{goal.name}, node {node}")


def _is_beyond(goal: Goal, limits: list[Expr], name: str, side: int, end: Expr) -> bool:
    """Whether a ball, or a face of this input alone, admits nothing past the end."""
    for factor in goal.inputs:
        if factor.radius and name in factor.names:
            return is_below_zero(factor.radius - end.scaled(side))
    own = (affine_parts(face, [name]) for face in limits if face.names == {name})
    return any(sign(b) == side and is_below_zero(-(a + b * end)) for a, (b,) in own)


def _leaves_set(
    goal: Goal, held: Held, over: Models, state: list[Expr], u: Floats, runs: Floats, steps: int
) -> Flags:
    """Each run has a duration and a constant disturbance. A step takes the flow over its tube."""
    start, period = from_balls(enclose(state)), from_balls(enclose([held.hold.period])).lo
    x = np.repeat(over.constant(Interval(start.lo[:, None], start.hi[:, None])), u.shape[2], 2)
    length, d = runs[:1] / steps, over.constant(point(runs[1:]))
    sets = Program(held.unknown.constraints, held.disturbances, over)
    valid: Flags = (length[0] > 1e-200) & (runs[0] <= period) & (sets(d)[HI] <= 0).all(0)
    kept = [*map(held.wrapped, held.hold.assumptions), *held.wraps]
    step = Program([*held.step, *kept], held.step_names, over)
    flow, others = Program(held.flow, held.names, over), np.concatenate([u, d], 1)
    for _ in range(steps):
        tube, proved = picard(over, flow, x, others, length[0])
        models = step(np.concatenate([tube, others, x, over.constant(point(length))], 1))
        x, valid = models[:, : len(state)], valid & proved & (models[HI, len(state) :] <= 0).all(0)
    levels = Program([*map(held.wrapped, held.levels)], goal.states, over)(x)
    return np.asarray(valid & (levels[LO] > 0).any(0))

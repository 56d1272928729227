"""Refutes `sampled`: a state from which every held input lets a run leave C, and its proof."""

import time
from fractions import Fraction
from itertools import product

import numpy as np

from clbf.backends.evidence import EXCLUDED, Escape, TreeProof
from clbf.backends.native.arithmetic import taylor
from clbf.backends.native.arithmetic.intervals import PAD, TINY
from clbf.backends.native.arithmetic.tape import Program
from clbf.backends.native.arithmetic.taylor import HI, LO
from clbf.backends.native.proof_tree import ID, Boxes, Forest
from clbf.backends.native.sampled.boundary import Boundary
from clbf.backends.native.sampled.tubes import Affine, Flags, picard
from clbf.compiler.ir.hold import HeldBounds
from clbf.compiler.ir.sets import Ball
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.ball_arithmetic import float_bounds
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import const, substitute
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats

_TIMES = 24
"""The instants of a period at which a simulated run is looked at."""
_POPULATION, _GENERATIONS = 24, 5
_FIRST_STEPS, _MAX_STEPS = 16, 5000
"""The second counts those of all rounds."""
_MAX_BOXES = 4000


class Escapes:
    """`disturbances` has the constant values that are tried, one a column."""

    def __init__(self, bounds: HeldBounds, boundary: Boundary, disturbances: Floats) -> None:
        self._bounds, self._boundary = bounds, boundary
        middle = disturbances.mean(1, keepdims=True)
        self._disturbances = middle + (disturbances - middle) * (1 - 2.0**-30)
        self._period = float_bounds(bounds.period)[0]
        states, inputs = bounds.states, bounds.free.names
        self._levels = [barrier.level for barrier in bounds.barriers]
        self._flow = Evaluator(substitute(bounds.flow, bounds.fixed), bounds.flow_names(inputs))
        self._watch = Evaluator([*self._levels, *bounds.assumptions], states)
        self._limits = Evaluator(bounds.free.constraints, [*states, *inputs])

    def find(self, near: Floats, deadline: float) -> Escape | None:
        """The search starts from these states, one a column."""
        rng, n, shape = np.random.default_rng(0), len(near), self._boundary.shape
        best, score = near[:, :1], -np.inf
        for generation in range(_GENERATIONS):
            spread = shape @ rng.normal(size=(n, _POPULATION)) / 2.5**generation
            x, inside = self._boundary.nearest(
                np.c_[near if not generation else best, best + spread]
            )
            box = self._input_box(x[:, inside][:, 0]) if inside.any() else None
            if box is None or time.monotonic() > deadline:
                return None
            scores = self._least_rise(x[:, inside], box)
            if scores.max() > score:
                best, score = x[:, inside][:, [scores.argmax()]], scores.max()
        return self._prove(self._shortened(best[:, 0], score), deadline) if score > 0 else None

    def _shortened(self, x: Floats, score: float) -> list[Fraction]:
        """The state with as few digits as keep it in C, and keep most of the violation."""
        for digits in (3, 4, 6, 9):
            short = np.array([[float(f"{value:.{digits}g}")] for value in x])
            state = [Fraction(f"{value:.{digits}g}") for value in x]
            box = self._input_box(short[:, 0])
            if (
                self._in_set(state)
                and box is not None
                and self._least_rise(short, box) > score * 0.8
            ):
                return state
        return list(map(Fraction, x))

    def _in_set(self, state: list[Fraction]) -> bool:
        bounds = self._bounds
        faces = [*bounds.premises, *(c for interval in bounds.domain for c in interval.constraints)]
        values = substitute(faces, dict(zip(bounds.states, map(const, state), strict=True)))
        return all(value <= 0 for value in ball_arithmetic.enclose(values))

    def _input_box(self, state: Floats | list[Fraction]) -> Floats | None:
        """Around the inputs at a state. None unless each has a ball, or faces to itself."""
        free = self._bounds.free
        at = dict(zip(self._bounds.states, map(const, state), strict=True))
        box = np.array([[-np.inf], [np.inf]]).repeat(len(free.names), axis=1)
        for factor in free.factors:
            if isinstance(factor, Ball):
                radius = float_bounds(factor.radius)[1]
                box[:, list(map(free.names.index, factor.names))] = [[-radius], [radius]]
                continue
            for face in (f for f in substitute(factor.constraints, at) if len(f.variables) == 1):
                (name,) = face.variables
                offset, (slope,) = affine_parts(face, [name])
                if side := ball_arithmetic.sign(slope):
                    end, tighter = (1, min) if side > 0 else (0, max)
                    place = end, free.names.index(name)
                    box[place] = tighter(box[place], float_bounds(-offset / slope)[end])
        return box if np.isfinite(box).all() and (box[0] < box[1]).all() else None

    def _least_rise(self, x: Floats, box: Floats) -> Floats:
        """For each state, the least peak of h - 1 that a grid of inputs gives, as it closes in."""
        m = box.shape[1]
        line = np.linspace(-1, 1, max(3, min(9, int(60 ** (1 / max(m, 1))))))
        grid = np.array(list(product(line, repeat=m)))[:243].reshape(-1 if m else 1, m).T
        centre, radius = np.repeat(box.mean(0)[:, None], x.shape[1], 1), (box[1] - box[0]) / 2
        for _ in range(4 if m else 1):
            u = centre[:, None] + (radius[:, None] * grid)[..., None]
            u = np.clip(u, *box[:, :, None, None])
            states = np.broadcast_to(x[:, None], (len(x), *u.shape[1:]))
            peaks = self._simulate(states, u).max((0, 1))
            admissible = (self._limits(np.concatenate([states, u])) <= 1e-9).all(0)
            peaks = np.where(admissible, peaks, np.inf)
            centre = u[:, peaks.argmin(0), np.arange(x.shape[1])]
            radius = radius * min(0.5, line[1] - line[0])
        least: Floats = peaks.min(0)
        return np.where(np.isfinite(least), least, -np.inf)

    def _simulate(self, x: Floats, u: Floats) -> Floats:
        """h - 1 as (times, disturbances, ...), and -inf from where an assumption fails."""
        shape = (self._disturbances.shape[1], *x.shape[1:])
        d = self._disturbances.reshape(len(self._disturbances), shape[0], *[1] * (x.ndim - 1))
        x, u, d = (np.broadcast_to(a, (len(a), *shape)) for a in (x[:, None], u[:, None], d))
        step, owed, found = self._period / _TIMES, np.ones(shape, dtype=bool), []
        for _ in range(_TIMES):
            slopes = [np.zeros(x.shape)]
            for share in (0, 0.5, 0.5, 1):
                slopes.append(self._flow(np.concatenate([x + share * step * slopes[-1], u, d])))
            x = x + step / 6 * (slopes[1] + 2 * (slopes[2] + slopes[3]) + slopes[4])
            levels, assumptions = np.split(self._watch(x), [len(self._levels)])
            owed &= (assumptions < 0).all(0) & np.isfinite(levels).all(0)
            found.append(np.where(owed, levels.max(0), -np.inf))
        return np.array(found)

    def _prove(self, state: list[Fraction], deadline: float) -> Escape | None:
        root = self._input_box(state)
        if root is None or not self._in_set(state):
            return None
        integrator = _Integrator(self._bounds, state)
        forest, boxes = Forest(1), Boxes(np.zeros(1, dtype=ID), *root[:, :, None])
        steps, work = _FIRST_STEPS, 0
        while len(boxes):
            work += steps
            if work > _MAX_STEPS or forest.size > _MAX_BOXES or time.monotonic() > deadline:
                return None
            gone = integrator.inadmissible(boxes.lo, boxes.hi)
            forest.closed.append((boxes.ids[gone], EXCLUDED))
            boxes = boxes[~gone]
            middles = (boxes.lo + boxes.hi) / 2
            runs = self._runs(np.array(state, dtype=float), middles)
            corners = np.c_[boxes.lo, middles], np.c_[boxes.hi, middles]
            leaves, alone = np.split(integrator.leaves(*corners, np.c_[runs, runs], steps), 2)
            if not (leaves | alone | integrator.inadmissible(middles, middles)).all():
                # No cut helps where one input alone fails. All leaves must have the same steps.
                forest, boxes = Forest(1), Boxes(np.zeros(1, dtype=ID), *root[:, :, None])
                steps *= 4
                continue
            nothing = np.zeros((leaves.sum(), 0, 0))
            forest.witnessed.append((boxes.ids[leaves], runs.T[leaves, None], nothing))
            boxes = boxes[~leaves]
            for _ in range(3 if 0 < len(boxes) < 16 else int(len(boxes) > 0)):
                axes = ((boxes.hi - boxes.lo) / (root[1] - root[0])[:, None]).argmax(0)
                cuts = ((boxes.lo + boxes.hi) / 2)[axes, np.arange(len(boxes))]
                boxes = forest.split(boxes, axes, cuts)
        shapes = (1, 1 + len(self._disturbances)), (0, 0)
        return Escape(tuple(state), forest.proof(blank(np.eye(len(root.T)), root, *shapes)), steps)

    def _runs(self, x: Floats, u: Floats) -> Floats:
        """For each input a duration and a disturbance, under which h gets halfway to its peak."""
        levels = self._simulate(np.repeat(x[:, None], u.shape[1], 1), u)
        which, every = levels.max(0).argmax(0), np.arange(u.shape[1])
        levels = levels[:, which, every]
        times = (levels >= np.minimum(levels.max(0) / 2, 1)).argmax(0) + 1
        return np.vstack([times / _TIMES * self._period, self._disturbances[:, which]])


def blank(
    frame: Floats, root: Floats, inputs: tuple[int, int], multipliers: tuple[int, int]
) -> TreeProof:
    """Gives a forest the shapes of what its leaves hold."""
    leaves = np.zeros((0, *inputs)), np.zeros((0, *multipliers))
    return TreeProof(frame, root, np.zeros(0, dtype=np.int8), np.zeros(0), *leaves, None)


class _Integrator:
    """The rule `escape`: Euler's steps with the flow over a tube, for boxes of inputs."""

    def __init__(self, bounds: HeldBounds, state: list[Fraction]) -> None:
        self._over = over = taylor.basis(max(len(bounds.free.names), 1))
        self._start = np.array([float_bounds(const(x)) for x in state]).T[:, :, None]
        inputs, fixed = bounds.free.names, bounds.fixed
        self._flow = Program(substitute(bounds.flow, fixed), bounds.flow_names(inputs), over)
        roots = [*substitute(bounds.step, fixed), *bounds.assumptions, *bounds.wraps]
        self._step = Program(roots, bounds.step_names(inputs), over)
        self._levels = Program([b.level for b in bounds.barriers], bounds.states, over)
        self._limits = Program(bounds.free.constraints, [*bounds.states, *bounds.free.names], over)

    def _models(self, lo: Floats, hi: Floats, count: int, varying: bool = False) -> Floats:
        lo, hi = (np.broadcast_to(end, (len(end), count)) for end in (lo, hi))
        slopes = np.eye(len(lo), self._over.n)[..., None] * ((hi - lo) / 2 * varying)[:, None]
        error = (hi - lo) * (not varying) + (np.abs(lo) + np.abs(hi)) * PAD + TINY
        return Affine((lo + hi) / 2, slopes, error).models(self._over)

    def inadmissible(self, lo: Floats, hi: Floats) -> Flags:
        x, u = (
            self._models(self._start[0], self._start[1], lo.shape[1]),
            self._models(lo, hi, lo.shape[1], True),
        )
        return np.asarray((self._limits(np.concatenate([x, u]))[:, LO] > 0).any(0))

    def leaves(self, lo: Floats, hi: Floats, runs: Floats, steps: int) -> Flags:
        """Whether each run ends outside C, with room to spare for another arithmetic."""
        count, length = lo.shape[1], runs[:1] / steps
        x, step = (
            self._models(self._start[0], self._start[1], count),
            self._models(length, length, count),
        )
        others = np.r_[self._models(lo, hi, count, True), self._models(runs[1:], runs[1:], count)]
        valid = np.ones(count, dtype=bool)
        for _ in range(steps):
            tube, holds = picard(self._over, self._flow, x, others, length[0])
            x, kept = np.split(self._step(np.concatenate([tube, others, x, step])), [len(x)])
            valid &= holds & (kept[:, HI] < 0).all(0)
            if not valid.any():
                break
        levels = self._levels(x)
        return valid & (levels[:, LO] > (levels[:, HI] - levels[:, LO]) / 4).any(0)

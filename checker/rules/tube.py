"""The rule `tube`: from each leaf, an input that is held for a period keeps every h below 1."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clbf.checker.arithmetic.ball_arithmetic import enclose
from clbf.checker.arithmetic.expr import Expr, along, fold, inner, number, rebuilt, variable
from clbf.checker.arithmetic.functions import SELECTIONS
from clbf.checker.arithmetic.intervals import EPS, Interval, above, from_balls, point
from clbf.checker.arithmetic.tape import Program
from clbf.checker.arithmetic.taylor import HI, LINEAR, LO, Models, span
from clbf.checker.certificate import EXCLUDED, WITNESSED, Floats, Invalid, Tubes, require
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.obligations import Goal
from clbf.checker.rules import cover, tree
from clbf.checker.rules.held import Flags, Held, moved, picard

Case = tuple[list[Expr], Expr]
"""Expressions that are at most 0 where it applies, and dot(h) there."""
_LAW_ERROR = 2.0**-44
"""The input may differ from its law by this share of the sum of the law's terms."""
_MAX_SURFACES, _MAX_CELLS, _MAX_HALVINGS, _SPARE_PIECES = 4, 64, 24, 2000
_CAUSE = "the held input is not shown to be admissible and to keep h below 1 for a period"


def check(system: System, goal: Goal, proof: Tubes) -> Iterator[tree.Task]:
    """The goal holds if this ends, and no task returns a failure."""
    held, boxes, n = Held(goal), proof.tree, len(goal.domain)
    balls = [f.constraints[0] for f in goal.disturbances if f.radius]
    barriers, premises = len(held.levels), len(goal.premises) + len(balls)
    cover.check_shapes(boxes, n, (len(held.free.names), 1 + n), (3 * barriers, premises))
    cover.check_root(system, goal, boxes)
    require(
        np.isin(boxes.nodes[boxes.nodes < 0], (EXCLUDED, WITNESSED)).all(), "tree", "a stray leaf"
    )
    sound = proof.tolerance.shape == (n,) and (proof.tolerance >= 0).all()
    require(sound and np.isfinite(proof.tolerance).all(), "tree", "the tolerance is out of range")
    cells = (
        0 <= proof.halvings <= 6 and 2 ** (proof.halvings * len(held.disturbances)) <= _MAX_CELLS
    )
    require(cells, "tree", "the disturbances are cut too often")
    judge = _Leaves(goal, held, system.rest, proof, balls)
    own = np.arange(3 * barriers)[:, None] // 3 == np.arange(premises)
    signed = np.where(own, boxes.multipliers * judge.period > 4 * EPS - 1, boxes.multipliers >= 0)
    require(signed.all(), "tube", "a multiplier is too far below 0")
    ranks = np.cumsum(boxes.nodes == WITNESSED) - 1
    for ids, lo, hi in cover.leaves(boxes):
        for kind in (EXCLUDED, WITNESSED):
            chosen = np.flatnonzero(boxes.nodes[ids] == kind)
            for part in (chosen[i : i + judge.batch] for i in range(0, len(chosen), judge.batch)):
                arrays = (boxes.inputs, boxes.multipliers) if kind == WITNESSED else ()
                witness = [array[ranks[ids[part]]].T for array in arrays]
                yield partial(judge.failure, goal.name, ids[part], lo[part].T, hi[part].T, witness)


def _selections(expr: Expr) -> list[tuple[str, Expr]]:
    """The kind and the surface of each jump. No other jump stands in the first one's surface."""
    found: list[Expr] = []
    fold([expr], lambda node, _: found.append(node))
    return list(dict.fromkeys((node.op, node.args[0]) for node in found if node.op in SELECTIONS))


def _cases(when: list[Expr], rate: Expr) -> list[Case]:
    if not (jumps := _selections(rate)):
        return [(when, rate)]
    op, c = jumps[0]

    def take(branch: int, node: Expr, args: list[Expr]) -> Expr:
        return args[branch] if node.op == op and node.args[0] is c else rebuilt(node, args)

    sides = {1: [c], -1: [-c]} | ({2: [c, -c]} if op == "switch" else {})
    found = ((side, fold([rate], partial(take, branch))[0]) for branch, side in sides.items())
    return [case for side, branch in found for case in _cases(when + side, branch)]


class _Places(NamedTuple):
    """Where the expressions of one barrier stand among those that are enclosed on a tube."""

    level: int
    bend: int
    """T·M/2, where M is the derivative of dot(h)."""
    surfaces: list[int]
    cases: list[tuple[list[int], int]]


class _Leaves:
    """Holds plain data, so that it can be sent away. The last axis of an array is the box's."""

    def __init__(
        self, goal: Goal, held: Held, rest: Mapping[str, Expr], proof: Tubes, balls: list[Expr]
    ) -> None:
        n, now = len(goal.domain), held.disturbances
        self._over = over = Models(n + len(now) + 1)
        """The variables are the states, the disturbances and the time."""
        self._tolerance = Interval(-proof.tolerance[:, None], proof.tolerance[:, None])
        self.period = float(from_balls(enclose([held.hold.period])).hi[0])
        ends = [f.span for f in goal.disturbances for _ in f.names]
        lo, hi = (from_balls(enclose([pair[side] for pair in ends])) for side in (0, 1))
        self._cuts = np.linspace(lo.lo, hi.hi, 2**proof.halvings + 1).T
        z = [f"z {i}" for i in range(n)]
        frame = zip(goal.states, proof.tree.frame.tolist(), strict=True)
        states = [rest[x] + inner(map(number, row), map(variable, z)) for x, row in frame]
        self._states = Program(states, z, over)
        faces = [face for factor in goal.domain for face in factor.constraints]
        self._outside = Program([*(p.expr for p in goal.premises), *faces], goal.states, over)
        self._flow = Program(held.flow, held.names, over)
        self._step = Program(held.step, held.step_names, over)
        rates = [along(level, held.field) for level in held.levels]
        given = [*rates, *(p.expr for p in goal.premises), *balls]
        self._at_start = Program(given, [*goal.states, *held.free.names, *now], over)
        roots: dict[Expr, int] = {}

        def places(exprs: Sequence[Expr]) -> list[int]:
            return [roots.setdefault(expr, len(roots)) for expr in exprs]

        self._limits = places([*map(held.wrapped, held.free.constraints), *held.wraps])
        self._barriers: list[_Places] = []
        for level, rate in zip(held.levels, map(held.wrapped, rates), strict=True):
            jumps = _selections(rate)
            cases = _cases([], rate) if len(jumps) <= _MAX_SURFACES else [([], rate)]
            field = dict(zip(goal.states, held.flow, strict=True))
            bend = along(held.renamed(rate, "later"), field)
            surfaces = [c for _, c in jumps]
            own = places([held.wrapped(level), (held.hold.period * bend).scaled(0.5)])
            split = [(places(when), places([case])[0]) for when, case in cases]
            self._barriers.append(_Places(own[0], own[1], places(surfaces), split))
        later = [f"{d} later" for d in now]
        self._on_tube = Program(list(roots), [*held.names, *later, *now], over)
        self.batch = min(max(2_000_000 // self._on_tube.floats_per_box, 8), 1024)

    @np.errstate(all="ignore")
    def failure(
        self, goal: str, ids: NDArray[np.intp], lo: Floats, hi: Floats, witness: list[Floats]
    ) -> Invalid | None:
        """A piece of a leaf on which the enclosures are too wide is halved, and keeps its law."""
        stack, sizes = [(0, np.arange(len(ids)), lo, hi)], hi - lo
        spare = 16 * len(ids) + _SPARE_PIECES
        while stack:
            depth, leaf, lo, hi = stack.pop()
            x = moved(self._over, self._states(self._box(lo, hi, 0)), self._tolerance)
            outside = self._outside(x)
            met = ~(self._least(outside) <= 0).all(0)
            if witness and not met.all():
                met |= self._holds(x, *(array[..., leaf] for array in witness))
            leaf, lo, hi = leaf[~met], lo[:, ~met], hi[:, ~met]
            spare -= 2 * len(leaf)
            if len(leaf) and (depth == _MAX_HALVINGS or spare < 0):
                cause = _CAUSE if witness else "no premise is shown to fail on all of the box"
                return Invalid(
                    "tube" if witness else "excluded", cause, f"{goal}, node {ids[leaf[0]]}"
                )
            if len(leaf):
                slopes = np.abs(outside[LINEAR : LINEAR + len(lo), 0, ~met])
                worth = np.nan_to_num((hi - lo) / sizes[:, leaf] * (1 + slopes / slopes.sum(0)))
                cut = np.arange(len(lo))[:, None] == worth.argmax(0)
                stack.append((depth + 1, leaf, lo, np.where(cut, (lo + hi) / 2, hi)))
                stack.append((depth + 1, leaf, np.where(cut, (lo + hi) / 2, lo), hi))
        return None

    def _box(self, lo: Floats, hi: Floats, first: int) -> Floats:
        """Models of variables between these ends, in the ξ from number `first` on."""
        slopes = np.eye(self._over.n, len(lo), -first)[..., None] * ((hi - lo) / 2)
        error = above((np.abs(lo) + np.abs(hi)) * (2 * EPS), 1)
        return self._over.affine(np.concatenate([[(lo + hi) / 2], slopes]), error)

    def _least(self, models: Floats) -> Floats:
        below = -self._over.highest(np.full((1, 1, 1), -1.0), models[:, None])
        return np.asarray(np.fmax(np.fmax(below, models[LO]), -np.inf))

    def _most(self, weights: Floats, models: Floats) -> Floats:
        """An upper bound on a weighted sum. A model with the weight 0 is left out."""
        models = np.where(weights == 0, 0.0, models)
        by_intervals = (point(weights) * span(models)).sum().hi
        return np.asarray(np.fmin(self._over.highest(weights, models), by_intervals))

    def _holds(self, x: Floats, laws: Floats, multipliers: Floats) -> Flags:
        over, count = self._over, x.shape[2]
        terms = np.concatenate([over.constant(point(np.ones((1, count)))), x], 1)[:, :, None]
        error = above((np.abs(laws) * span(terms).most).sum(0) * _LAW_ERROR, len(laws))
        terms = np.broadcast_to(terms, (len(terms), *laws.shape))
        u = moved(over, over.combine(point(laws), terms), Interval(-error, error))
        cuts = np.repeat(self._cuts[..., None], count, 2)
        anywhere = over.constant(Interval(cuts[:, 0], cuts[:, -1]))
        others = np.concatenate([u, anywhere], 1)
        tube, valid = picard(over, self._flow, x, others, self.period)
        time = self._box(np.zeros((1, count)), np.full((1, count), self.period), over.n - 1)
        tube = self._step(np.concatenate([tube, others, x, time], 1))
        # One of the bounds must hold for every disturbance, since a run may meet them all.
        bounds = np.ones((len(self._barriers), 3, count), dtype=bool)
        for cell in product(range(cuts.shape[1] - 1), repeat=len(cuts)):
            which = np.arange(len(cuts)), np.array(cell, dtype=np.intp)
            d = self._box(cuts[:, :-1][which], cuts[:, 1:][which], x.shape[1])
            start = self._at_start(np.concatenate([x, u, d], 1))
            during = self._on_tube(np.concatenate([tube, u, anywhere, anywhere, d], 1))
            for i in range(len(self._barriers)):
                bounds[i] &= self._bounds(i, start, during, multipliers[:, 3 * i : 3 * i + 3])
        for limit in self._limits:
            valid &= self._most(np.ones((1, count)), during[:, [limit]]) <= 0
        return valid & bounds.any(1).all(0)

    def _bounds(self, index: int, start: Floats, during: Floats, multipliers: Floats) -> Flags:
        """Whether h < 1 on the tube follows from h itself, from dot(h), or from its derivative."""
        level, bend, surfaces, cases = self._barriers[index]
        rate, premises = start[:, index], start[:, len(self._barriers) :]

        def negative(row: int, weight: float, *parts: Floats) -> Flags:
            weights = np.r_[np.full((len(parts), rate.shape[1]), weight), -multipliers[:, row]]
            return self._most(weights, np.concatenate([np.stack(parts, 1), premises], 1)) < 0

        second = ((during[LO, surfaces] > 0) | (during[HI, surfaces] < 0)).all(0)
        second &= np.isfinite(span(during[:, bend]).most)
        second &= negative(0, 0.5, rate) & negative(1, 1.0, rate, during[:, bend])
        first = [
            (during[LO, when] > 0).any(0) | negative(2, 1.0, during[:, c]) for when, c in cases
        ]
        return np.array([during[HI, level] < 0, np.all(first, 0), second])

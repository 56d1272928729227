"""The rule `tube`: from each leaf, an input that is held for a period keeps every h below 1."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from clbf.checker.arithmetic.ball_arithmetic import enclose
from clbf.checker.arithmetic.expr import Expr, affine_parts, along, variable
from clbf.checker.arithmetic.intervals import EPS, Interval, above, from_balls, point
from clbf.checker.arithmetic.piecewise import Atom, as_pieces, cases, selections
from clbf.checker.arithmetic.tape import Program
from clbf.checker.arithmetic.taylor import CENTRE, ERROR, HI, LINEAR, LO, Models, span
from clbf.checker.certificate import EQUILIBRIUM, EXCLUDED, WITNESSED, Flags, Floats, Tubes, require
from clbf.checker.obligations import Goal
from clbf.checker.rules import cover, tree
from clbf.checker.rules.held import Held, moved, picard
from clbf.checker.rules.leaves import Leaves, Verdicts

_LAW_ERROR = 2.0**-44
"""An input may differ from its law, or its fixed value, by this share of the sum of its terms."""


def check(goal: Goal, proof: Tubes) -> Iterator[tree.Task]:
    """The goal holds if this ends, and no task returns a failure."""
    held, boxes, n = Held(goal, rounded=True), proof.tree, len(goal.domain)
    moving = any(value.names & {*goal.states} for value in held.free.fixed.values())
    require(not moving, "tube", "an input that is fixed by the state cannot be held")
    given = [p.expr for p in goal.premises]
    given += [ball for f in goal.disturbances for ball in f.quadric]
    owners = [i for i in range(len(held.levels)) for _ in range(3)] + [-1] * len(held.limits)
    cover.check_domain(goal, boxes, len(held.free.names), (len(owners), len(given)))
    require(EQUILIBRIUM not in boxes.nodes, "tree", "no equilibrium is left out")
    sound = proof.tolerance.shape == (n,) and (proof.tolerance >= 0).all()
    require(sound and np.isfinite(proof.tolerance).all(), "tree", "the tolerance is out of range")
    few = 0 <= proof.halvings * max(len(held.disturbances), 1) <= 6
    require(few, "tree", "the disturbances are cut too often")
    judge = _Tubes(goal, held, proof, given)
    own = np.array(owners)[:, None] == np.arange(len(given))
    tree.check_multipliers(goal, boxes, np.where(own, (4 * EPS - 1) / judge.period, 0), "tube")
    yield from tree.judge_leaves(goal, boxes, {EXCLUDED: judge, WITNESSED: judge})


class _Tubes(Leaves):
    """Its own models have the variables of a box, then the disturbances, and then the time."""

    def __init__(self, goal: Goal, held: Held, proof: Tubes, given: list[Expr]) -> None:
        super().__init__(goal, proof.tree.frame, [*map(variable, goal.states)])
        now, self._tolerance = held.disturbances, proof.tolerance[:, None]
        self._over = over = Models(len(goal.states) + len(now) + 1)
        self.period = float(from_balls(enclose([held.hold.period])).hi[0])
        ends = [f.span for f in goal.disturbances for _ in f.names]
        lo, hi = (from_balls(enclose([pair[side] for pair in ends])) for side in (0, 1))
        self._cuts = np.linspace(lo.lo, hi.hi, 2**proof.halvings + 1).T
        parts = (affine_parts(value, held.free.names) for value in held.free.fixed.values())
        self._fixed = [from_balls(enclose([offset, *slopes])) for offset, slopes in parts]
        faces = [face for factor in goal.domain for face in factor.constraints]
        self._outside = Program([*(p.expr for p in goal.premises), *faces], goal.states, over)
        self._flow = Program(held.flow, held.names, over)
        self._step = Program(held.step, held.step_names, over)
        rates = [along(as_pieces(level), held.field) for level in held.levels]
        self._at_start = Program(rates + given, [*goal.states, *held.inputs, *now], over)
        roots: dict[Expr, int] = {}

        def places(*exprs: Expr) -> list[int]:
            return [roots.setdefault(expr, len(roots)) for expr in exprs]

        self._limits = places(*held.limits)
        self._barriers: list[tuple[list[int], list[list[int]]]] = []
        """h - 1, T·M/2 and the surfaces of dot(h); and for each case dot(h) and its conditions."""
        field = dict(zip(goal.states, held.flow, strict=True))
        for level, rate in zip(held.levels, map(held.wrapped, rates), strict=True):
            bend = (held.hold.period * along(held.renamed(rate, "later"), field)).scaled(0.5)
            surfaces = [c for _, c in selections(rate)]
            split = [
                places(case, *(c.expr for c in when), *(-c for c, how, _ in when if how == "=="))
                for (case, _, when), _ in cases(Atom(rate), (), surfaces)
            ]
            self._barriers.append((places(held.wrapped(level), bend, *surfaces), split))
        self._on_tube = Program([*roots], [*held.names, *(f"{d} later" for d in now), *now], over)
        self.batch = min(max(2_000_000 // self._on_tube.floats_per_box, 8), 1024)

    def _on_pieces(self, forms: Floats, middle: Floats, radius: Floats) -> Floats:
        """Only z is read in ξ. The laws are in x."""
        return super()._on_pieces(forms[:, : self._models.n], middle, radius)

    def _judge(self, models: Floats, inputs: Floats, multipliers: Floats) -> Verdicts:
        states = models[:, len(self.equalities) :]
        over, error = self._over, above(states[ERROR] + self._tolerance, 1)
        outside = self._outside(x := over.affine(states[CENTRE : LINEAR + len(error)], error))
        gone = (outside[LO] > 0) | (over.highest(np.full((1, 1, 1), -1.0), outside[:, None]) < 0)
        if not multipliers.size:
            return {"excluded": gone.any(0)}
        return {"tube": gone.any(0) | self._holds(x, inputs.T, multipliers.T)}

    def _computed(self, lo: Floats, hi: Floats, x: Floats) -> Floats:
        """Models of K·(1, x) as floats give it. The ends of K have the axes term, row and box."""
        over, count, laws = self._over, x.shape[2], Interval(lo, hi)
        terms = np.concatenate([over.constant(point(np.ones((1, count)))), x], 1)[:, :, None]
        error = above((laws.most * span(terms).most).sum(0) * _LAW_ERROR, len(lo))
        terms = np.broadcast_to(terms, (len(terms), *lo.shape[:2], count))
        return moved(over, over.combine(laws, terms), Interval(-error, error))

    def _holds(self, x: Floats, laws: Floats, multipliers: Floats) -> Flags:
        over, count, u = self._over, x.shape[2], self._computed(laws, laws, x)
        fixed = (self._computed(k.lo[:, None, None], k.hi[:, None, None], u) for k in self._fixed)
        u = np.concatenate([u, *fixed], 1)
        cuts = np.repeat(self._cuts[..., None], count, 2)
        anywhere = over.constant(Interval(cuts[:, 0], cuts[:, -1]))
        others = np.concatenate([u, anywhere], 1)
        tube, valid = picard(over, self._flow, x, others, self.period)
        time = over.box(np.zeros((1, count)), np.full((1, count), self.period), over.n - 1)
        tube = self._step(np.concatenate([tube, others, x, time], 1))
        # One of the bounds must hold for every disturbance, since a run may meet them all.
        bounds = np.ones((len(self._barriers), 3, count), dtype=bool)
        for cell in product(range(cuts.shape[1] - 1), repeat=len(cuts)):
            which = np.arange(len(cuts)), np.array(cell, dtype=np.intp)
            d = over.box(cuts[:, :-1][which], cuts[:, 1:][which], x.shape[1])
            start = self._at_start(np.concatenate([x, u, d], 1))
            during = self._on_tube(np.concatenate([tube, u, anywhere, anywhere, d], 1))
            negative = partial(self._negative, start[:, len(self._barriers) :], multipliers)
            for i, ((level, bend, *surfaces), split) in enumerate(self._barriers):
                # h < 1 on the tube follows from h itself, from dot(h), or from its derivative.
                bounds[i, 0] &= during[HI, level] < 0
                for case, *when in split:
                    gone = (during[LO, when] > 0).any(0)
                    bounds[i, 1] &= gone | negative(3 * i + 2, 1.0, during[:, case])
                bounds[i, 2] &= ((during[LO, surfaces] > 0) | (during[HI, surfaces] < 0)).all(0)
                bounds[i, 2] &= np.isfinite(span(during[:, bend]).most)
                bounds[i, 2] &= negative(3 * i, 0.5, start[:, i])
                bounds[i, 2] &= negative(3 * i + 1, 1.0, start[:, i], during[:, bend])
            for row, limit in enumerate(self._limits, 3 * len(self._barriers)):
                valid &= negative(row, 1.0, during[:, limit])
        return valid & bounds.any(1).all(0)

    def _negative(
        self, premises: Floats, multipliers: Floats, row: int, weight: float, *parts: Floats
    ) -> Flags:
        """Whether weight·Σ parts - Σ multiplier·premise is. A weight of 0 leaves a model out."""
        weights = np.r_[np.full((len(parts), premises.shape[2]), weight), -multipliers[:, row]]
        models = np.where(weights == 0, 0.0, np.concatenate([np.stack(parts, 1), premises], 1))
        by_intervals = (point(weights) * span(models)).sum().hi
        return np.asarray(np.fmin(self._over.highest(weights, models), by_intervals) < 0)

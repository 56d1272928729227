"""A goal in plain floating point: where it seems to fail, and by how much. It proves nothing."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.heuristics.minimax import minimax_among
from clbf.backends.native.normal_form import NormalForm
from clbf.compiler.ir.goal import Atom
from clbf.compiler.ir.sets import Ball
from clbf.compiler.symbolic.calculus import jacobian
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats

_REACH = 1e6
"""How far an unbounded input goes, in units of what would cancel the drift."""
_ON_SURFACE = 1e-8
"""A condition holds within this distance, as a share of the region."""
_SCENARIOS = 130
_ROUND_FROM = 12
"""With more states, nearly all of a cube is too far from its ball for a projection to get there."""


class Falsifier:
    """Points have the shape (states, points). `shape` maps a cube to the region of interest."""

    def __init__(
        self, normal: NormalForm, shape: Floats | None = None, scenarios: Floats | None = None
    ) -> None:
        goal = self._goal = normal.goal
        self._normal = normal
        self.lo, self.hi = (
            floats([getattr(i, e) for i in goal.domain])[:, None] for e in ("lo", "hi")
        )
        self.origin = floats(goal.equilibrium.state)[:, None]
        self.shape = np.diag((self.hi - self.lo)[:, 0] / 2) if shape is None else shape
        self._equalities = np.array([p.relation == "==" for p in normal.premises], dtype=bool)
        self._clearance = np.array([[1e-11 * (p.relation == "<")] for p in normal.premises])
        """A violation that is worst on the edge of a strict premise is taken just inside it."""
        self.scenarios = spread_scenarios(normal, scenarios)
        """The values of the normal form's disturbances that are tried, (disturbances, values)."""

    def _with_slopes(self, atoms: Sequence[Atom]) -> Evaluator:
        values = [atom.expr for atom in atoms]
        rows = zip(values, jacobian(values, self._goal.states), strict=True)
        return Evaluator([e for value, slopes in rows for e in (value, *slopes)], self._goal.states)

    @cached_property
    def _premises(self) -> Evaluator:
        # With its logarithm a softmax is nearly linear, which suits Newton's method.
        return self._with_slopes(self._goal.premises)

    @cached_property
    def _conditions(self) -> Evaluator:
        return self._with_slopes(self._normal.conditions)

    @cached_property
    def _rows(self) -> Evaluator:
        names = self._goal.states + self._normal.disturbances
        return Evaluator([e for row in self._normal.rows for e in row], names)

    def _gaps(self, atoms: Evaluator, x: Floats) -> tuple[Floats, Floats]:
        """Each atom's signed distance from 0, to first order, and its unit normal."""
        values = atoms(x).reshape(-1, 1 + len(x), x.shape[1])
        normals = self.shape.T @ values[:, 1:]
        lengths = np.sqrt((normals * normals).sum(1)) + TINY
        lengths[np.isinf(lengths)] = np.nan
        # A premise can hold where it has no slope, as at the tip of a square root.
        units = np.where(np.isnan(lengths) & (values[:, 0] <= 0), 1, lengths)
        return values[:, 0] / units, normals / lengths[:, None]

    @np.errstate(all="ignore")
    def project(self, x: Floats, steps: int = 5) -> tuple[Floats, Floats]:
        """Nearby points of the domain that meet the premises, and by how far each still fails."""
        x = np.clip(x, self.lo, self.hi)
        if not len(self._equalities):
            return x, np.zeros(x.shape[1])
        equal, every = self._equalities[:, None], np.arange(x.shape[1])
        held = np.zeros((len(equal) + 2 * len(x), x.shape[1]), dtype=bool)
        for step in range(steps + 1):
            gaps, normals = self._gaps(self._premises, x)
            gaps = gaps + self._clearance
            errors = np.where(equal, np.maximum(np.abs(gaps) - 1e-9, 0), np.maximum(gaps, 0))
            if step == steps or not (errors > 0).any():
                break
            # An inequality is overshot, so that the point ends up inside it.
            moves = np.where(equal, gaps, np.where(gaps > 0, gaps * 1.001 + 1e-9, 0))
            worst = np.abs(moves).argmax(0)
            move = normals[worst, :, every].T * np.clip(moves[worst, every], -0.5, 0.5)
            held |= np.r_[moves != 0, x <= self.lo, x >= self.hi]
            corner = np.flatnonzero((held.sum(0) > 1) & (errors > 0).any(0)) if step else ()
            if len(corner):
                own = moves[:, corner], normals[..., corner], held[:, corner]
                move[:, corner] = self._joint_move(*own)
            x = np.clip(x - self.shape @ np.nan_to_num(move), self.lo, self.hi)
        return x, np.nan_to_num(errors.max(0), nan=np.inf)

    def _joint_move(self, moves: Floats, normals: Floats, held: NDArray[np.bool_]) -> Floats:
        """Newton's step into a corner, which one premise after another would only creep towards."""
        walls = np.tile(self.shape / (np.linalg.norm(self.shape, axis=1)[:, None] + TINY), (2, 1))
        walls = np.repeat(walls[:, :, None], held.shape[1], 2)
        matrix = np.moveaxis(np.nan_to_num(np.r_[normals, walls]) * held[:, None], 2, 0)
        pull = np.nan_to_num(moves).T[:, None] @ matrix[:, : len(moves)]
        gram = matrix.swapaxes(1, 2) @ matrix + 1e-10 * np.eye(len(self.shape))
        move: Floats = np.linalg.solve(gram, pull.swapaxes(1, 2))[..., 0].T
        move /= np.maximum(1, 2 * np.linalg.norm(move, axis=0))
        return move

    def applies(self, x: Floats, within: Floats | float = _ON_SURFACE) -> NDArray[np.bool_]:
        """For each row and point, whether its conditions hold within some distance."""
        normal = self._normal
        holds = np.ones((len(normal.conditions) + 1, x.shape[1]), dtype=bool)
        if normal.conditions:
            gaps = self._gaps(self._conditions, x)[0]
            surface = np.array([[c.relation == "=="] for c in normal.conditions])
            holds[:-1] = np.where(surface, np.abs(gaps), gaps) <= within
        return np.asarray(holds[normal.slots].all(1))

    def coefficients(self, x: Floats) -> Floats:
        """(rows, 1 + inputs, points), with all rows for one scenario after another."""
        d, rows = self.scenarios, len(self._normal.rows)
        if not len(d):
            return self._rows(x).reshape(rows, -1, x.shape[1])
        points = np.r_[np.tile(x, d.shape[1]), np.repeat(d, x.shape[1], 1)]
        values = self._rows(points).reshape(rows, -1, d.shape[1], x.shape[1])
        return np.moveaxis(values, 2, 0).reshape(rows * d.shape[1], -1, x.shape[1])

    @np.errstate(all="ignore")
    def game(
        self, x: Floats, fair: bool = True, within: Floats | float = _ON_SURFACE
    ) -> tuple[Floats, Floats, Floats]:
        """The best input, the rows' multipliers and the worst row, which must be negative.

        If `fair`, each of several rows is measured against its own size.
        """
        controls, rows = self._normal.controls, self.coefficients(x)
        applies = np.tile(self.applies(x, within), (self.scenarios.shape[1], 1))
        a, b = np.abs(rows[:, 0]), np.abs(rows[:, 1:])
        sizes = (a + (b * controls.units).sum(1) + TINY).reshape(
            -1, len(self._normal.rows), x.shape[1]
        )
        units = np.tile(sizes.max(0), (len(sizes), 1))
        units = units if fair and len(self._normal.rows) > 1 else np.ones_like(a)
        rows = rows / units[:, None]
        reach = np.full(x.shape[1], _REACH)
        u, weights, value = minimax_among(rows[:, 0], rows[:, 1:], applies, controls, reach, 12)
        return u, np.where(applies, weights / units, 0), value

    @np.errstate(all="ignore")
    def score(self, x: Floats, within: Floats | float = _ON_SURFACE) -> tuple[Floats, Floats]:
        """The projected points, and a number that is at least 0 where the goal seems to fail."""
        x, errors = self.project(x)
        value = self.game(x, within=within)[2]
        if self._goal.puncture:
            # Everything tends to 0 at the equilibrium, which must not draw the search.
            distance = (np.linalg.solve(self.shape, x - self.origin) ** 2).sum(0)
            value = value / np.where(value > 0, np.sign(distance), distance)
        return x, np.where((errors > 0) | ~np.isfinite(value), -np.inf, value)

    def climb(
        self, starts: Floats, step: Floats | float, rounds: int, enough: float = np.inf
    ) -> tuple[Floats, Floats]:
        """Local maxima of the score, best first, by a seeded random search with adaptive steps."""
        random = np.random.default_rng(0)
        x, best = self.score(starts)
        (n, count), brood = x.shape, 24
        steps, every = np.broadcast_to(step, count).copy(), np.arange(count)
        finest = steps.min() * 1e-5
        for _ in range(rounds):
            if best.max() > enough or steps.max() < finest:
                break
            noise = random.standard_normal((n, count * brood)) * random.uniform(0, 2, count * brood)
            moves = self.shape @ (noise * np.repeat(steps, brood) / n**0.5)
            tried, scores = self.score(np.repeat(x, brood, axis=1) + moves)
            winners = every * brood + scores.reshape(count, brood).argmax(1)
            better = scores[winners] > best
            x[:, better], best[better] = tried[:, winners[better]], scores[winners[better]]
            steps *= np.where(better, 0.95, 0.35)
        order = np.argsort(-best, kind="stable")
        return x[:, order], best[order]

    def samples(self, count: int) -> Floats:
        """Seeded points: half over the domain, half over the region of interest."""
        unit = np.random.default_rng(0).uniform(-1, 1, (2, len(self.lo), count // 2))
        if len(self.lo) > _ROUND_FROM:
            unit[1] *= 2 / len(self.lo) ** 0.5
        spread = (self.lo + self.hi + unit[0] * (self.hi - self.lo)) / 2
        return np.hstack([spread, np.clip(self.origin + self.shape @ unit[1], self.lo, self.hi)])


def spread_scenarios(normal: NormalForm, further: Floats | None) -> Floats:
    """Values all over the sets of the disturbances, with those that lie outside a ball drawn in."""
    k = len(normal.disturbances)
    if not k:
        return np.zeros((0, 1))
    if (side := int(_SCENARIOS ** (1 / k))) > 1:
        points = np.array(list(product(np.linspace(-1, 1, min(side, 17)), repeat=k))).T
    else:
        points = np.random.default_rng(0).choice([-1.0, 1.0], (k, _SCENARIOS))
    points = np.c_[np.zeros(k), points, np.zeros((k, 0)) if further is None else further]
    start = 0
    for factor in normal.curved:
        part = points[start : start + len(factor.names)]
        start += len(part)
        if isinstance(factor, Ball):
            part /= np.maximum(1, np.linalg.norm(part, axis=0))
    return np.unique(points, axis=1)

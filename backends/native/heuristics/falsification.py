"""A goal in plain floating point: where it seems to fail, and by how much. It proves nothing."""

from functools import cached_property

import numpy as np

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.heuristics.minimax import minimax
from clbf.backends.native.normal_form import NormalForm
from clbf.compiler.symbolic.calculus import jacobian
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats

_REACH = 1e6
"""How far an unbounded input goes, in units of what would cancel the drift."""


class Falsifier:
    """Points have the shape (states, points). `shape` maps a cube to the region of interest."""

    def __init__(self, normal: NormalForm, shape: Floats | None = None) -> None:
        goal = self._goal = normal.goal
        self._normal = normal
        self.lo, self.hi = (
            floats([getattr(i, e) for i in goal.domain])[:, None] for e in ("lo", "hi")
        )
        self.origin = floats(goal.equilibrium.state)[:, None]
        self.shape = np.diag((self.hi - self.lo)[:, 0] / 2) if shape is None else shape
        self._equalities = np.array([p.relation == "==" for p in normal.premises], dtype=bool)

    @cached_property
    def _premises(self) -> Evaluator:
        # With its logarithm a softmax is nearly linear, which suits Newton's method.
        values = [premise.expr for premise in self._goal.premises]
        rows = zip(values, jacobian(values, self._goal.states), strict=True)
        return Evaluator([e for value, slopes in rows for e in (value, *slopes)], self._goal.states)

    @cached_property
    def _rows(self) -> Evaluator:
        return Evaluator([e for row in self._normal.rows for e in row], self._goal.states)

    def _gaps(self, x: Floats) -> tuple[Floats, Floats]:
        """Each premise's signed distance from 0, to first order, and its unit normal."""
        values = self._premises(x).reshape(-1, 1 + len(x), x.shape[1])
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
        for step in range(steps + 1):
            gaps, normals = self._gaps(x)
            errors = np.where(equal, np.maximum(np.abs(gaps) - 1e-9, 0), np.maximum(gaps, 0))
            if step == steps or not (errors > 0).any():
                break
            # An inequality is overshot, so that the point ends up inside it.
            moves = np.where(equal, gaps, np.where(gaps > 0, gaps * 1.001 + 1e-9, 0))
            worst = np.abs(moves).argmax(0)
            move = normals[worst, :, every].T * np.clip(moves[worst, every], -0.5, 0.5)
            x = np.clip(x - self.shape @ np.nan_to_num(move), self.lo, self.hi)
        return x, np.nan_to_num(errors.max(0), nan=np.inf)

    def coefficients(self, x: Floats) -> Floats:
        """(rows, 1 + inputs, points)."""
        return self._rows(x).reshape(len(self._normal.rows), -1, x.shape[1])

    @np.errstate(all="ignore")
    def game(self, x: Floats, fair: bool = True) -> tuple[Floats, Floats, Floats]:
        """The best input, the rows' multipliers and the worst row, which must be negative.

        If `fair`, each of several rows is measured against its own size.
        """
        controls, rows = self._normal.controls, self.coefficients(x)
        a, b = np.abs(rows[:, 0]), np.abs(rows[:, 1:])
        extent = np.where(np.isinf(controls.scale), 1, controls.scale)
        units = a + (b * extent).sum(1) + TINY if fair and len(rows) > 1 else np.ones_like(a)
        rows = rows / units[:, None]
        reach = np.full(x.shape[1], _REACH)
        u, weights, value = minimax(rows[:, 0], rows[:, 1:], controls, reach, 12 * len(rows))
        return u, weights / units, value

    @np.errstate(all="ignore")
    def score(self, x: Floats) -> tuple[Floats, Floats]:
        """The projected points, and a number that is at least 0 where the goal seems to fail."""
        x, errors = self.project(x)
        value = self.game(x)[2]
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
        spread = (self.lo + self.hi + unit[0] * (self.hi - self.lo)) / 2
        return np.hstack([spread, np.clip(self.origin + self.shape @ unit[1], self.lo, self.hi)])

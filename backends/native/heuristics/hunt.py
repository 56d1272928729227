"""Looks for a counterexample: picks rows that apply together, and the disturbances against them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from clbf.backends.evidence import Coordinate, Counterexample
from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.backends.native.heuristics.round_counterexample import Rounding
from clbf.backends.native.input_set import eliminate_fixed_inputs
from clbf.backends.native.normal_form import NormalForm, ends, normalize
from clbf.backends.native.rules.counterexample import merged, refutes, restricted
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import Factor, Interval
from clbf.compiler.symbolic.calculus import jacobian
from clbf.compiler.symbolic.expr import ONE, substitute
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats, nearest_float

_STARTS, _CORNERS = 6, 3
"""So many states are climbed from, on so many sets of rows."""
_Draw = tuple[Coordinate, ...]


def confirm(goal: Goal, state: Sequence[Fraction | float]) -> Counterexample | None:
    """A rigorous counterexample at or near the state, if one is found there."""
    return Hunter(normalize(goal)).near(state)


class Hunter:
    """Distances are shares of the region to which `shape` maps a cube."""

    def __init__(
        self, normal: NormalForm, shape: Floats | None = None, scenarios: Floats | None = None
    ) -> None:
        self._normal, self._goal = normal, normal.goal
        self.landscape = Falsifier(normal, shape, scenarios)
        self._corners: dict[tuple[int, ...], Falsifier] = {}

    def hunt(self, points: Floats, sizes: Floats, rounds: int) -> Counterexample | None:
        """From the worst of some states, each of which stands for a box of its size."""
        for view, starts, steps in self._starts(points, sizes):
            x, scores = view.climb(starts, steps, rounds, enough=0)
            if scores[0] >= 0:
                # On to a clear violation, which is easier to confirm and to believe.
                x = np.c_[view.climb(x[:, :1], steps.max(), 8)[0], x[:, scores >= 0][:, :2]]
                if found := next(filter(None, (self.near(list(state)) for state in x.T)), None):
                    return found
            # A violation with no volume is never sampled, but lies within rounding of a small box.
            if steps.min() < 1e-6 or (rounds and not self._normal.controls.bounded):
                for state in (starts[:, 0], points[:, -1]):
                    if found := self.near(list(state)):
                        return found
        return None

    def suspects(self, points: Floats, sizes: Floats) -> Floats:
        """The worst states near the points that meet the premises, and the conditions of rows."""
        moved = (view.score(starts) for view, starts, _ in self._starts(points, sizes))
        return np.hstack([points[:, :0], *(x[:, scores > -np.inf] for x, scores in moved)])

    def _starts(self, points: Floats, sizes: Floats) -> Iterator[tuple[Falsifier, Floats, Floats]]:
        within = sizes * 2 * math.sqrt(len(points))
        x, scores = self.landscape.score(points, within)
        order = np.argsort(-scores, kind="stable")
        groups: dict[tuple[int, ...], list[int]] = {(): list(order)}
        if self._normal.conditions:
            groups, order = {}, order[:64]
            weights = self.landscape.game(x[:, order], within=within[order])[1]
            for i, own in zip(order, weights.T, strict=True):
                groups.setdefault(tuple(sorted({row for row, _ in self._counted(own)})), []).append(
                    i
                )
        for rows, members in list(groups.items())[:_CORNERS]:
            yield self._corner(rows), x[:, members[:_STARTS]], sizes[members[:_STARTS]]

    def _counted(self, weights: Floats) -> list[tuple[int, int]]:
        """The rows of the goal and the scenarios that have a multiplier."""
        own = self._normal.row_of[: len(self._goal.rows)]
        pairs = zip(*np.nonzero(weights.reshape(-1, len(self._normal.rows)) > 0), strict=True)
        return [(own.index(row), int(scenario)) for scenario, row in pairs if row in own]

    def _corner(self, rows: tuple[int, ...]) -> Falsifier:
        """The goal where these rows apply, whose conditions can then be followed as premises."""
        if not rows:
            return self.landscape
        if rows not in self._corners:
            goal, normal, view = self._goal, self._normal, self.landscape
            premises = merged([*goal.premises, *(c for i in rows for c in goal.rows[i].when)])
            kept = [i for i, row in enumerate(goal.rows) if i in rows or not row.when]
            places = [*(normal.row_of[i] for i in kept), *normal.row_of[len(goal.rows) :]]
            corner = replace(normal, goal=replace(goal, premises=premises), premises=premises)
            corner = corner.with_rows([(normal.rows[i], ()) for i in places])
            self._corners[rows] = Falsifier(corner, view.shape, view.scenarios)
        return self._corners[rows]

    @cached_property
    def _rounding(self) -> Rounding | None:
        """That of the goal itself, unless it must be restricted first."""
        goal = self._goal
        plain = merged(goal.premises) == goal.premises and not self._normal.conditions
        return (
            Rounding(self._normal, self.landscape)
            if plain and not goal.disturbances.factors
            else None
        )

    @np.errstate(all="ignore")
    def near(self, state: Sequence[Fraction | float]) -> Counterexample | None:
        if self._rounding:
            return self._rounding.near(state)
        x = np.array([[nearest_float(v) if isinstance(v, Fraction) else v] for v in state])
        if not np.isfinite(x).all():
            return None
        x, tried = self.landscape.project(x)[0], []
        for within in (1e-12, 1e-8, 1e-5):
            u, weights, value = self.landscape.game(x, within=within)
            for digits in (2, 4, 8, 15) if value[0] > -1e-4 else ():
                counted = self._counted(weights[:, 0])
                pairs = {(self._worst(row, at, x, u, digits), row): None for row, at in counted}
                if pairs not in tried:
                    tried.append(pairs)
                    if found := self._with_rows(list(pairs), state):
                        return found
        return None

    @cached_property
    def _slopes(self) -> Evaluator:
        """Of the rows in the disturbances."""
        goal, (free, fixed) = self._goal, eliminate_fixed_inputs(self._goal.input_set)
        rows = jacobian(substitute([row.expr for row in goal.rows], fixed), goal.disturbances.names)
        names = goal.states + free.names + goal.disturbances.names
        return Evaluator([slope for row in rows for slope in row], names)

    def _worst(self, row: int, scenario: int, x: Floats, u: Floats, digits: int) -> _Draw:
        """The disturbances of a scenario, and the worst of those in which the rows are affine."""
        factors = self._goal.disturbances.factors
        given = dict(
            zip(self._normal.disturbances, self.landscape.scenarios[:, scenario], strict=True)
        )
        shares = [np.array([given.get(d, 0.0) for d in factor.names]) for factor in factors]
        for i, factor in reversed(list(enumerate(factors))):
            if factor not in self._normal.curved:
                d = np.concatenate([_placed(f, t) for f, t in zip(factors, shares, strict=True)])
                slopes = self._slopes(np.r_[x[:, 0], u[:, 0], d]).reshape(-1, len(d))[row]
                slopes = np.nan_to_num(slopes[sum(map(len, shares[:i])) :][: len(factor.names)])
                shares[i] = slopes / (np.linalg.norm(slopes) or 1.0)
        pairs = zip(factors, shares, strict=True)
        return tuple(value for factor, share in pairs for value in _rounded(factor, share, digits))

    def _with_rows(
        self, pairs: list[tuple[_Draw, int]], state: Sequence[Fraction | float]
    ) -> Counterexample | None:
        """Refutes the goal of these rows alone, each under its disturbance."""
        goal, count = self._goal, len(self._goal.rows)
        draws = list(dict.fromkeys(draw for draw, _ in pairs)) or [
            tuple(
                x for f in goal.disturbances.factors for x in _rounded(f, np.zeros(len(f.names)), 8)
            )
        ]
        places = [draws.index(draw) * count + row for draw, row in pairs]

        def spread(values: Sequence[Fraction]) -> tuple[Fraction, ...]:
            own = dict(zip(places, values, strict=False))
            return tuple(own.get(i, Fraction(0)) for i in range(len(draws) * count))

        pattern = Counterexample((), spread([Fraction(1)] * len(places)))
        pattern = replace(pattern, disturbances=tuple(filter(None, draws)))
        plain = restricted(goal, pattern)
        rows = tuple(plain.rows[i] for i in places) or (Atom(-ONE, "<"),)
        normal = normalize(replace(plain, rows=rows))
        found = Rounding(normal, Falsifier(normal, self.landscape.shape)).near(state)
        if not found:
            return None
        n = len(goal.domain)
        moves = tuple((*d[:n], *spread(d[n:]), *d[n + len(rows) :]) for d in found.directions)
        witness = replace(
            found,
            multipliers=spread(found.multipliers),
            directions=moves,
            disturbances=pattern.disturbances,
        )
        with suppress(OverflowError):
            if refutes(goal, witness):
                return witness
        needed = [pair for pair, weight in zip(pairs, found.multipliers, strict=False) if weight]
        return self._with_rows(needed, state) if len(needed) < len(pairs) else None


def _placed(factor: Factor, shares: Floats) -> Floats:
    lo, hi = floats(ends(factor))
    values: Floats = (lo + hi + shares * (hi - lo)) / 2
    return values


def _rounded(factor: Factor, shares: Floats, digits: int) -> list[Coordinate]:
    """A short point of the set."""
    lo, hi = floats(ends(factor))
    if isinstance(factor, Interval) and (abs(shares[0]) == 1 or not lo < hi):
        return ["hi" if shares[0] > 0 else "lo"]
    step = Fraction(10) ** (math.floor(math.log10(hi - lo)) - digits)
    values = _placed(factor, shares)
    nearest = [round(Fraction(value) / step) * step for value in values]
    if isinstance(factor, Interval):
        return ["lo" if nearest[0] <= lo else "hi" if nearest[0] >= hi else nearest[0]]
    radius = ends(factor)[1].rational or Fraction(hi * (1 - 1e-15))
    if sum(value**2 for value in nearest) <= radius**2:
        return [*nearest]
    return [int(Fraction(value * (1 - 1e-14)) / step) * step for value in values]

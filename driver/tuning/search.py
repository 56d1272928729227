"""The search for the largest position that verifies. A position is the value, or its negative."""

import math
from collections.abc import Callable, Iterator
from decimal import Context
from fractions import Fraction
from typing import NamedTuple

TOLERANCE = 0.01
_FLOOR, _CEILING = 1e-9, 1e12
"""The least and the greatest size of a position other than 0, in units of the start."""
_SHORT = 0.004
"""A jump stops this share short of where a counterexample ends, for the proof to live on."""
_MAX_JUMPS = 6
_MAX_FIRST_DOUBTS, _MAX_DOUBTS = 10, 2
"""The values that may be `unknown` in the search for a first one, and in that past the limit."""
_BEYOND = (1000, 100, 30, 10, 5, 3, 2, 1.5, 1.25, 1.1, 1.04)


class Trial(NamedTuple):
    verdict: str
    """`verified`, `refuted`, `unknown`, or `error` if the value makes no valid spec."""
    seems_to_fail: Callable[[Fraction], bool] = lambda _: False
    """Whether another position seems to fail as this one does."""
    is_sharp: bool = False
    """Whether that tells where the failure ends."""


def short(position: float, digits: int = 4) -> Fraction:
    return Fraction(Context(prec=digits).create_decimal_from_float(position))


class Search:
    """The verdict need not be monotone, and `start` need not verify."""

    def __init__(
        self,
        oracle: Callable[[Fraction], Trial],
        start: Fraction,
        ends: tuple[Fraction, Fraction] | None,
    ) -> None:
        self._oracle, self._ends = oracle, ends
        self._start = min(max(start, ends[0]), ends[1]) if ends else start
        self._unit = float(max(map(abs, ends)) if ends else abs(start) or 1)
        self.trials: dict[Fraction, Trial] = {}

    @property
    def best(self) -> Fraction | None:
        return max((p for p, t in self.trials.items() if t.verdict == "verified"), default=None)

    @property
    def limit(self) -> Fraction | None:
        """The nearest position beyond the best that did not verify."""
        best = self.best
        return None if best is None else min((p for p in self.trials if p > best), default=None)

    def run(self) -> None:
        found = any(map(self._verifies, self._first_guesses()))
        while found:
            self._close_in()
            found = any(map(self._verifies, self._beyond()))

    def _verifies(self, position: Fraction) -> bool:
        if position not in self.trials:
            self.trials[position] = self._oracle(position)
        return self.trials[position].verdict == "verified"

    def _promising(self, positions: list[Fraction], doubts: float) -> Iterator[Fraction]:
        """Those not tried, nor ruled out by the failures nearest to them. `unknown` is costly."""
        for position in positions:
            if position in self.trials or (
                self._ends and not self._ends[0] <= position <= self._ends[1]
            ):
                continue
            nearest = sorted(self.trials, key=lambda other: abs(other - position))
            failures = [self.trials[p] for p in nearest if self.trials[p].verdict != "verified"]
            if not any(trial.seems_to_fail(position) for trial in failures[:2]):
                yield position
                doubts -= self.trials[position].verdict == "unknown"
                if doubts <= 0:
                    return

    def _first_guesses(self) -> Iterator[Fraction]:
        if self._ends:
            return self._promising(
                [self._ends[1], self._start, self._ends[0], *self._grid()], _MAX_FIRST_DOUBTS
            )
        start = float(self._start) or 1.0
        # Wide steps first, then those between them, in case only a narrow range verifies.
        powers = (1, 2, 4, 7, 10, 14, 20, 3, 0.5, 1.5, 6, 8, 0.25, 0.75, 2.5, 5, 27)
        sizes = [start * 2.0 ** (side * k) for k in powers for side in (-1, 1)]
        near = [start * (1 + side * k) for k in (0.1, 0.04) for side in (-1, 1)]
        turned = [-start * 2.0**k for k in (0, -2, 2, -5, 5)]
        usual = [side * size for size in (1, 3, 0.3, 10, 0.1, 100, 0.01) for side in (1, -1)]
        others = (short(p, 3) for p in (*sizes, *near, 0, *turned, *usual))
        return self._promising([self._start, *others], _MAX_FIRST_DOUBTS)

    def _grid(self) -> list[Fraction]:
        """Coarse to fine, evenly and by ratios."""
        assert self._ends
        lo, hi = map(float, self._ends)
        shares = [k / 2**depth for depth in range(1, 6) for k in range(1, 2**depth, 2)]
        points = [short(lo + (hi - lo) * share, 6) for share in shares]
        if lo * hi >= 0 and max(abs(lo), abs(hi)) > 8 * min(abs(lo), abs(hi)):
            small, large = sorted((lo, hi), key=abs)
            ratio = (small or large * 1e-6) / large
            scaled = [short(large * ratio**share, 3) for share in shares[:15]]
            points = [*points[:7], *scaled, *points[7:]]
        return points

    def _beyond(self) -> Iterator[Fraction]:
        """Past the limit, there may be more values that verify."""
        if (limit := self.limit) is None:
            return iter(())
        ratios = [short(float(limit) * (k if limit > 0 else 1 / k), 3) for k in _BEYOND]
        grid = [*self._grid(), *ratios] if self._ends else ratios
        return self._promising(sorted((p for p in grid if p > limit), reverse=True), _MAX_DOUBTS)

    def _close_in(self) -> None:
        growth, jumps = 2.0, _MAX_JUMPS
        while True:
            best, limit = self.best, self.limit
            assert best is not None
            if limit is None:
                if (position := self._further(best, growth)) is None:
                    return
                growth = min(growth**2, 1e4)
            elif self._is_tight(best, limit, TOLERANCE):
                return
            elif jumps and self.trials[limit].is_sharp:
                position, jumps = self._jump(best, limit), jumps - 1
            else:
                position = self._between(best, limit)
            self._verifies(position)

    def _is_tight(self, lo: Fraction, hi: Fraction, share: float) -> bool:
        """No share of a distance from 0 is small, so there a floor takes its place."""
        return hi - lo <= (share * abs(lo) if lo and hi else _FLOOR * self._unit)

    def _further(self, best: Fraction, growth: float) -> Fraction | None:
        if self._ends:
            return self._ends[1] if best < self._ends[1] else None
        if best < 0:
            return short(float(best) / growth, 3) if growth < 100 else Fraction(0)
        size = float(best) * growth or self._unit
        return short(size, 3) if size <= _CEILING * self._unit else None

    def _between(self, lo: Fraction, hi: Fraction) -> Fraction:
        """The middle by ratio, with few digits. 0 parts the signs, and is neared in long steps."""
        if lo < 0 < hi:
            return Fraction(0)
        size = math.sqrt(abs(lo)) * math.sqrt(abs(hi)) or float(hi - lo) / 16
        middle = math.copysign(size, lo + hi)
        near = (short(middle, digits) for digits in range(2, 17))
        return next(p for p in near if abs(p - middle) <= min(middle - lo, hi - middle) / 4)

    def _jump(self, best: Fraction, limit: Fraction) -> Fraction:
        """Just short of where the limit's counterexample ends; or, from there, just past it."""
        lo, hi = best, limit
        while not self._is_tight(lo, hi, _SHORT / 2):
            middle = self._between(lo, hi)
            lo, hi = (lo, middle) if self.trials[limit].seems_to_fail(middle) else (middle, hi)
        position = short(float(lo) - _SHORT * abs(lo))
        if position <= best + _SHORT / 2 * abs(best):
            position = short(float(best) + 0.9 * TOLERANCE * abs(best))
        return position if best < position < limit else self._between(best, limit)

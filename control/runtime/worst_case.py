"""The disturbance that makes a rate largest. Exported Python holds this module as it stands."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from clbf.control.runtime.projection import Sphere, Vector, along, inner, into_balls

GOLDEN = 0.6180339887498949


class Disturbances(NamedTuple):
    """A rate is a row (a, *q), which stands for a + q·v.

    Where it is affine in disturbances, it comes with a further row for each: its slope, on a
    scale that makes each interval or ball a unit ball. The other disturbances are searched.
    """

    groups: Sequence[int]
    """The dimensions of those unit balls."""
    lower: Vector
    upper: Vector
    spheres: Sequence[Sphere]
    counts: Sequence[int]
    """These four are of the searched disturbances, whose grid has `counts` points a side."""

    @property
    def centre(self) -> list[float]:
        return [(lo + hi) / 2 for lo, hi in zip(self.lower, self.upper, strict=True)]

    def worst(self, rows: Callable[[Vector], Vector], v: Vector) -> Vector:
        """The row that is largest at v. `rows` takes the values of the searched disturbances."""
        at = [1.0, *v]

        def row(d: Vector) -> Vector:
            inside = list(d)
            into_balls(self.spheres, inside)
            return self.support(rows(inside), at)

        def score(d: Vector) -> float:
            rate = inner(row(d), at)
            return -math.inf if math.isnan(rate) else rate

        return row(self.search(score) if self.counts else ())

    def support(self, rows: Vector, at: Vector) -> Vector:
        """The row under the worst of the disturbances in which it is affine."""
        size = start = len(at)
        row = rows[:size]
        for dimension in self.groups:
            slopes = [rows[start + k * size : start + (k + 1) * size] for k in range(dimension)]
            effects = [inner(slope, at) for slope in slopes]
            length = math.hypot(*effects)
            for slope, effect in zip(slopes, effects, strict=True):
                row = along(row, effect / length if length != 0 else 0.0, slope)
            start += dimension * size
        return row

    def grid_point(self, index: int) -> list[float]:
        d = []
        for lo, hi, count in zip(self.lower, self.upper, self.counts, strict=True):
            index, place = divmod(index, count)
            d.append(hi if place == count - 1 else lo + (hi - lo) * place / (count - 1))
        return d

    def search(self, score: Callable[[Vector], float]) -> Vector:
        """Climbs from every peak of the grid, and gives the highest point that it finds."""
        scores = [score(self.grid_point(index)) for index in range(math.prod(self.counts))]
        best, highest = self.centre, -math.inf
        for index, height in enumerate(scores):
            peak, stride = height > -math.inf, 1
            for count in self.counts:
                place = index // stride % count
                peak = peak and (place == 0 or height > scores[index - stride])
                peak = peak and (place == count - 1 or height >= scores[index + stride])
                stride *= count
            if peak:
                d = self.grid_point(index)
                if (height := self.climb(score, d, height)) > highest:
                    best, highest = d, height
        return best

    def climb(self, score: Callable[[Vector], float], d: list[float], height: float) -> float:
        """Moves d uphill, along one axis at a time and by at most a step of the grid."""
        for _ in range(20 if len(d) > 1 else 1):
            before = height
            for k, count in enumerate(self.counts):
                step = (self.upper[k] - self.lower[k]) / (count - 1)
                ends = max(d[k] - step, self.lower[k]), min(d[k] + step, self.upper[k])
                height = golden_section(score, d, k, ends, height)
            if not height > before:
                break
        return height


def golden_section(
    score: Callable[[Vector], float], d: list[float], k: int, ends: Vector, height: float
) -> float:
    """Moves d[k] to a higher point between `ends`, if the score rises to one side."""

    def at(value: float) -> float:
        return score([*d[:k], value, *d[k + 1 :]])

    for end in ends:
        near, far = d[k], end
        if near == far or not at(near + 1e-6 * (far - near)) > height + 1e-15 * abs(height):
            continue
        best = near + GOLDEN * (far - near)
        highest = at(best)
        for _ in range(40):  # The longer part of the bracket is always that from best to near.
            trial = far + GOLDEN * (near - far)
            if (value := at(trial)) >= highest:
                far, best, highest = best, trial, value
            else:
                near, far = far, trial
        if highest > height:
            d[k] = best
            return highest
    return height

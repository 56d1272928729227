"""The guard's steps. The class is copied into exported Python, and runtime.c follows it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class GuardSteps(NamedTuple):
    """An enclosure is a midpoint and a radius, and a list holds those of its entries in turn.

    Each program takes the states, the free inputs and the disturbances.
    """

    period: float
    """Rounded up."""
    barriers: int
    limits: int
    free: list[int]
    """The places of the inputs that the input set does not fix."""
    lower: list[float]
    upper: list[float]
    """The ends of their intervals, rounded inward."""
    disturbances: list[float]
    origin: list[float]
    inverse: list[float]
    root: int
    axes: list[int]
    cuts: list[float]
    links: list[int]
    laws: list[float]
    levels: Callable[[list[float]], list[float]]
    """Each h - 1, and then whatever else is at most 0 on C and within the assumptions."""
    rates: Callable[[list[float]], list[float]]
    """Each dot(h)."""
    flow: Callable[[list[float]], list[float]]
    during: Callable[[list[float]], list[float]]
    """The limits of the input; each h - 1, dot(h) and its derivative; where dot(h) jumps."""
    inputs: Callable[[list[float]], list[float]]
    """Every input, the fixed ones too, and then the faces of their set that clipping leaves."""

    def __call__(self, x: list[float], wanted: list[float]) -> list[float] | None:
        """An input near `wanted` that is safe to hold. None if x is surely outside C."""
        x = list(map(float, x))
        with np.errstate(all="ignore"):
            levels = self.levels(self.arguments(x, [0.0] * len(self.free)))
            outside = any(m - r > 1e-6 for m, r in zip(levels[::2], levels[1::2], strict=True))
            if outside or not all(map(math.isfinite, x)):
                return None
            u = self.clipped([float(wanted[i]) for i in self.free])
            if not (excess := self.excess(x, levels, u)) <= 0:
                u = self.nearest_safe(x, levels, u, excess)
            found, end = self.inputs(self.arguments(x, u)), 2 * len(wanted)
        # On C the proof's law is admissible. So if it is not, the state is outside.
        if any(m > r for m, r in zip(found[end::2], found[end + 1 :: 2], strict=True)):
            return None
        whole = found[:end:2]
        for i, value in zip(self.free, u, strict=True):
            whole[i] = value
        return whole

    def arguments(self, x: list[float], u: list[float]) -> list[float]:
        return [part for value in (*x, *u) for part in (value, 0.0)] + self.disturbances

    def clipped(self, u: list[float]) -> list[float]:
        """NaN becomes the lower end."""
        return [min(hi, max(lo, v)) for lo, v, hi in zip(self.lower, u, self.upper, strict=True)]

    def fallback(self, x: list[float]) -> list[float]:
        """The input that the proof gives for the box of x."""
        n, link = len(x), self.root
        offsets = [a - b for a, b in zip(x, self.origin, strict=True)]
        z = [sum(self.inverse[i * n + j] * offsets[j] for j in range(n)) for i in range(n)]
        while link >= 0:
            link = self.links[2 * link + (z[self.axes[link]] > self.cuts[link])]
        rows = (((-1 - link) * len(self.free) + i) * (n + 1) for i in range(len(self.free)))
        u = [self.laws[k] + sum(self.laws[k + 1 + j] * x[j] for j in range(n)) for k in rows]
        return self.clipped(u)

    def tube(self, x: list[float], box: list[float]) -> bool:
        """Widens the states of `box` to hold every run of a period, by Picard's argument."""
        below, above = [0.0] * len(x), [0.0] * len(x)
        for _ in range(10):
            flow, inside = self.flow(box), True
            lo = [self.period * (m - r) for m, r in zip(flow[::2], flow[1::2], strict=True)]
            hi = [self.period * (m + r) for m, r in zip(flow[::2], flow[1::2], strict=True)]
            for i in range(len(x)):
                inside = inside and lo[i] > below[i] and hi[i] < above[i]
                lo[i], hi[i] = min(lo[i], 0.0), max(hi[i], 0.0)
            for i in range(len(x)):
                spare = 0.0 if inside else (hi[i] - lo[i]) / 4 + 1e-140
                below[i], above[i] = lo[i] - spare, hi[i] + spare
                box[2 * i] = x[i] + (below[i] + above[i]) / 2
                box[2 * i + 1] = (above[i] - below[i]) / 2
            if inside:
                return True
        return False

    def excess(self, x: list[float], levels: list[float], u: list[float]) -> float:
        """At most 0 only if u is admissible and, held from x in C, keeps every h at most 1."""
        box, period = self.arguments(x, u), self.period
        rates = self.rates(box)
        if not self.tube(x, box):
            return math.inf
        during = self.during(box)
        most = [m + r for m, r in zip(during[::2], during[1::2], strict=True)]
        surfaces = range(self.limits + 3 * self.barriers, len(most))
        smooth = all(abs(during[2 * i]) > during[2 * i + 1] for i in surfaces)
        found = most[: self.limits]
        for i in range(self.barriers):
            level, rate, bend = most[self.limits + 3 * i : self.limits + 3 * i + 3]
            # The bounds of order 1 and 2 are convex in the time, so their ends decide.
            second = rates[2 * i] + rates[2 * i + 1] + period * max(bend, 0.0) / 2
            rate = second if smooth and math.isfinite(second) and not rate < second else rate
            end = levels[2 * i] + levels[2 * i + 1] + period * rate
            found.append(level if math.isfinite(level) and not end < level else end)
        return max(found) if all(map(math.isfinite, found)) else math.inf

    def nearest_safe(
        self, x: list[float], levels: list[float], wanted: list[float], excess: float
    ) -> list[float]:
        """Newton's steps lead near the safe inputs, and the line to the fallback into them."""
        safe = self.fallback(x)
        reach = math.dist(safe, wanted)
        if not 1e-300 < reach < math.inf:
            return safe
        near = wanted
        for _ in range(3 if len(wanted) > 1 else 0):
            slopes, step = [], reach * 1e-4
            for i, value in enumerate(near):
                slope = self.excess(x, levels, [*near[:i], value + step, *near[i + 1 :]]) - excess
                blocked = value <= self.lower[i] if slope > 0 else value >= self.upper[i]
                slopes.append(0.0 if blocked else slope / step)
            steepness = math.hypot(*slopes)
            if not 0 < excess < steepness * reach < math.inf:
                break
            length = 1.02 * excess / steepness / steepness
            trial = self.clipped([v - length * s for v, s in zip(near, slopes, strict=True)])
            if (found := self.excess(x, levels, trial)) <= 0:
                safe = trial
                break
            near, excess = trial, found
        return self.between(x, levels, near, excess, safe)

    def between(
        self, x: list[float], levels: list[float], near: list[float], high: float, safe: list[float]
    ) -> list[float]:
        """The Illinois method, or bisection while the values at the ends are of no use."""
        low, side = self.excess(x, levels, safe), 0
        for _ in range(7):
            share = min(max(high / (high - low), 1e-9), 0.99) if low <= 0 < high < math.inf else 0.5
            trial = self.clipped([a + share * (b - a) for a, b in zip(near, safe, strict=True)])
            if (found := self.excess(x, levels, trial)) <= 0:
                safe, low, high, side = trial, found, high / 2 if side < 0 else high, -1
            else:
                near, high, low, side = trial, found, low / 2 if side > 0 else low, 1
        return safe

"""Rollouts of simple backup controllers.

The states from which one controller keeps every constraint form an invariant set. Its boundary is
where the largest value of some constraint along the run is 0, which is a first guess of a barrier.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.rest_points import numeric_rest_point, riccati
from clbf.synthesis.safety.falsifier import Flags
from clbf.synthesis.safety.scales import Scales
from clbf.synthesis.safety.template import Template

_STEP, _HORIZON, _MOST_STEPS = 0.1, 6.0, 300
"""In the times in which the fastest state, and the slowest, move by half their range."""
_MOST_CONSTANTS = 9
LOST = 0.5
"""A run ends so far beyond a constraint, in halves of the domain's width."""


@dataclass(frozen=True)
class Backup:
    """The input is offset + gain·x, saturated."""

    name: str
    offset: Floats
    gain: Floats
    centre: Floats | None = None
    shape: Floats | None = None
    """The quadratic about `centre` that it makes fall, if there is one."""


@dataclass(frozen=True)
class Rollouts:
    peaks: Floats
    """The largest value of each constraint along each run."""
    first_broken: Floats
    """1 for the constraint that a run breaks first, and else 0."""

    @property
    def safe(self) -> Flags:
        """The runs that break none."""
        return np.asarray((self.peaks < 0).all(0))

    @property
    def kept(self) -> float:
        return float(self.safe.mean())


class Simulator:
    def __init__(
        self, walls: Template, scales: Scales, points: Floats, tick: Callable[[], None]
    ) -> None:
        self._walls, self._scales, self._points, self._tick = walls, scales, points, tick
        self._plant = plant = scales.plant
        some = points.T[:: max(points.shape[1] // 16, 1)]
        slopes = (plant.linearized(x, plant.controls.rest[:, 0])[0] for x in some)
        rates = [
            np.abs(np.linalg.eigvals(np.nan_to_num(a, posinf=0, neginf=0))).max() for a in slopes
        ]
        self._step = 1 / max(scales.fastest / _STEP, 3 * float(np.median(rates)))
        self._steps = int(min(_HORIZON / scales.slowest / self._step, _MOST_STEPS))

    def backups(self) -> Iterator[Backup]:
        plant = self._plant
        count, n = plant.controls.count, len(plant.widths)
        signs = np.array([*islice(product((-1.0, 1.0, 0.0), repeat=count), _MOST_CONSTANTS)]).T
        rest = plant.controls.rest
        inputs = np.where(signs == 0, rest, plant.best_input(signs)) if count else np.zeros((0, 1))
        for u in np.unique(inputs, axis=1).T if count else inputs.T:
            yield Backup("open-loop", u, np.zeros((count, n)))
        if count:
            yield self._brake()
        yield from self._regulators()

    def _brake(self) -> Backup:
        """The linear law nearest to one that slows the states which no input moves directly."""
        plant, x = self._plant, self._points[:, :: max(self._points.shape[1] // 256, 1)]
        field = np.nan_to_num(plant.field(x))
        weights = (~field[:, 1:].any((1, 2)) / self._scales.speeds**2)[:, None]
        nudge = 1e-4 * self._scales.inputs / self._scales.fastest
        slopes = []
        for j, size in enumerate(nudge):
            ahead = np.nan_to_num(plant.field(x + size * field[:, 1 + j]))
            slopes.append((weights * (ahead[:, 0] ** 2 - field[:, 0] ** 2)).sum(0))
        law = np.linalg.lstsq(np.r_[np.ones((1, x.shape[1])), x].T, -np.array(slopes).T)[0].T
        law *= self._scales.inputs[:, None]
        loop = np.abs(np.einsum("us,sup->up", law[:, 1:], field[:, 1:])).max(initial=0)
        law *= 0.7 / (self._step * loop) if loop > 1e-9 * self._scales.fastest else 0
        return Backup("braking", plant.controls.rest[:, 0] + law[:, 0], law[:, 1:])

    def _regulators(self) -> Iterator[Backup]:
        plant, walls = self._plant, self._walls
        deepest = np.argsort(walls.values(self._points).max(0))[:8]
        found = (numeric_rest_point(plant, x) for x in self._points.T[deepest])
        inside = (rest for rest in found if rest and walls.values(rest[0][:, None]).max() < -0.02)
        for x, u in islice(inside, 1):
            a, b = plant.linearized(x, u)
            units, sizes = plant.widths, self._scales.inputs
            a, b = a * units / units[:, None], b * sizes / units[:, None]
            for cost in (1.0, 0.05) if len(u) else (1.0,):
                if (p := riccati(a, b, np.ones(len(x)), np.full(len(u), cost))) is not None:
                    gain = -sizes[:, None] * (b.T @ p) / cost / units
                    yield Backup("LQR", u - gain @ x, gain, x, p / np.outer(units, units))

    def run(self, backup: Backup, starts: Floats) -> Rollouts:
        """Under each of a few constant disturbances. A run ends where an assumption fails."""
        plant, walls, count = self._plant, self._walls, self._walls.barriers
        scenarios = plant.scenarios[:, :: max(plant.scenarios.shape[1] // 4, 1)]
        x, d = np.tile(starts, scenarios.shape[1]), np.repeat(scenarios, starts.shape[1], axis=1)
        peaks, first = walls.values(x)[:count], np.zeros((count, x.shape[1]))
        live = np.arange(x.shape[1])
        loop = np.abs(backup.gain @ np.nan_to_num(plant.field(starts[:, :1]))[:, 1:, 0]).sum(1)
        step = min(self._step, 1.5 / (loop.max(initial=0) + 1e-300))

        def velocity(x: Floats) -> Floats:
            field = plant.field(x, d)
            u = plant.saturated(x, backup.offset[:, None] + backup.gain @ x)
            return np.asarray(field[:, 0] + (field[:, 1:] * u).sum(1))

        for _ in range(min(int(self._steps * self._step / step), 2 * _MOST_STEPS)):
            self._tick()
            move = step * velocity(x + step / 2 * velocity(x))
            x = plant.wrap((x + move).T).T
            values = walls.values(x)
            covered = (values[count:] <= 0).all(0)
            values = np.where(covered, np.minimum(values[:count], 2 * LOST), -np.inf)
            first[:, live] += (values > 0) & (peaks[:, live] <= 0).all(0)
            peaks[:, live] = np.maximum(peaks[:, live], values)
            moving = np.abs(move / plant.widths[:, None]).max(0) > 1e-5
            going = covered & moving & (values < LOST).all(0)
            x, d, live = x[:, going], d[:, going], live[going]
            if not len(live):
                break
        shape = (count, scenarios.shape[1], starts.shape[1])
        return Rollouts(peaks.reshape(shape).max(1), first.reshape(shape).max(1))

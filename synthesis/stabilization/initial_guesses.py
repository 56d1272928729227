"""Where the search begins: level sets of LQR functions, or of the user's V."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.rest_points import riccati
from clbf.synthesis.stabilization.falsifier import CLF, Margins
from clbf.synthesis.stabilization.plant import Plant
from clbf.synthesis.stabilization.sqp import Fitter
from clbf.synthesis.stabilization.sublevel_set import directions
from clbf.synthesis.stabilization.template import FunctionBasis, Template

MARGIN, _STEEPNESS_PENALTY, _DECAY = 0.02, 0.02, 0.1
_INPUT_COSTS = (1e-2, 1e-1, 1.0, 1e1, 1e2)
_RANDOM_WEIGHTS, _FINALISTS = 12, 5
_RADII = np.r_[np.geomspace(1e-5, 0.03, 14), np.geomspace(0.033, 1, 36)]
"""Where a ray is tested, as shares of its way to the end of the domain."""


@dataclass(frozen=True)
class Start:
    """A V that is scaled so that, by samples, V ≤ 1 is its largest level set that would do."""

    name: str
    basis: FunctionBasis
    v: Floats
    shape: Floats
    """The frame in which that set is about the unit ball."""

    def template(self, level: float) -> Template:
        return Template.level_set(self.basis, self.v / level)

    def frame(self, level: float) -> Floats:
        return self.shape * float(np.sqrt(level))

    def margins(self, fitter: Fitter) -> Margins:
        """Takes the plant's speed from its drift, and from how fast this V can fall."""
        plant = self.basis.plant
        iterate = fitter.examine(self.template(0.5), Margins(1, 0, 0), self.frame(0.5))
        fall = abs(iterate.samples.value[iterate.samples.kind <= CLF].max(initial=-np.inf))
        field = plant.field(iterate.region.points)
        drift = field[:, 0] + (field[:, 1:] * plant.controls.rest).sum(1)
        speed = np.nanmean(np.linalg.norm(np.linalg.solve(self.shape, drift), axis=0))
        rate = float(np.clip(speed, 0.1 * fall, 0.5 * fall / MARGIN))
        if not 0 < rate < np.inf:
            return Margins(1, MARGIN, 0, _STEEPNESS_PENALTY)
        decay = 0 if plant.model.lyapunov else min(0.4 * fall / rate, _DECAY)
        return Margins(rate, MARGIN, 0, _STEEPNESS_PENALTY, decay)

    def tested(self, fitter: Fitter) -> "Start":
        """Lowered until no sample breaks it. Ascent finds the ridges that plain sampling misses."""
        level = 1.0
        for _ in range(10):
            iterate = fitter.examine(self.template(level), Margins(1, 0, 0), self.frame(level))
            broken = iterate.samples[iterate.samples.value > 0]
            if not len(broken):
                break
            level *= 0.93 * float(iterate.template.at(broken.x).v.min().clip(0.1, 1))
        return replace(self, v=self.v / level, shape=self.frame(level))

    @property
    def size(self) -> float:
        return float(np.linalg.slogdet(self.shape)[1])


def level_sets(basis: FunctionBasis, fitter: Fitter, random: np.random.Generator) -> list[Start]:
    """The largest first."""
    name, starts = "level set of V" if basis.plant.model.lyapunov else "LQR level set", []
    for v, frame in quadratics(basis, random):
        fitter.tick()
        level = _largest_level(basis, v, frame, random)
        if 0 < level < np.inf:
            starts.append(Start(name, basis, v / level, frame * np.sqrt(level)))
    likely = sorted(starts, key=lambda start: -start.size)[:_FINALISTS]
    return sorted((start.tested(fitter) for start in likely), key=lambda start: -start.size)


def quadratics(basis: FunctionBasis, random: np.random.Generator) -> list[tuple[Floats, Floats]]:
    """The user's V, or else LQR functions; each with the frame in which it is about |z|²."""
    plant = basis.plant
    if plant.model.lyapunov:
        pairs = [(np.eye(basis.size)[basis.lyapunov], plant.curvature())]
    else:
        pairs = [(basis.quadratic(p), p) for p in _riccati_matrices(plant, random)]
    return [(v, np.linalg.inv(np.linalg.cholesky(matrix)).T) for v, matrix in pairs]


def _riccati_matrices(plant: Plant, random: np.random.Generator) -> Iterator[Floats]:
    """P for Bryson's weights with several costs of the input, the identity, and random weights."""
    n = len(plant.a)
    units = plant.state_units
    a, b = plant.scaled_linearization()
    b = b[:, plant.movable]
    weights: list[tuple[Floats, Floats]]
    weights = [(np.ones(n), np.full(b.shape[1], cost)) for cost in _INPUT_COSTS]
    weights.append((units**2, plant.input_units[plant.movable] ** 2))
    for _ in range(_RANDOM_WEIGHTS):
        weights.append(
            (10 ** random.uniform(-1.5, 1.5, n), np.power(10, random.uniform(-2, 2, b.shape[1])))
        )
    for q, r in weights:
        if (p := riccati(a, b, q, r)) is not None:
            yield p / np.outer(units, units)


def _largest_level(
    basis: FunctionBasis, v: Floats, frame: Floats, random: np.random.Generator
) -> float:
    """The least V at which a sample breaks a constraint or lets no input lower V."""
    plant, n = basis.plant, len(frame)
    steps = frame @ directions(n, min(64 * 2**n, 600), random)
    x = (plant.origin[:, None] + steps[:, None] * _RADII[:, None] * plant.exits(steps)).reshape(
        n, -1
    )
    jet = Template.level_set(basis, v).at(x)
    falls = (plant.least_rate(jet.v_slope, x) < 0) | plant.in_target(x)
    good = (falls & (jet.v > 0) & (plant.gaps(x) < 0).all(0)).reshape(len(_RADII), -1)
    good[0], good[-1] = True, False
    last = good.argmin(0) - 1
    return float(jet.v.reshape(good.shape)[last, np.arange(len(last))].min())

"""Grows C while every sample keeps a margin: sequential quadratic programming on a moving cloud."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.qp_subproblem import Subproblem
from clbf.synthesis.safety.falsifier import Falsifier, Flags, Samples
from clbf.synthesis.safety.geometry import Cloud
from clbf.synthesis.safety.setting import Setting
from clbf.synthesis.safety.template import Jets, Template

LONGEST, _SHORTEST = 0.015, 0.002
"""Steps, as the distance by which the faces move, in halves of the width of C's box."""
_HARMLESS, _LEAST_TRUST = 3, 0.1
"""Steps shrink, down to that share, while they leave a sample so many margins above 0."""
_SOFTNESS = 1e-2
_SCRUTINY = 6
"""A close look takes so many times the samples."""
_CLEARANCE = 0.1
"""The initial set keeps a distance from each face of this many times the margin."""
_SLACK = 0.3
"""A sample whose value is further than this below the margin is forgotten."""


@dataclass(frozen=True)
class Iterate:
    """A template, and what is known of it. It proves nothing."""

    template: Template
    margin: float
    cloud: Cloud
    samples: Samples
    """Those that have climbed, the worst first."""
    scatter: Samples
    """Others from anywhere. A whole face may be at its margin, where it has no peak too."""
    falsifier: Falsifier
    exposure: float
    """How far the initial set reaches beyond its clearance."""

    @property
    def worst(self) -> float:
        return float(self.samples.value.max(initial=-np.inf))

    @property
    def volume(self) -> float:
        return self.cloud.volume(self.template)

    def holds(self, share: float) -> bool:
        """Whether that share of the margin is kept."""
        return (
            self.worst < -share * self.margin
            and self.exposure < (1 - share) * _CLEARANCE * self.margin
        )


def _lengths(jets: Jets, cloud: Cloud) -> Floats:
    return np.asarray(np.linalg.norm(jets.slopes * cloud.units[:, None], axis=1).clip(0.3, 3))


def _distances(template: Template, x: Floats, cloud: Cloud) -> Floats:
    """About how far beyond each fitted face the points lie."""
    jets = template.at(x)
    return (jets.values / _lengths(jets, cloud))[: len(template.columns)]


class Fitter:
    def __init__(
        self, setting: Setting, random: np.random.Generator, tick: Callable[[], None]
    ) -> None:
        """`tick` may raise to stop the work."""
        self._setting, self._scales, self._random, self._tick = (
            setting,
            setting.scales,
            random,
            tick,
        )
        self.initial = setting.initial
        """Points that C must hold."""
        self.looks = 0
        """A measure of the work done."""
        self._count = min(30 * len(self.initial), 150)

    def examine(
        self,
        template: Template,
        margin: float,
        cloud: Cloud,
        known: Floats | None = None,
        sizes: Floats | float = 0.02,
        effort: int = 1,
    ) -> Iterate:
        """Climbs from the `known` states and from the worst of many new ones."""
        self._tick()
        self.looks += effort
        template = cloud.normalized(template) if template.columns else template
        falsifier, count = Falsifier(template, self._scales, cloud.units), self._count * effort
        fresh = falsifier.fresh(cloud.scattered(6 * count), self._random)
        # A point beside a ridge tells little of its height, and a step or two take it there.
        climbers = (
            falsifier.climb(fresh[: 3 * count], 1) if effort == 1 else falsifier.climb(fresh, 2)
        )
        climbers = falsifier.worst(
            climbers + fresh[3 * count :], min(count // 2, 2 * self._count), 0.15
        )
        if known is not None:
            old = falsifier.judged(
                falsifier.projected(known, self._near(falsifier, known), 4), sizes
            )
            climbers += old[old.value > -np.inf]
        samples = falsifier.climb(climbers, 3 if effort == 1 else 8)
        # As many peaks can bind as there are parameters, and one that is forgotten comes back.
        most = (
            3 * self._count if effort > 1 else int(np.clip(2 * template.freedom, count, 3 * count))
        )
        samples = falsifier.worst(samples, most, 0.05)
        samples = samples[samples.value > min(-margin, samples.value.max(initial=-np.inf)) - _SLACK]
        exposure = self._exposures(template, margin, cloud).max(initial=-np.inf)
        return Iterate(
            template, margin, cloud, samples, fresh[: 9 * self._count], falsifier, float(exposure)
        )

    def _near(self, falsifier: Falsifier, x: Floats) -> Flags:
        return falsifier.touching(x, LONGEST if self._scales.plant.rate == np.inf else 0)

    def revise(
        self, iterate: Iterate, template: Template | None = None, effort: int = 1
    ) -> Iterate:
        """A new look, at the same template or at one near it."""
        samples = iterate.samples
        sizes = np.maximum(samples.step_size, 2e-3)
        template = template or iterate.template
        return self.examine(template, iterate.margin, iterate.cloud, samples.x, sizes, effort)

    def _exposures(self, template: Template, margin: float, cloud: Cloud) -> Floats:
        """How far each initial point is beyond its clearance from each fitted face."""
        return _distances(template, self.initial, cloud) + _CLEARANCE * margin

    def _subproblem(self, iterate: Iterate) -> Subproblem:
        template, cloud, falsifier = iterate.template, iterate.cloud, iterate.falsifier
        samples = iterate.samples + iterate.scatter
        hidden = falsifier.runners_up(samples)
        samples = samples[samples.value > -iterate.margin - _SLACK] + hidden[hidden.value > -1]
        # Where a constraint itself fails by far, no small move of a face mends that.
        fitted = falsifier.blame(samples)[: len(template.columns)].any(0)
        samples = samples[fitted | (samples.value < _SLACK / 2)]
        slopes = falsifier.sensitivities(samples)
        moved = np.abs(slopes).max(0, initial=0) > 1e-9
        pairs = [(slopes[:, moved], samples.value[moved] + iterate.margin)]
        pairs += self._separations(
            iterate, self.initial, self._exposures(template, iterate.margin, cloud), 1
        )
        lost, walls = self._setting.lost
        distances = _distances(template, lost, cloud)
        own = np.array([walls == part.wall for part in template.parts[: len(distances)]])
        nearest = distances + 0.05 * own
        pairs += self._separations(
            iterate, lost, np.where(nearest == nearest.max(0), -distances, -np.inf), -1
        )
        slopes, excess = (np.concatenate(arrays, axis=-1) for arrays in zip(*pairs, strict=True))
        return Subproblem(cloud.metric(template), cloud.growth(template), slopes, excess, _SOFTNESS)

    def _separations(
        self, iterate: Iterate, x: Floats, excess: Floats, side: int
    ) -> Iterator[tuple[Floats, Floats]]:
        """For each fitted face, constraints on the points that are nearest to its wrong side."""
        template, start = iterate.template, 0
        for k, columns in enumerate(template.columns):
            worst = np.argsort(-excess[k])[:128]
            worst = np.r_[worst[:16], worst[16::8]]
            worst = worst[excess[k, worst] > -4 * LONGEST]
            lengths = _lengths(template.at(x[:, worst]), iterate.cloud)[k]
            block = np.zeros((template.freedom, len(worst)))
            values = template.monomials.values(x[:, worst])[columns]
            block[start : (start := start + len(columns))] = side * values / lengths
            yield block, excess[k, worst]

    def grow(self, iterate: Iterate, steps: int, longest: float = LONGEST) -> Iterate:
        """With ever shorter steps, so that the last ones leave little to restore."""
        step_size = stride = longest
        trust = 1.0
        for radius in np.linspace(longest, _SHORTEST, steps) if iterate.template.columns else ():
            inside = iterate.cloud.inside(iterate.template)
            if not inside.size:
                break
            if (cloud := iterate.cloud.fitted(inside)) is not iterate.cloud:
                iterate = self.revise(replace(iterate, cloud=cloud))
            problem = self._subproblem(iterate)
            repair = problem.step(0, np.inf)
            stride *= float(np.clip(stride / (problem.length(repair) + 1e-12), 0.7, 1.4))
            stride = min(max(stride, radius / 3), radius)
            advance = problem.step(step_size, np.inf) - repair
            share = stride / (problem.length(advance) + 1e-12)
            step_size = min(step_size * float(np.clip(share, 0.5, 1.5)), 1.0)
            step = repair * min(1, LONGEST / (problem.length(repair) + 1e-12)) + advance * min(
                share, 1
            )
            iterate, trust = self._stepped(iterate, step, trust)
        return iterate

    def _stepped(self, iterate: Iterate, step: Floats, trust: float) -> tuple[Iterate, float]:
        """After that share of the step, and the share for the next: less if this one did harm."""
        moved = self.revise(iterate, iterate.template.moved(trust * step))
        harmful = moved.worst > max(iterate.worst, _HARMLESS * iterate.margin)
        if harmful:
            # The step is taken back, unless the fault was there before and had been overlooked.
            both = replace(iterate, samples=iterate.samples + moved.samples[: self._count // 2])
            moved = min(moved, self.revise(both), key=lambda option: option.worst)
        return moved, max(trust * 0.6, _LEAST_TRUST) if harmful else min(trust * 1.15, 1)

    def restore_feasibility(self, iterate: Iterate, steps: int = 20, patience: int = 3) -> Iterate:
        """Moves the faces as little as it takes to keep most of the margin under a close look."""
        calm, trust = 0, 1.0
        for _ in range(steps + 8 * (patience - 1)):
            calm = calm + 1 if iterate.holds(0.5) else 0
            if calm == patience or not (calm or iterate.template.columns):
                break
            if calm:
                iterate = self.revise(iterate, effort=_SCRUTINY)
            else:
                step = self._subproblem(iterate).step(0, LONGEST)
                iterate, trust = self._stepped(iterate, step, trust)
        return iterate

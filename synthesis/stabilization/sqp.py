"""Grows C while every sample keeps a margin: sequential quadratic programming on a moving cloud."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.stabilization.falsifier import CONTAINED, Falsifier, Margins, Samples
from clbf.synthesis.stabilization.linearization import Linearization, shortfall
from clbf.synthesis.stabilization.sublevel_set import SublevelSet, cast_rays, directions
from clbf.synthesis.stabilization.template import Form, Template

_LONGEST, _NEAR = 0.12, 0.01
"""Steps, as shares of the size of C by which its boundary moves on average."""
_PATIENCE = 5
"""So many steps in a row may break a condition before the fit goes back."""
_WINDOW = 20
"""Growth is judged over so many steps."""
WIDEST = 0.9


@dataclass(frozen=True)
class Iterate:
    """A design, and what is known of it. It proves nothing."""

    template: Template
    margins: Margins
    region: SublevelSet
    samples: Samples
    """The worst first."""

    @property
    def worst(self) -> float:
        return float(self.samples.value[0]) if len(self.samples) else np.inf

    @property
    def band(self) -> float:
        """On a level set of V, `compat` is `clf`, and any band will do."""
        return self.margins.band or WIDEST

    @property
    def holds_initial(self) -> bool:
        template = self.template
        return template.form is Form.GIVEN or bool(
            (template.level(template.basis.plant.initial) < 0).all()
        )

    @property
    def shortfall(self) -> float:
        return shortfall(self.template, self.region)[0]

    @property
    def falsifier(self) -> Falsifier:
        return Falsifier(self.template, self.region, self.margins)

    @cached_property
    def linearized(self) -> Linearization:
        return Linearization(self.template, self.margins, self.region, self.samples)


@dataclass
class _Stride:
    """Lengthens the steps while the linearization foretells them well."""

    step_size: float = 0.03
    radius: float = _LONGEST / 2
    previous: Floats | None = None

    def overshot(self, iterate: Iterate) -> bool:
        return not len(iterate.samples) or iterate.linearized.violation > max(
            2 * self.radius, _NEAR
        )

    def shorter(self) -> "_Stride":
        return _Stride(self.step_size / 3, self.radius / 3)

    def take(self, model: Linearization) -> Floats:
        step = model.step(self.step_size, self.radius)
        if self.previous is not None:
            rough = model.violation > 0.3 * model.length(self.previous)
            zigzag = model.cosine(step, self.previous) < -0.2
            self.step_size = min(
                max(self.step_size * (0.7 if rough else 0.8 if zigzag else 1.4), 1e-3), 10
            )
            self.radius = min(self.radius * (1 if rough else 1.15), _LONGEST)
        self.previous = step
        return step


class _Records:
    """The iterates that were the best in their turn, with their merits."""

    def __init__(self, fitter: "Fitter") -> None:
        self._fitter = fitter
        self._records: list[tuple[float, Iterate]] = []

    def __bool__(self) -> bool:
        return bool(self._records)

    @property
    def merit(self) -> float:
        return self._records[-1][0] if self else -np.inf

    def offer(self, iterate: Iterate, merit: float) -> None:
        if merit > self.merit:
            self._records.append((merit, iterate))

    def recall(self, samples: Samples) -> Iterate | None:
        """The best that stands up to these samples too. A record may rest on an oversight."""
        while self:
            old = self._records.pop()[1]
            iterate = self._fitter.revise(replace(old, samples=old.samples + samples))
            if (merit := self._fitter.merit(iterate)) > self.merit:
                self.offer(iterate, merit)
                return iterate
            samples = iterate.samples
        return None


class Fitter:
    def __init__(
        self, dimension: int, random: np.random.Generator, tick: Callable[[], None]
    ) -> None:
        """`tick` is called at each step, and may raise to stop the work."""
        self._dimension, self._random, self.tick = dimension, random, tick
        self._rays = min(128 * 2 ** (dimension - 1), 1536)
        self._gauge = directions(dimension, 2 * self._rays, random)
        self._most_samples = min(24 * dimension, 160)

    def examine(
        self,
        template: Template,
        margins: Margins,
        frame: Floats,
        samples: Samples | None = None,
        effort: int = 1,
    ) -> Iterate:
        self.tick()
        rays = directions(self._dimension, self._rays * effort, self._random)
        region = cast_rays(template, frame, rays)
        falsifier = Falsifier(template, region, margins)
        cloud = falsifier.fresh_samples(self._most_samples * effort // 3, self._random)
        if samples:
            # A softmax cannot reach a constraint, and a margin from one would only cost volume.
            cloud += samples[(samples.kind != CONTAINED) | template.can_stray]
        cloud = falsifier.climb(cloud, 3 + 2 * effort)
        return Iterate(template, margins, region, falsifier.worst(cloud, self._most_samples, 0.04))

    def revise(
        self, iterate: Iterate, template: Template | None = None, effort: int = 1
    ) -> Iterate:
        """A new look, at the same design or at one near it."""
        frame = 0.8 * iterate.region.frame + 0.2 * iterate.region.rounder_frame()
        return self.examine(
            template or iterate.template, iterate.margins, frame, iterate.samples, effort
        )

    def grow(self, iterate: Iterate, steps: int, least_gain: float) -> Iterate:
        """The best iterate that nearly holds, once C grows by less than that share."""
        stride, records, strikes = _Stride(), _Records(self), -_PATIENCE
        merits: list[float] = []
        for _ in range(steps):
            merit = self.merit(iterate)
            strikes = 0 if merit > records.merit - least_gain else strikes + 1
            records.offer(iterate, merit)
            merits.append(records.merit)
            if len(merits) > _WINDOW and abs(merits[-1] - merits[-_WINDOW]) < least_gain:
                break
            if records and (strikes > _PATIENCE or stride.overshot(iterate)):
                iterate = records.recall(iterate.samples) or iterate
                stride, strikes = stride.shorter(), 0
            if not len(iterate.samples):
                break
            iterate = self.revise(iterate, iterate.template.moved(stride.take(iterate.linearized)))
        return records.recall(iterate.samples) or iterate

    def merit(self, iterate: Iterate) -> float:
        """The logarithm of the volume once feasibility is restored, or -inf if that is far off."""
        if not (len(iterate.samples) and iterate.linearized.violation < _NEAR):
            return -np.inf
        # The same rays for every iterate, or chance would outweigh their differences.
        volume = cast_rays(iterate.template, iterate.region.frame, self._gauge).volume
        restoration = iterate.linearized.step(0, _LONGEST)
        return (
            float(np.log(volume))
            - iterate.shortfall
            + iterate.linearized.growth(restoration)
            - iterate.linearized.length(restoration)
        )

    def restore_feasibility(self, iterate: Iterate, steps: int = 20) -> Iterate | None:
        """The nearest design that keeps most of the margin under a close look, if one is found."""
        calm = 0
        for _ in range(steps):
            if not len(iterate.samples):
                break
            calm = calm + 1 if iterate.worst < -0.6 * iterate.margins.margin else 0
            if calm == 3:
                return iterate
            if calm:
                iterate = self.revise(iterate, effort=2)
            elif not iterate.template.freedom:
                break
            else:
                step = iterate.linearized.step(0, _LONGEST / 2)
                iterate = self.revise(iterate, iterate.template.moved(step))
        return iterate if iterate.worst < -0.2 * iterate.margins.margin else None

"""Grows C while every probe keeps a margin: sequential quadratic programming on a moving cloud."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.learner.falsifier import CONTAINED, Adversary, Demands, Probes
from clbf.synthesis.learner.qp_subproblem import Linearization
from clbf.synthesis.sublevel_set import Region, directions, survey
from clbf.synthesis.template import Design

_LONGEST, _NEAR = 0.12, 0.01
"""Steps, as shares of the size of C by which its boundary moves on average."""
_PATIENCE = 5
"""So many steps in a row may break a condition before the fit goes back."""
_WINDOW = 20
"""Growth is judged over so many steps."""
WIDEST = 0.9


@dataclass(frozen=True)
class Draft:
    """A design, and what is known of it. It proves nothing."""

    design: Design
    demands: Demands
    region: Region
    probes: Probes
    """The worst first."""

    @property
    def worst(self) -> float:
        return float(self.probes.value[0]) if len(self.probes) else np.inf

    @property
    def band(self) -> float:
        """On a level set of V, `compat` is `clf`, and any band will do."""
        return self.demands.band or WIDEST

    @property
    def adversary(self) -> Adversary:
        return Adversary(self.design, self.region, self.demands)

    @cached_property
    def linearized(self) -> Linearization:
        return Linearization(self.design, self.demands, self.region, self.probes)


@dataclass
class _Stride:
    """Lengthens the steps while the linearization foretells them well."""

    pace: float = 0.03
    radius: float = _LONGEST / 2
    previous: Floats | None = None

    def overshot(self, draft: Draft) -> bool:
        return not len(draft.probes) or draft.linearized.violation > max(2 * self.radius, _NEAR)

    def shorter(self) -> "_Stride":
        return _Stride(self.pace / 3, self.radius / 3)

    def take(self, model: Linearization) -> Floats:
        step = model.step(self.pace, self.radius)
        if self.previous is not None:
            rough = model.violation > 0.3 * model.length(self.previous)
            zigzag = model.cosine(step, self.previous) < -0.2
            self.pace = min(max(self.pace * (0.7 if rough else 0.8 if zigzag else 1.4), 1e-3), 10)
            self.radius = min(self.radius * (1 if rough else 1.15), _LONGEST)
        self.previous = step
        return step


class _Records:
    """The drafts that were the best in their turn, with their merits."""

    def __init__(self, fitter: "Fitter") -> None:
        self._fitter = fitter
        self._records: list[tuple[float, Draft]] = []

    def __bool__(self) -> bool:
        return bool(self._records)

    @property
    def merit(self) -> float:
        return self._records[-1][0] if self else -np.inf

    def offer(self, draft: Draft, merit: float) -> None:
        if merit > self.merit:
            self._records.append((merit, draft))

    def recall(self, probes: Probes) -> Draft | None:
        """The best that stands up to these probes too. A record may rest on an oversight."""
        while self:
            old = self._records.pop()[1]
            draft = self._fitter.revise(replace(old, probes=old.probes + probes))
            if (merit := self._fitter.merit(draft)) > self.merit:
                self.offer(draft, merit)
                return draft
            probes = draft.probes
        return None


class Fitter:
    def __init__(
        self, dimension: int, random: np.random.Generator, tick: Callable[[], None]
    ) -> None:
        """`tick` is called at each step, and may raise to stop the work."""
        self._dimension, self._random, self.tick = dimension, random, tick
        self._rays = min(128 * 2 ** (dimension - 1), 1536)
        self._gauge = directions(dimension, 2 * self._rays, random)
        self._crowd = min(24 * dimension, 160)

    def examine(
        self,
        design: Design,
        demands: Demands,
        frame: Floats,
        probes: Probes | None = None,
        effort: int = 1,
    ) -> Draft:
        self.tick()
        rays = directions(self._dimension, self._rays * effort, self._random)
        region = survey(design, frame, rays)
        adversary = Adversary(design, region, demands)
        crowd = adversary.recruits(self._crowd * effort // 3, self._random)
        if probes:
            # A softmax cannot reach a constraint, and a margin from one would only cost volume.
            crowd += probes[(probes.kind != CONTAINED) | design.can_stray]
        crowd = adversary.climb(crowd, 3 + 2 * effort)
        return Draft(design, demands, region, adversary.worst(crowd, self._crowd, 0.04))

    def revise(self, draft: Draft, design: Design | None = None, effort: int = 1) -> Draft:
        """A new look, at the same design or at one near it."""
        frame = 0.8 * draft.region.frame + 0.2 * draft.region.rounder_frame()
        return self.examine(design or draft.design, draft.demands, frame, draft.probes, effort)

    def grow(self, draft: Draft, steps: int, least_gain: float) -> Draft:
        """The best draft that nearly holds, once C grows by less than that share."""
        stride, records, strikes = _Stride(), _Records(self), -_PATIENCE
        merits: list[float] = []
        for _ in range(steps):
            merit = self.merit(draft)
            strikes = 0 if merit > records.merit - least_gain else strikes + 1
            records.offer(draft, merit)
            merits.append(records.merit)
            if len(merits) > _WINDOW and abs(merits[-1] - merits[-_WINDOW]) < least_gain:
                break
            if records and (strikes > _PATIENCE or stride.overshot(draft)):
                draft = records.recall(draft.probes) or draft
                stride, strikes = stride.shorter(), 0
            if not len(draft.probes):
                break
            draft = self.revise(draft, draft.design.moved(stride.take(draft.linearized)))
        return records.recall(draft.probes) or draft

    def merit(self, draft: Draft) -> float:
        """The logarithm of the volume that would be left on landing, or -inf if that is far off."""
        if not (len(draft.probes) and draft.linearized.violation < _NEAR):
            return -np.inf
        # The same rays for every draft, or chance would outweigh their differences.
        volume = survey(draft.design, draft.region.frame, self._gauge).volume
        landing = draft.linearized.step(0, _LONGEST)
        return (
            float(np.log(volume))
            + draft.linearized.growth(landing)
            - draft.linearized.length(landing)
        )

    def land(self, draft: Draft, steps: int = 20) -> Draft | None:
        """The nearest design that keeps most of the margin under a close look, if one is found."""
        calm = 0
        for _ in range(steps):
            if not len(draft.probes):
                break
            calm = calm + 1 if draft.worst < -0.6 * draft.demands.margin else 0
            if calm == 3:
                return draft
            if calm:
                draft = self.revise(draft, effort=2)
            elif not draft.design.freedom:
                break
            else:
                step = draft.linearized.step(0, _LONGEST / 2)
                draft = self.revise(draft, draft.design.moved(step))
        return draft if draft.worst < -0.2 * draft.demands.margin else None

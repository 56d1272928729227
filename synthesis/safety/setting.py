"""What a search for barriers starts from: the plant, its constraints and its initial set."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.printing import assignments
from clbf.synthesis import constraints
from clbf.synthesis.affine_model import AffineModel
from clbf.synthesis.constraints import Constraint
from clbf.synthesis.safety.falsifier import Falsifier
from clbf.synthesis.safety.features import Features
from clbf.synthesis.safety.geometry import Cloud
from clbf.synthesis.safety.scales import Scales
from clbf.synthesis.safety.template import Part, Polynomial, Template

_LOST = 4096
GAP = 4e-4
"""C keeps this far from each constraint, in halves of the domain's width."""


class Setting:
    def __init__(self, model: Model, random: np.random.Generator) -> None:
        self.model, self.plant = model, AffineModel(model)
        self.cloud = Cloud(self.plant, self.plant.lo, self.plant.hi, random)
        self.features = Features(self.plant)
        walls = constraints.faces(model, constraints.walled(model))
        self.constraints = [*constraints.stated(model), *constraints.avoidances(model), *walls]
        parts = [Part(self._scaled(c, GAP), i) for i, c in enumerate(self.constraints)]
        self._assumed = [
            self._assumption(Constraint(e, "")) for e in constraints.assumptions(model)
        ]
        self.walls = self.template([*parts, *self._assumed])
        """The constraints and the assumptions, with nothing to fit."""
        self.allowed = self.cloud.inside(self.walls)
        """Points that meet them all."""
        some = self.allowed if self.allowed.size else self.cloud.points
        self.scales = Scales(self.plant, some[:, :1024])
        self.initial = constraints.initial_points(model, random)
        """Points of the initial set, most of them on its boundary."""
        self.lost = self._lost()
        """States on the constraints where no input keeps them, and the one that each breaks."""

    def _lost(self) -> tuple[Floats, NDArray[np.intp]]:
        if not (self.constraints and self.allowed.size):
            return self.allowed[:, :0], np.zeros(0, dtype=np.intp)
        falsifier = Falsifier(self.walls, self.scales, self.plant.widths)
        # Each constraint gets as many points, however small its share of the boundary is.
        own = np.arange(len(self.walls.parts))[:, None] == np.arange(_LOST) % len(self.constraints)
        samples = falsifier.judged(falsifier.projected(self.cloud.scattered(_LOST), own, 10))
        samples = samples[samples.value > 0]
        return samples.x, falsifier.blame(samples).argmax(0)

    def template(self, parts: list[Part]) -> Template:
        return Template.of([f.expr for f in self.features.factors], self.model.states, parts)

    def fitted(self, wall: int | None, richness: int, start: Polynomial) -> Part:
        """A barrier with the monomials of that richness, which is `start` to begin with."""
        terms = self.features.monomials(None if wall is None else self.constraints[wall], richness)
        return Part(dict.fromkeys(terms, 0.0) | dict(start), wall, richness)

    def _assumption(self, constraint: Constraint) -> Part:
        return replace(Part(self._scaled(constraint, 0)), assumed=True)

    def _scaled(self, constraint: Constraint, gap: float) -> Polynomial:
        """So that near its boundary it is about the distance from there, plus the gap."""
        polynomial = self.features.polynomial(constraint)
        jets = self.template([Part(polynomial)]).at(self.cloud.points[:, :2048])
        lengths = np.linalg.norm(jets.slopes[0] * self.plant.widths[:, None], axis=0)
        nearest = np.argsort(np.abs(jets.values[0]) / (lengths + 1e-300))[:32]
        unit = float(np.median(lengths[nearest])) or 1.0
        return {m: weight / unit + gap * (not m) for m, weight in polynomial.items()}

    def contradiction(self) -> str:
        """Why there can be no C, if the sets of the spec alone show that."""
        if not self.constraints:
            return "nothing bounds the state: add a `safe` or an `unsafe` line"
        if not self.allowed.size:
            return "no state was found that meets the constraints and the assumptions"
        for wall, values in zip(self.constraints, self.walls.values(self.initial), strict=False):
            if (values > 0).any():
                state = zip(self.model.states, self.initial[:, values.argmax()], strict=True)
                return (
                    f"the initial set does not keep clear of {wall.label}, "
                    f"as at {assignments(dict(state), 3)}"
                )
        return ""

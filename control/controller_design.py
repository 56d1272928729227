"""Makes the controller of a model from its band ε and its scale α."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.sets import Ball, Interval, Polyhedron
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import const
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.codegen import compiled
from clbf.control.numeric_model import NumericModel
from clbf.control.runtime import laws
from clbf.control.runtime.feedback import Feedback, evaluate, vectors
from clbf.control.runtime.patch import blend, patch
from clbf.control.sampling import sample

Law: TypeAlias = Literal["sontag", "lin_sontag", "box", "projected_sontag", "filter", "none"]
TITLES: dict[Law, str] = {
    "sontag": "Sontag's formula",
    "lin_sontag": "the Lin-Sontag formula",
    "box": "the box law after Leyva et al.",
    "projected_sontag": "Sontag's formula over the input set",
    "filter": "the safety filter on the resting input",
    "none": "no feedback, as no input is free",
}


def choose_law(model: Model) -> Law:
    free = [f for f in model.input_set.factors if not (isinstance(f, Interval) and f.is_point)]
    rest = dict(zip(model.inputs, model.equilibrium.input, strict=True))
    if not free:
        return "none"
    if not model.lyapunov:
        return "filter"
    match free:
        case [Ball(names, _)] if all(ball_arithmetic.sign(rest[name]) == 0 for name in names):
            return "lin_sontag"
        case [Interval(name, lo, hi)] if ball_arithmetic.sign(lo + hi - 2 * rest[name]) == 0:
            return "lin_sontag"
    if all(isinstance(factor, Interval) for factor in free):
        return "box"
    if all(isinstance(factor, Polyhedron) and not factor.constraints for factor in free):
        return "sontag"
    return "projected_sontag"


def _typical_input(
    plant: NumericModel, rates: Callable[[Any], Sequence[Any]], rate: float
) -> float:
    """The size of an input that matters to dot(h), for a set that may have no size of its own."""
    h, _, a, *q = evaluate(rates, sample(plant, 200)).T[: 3 + len(plant.inputs.rest)]
    with np.errstate(all="ignore"):
        sizes = (np.abs(a) + rate * (1 - h)) / np.linalg.norm(q, axis=0)
    sizes = sizes[np.isfinite(sizes)]
    return float(f"{np.median(sizes):.1g}") if len(sizes) else 0.0


class ControllerDesign:
    """The controller of a model that has a barrier. Without a V, W is h, and α is None."""

    def __init__(
        self, plant: NumericModel, band: float, scale: float | None, gain: float, rate: float
    ) -> None:
        model = plant.model
        self.model, self.plant, self.scale = model, plant, scale
        self.law = choose_law(model)
        h, of_h = plant.barrier.value, plant.barrier.chain(plant.rates)
        self._v = None
        if model.lyapunov:
            assert scale
            self._v = const(scale) * model.lyapunov.value.expr
        v, of_v = (self._v, plant.rates(self._v)) if self._v else (h, of_h)
        self.levels = plant.program(h, v)
        self.rates = plant.program(h, v, *of_h, *of_v)
        rates, inputs = compiled(self.rates), plant.inputs
        if any(isinstance(factor, Polyhedron) for factor in model.input_set.factors):
            inputs = inputs._replace(size=max(inputs.size, _typical_input(plant, rates, rate)))
        self.feedback = Feedback(
            compiled(self.levels),
            rates,
            plant.lower.tolist(),
            plant.upper.tolist(),
            inputs,
            None if self.law in ("filter", "none") else getattr(laws, self.law),
            band if self._v else 1.0,
            gain,
            rate,
        )

    @cached_property
    def _slopes(self) -> Callable[[Any], Sequence[Any]]:
        of_h = self.plant.barrier.chain(self.plant.gradient)
        of_v = self.plant.gradient(self._v) if self._v else of_h
        return compiled(self.plant.program(*self.levels.results, *of_h, *of_v))

    def gradient(self, x: Any) -> Floats:
        """∇W; 0 where it is undefined."""
        n = len(self.model.states)
        values = evaluate(self._slopes, vectors(x, n, "the state"))
        h, v, of_h, of_v = np.split(values, [1, 2, 2 + n], axis=-1)
        with np.errstate(all="ignore"):
            b, c = patch(h, v, self.feedback.band)
            slopes = blend(1 - b, of_v, c, of_h)
        return np.where(np.isfinite(slopes).all(axis=-1, keepdims=True), slopes, 0.0)

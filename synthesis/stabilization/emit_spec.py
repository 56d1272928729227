"""A design as the statements that complete the user's spec."""

from collections import Counter

import numpy as np

from clbf.compiler.symbolic.expr import ZERO, var
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.printing import number
from clbf.synthesis.spec_writer import SpecWriter, rounded, short, statement, weighted_sum
from clbf.synthesis.stabilization.bounding_ellipsoid import bounding_ellipsoid
from clbf.synthesis.stabilization.template import Form, FunctionBasis, Template

_ELLIPSOID_NOTE = "# C lies well within the next cut. Its axes are the prover's coordinates."
_TARGET_NOTE = "# The disturbance moves the rest point, so runs reach this set in its place."


def completed(template: Template, band: float, outline: Floats, tolerance: float) -> str:
    """The user's text, and after it what it lacks.

    Rounding a coefficient moves its function by about `tolerance` of its size on the `outline`.
    """
    writer = _Writer(template.basis, outline, tolerance)
    lines = writer.statements(template)
    if not template.basis.plant.model.band:
        lines.append(f"band {number(short(band))}")
    return writer.completed(lines)


def with_target(basis: FunctionBasis, v: Floats, outline: Floats) -> str:
    """The user's text, with the target V ≤ 1."""
    writer = _Writer(basis, outline, 3e-3)
    return writer.completed([_TARGET_NOTE, statement("target ", writer.sum(v, 1), " <= 1")])


class _Writer(SpecWriter):
    def __init__(self, basis: FunctionBasis, outline: Floats, tolerance: float) -> None:
        super().__init__(basis.plant.model)
        self._basis, self._tolerance, self._model = basis, tolerance, basis.plant.model
        self._outline, self._values = outline, basis.values(outline)
        self._sizes = np.abs(self._values).max(1) + 1e-300

    def statements(self, template: Template) -> list[str]:
        lines, v, plant = [], template.weights[-1], self._basis.plant
        if template.form is Form.SOFTMAX:
            tau = template.temperature
            lines += [f"cut {c.text(self)} <= 0" for c in plant.constraints[len(plant.implied) :]]
            lines += [self._cut(template.weights[cut] / tau) for cut in template.cuts]
            if (ellipsoid := bounding_ellipsoid(self._basis, self._outline)) is not None:
                lines += [_ELLIPSOID_NOTE, self._cut(ellipsoid / tau)]
            lines.append(f"barrier softmax({number(rounded(tau, tau * self._tolerance * 10))})")
        if template.form is Form.POLYNOMIAL:
            lines.append(
                statement("barrier ", self.sum(np.r_[0, template.weights[0, 1:]], 1), " <= 1")
            )
        if template.form is Form.LEVEL and self._model.lyapunov:
            lines.append(f"barrier {self.sum(v, 1)} <= 1")
        elif template.form is Form.LEVEL:
            name = self.fresh("V")
            lines.append(statement(f"let {name} = ", self.sum(v, 1), ""))
            lines += [f"barrier {name} <= 1", f"lyapunov {name}"]
        elif not self._model.lyapunov:
            lines.append(statement("lyapunov ", self.sum(v / (v @ self._values).max(), 1), ""))
        return lines

    def _cut(self, weights: Floats) -> str:
        bound = -weights[0]
        weights = np.r_[0, weights[1:]]
        size = float(np.abs(weights @ self._values).max()) or 1.0
        limit = number(rounded(bound, size * self._tolerance))
        return statement("cut ", self.sum(weights, size), f" <= {limit}")

    def sum(self, weights: Floats, size: float) -> str:
        steps = size * self._tolerance / self._sizes
        columns = np.flatnonzero(np.abs(weights) > steps / 2).tolist()
        terms = ((rounded(weights[column], steps[column]), column) for column in columns)
        return weighted_sum((weight, self._function(column)) for weight, column in terms if weight)

    def _function(self, column: int) -> str:
        """V and the constraints are in the user's own words."""
        basis = self._basis
        if column == basis.lyapunov:
            return self.named(self._model.spec.of_kind("lyapunov")[0].children[0].span.text, "V")
        if column >= len(basis.monomials):
            constraint = basis.plant.constraints[column - len(basis.monomials)]
            return self.named(constraint.text(self), "excess")
        powers = Counter(basis.monomials[column]).items()
        factors = (factor for axis, power in powers for factor in self._factors(axis, power))
        return "*".join(name + f"^{power}" * (power > 1) for name, power in factors if power)

    def _factors(self, axis: int, power: int) -> list[tuple[str, int]]:
        plant, state = self._basis.plant, self._model.states[axis]
        if axis not in plant.periodic:
            return [(self._offset(axis), power)]
        parts = ((1, f"sin_{state}", power % 2), (2, f"chord2_{state}", power // 2))
        return [
            (self.named(self.spelled(plant.offset(axis, k)), wish), n) for k, wish, n in parts if n
        ]

    def _offset(self, axis: int) -> str:
        state, rest = self._model.states[axis], self._model.equilibrium.state[axis]
        if rest is ZERO:
            return state
        bindings = (b.children for s in self._model.spec.of_kind("equilibrium") for b in s.children)
        given = [value for name, value in bindings if name.span.text == state]
        if not given or self._model.target:
            return self.named(self.spelled(var(state) - rest), f"d_{state}")
        taken = f"({given[0].span.text})" if given[0].kind == "sum" else given[0].span.text
        return self.named(f"{state} - {taken}", f"d_{state}")

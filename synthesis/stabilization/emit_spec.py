"""A design as the statements that complete the user's spec."""

import math
import textwrap
from collections import Counter
from fractions import Fraction
from itertools import count

import numpy as np

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.expr import ZERO
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.printing import number
from clbf.grammar.syntax import Node
from clbf.grammar.unparse import spec_text
from clbf.synthesis.stabilization.bounding_ellipsoid import bounding_ellipsoid
from clbf.synthesis.stabilization.template import Form, Template

_WIDTH = 100
_GLUE = "\0"
"""Stands for a space at which no line may break."""
_ELLIPSOID_NOTE = "# C lies well within the next cut. Its axes are the prover's coordinates."


def rounded(value: float, step: float) -> Fraction:
    """To the largest power of ten that is at most `step`."""
    unit = Fraction(10) ** math.floor(math.log10(step))
    return round(Fraction(value) / unit) * unit


def short(value: float) -> Fraction:
    """To two digits."""
    return rounded(value, value / 10)


def with_placeholders(model: Model) -> str:
    """The spec with a trivial barrier and V where it has none, so that it can be checked."""
    missing = {"barrier 0 <= 1\n": model.barrier, "lyapunov 0\n": model.lyapunov}
    return spec_text(model.spec) + "".join(line for line, given in missing.items() if not given)


def completed(template: Template, band: float, outline: Floats, tolerance: float) -> str:
    """The user's text, and after it what it lacks.

    Rounding a coefficient moves its function by about `tolerance` of its size on the `outline`.
    """
    model = template.basis.plant.model
    lines = _Writer(template, outline, tolerance).statements()
    if not model.band:
        lines.append(f"band {number(short(band))}")
    heading = ["", "# Found by `clbf synthesize`."] if lines else []
    return spec_text(model.spec) + "".join(f"{line}\n" for line in (*heading, *lines))


class _Writer:
    def __init__(self, template: Template, outline: Floats, tolerance: float) -> None:
        self._template, self._tolerance = template, tolerance
        self._model = template.basis.plant.model
        self._taken = {node.text for node in self._model.spec.nodes() if node.kind == "name"}
        self._outline, self._values = outline, template.basis.values(outline)
        self._sizes = np.abs(self._values).max(1) + 1e-300
        self._lets: dict[str, str] = {}
        """The name of each expression that has one."""

    def statements(self) -> list[str]:
        template, lines = self._template, []
        v = template.weights[-1]
        if template.form is Form.SOFTMAX:
            tau = template.temperature
            lines += [self._cut(template.weights[cut] / tau) for cut in template.cuts]
            if (ellipsoid := bounding_ellipsoid(template.basis, self._outline)) is not None:
                lines += [_ELLIPSOID_NOTE, self._cut(ellipsoid / tau)]
            lines.append(f"barrier softmax({number(rounded(tau, tau * self._tolerance * 10))})")
        if template.form is Form.POLYNOMIAL:
            lines.append(
                _statement("barrier ", self._sum(np.r_[0, template.weights[0, 1:]], 1), " <= 1")
            )
        if template.form is Form.LEVEL and self._model.lyapunov:
            lines.append(f"barrier {self._sum(v, 1)} <= 1")
        elif template.form is Form.LEVEL:
            name = self._fresh("V")
            lines.append(_statement(f"let {name} = ", self._sum(v, 1), ""))
            lines += [f"barrier {name} <= 1", f"lyapunov {name}"]
        elif not self._model.lyapunov:
            lines.append(_statement("lyapunov ", self._sum(v / (v @ self._values).max(), 1), ""))
        return [*(f"let {name} = {text}" for text, name in self._lets.items()), *lines]

    def _cut(self, weights: Floats) -> str:
        bound = -weights[0]
        weights = np.r_[0, weights[1:]]
        size = float(np.abs(weights @ self._values).max()) or 1.0
        limit = number(rounded(bound, size * self._tolerance))
        return _statement("cut ", self._sum(weights, size), f" <= {limit}")

    def _sum(self, weights: Floats, size: float) -> str:
        text = ""
        for column in np.flatnonzero(weights).tolist():
            step = size * self._tolerance / self._sizes[column]
            if abs(weights[column]) > step / 2 and (weight := rounded(weights[column], step)):
                factor = "" if abs(weight) == 1 else f"{number(abs(weight))}*"
                text += f" {'-' if weight < 0 else '+'}{_GLUE}{factor}{self._function(column)}"
        return "-" * text.startswith(" -") + text[3:] or "0"

    def _function(self, column: int) -> str:
        basis = self._template.basis
        if column >= len(basis.monomials):
            return self._user_function(column)
        powers = Counter(basis.monomials[column]).items()
        return "*".join(self._offset(axis) + f"^{power}" * (power > 1) for axis, power in powers)

    def _user_function(self, column: int) -> str:
        """V or a constraint, in the user's own words."""
        spec, basis = self._model.spec, self._template.basis
        if column == basis.lyapunov:
            return self._named(spec.of_kind("lyapunov")[0].children[0], None, "V")
        statements = [*spec.of_kind("safe"), *spec.of_kind("cut")]
        links = [link for statement in statements for link in statement.children[0].links()]
        left, relation, right = links[column - len(basis.monomials)]
        return self._named(*((left, right) if "<" in relation else (right, left)), "excess")

    def _offset(self, axis: int) -> str:
        state, rest = self._model.states[axis], self._model.equilibrium.state[axis]
        if rest is ZERO:
            return state
        name, value = next(
            binding.children
            for statement in self._model.spec.of_kind("equilibrium")
            for binding in statement.children
            if binding.children[0].text == state
        )
        return self._named(name, value, f"d_{state}"[:90])

    def _named(self, left: Node, right: Node | None, wish: str) -> str:
        """A name for the difference of two of the user's expressions, or for one."""
        text = left.span.text
        if right is not None and right.span.text != "0":
            taken = f"({right.span.text})" if right.kind == "sum" else right.span.text
            text = f"-{taken}" if text == "0" else f"{text} - {taken}"
        elif left.kind == "name":
            return text
        if text not in self._lets:
            self._lets[text] = self._fresh(wish)
        return self._lets[text]

    def _fresh(self, wish: str) -> str:
        names = (wish + str(i) * (i > 1) for i in count(1))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name


def _statement(head: str, terms: str, tail: str) -> str:
    """On one line if it fits, or else with the terms in brackets."""
    if len(head + terms + tail) > _WIDTH:
        body = textwrap.fill(
            terms,
            _WIDTH,
            initial_indent="    ",
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        terms = f"(\n{body}\n)"
    return (head + terms + tail).replace(_GLUE, " ")

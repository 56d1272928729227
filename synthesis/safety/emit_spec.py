"""Barriers as the statements that complete the user's spec."""

from collections import Counter
from collections.abc import Collection
from fractions import Fraction

import numpy as np

from clbf.compiler.symbolic.printing import number
from clbf.synthesis.safety.setting import GAP, Setting
from clbf.synthesis.safety.sqp import Iterate
from clbf.synthesis.safety.template import Monomial, Part
from clbf.synthesis.spec_writer import SpecWriter, rounded, statement, weighted_sum

_SPELLED_OUT = 8
"""A factor whose text is no longer than this needs no name."""


def completed(setting: Setting, iterate: Iterate, tolerance: float, idle: Collection[int]) -> str:
    """The user's text, then the constraints that are not idle, then the fitted barriers.

    Rounding a coefficient moves its face by about `tolerance`, in halves of the width of C's box.
    """
    writer, template = _Writer(setting), iterate.template
    inside = iterate.cloud.inside(template)[:, :512]
    jets = template.monomials.jets(inside)
    turns = np.abs(jets.slopes * iterate.cloud.units[:, None]).sum(1)
    sizes = dict(
        zip(template.monomials.terms, (np.abs(jets.values) + turns / 5).max(1), strict=True)
    )
    parts, lines = template.current()[: template.barriers], []
    for part in parts:
        if part.richness is None and part.wall not in idle:
            lines.append(writer.barrier(part, sizes, min(tolerance, GAP / 4)))
    for part in parts:
        if part.richness is not None:
            if part.wall is not None:
                lines.append(f"# Leaves room to keep to {setting.constraints[part.wall].label}.")
            lines.append(writer.barrier(part, sizes, tolerance))
    return writer.completed(lines)


class _Writer(SpecWriter):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting.model)
        self._setting = setting
        self._factors: dict[int, str] = {}

    def barrier(self, part: Part, sizes: dict[Monomial, float], tolerance: float) -> str:
        """Scaled so that its largest term of degree 1 has the weight 1, and turned so it leads."""
        terms = {m: weight for m, weight in part.coefficients.items() if m}
        terms = dict(sorted(terms.items(), key=lambda term: len(term[0])))
        linear: list[Monomial] = [m for m in terms if len(m) == 1] or list(terms)
        lead = max(linear, key=lambda m: abs(terms[m]) * sizes[m])
        unit = terms[lead] or 1.0
        step = tolerance / abs(unit)
        weights = {lead: Fraction(1)} | {
            m: rounded(weight / unit, step / (sizes[m] + 1e-300))
            for m, weight in terms.items()
            if m != lead
        }
        total = weighted_sum((weight, self._monomial(m)) for m, weight in weights.items() if weight)
        bound = number(rounded(-part.coefficients[()] / unit, step))
        return statement("barrier ", total, f" {'<=' if unit > 0 else '>='} {bound}")

    def _monomial(self, monomial: Monomial) -> str:
        powers = Counter(monomial).items()
        return "*".join(self._factor(i) + f"^{power}" * (power > 1) for i, power in powers)

    def _factor(self, index: int) -> str:
        if index not in self._factors:
            factor = self._setting.features.factors[index]
            text = factor.constraint.text(self) if factor.constraint else self.spelled(factor.expr)
            short = factor.expr.op in ("sin", "cos") and len(text) <= _SPELLED_OUT
            self._factors[index] = text if short else self.named(text, factor.name)
        return self._factors[index]

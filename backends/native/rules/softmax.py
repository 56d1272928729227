"""A row Σ pᵢ·gᵢ under a premise Σ pᵢ = c, as a softmax gives it, with its terms kept apart.

With a multiplier ν on the premise the row is Σ pᵢ·(gᵢ - ν) + ν·c. Each product is enclosed after
the input and ν are put in, so what cancels does so before it meets the error of an exponential. And
a term with gᵢ ≤ ν does no harm, however wildly pᵢ varies on the box.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from clbf.backends.native.arithmetic.intervals import PAD, TINY, up
from clbf.backends.native.arithmetic.taylor import CENTRE, HI, LO, REMAINDER, TaylorModels, size
from clbf.backends.native.normal_form import NormalForm
from clbf.backends.native.rules.leaves import close_loop
from clbf.compiler.symbolic.ball_arithmetic import float_bounds
from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, combination, linear_form
from clbf.compiler.symbolic.float_evaluation import Floats

_MAX_TERMS, _MAX_ROWS = 48, 4


@dataclass(frozen=True)
class Softmax:
    terms: tuple[Expr, ...]
    """The pᵢ."""
    rows: tuple[int, ...]
    """Those of the normal form that are made of them."""
    factors: tuple[Expr, ...]
    """For each of those, (a, b_1, ..., b_m) of each gᵢ, and then of what else is in the row."""
    above: tuple[int, float]
    """The premise which says that the sum is at most c, and c rounded up."""
    below: tuple[int, float] | None
    """The same for at least. It may be the same premise, an equality."""

    @property
    def roots(self) -> list[Expr]:
        return [
            *self.terms,
            *(linear_form(term)[1][0][1].args[0] for term in self.terms),
            *self.factors,
        ]

    def level(self, multiplier: Floats) -> Floats:
        """An upper bound on ν·c."""
        return up(
            multiplier * np.where(multiplier > 0, self.above[1], (self.below or self.above)[1])
        )


def find_softmax(normal: NormalForm) -> Softmax | None:
    premises = normal.premises
    sums = ({term: w for w, term in linear_form(p.expr)[1] if term.variables} for p in premises)
    place, weights = next((found for found in enumerate(sums) if _is_softmax(found[1])), (0, {}))
    if not weights:
        return None
    premise, total = premises[place], combination((w, term) for term, w in weights.items())
    floors = [(place, total - premise.expr)] if premise.relation == "==" else []
    floors += [
        (i, total + p.expr) for i, p in enumerate(premises) if not (total + p.expr).variables
    ]
    rows, factors = [], []
    for i, parts in enumerate(normal.rows):
        columns = [_factors(part, weights) for part in parts]
        if any(column.keys() - {ONE} for column in columns):
            rows.append(i)
            factors += [column.get(p, ZERO) for p in (*weights, ONE) for column in columns]
    if not 0 < len(rows) <= _MAX_ROWS:
        return None
    return Softmax(
        tuple(w * term for term, w in weights.items()),
        tuple(rows),
        tuple(factors),
        (place, float_bounds(total - premise.expr)[1]),
        next(((i, float_bounds(level)[0]) for i, level in floors), None),
    )


def _factors(expr: Expr, weights: dict[Expr, Fraction]) -> dict[Expr, Expr]:
    """What each weighted exponential is multiplied by; and under 1, all else."""
    constant, terms = linear_form(expr)
    found = {ONE: [(constant, ONE)]}
    for w, term in terms:
        pair = term.args if term.op == "mul" else (term, ONE)
        p, g = next(((p, g) for p, g in (pair, pair[::-1]) if p in weights), (ONE, term))
        found.setdefault(p, []).append((w / weights.get(p, 1), g))
    return {p: combination(parts) for p, parts in found.items()}


def _is_softmax(weights: dict[Expr, Fraction]) -> bool:
    return 1 < len(weights) <= _MAX_TERMS and all(
        t.op == "exp" and w > 0 for t, w in weights.items()
    )


def under_input(over: TaylorModels, factors: Floats, inputs: Floats) -> Floats:
    """The models of each gᵢ and of the rest, from (terms + 1, 1 + inputs, fields, boxes)."""
    coefficients, remainder, most = close_loop(over, factors, inputs)
    models = over.like(len(factors), factors)
    models[:, CENTRE:] = coefficients
    over.finish(models, np.full((1, 1), -np.inf), most, remainder)
    return models


def by_intervals(terms: Floats, most: Floats, multiplier: Floats, level: Floats) -> Floats:
    """An upper bound on the row, from one on each gᵢ and on the rest."""
    gaps = up(most[:-1] - multiplier)
    parts = np.concatenate(
        [np.where(gaps > 0, terms[:, HI], terms[:, LO]) * gaps, most[-1:], level[None]]
    )
    bound: Floats = parts.sum(0) + np.abs(parts).sum(0) * (PAD * (1 + len(parts) / 32)) + TINY
    return bound


def by_models(
    over: TaylorModels, terms: Floats, factors: Floats, multiplier: Floats, level: Floats
) -> tuple[Floats, Floats]:
    """The coefficients and the remainder of a model that is no less than the row."""
    gaps, products = factors[:-1].copy(), over.like(len(terms), terms)
    rounding = (np.abs(gaps[:, CENTRE]) + np.abs(multiplier)) * PAD
    gaps[:, CENTRE] -= multiplier
    gaps[:, LO] = -up(multiplier - gaps[:, LO])
    gaps[:, HI] = up(gaps[:, HI] - multiplier)
    gaps[:, REMAINDER] = up(gaps[:, REMAINDER] + rounding)
    over.multiply(terms, gaps, products)
    parts, pad = np.concatenate([products, factors[-1:]]), PAD * (1 + len(factors) / 32)
    coefficients = parts[:, CENTRE:].sum(0)
    coefficients[0] += level
    remainder = (parts[:, REMAINDER] + size(parts) * pad).sum(0) + np.abs(level) * pad
    return coefficients, remainder * (1 + pad) + TINY

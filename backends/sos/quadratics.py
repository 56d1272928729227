"""What a quadratic premise says at sight: which ranges it implies, and where its hole is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clbf.backends.sos.lifting import Fact
from clbf.backends.sos.polynomial import Polynomial
from clbf.backends.sos.positivstellensatz import Problem
from clbf.compiler.symbolic.float_evaluation import Floats

_SMALL = 1e-2


def quadratic_form(polynomial: Polynomial) -> tuple[list[int], Floats]:
    """The variables, and the symmetric M with polynomial = (1, v)ᵀM(1, v)."""
    variables = sorted(polynomial.variables)
    place = {i: k for k, i in enumerate(variables, 1)}
    matrix = np.zeros((len(place) + 1,) * 2)
    for m, weight in polynomial.terms.items():
        i, j = [*(place[i] for i in m), 0, 0][:2]
        matrix[i, j] += float(weight)
    return variables, (matrix + matrix.T) / 2


class Ellipsoid(NamedTuple):
    """The points centre + shape^½·z, for z in the unit ball."""

    variables: list[int]
    centre: Floats
    shape: Floats


def ellipsoid(fact: Fact) -> Ellipsoid | None:
    """The one that holds the set of a premise, if that is one or its surface."""
    if fact.about or fact.polynomial.degree != 2:
        return None
    variables, matrix = quadratic_form(fact.polynomial)
    matrix *= -1 if fact.relation == "==" and matrix[1, 1] > 0 else 1
    if not np.linalg.eigvalsh(-matrix[1:, 1:])[0] > 1e-9 * np.abs(matrix[1:, 1:]).max():
        return None
    inverse = np.linalg.inv(-matrix[1:, 1:])
    centre = inverse @ matrix[0, 1:]
    level = matrix[0, 0] + centre @ matrix[0, 1:]
    return Ellipsoid(variables, centre, level * inverse) if level > 0 else None


def _box(variables: list[int], centre: Floats, shape: Floats) -> dict[int, tuple[float, float]]:
    radii = np.sqrt(np.diag(shape))
    return {i: (c - r, c + r) for i, c, r in zip(variables, centre, radii, strict=True)}


def without_implied_ranges(problem: Problem) -> Problem:
    """By the S-lemma, their multipliers would add nothing to those of the ellipsoid."""
    boxes = [_box(*found) for fact in problem.facts if (found := ellipsoid(fact))]

    def is_implied(fact: Fact) -> bool:
        if not fact.is_end:
            return False
        (i,), terms = fact.about, fact.polynomial.terms
        values = (
            [float(terms.get((), 0)) + float(terms[i,]) * x for x in b[i]] for b in boxes if i in b
        )
        return any(min(pair) >= 0 for pair in values)

    needed = {fact.about for fact in problem.facts if fact.is_end and not is_implied(fact)}
    return replace(
        problem, facts=tuple(f for f in problem.facts if not f.is_end or f.about in needed)
    )


def with_small_holes_closed(problem: Problem) -> Problem | None:
    """V > 0 in the place of each premise V ≥ ε, if there is one.

    That asks for more. But where a row vanishes at the origin, the hole leaves a margin of about ε,
    which is hard on a solver, while a margin of exactly 0 just takes 1 out of the bases.
    """

    def closed(fact: Fact) -> Fact:
        terms = fact.polynomial.terms
        is_hole = fact.relation != "==" and not fact.about and all(len(m) != 1 for m in terms)
        if not (is_hole and 0 < -float(terms.get((), 0)) < _SMALL * fact.polynomial.size):
            return fact
        rest = Polynomial((m, w) for m, w in terms.items() if m)
        return replace(fact, polynomial=rest, relation=">", surplus=-terms[()])

    facts = tuple(map(closed, problem.facts))
    return replace(problem, facts=facts) if facts != problem.facts else None

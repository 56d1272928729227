"""Several barriers, each a polynomial in some functions of the state. C is where all are ≤ 0."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clbf.compiler.symbolic.calculus import gradient
from clbf.compiler.symbolic.expr import Expr
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats

Monomial = tuple[int, ...]
"""The numbers of its factors, in order."""
Polynomial = Mapping[Monomial, float]
_UNDEFINED = 1e12
"""Stands for a barrier where it has no value, which puts the point outside C."""


class Jets(NamedTuple):
    values: Floats
    """(functions, points)."""
    slopes: Floats
    """(functions, states, points)."""


class Monomials:
    """Those asked for, and all that divide them, so that a derivative is a polynomial in them."""

    def __init__(
        self, factors: Sequence[Expr], states: Sequence[str], wanted: Iterable[Monomial]
    ) -> None:
        closed = {part for m in wanted for k in range(len(m) + 1) for part in combinations(m, k)}
        self.factors, self.states = factors, states
        self.terms = sorted(closed | {()}, key=lambda m: (len(m), m))
        self.index = {m: i for i, m in enumerate(self.terms)}
        used = sorted({factor for m in self.terms for factor in m})
        self._values = Evaluator([factors[i] for i in used], states)
        self._slopes = Evaluator([e for i in used for e in gradient(factors[i], states)], states)
        self._layers = []
        for degree in range(1, len(self.terms[-1]) + 1):
            layer = [m for m in self.terms if len(m) == degree]
            place = slice(self.index[layer[0]], self.index[layer[-1]] + 1)
            parents = [self.index[m[:-1]] for m in layer]
            self._layers.append((place, parents, [used.index(m[-1]) for m in layer]))
        self.derivatives = np.zeros((len(used), len(self.terms), len(self.terms)))
        """For each factor in use, the matrix that takes coefficients to those of the derivative."""
        for m in self.terms:
            for i, factor in enumerate(m):
                self.derivatives[
                    used.index(factor), self.index[m], self.index[m[:i] + m[i + 1 :]]
                ] += 1

    def __len__(self) -> int:
        return len(self.terms)

    def values(self, x: Floats) -> Floats:
        factors, values = self._values(x), np.ones((len(self), x.shape[1]))
        for place, parents, last in self._layers:
            values[place] = values[parents] * factors[last]
        return values

    def factor_slopes(self, x: Floats) -> Floats:
        return self._slopes(x).reshape(len(self.derivatives), len(x), x.shape[1])

    def jets(self, x: Floats) -> Jets:
        values, factors, rises = self.values(x), self._values(x), self.factor_slopes(x)
        slopes = np.zeros((len(self), *x.shape))
        for place, parents, last in self._layers:
            slopes[place] = (
                slopes[parents] * factors[last, None] + values[parents, None] * rises[last]
            )
        return Jets(
            np.nan_to_num(values, posinf=0, neginf=0), np.nan_to_num(slopes, posinf=0, neginf=0)
        )


@dataclass(frozen=True)
class Part:
    """One barrier, or one assumption."""

    coefficients: Polynomial
    wall: int | None = None
    """The constraint that it is, or that it keeps C from."""
    richness: int | None = None
    """Which of its constraint's sets of monomials is fitted. None if it is fixed."""
    assumed: bool = False


@dataclass(frozen=True, eq=False)
class Template:
    """The parts that are fitted come first, then the constraints, then the assumptions."""

    monomials: Monomials
    parts: tuple[Part, ...]
    """Their own coefficients tell which monomials they have, and `weights` the present values."""
    weights: Floats

    @staticmethod
    def of(factors: Sequence[Expr], states: Sequence[str], parts: Iterable[Part]) -> "Template":
        ordered = tuple(sorted(parts, key=lambda part: (part.assumed, part.richness is None)))
        monomials = Monomials(factors, states, {m for p in ordered for m in p.coefficients})
        weights = np.zeros((len(ordered), len(monomials)))
        for row, part in zip(weights, ordered, strict=True):
            row[[monomials.index[m] for m in part.coefficients]] = [*part.coefficients.values()]
        return Template(monomials, ordered, weights)

    def current(self) -> list[Part]:
        index = self.monomials.index
        return [
            replace(part, coefficients={m: float(row[index[m]]) for m in part.coefficients})
            for part, row in zip(self.parts, self.weights, strict=True)
        ]

    def with_parts(self, parts: Iterable[Part]) -> "Template":
        return Template.of(self.monomials.factors, self.monomials.states, parts)

    @cached_property
    def barriers(self) -> int:
        """How many of the parts are barriers."""
        return sum(not part.assumed for part in self.parts)

    @cached_property
    def columns(self) -> list[NDArray[np.intp]]:
        """For each part that is fitted, the monomials whose coefficients are parameters."""
        index = self.monomials.index
        fitted = (part for part in self.parts if part.richness is not None)
        return [np.array([index[m] for m in part.coefficients]) for part in fitted]

    @property
    def freedom(self) -> int:
        return sum(map(len, self.columns))

    def moved(self, step: Floats) -> "Template":
        weights, start = self.weights.copy(), 0
        for row, columns in zip(weights, self.columns, strict=False):
            row[columns] += step[start : (start := start + len(columns))]
        return replace(self, weights=weights)

    def combined(self, monomials: Floats) -> Floats:
        """The parts, from the values of the monomials."""
        values = self.weights @ monomials
        return (
            values
            if np.isfinite(values.sum())
            else np.where(np.isfinite(values), values, _UNDEFINED)
        )

    def values(self, x: Floats) -> Floats:
        return self.combined(self.monomials.values(x))

    @cached_property
    def _partials(self) -> tuple[Floats, NDArray[np.intp], Floats]:
        """Each derivative of a part by a factor that is not 0; that factor; and who sums them."""
        partials = self.weights @ self.monomials.derivatives
        factors, parts = np.nonzero(partials.any(2))
        sums = (np.arange(len(self.weights))[:, None] == parts).astype(float)
        return partials[factors, parts], factors, sums

    def at(self, x: Floats) -> Jets:
        monomials, (partials, factors, sums) = self.monomials.values(x), self._partials
        chain = self.monomials.factor_slopes(x)[factors] * (partials @ monomials)[:, None]
        slopes = sums @ chain.reshape(len(chain), x.size)
        if not np.isfinite(slopes.sum()):
            slopes[~np.isfinite(slopes)] = 0
        return Jets(self.combined(monomials), slopes.reshape(len(sums), *x.shape))

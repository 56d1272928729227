"""Candidates with coefficients to fit.

Each term t_k of the barrier, and V, is a linear combination of the functions of one basis. With
H = log Σ exp(t_k), the set C is H ≤ 0.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from clbf.compiler.symbolic.calculus import gradient
from clbf.compiler.symbolic.expr import ONE, ZERO
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats
from clbf.synthesis.stabilization.plant import Plant

FIXED = -1
_MOST_MONOMIALS = 70
_UNDEFINED = 1e30
"""Stands for a function where it has no value, which puts the point outside C."""


def has_mixed_terms(states: int, degree: int) -> bool:
    """If not, the monomials of that degree are too many, and only the states' own powers serve."""
    return math.comb(states + degree, degree) <= _MOST_MONOMIALS


class Form(Enum):
    LEVEL = auto()
    """The one term is a multiple of V, less 1."""
    POLYNOMIAL = auto()
    """The one term is a function of its own, which is -1 at the equilibrium."""
    SOFTMAX = auto()
    """The first terms are the plant's constraints times τ. The others are cuts."""
    GIVEN = auto()
    """The one term is the user's h - 1."""


class FunctionBasis:
    """Monomials in the offsets from the equilibrium, the constraints, and the user's V and h."""

    def __init__(self, plant: Plant, degree: int) -> None:
        model = plant.model
        self.plant, self.degree = plant, degree
        axes = range(len(model.states))
        self.monomials: list[tuple[int, ...]] = []
        for k in range(degree + 1):
            mixed = k <= 2 or has_mixed_terms(len(axes), k + k % 2)
            powers = combinations_with_replacement(axes, k)
            self.monomials += powers if mixed else [(axis,) * k for axis in axes]
        functions = [
            math.prod((plant.offset(axis, k) for axis, k in Counter(m).items()), start=ONE)
            for m in self.monomials
        ]
        functions += [c.expr for c in plant.constraints] if plant.smooth else ()
        self.constraints = np.arange(len(self.monomials), len(functions))
        self.lyapunov, self.barrier = len(functions), len(functions) + 1
        functions.append(model.lyapunov.value.expr if model.lyapunov else ZERO)
        functions.append(model.barrier.value.expr - 1 if model.barrier else ZERO)
        self.size = len(functions)
        self._values = Evaluator(functions, model.states)
        jets = [e for f in functions for e in (f, *gradient(f, model.states))]
        self._jets = Evaluator(jets, model.states)

    def of_degree(self, least: int, most: int) -> list[int]:
        return [i for i, powers in enumerate(self.monomials) if least <= len(powers) <= most]

    def quadratic(self, matrix: Floats) -> Floats:
        """The coefficients of dᵀ·matrix·d."""
        row = np.zeros(self.size)
        for column in self.of_degree(2, 2):
            i, j = self.monomials[column]
            row[column] = matrix[i, j] + matrix[j, i] * (i != j)
        return row

    def values(self, x: Floats) -> Floats:
        return _defined(self._values(x))

    def jets(self, x: Floats) -> Floats:
        """Values and gradients: (functions, 1 + states, points)."""
        return _defined(self._jets(x)).reshape(self.size, 1 + len(x), x.shape[1])


def _defined(values: Floats) -> Floats:
    return (
        values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, _UNDEFINED)
    )


def _softmax(terms: Floats) -> tuple[Floats, Floats]:
    top = terms.max(0)
    shares = np.exp(np.maximum(terms - top, -60))
    total = shares.sum(0)
    return top + np.log(total), shares / total


@dataclass(frozen=True, eq=False)
class Template:
    basis: FunctionBasis
    form: Form
    weights: Floats
    """The coefficients of each term, and last those of V: (terms + 1, functions)."""
    ties: NDArray[np.int64]
    """For each coefficient a label, or FIXED. Those with one label are one parameter."""

    @staticmethod
    def level_set(basis: FunctionBasis, v: Floats) -> "Template":
        """C is V ≤ 1. The parameters are the coefficients that are not 0, and all of degree 2."""
        weights = np.array([v, v])
        weights[0, 0] = -1
        fixed = Template(basis, Form.LEVEL, weights, np.full(weights.shape, FIXED))
        free = [basis.lyapunov] if basis.plant.model.lyapunov else basis.of_degree(2, 2)
        return fixed.freed(free, [0, 1])

    @staticmethod
    def given_barrier(basis: FunctionBasis, v: Floats) -> "Template":
        """C is the user's. The parameters are the coefficients of V, unless that is given too."""
        weights = np.array([np.eye(basis.size)[basis.barrier], v])
        fixed = Template(basis, Form.GIVEN, weights, np.full(weights.shape, FIXED))
        return fixed if basis.plant.model.lyapunov else fixed.freed(basis.of_degree(2, 2), [1])

    @cached_property
    def entries(self) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
        """The row and column of each free coefficient, and the matrix that sums them by label."""
        rows, columns = np.nonzero(self.ties != FIXED)
        labels = self.ties[rows, columns]
        return rows, columns, (np.unique(labels)[:, None] == labels).astype(float)

    @property
    def freedom(self) -> int:
        """The number of parameters."""
        return len(self.entries[2])

    @property
    def first_cut(self) -> int:
        return len(self.basis.constraints) if self.form is Form.SOFTMAX else 1

    @property
    def cuts(self) -> range:
        return range(self.first_cut, len(self.weights) - 1)

    @property
    def free_cuts(self) -> list[int]:
        return [cut for cut in self.cuts if (self.ties[cut] != FIXED).any()]

    @property
    def temperature(self) -> float:
        """H is this many times h - 1."""
        return self.weights[0, self.basis.constraints[0]] if self.form is Form.SOFTMAX else 1.0

    @property
    def by_temperature(self) -> Floats:
        """The derivative of the temperature by each parameter."""
        rows, _, sums = self.entries
        slopes: Floats = sums @ ((rows == 0) & (self.form is Form.SOFTMAX))
        return slopes

    def softened(self, temperature: float, depth: float) -> "Template":
        """A level set, as a cut of that depth in a softmax. V and the cut go their own ways."""
        basis, count = self.basis, len(self.basis.constraints)
        weights = np.r_[np.zeros((count, basis.size)), self.weights[-1:]]
        weights[range(count), basis.constraints] = temperature
        ties = np.where(weights != 0, 0, FIXED)
        ties[-1] = FIXED
        template = Template(basis, Form.SOFTMAX, weights, ties)
        cut = self.weights[0] * temperature * depth
        if basis.plant.model.lyapunov:
            return template.with_cut(cut, [*basis.of_degree(0, 2), basis.lyapunov])
        template = template.freed(basis.of_degree(2, basis.degree), [-1])
        return template.with_cut(cut, basis.of_degree(0, basis.degree))

    def over(self, basis: FunctionBasis) -> "Template":
        """The same functions, in a basis of higher degree."""
        place = [len(self.basis.monomials)] * (basis.size - self.basis.size)
        weights, ties = np.insert(self.weights, place, 0, 1), np.insert(self.ties, place, FIXED, 1)
        return Template(basis, self.form, weights, ties)

    def untied(self) -> "Template":
        """A level set, with a barrier that may go its own way."""
        template = replace(self, form=Form.POLYNOMIAL).holding(range(1))
        if self.basis.plant.model.lyapunov:
            template = template.holding(range(2)).freed([self.basis.lyapunov], [0])
        return template.freed(self.basis.of_degree(1, 2), [0])

    def holding(self, rows: range) -> "Template":
        """With the coefficients of these rows fixed."""
        ties = self.ties.copy()
        ties[rows] = FIXED
        return replace(self, ties=ties)

    @property
    def can_stray(self) -> bool:
        """Whether it is up to the fit to keep C within the constraints."""
        return self.form in (Form.LEVEL, Form.POLYNOMIAL)

    def moved(self, step: Floats) -> "Template":
        rows, columns, sums = self.entries
        weights = self.weights.copy()
        weights[rows, columns] += step @ sums
        return replace(self, weights=weights)

    def with_cut(self, weights: Floats, free: list[int]) -> "Template":
        ties = np.full(self.basis.size, FIXED)
        ties[free] = self.ties.max() + 1 + np.arange(len(free))
        return replace(
            self,
            weights=np.insert(self.weights, -1, weights, axis=0),
            ties=np.insert(self.ties, -1, ties, axis=0),
        )

    def without(self, cuts: list[int]) -> "Template":
        return replace(
            self, weights=np.delete(self.weights, cuts, 0), ties=np.delete(self.ties, cuts, 0)
        )

    def freed(self, columns: list[int], rows: list[int]) -> "Template":
        """With one more parameter for each column, which the rows share."""
        ties = self.ties.copy()
        columns = [column for column in columns if ties[rows[0], column] == FIXED]
        ties[np.ix_(rows, columns)] = ties.max() + 1 + np.arange(len(columns))
        return replace(self, ties=ties)

    def level(self, x: Floats) -> Floats:
        return _softmax(self.weights[:-1] @ self.basis.values(x))[0]

    def at(self, x: Floats) -> "Jet":
        return Jet(self, x)


class Jet:
    """H and V at some points, with their derivatives by the state and by the parameters."""

    def __init__(self, template: Template, x: Floats) -> None:
        self._template = template
        self._functions = functions = template.basis.jets(x)
        terms = template.weights[:-1]
        self.h, self.shares = _softmax(terms @ functions[:, 0])
        self.h_slope: Floats = np.einsum("fp,fsp->sp", terms.T @ self.shares, functions[:, 1:])
        lyapunov = np.tensordot(template.weights[-1], functions, 1)
        self.v, self.v_slope = lyapunov[0], lyapunov[1:]

    def by_value(self, h: Floats | float, v: Floats | float) -> Floats:
        """The derivative of h·H + v·V by each parameter: (parameters, points)."""
        return self._collect(self.shares * h, v, self._functions[:, 0])

    def by_rate(self, velocity: Floats, h: Floats | float, v: Floats | float) -> Floats:
        """The like for the rate at which h·H + v·V changes along a velocity."""
        rates = np.einsum("fsp,sp->fp", self._functions[:, 1:], velocity)
        terms = self._template.weights[:-1] @ rates
        shifts = self.shares * (terms - (self.shares * terms).sum(0)) * h
        return self._collect(self.shares * h, v, rates) + self._collect(
            shifts, 0, self._functions[:, 0]
        )

    def _collect(self, terms: Floats, v: Floats | float, functions: Floats) -> Floats:
        rows, columns, sums = self._template.entries
        factors = np.vstack([terms, np.broadcast_to(v, self.v.shape)])
        result: Floats = sums @ (factors[rows] * functions[columns])
        return result

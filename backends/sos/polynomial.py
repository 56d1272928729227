"""Sparse polynomials with rational coefficients, in variables that are numbered."""

import math
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

from flint import fmpq

from clbf.backends.evidence import Coefficients

Monomial: TypeAlias = tuple[int, ...]
"""Sorted. It names a variable once for each power."""
_MAX_PRODUCTS = 300_000


class OutOfReach(Exception):
    """The goal, or one way of proving it, is beyond this backend. The message says why."""


def rational(value: Fraction | float) -> fmpq:
    return fmpq(*value.as_integer_ratio())


def fraction(value: fmpq) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def power_of_two(size: float) -> fmpq:
    """The one nearest to a positive size. Scaling by it keeps numbers short."""
    return fmpq(2) ** round(math.log2(size))


def times(left: Monomial, right: Monomial) -> Monomial:
    return tuple(sorted(left + right))


def over(monomial: Monomial, divisor: Monomial) -> Monomial | None:
    rest = list(monomial)
    for variable in divisor:
        if variable not in rest:
            return None
        rest.remove(variable)
    return tuple(rest)


def graded(monomial: Monomial) -> tuple[int, Monomial]:
    """A monomial order: by degree, and then later variables count for more."""
    return len(monomial), monomial[::-1]


class Polynomial:
    """It is never changed once it is made."""

    def __init__(self, terms: Iterable[tuple[Monomial, fmpq]] = ()) -> None:
        total: dict[Monomial, fmpq] = {}
        for monomial, weight in terms:
            total[monomial] = total[monomial] + weight if monomial in total else weight
        self.terms = {monomial: weight for monomial, weight in total.items() if weight}

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return total([self, other])

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return total([self, -other])

    def __neg__(self) -> "Polynomial":
        return self.scaled(fmpq(-1))

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        if len(self.terms) * len(other.terms) > _MAX_PRODUCTS:
            raise OutOfReach("its polynomials have too many terms")
        right = other.terms.items()
        return Polynomial((times(m, n), v * w) for m, v in self.terms.items() for n, w in right)

    def scaled(self, factor: fmpq) -> "Polynomial":
        return Polynomial((monomial, factor * w) for monomial, w in self.terms.items())

    @cached_property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    @cached_property
    def variables(self) -> frozenset[int]:
        return frozenset(i for monomial in self.terms for i in monomial)

    @property
    def leading(self) -> Monomial:
        return max(self.terms, key=graded)

    @property
    def size(self) -> float:
        """That of the largest coefficient."""
        return float(max(map(abs, self.terms.values()), default=0))

    def derivative(self, variable: int) -> "Polynomial":
        lowered = ((over(m, (variable,)), m.count(variable) * w) for m, w in self.terms.items())
        return Polynomial((m, w) for m, w in lowered if m is not None)

    def within(self, variables: Collection[int]) -> "Polynomial":
        """With the other variables set to 0."""
        return Polynomial((m, w) for m, w in self.terms.items() if all(i in variables for i in m))

    def changed(self, change: Mapping[int, tuple[fmpq, fmpq]]) -> "Polynomial":
        """With shift + scale·v in the place of each variable v that has a (shift, scale)."""
        found = []
        for monomial, weight in self.terms.items():
            terms: list[tuple[Monomial, fmpq]] = [((), weight)]
            for i in monomial:
                shift, scale = change.get(i, (0, 1))
                moved = [(m, w * shift) for m, w in terms] if shift else []
                terms = [((*m, i), w * scale) for m, w in terms] + moved
                terms = list(Polynomial(terms).terms.items()) if shift else terms
            found += terms
        return Polynomial(found)

    def divided(self, divisor: "Polynomial") -> tuple["Polynomial", "Polynomial"]:
        """A quotient, and a remainder with no multiple of the divisor's leading monomial."""
        lead, quotient, rest = divisor.leading, Polynomial(), self
        while step := Polynomial(
            (factor, w / divisor.terms[lead])
            for m, w in rest.terms.items()
            if (factor := over(m, lead)) is not None
        ):
            quotient, rest = quotient + step, rest - step * divisor
        return quotient, rest

    def coefficients(self) -> Coefficients:
        return tuple((fraction(self.terms[m]), m) for m in sorted(self.terms, key=graded))


def total(parts: Iterable[Polynomial]) -> Polynomial:
    return Polynomial(term for part in parts for term in part.terms.items())


def monomial(variables: Monomial) -> Polynomial:
    return Polynomial([(variables, fmpq(1))])


def constant(value: Fraction | int) -> Polynomial:
    return Polynomial([((), rational(value))])


ONE = constant(1)

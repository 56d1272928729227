"""A semidefinite program with exact data: identities, linear in free numbers and Gram matrices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

from flint import fmpq

from clbf.backends.sos.lifting import Fact
from clbf.backends.sos.polynomial import Monomial, Polynomial, power_of_two, times

Row: TypeAlias = tuple[int, Monomial]
"""An identity, and a monomial whose coefficient in it must be 0."""
Column: TypeAlias = dict[Row, fmpq]


def unit(size: float) -> fmpq:
    """The factor that brings a size near 1."""
    return 1 / power_of_two(size or 1.0)


@dataclass(frozen=True, eq=False)
class Block:
    """The term weight·zᵀGz·fact of an identity."""

    identity: int
    fact: Fact
    basis: Sequence[Polynomial]

    @cached_property
    def weight(self) -> fmpq:
        return unit(self.fact.polynomial.size)

    def entries(self) -> Iterator[tuple[int, int]]:
        """The lower triangle, by rows."""
        return ((i, j) for i in range(len(self.basis)) for j in range(i + 1))

    @cached_property
    def columns(self) -> list[Column]:
        once = self.fact.polynomial.scaled(self.weight)
        twice, identity, found = once.scaled(fmpq(2)), self.identity, []
        plain = [next(iter(z.terms)) if list(z.terms.values()) == [1] else None for z in self.basis]
        for i, j in self.entries():
            fact, left, right = once if i == j else twice, plain[i], plain[j]
            if left is None or right is None:
                terms = (self.basis[i] * self.basis[j] * fact).terms
                found.append({(identity, m): w for m, w in terms.items()})
            else:
                both = left + right
                found.append({(identity, times(both, m)): w for m, w in fact.terms.items()})
        return found

    def without(self, dropped: set[int]) -> "Block":
        smaller = replace(self, basis=[z for i, z in enumerate(self.basis) if i not in dropped])
        entries = zip(self.entries(), self.columns, strict=True)
        vars(smaller)["columns"] = [c for entry, c in entries if dropped.isdisjoint(entry)]
        return smaller


@dataclass(frozen=True, eq=False)
class Free:
    """A number of any sign. It multiplies a monomial in the witness, or one before an equation."""

    column: Column
    steps: Mapping[int, Polynomial]
    """What one unit of it adds to entries of (p, κ), or under 0 to the equation's multiplier."""
    equation: tuple[int, Fact] | None = None
    """With the number of its identity."""


@dataclass(frozen=True, eq=False)
class Program:
    """The columns, each times its unknown, sum to 0. Any positive multiple of a solution is one."""

    free: Sequence[Free]
    blocks: Sequence[Block]
    strict: Sequence[int]
    """The identities in which a block must supply the positive term."""
    punctured: int

    @cached_property
    def columns(self) -> list[Column]:
        return [*(free.column for free in self.free), *(c for b in self.blocks for c in b.columns)]

    def is_conclusive(self) -> bool:
        """Whether a solution with definite Gram matrices would be a proof."""
        vanishing: dict[int, list[Polynomial]] = {i: [] for i in self.strict}
        for block in self.blocks:
            if block.fact.relation == ">" and block.identity in vanishing:
                vanishing[block.identity] += block.basis
        return all(
            any(z.degree == 0 for z in basis) or _only_at_rest(basis, self.punctured)
            for basis in vanishing.values()
        )


def _only_at_rest(vanishing: Sequence[Polynomial], states: int) -> bool:
    """Whether their zeros lie at the equilibrium: in turn, one is a power of each state."""
    left = set(range(states))
    while left:
        at_rest = set(range(states)) - left
        rests = ([m for m in z.terms if at_rest.isdisjoint(m)] for z in vanishing)
        more = {rest[0][0] for rest in rests if len(rest) == 1 == len(set(rest[0]))} & left
        if not more:
            return False
        left -= more
    return states > 0

"""What keeps Gram matrices small: groups of variables that interact, and sign symmetry."""

from collections.abc import Iterable
from enum import StrEnum

from clbf.backends.sos.polynomial import Monomial

Clique = frozenset[int]
LOCAL = 8
"""In a sparse program, a fact with more variables gets a constant multiplier."""


class Sparsity(StrEnum):
    TERMS = "terms"
    """A Gram matrix for each largest set of variables that share a term."""
    CHORDAL = "chordal"
    """One for each clique of a chordal graph in which those variables are neighbours."""
    DENSE = "dense"


def cliques(edges: Iterable[Clique], sparsity: Sparsity) -> list[Clique]:
    """Sets of variables, such that each edge lies within one."""
    found = set(edges)
    if sparsity == Sparsity.DENSE:
        return [Clique().union(*found)]
    return _largest(_eliminated(found) if sparsity == Sparsity.CHORDAL else found)


def _eliminated(edges: set[Clique]) -> set[Clique]:
    """The neighbourhoods that elimination by least degree meets."""
    around: dict[int, set[int]] = {}
    for edge in edges:
        for i in edge:
            around.setdefault(i, set()).update(edge)
    found = set()
    while around:
        i = min(around, key=lambda i: (len(around[i]), i))
        clique = around.pop(i)
        found.add(Clique(clique))
        for j in clique - {i}:
            around[j] = (around[j] | clique) - {i}
    return found


def _largest(sets: set[Clique]) -> list[Clique]:
    kept: list[Clique] = []
    holding: dict[int, list[Clique]] = {}
    for one in sorted(filter(None, sets), key=lambda s: (-len(s), sorted(s))):
        if not any(one <= other for other in holding.get(min(one), ())):
            kept.append(one)
            for i in one:
                holding.setdefault(i, []).append(one)
    return kept or [Clique()]


class SignSymmetry:
    """The changes of sign that leave some monomials alone.

    Averaged over those, an identity has no product of two monomials of different classes.
    """

    def __init__(self, monomials: Iterable[Monomial]) -> None:
        self._echelon: dict[int, int] = {}
        """Parities of the exponents as bits, each under its highest bit."""
        self._pivots = 0
        for monomial in monomials:
            if bits := self.kind(monomial):
                self._echelon[bits.bit_length()] = bits
                self._pivots |= 1 << bits.bit_length() - 1

    def kind(self, monomial: Monomial) -> int:
        """Its class. That of the monomials which no symmetry changes is 0."""
        bits = 0
        for i in monomial:
            bits ^= 1 << i
        while left := bits & self._pivots:
            bits ^= self._echelon[left.bit_length()]
        return bits

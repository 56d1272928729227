"""The cliques and the degrees of a program. They tell its size before it is built."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from flint import fmpq

from clbf.backends.sos.costs import Size
from clbf.backends.sos.lifting import Fact
from clbf.backends.sos.polynomial import Monomial, Polynomial
from clbf.backends.sos.positivstellensatz import Demand, Problem
from clbf.backends.sos.sparsity import LOCAL, Clique, Sparsity, cliques

_FACTORS = 8
"""The most facts that are multiplied in pairs."""


@dataclass(frozen=True)
class Shape:
    level: int = 0
    """How far the degree of the bases is above the least that could do."""
    rational: bool = False
    """Whether the witness has a denominator. With no input, that multiplies the rows."""
    sparsity: Sparsity = Sparsity.DENSE


@dataclass(frozen=True)
class Direction:
    """A line in the space of (p, κ), with what it adds to each demand."""

    vector: Sequence[fmpq]
    effects: Sequence[Polynomial]

    @property
    def degree(self) -> int:
        return max(effect.degree for effect in self.effects)


class Layout:
    def __init__(self, problem: Problem, shape: Shape) -> None:
        self.problem, self.shape = problem, shape
        self.main = problem.variables - problem.parameters
        self.directions = _directions(problem.demands)
        """That of the denominator comes first. With Farkas multipliers there are none."""
        self.degrees = self._witness_degrees()
        self.arguments = [Clique()] * len(self.directions)
        """The variables of the witness, in each direction."""
        self._shared = self._with_products(problem.facts)
        self.facts: list[list[Fact]] = []
        self.cliques: list[list[Clique]] = []
        self._arrange()
        self.arguments = [self._witness_variables(k) for k in range(len(self.directions))]
        if shape.sparsity != Sparsity.DENSE and len(self.directions) > 1:
            self._arrange()
        self.halves = [self._half_degree(i) for i in range(len(problem.demands))]
        """The degree of the bases of each identity."""

    @property
    def is_redundant(self) -> bool:
        """Whether a plainer shape gives the same program."""
        if self.shape.rational:
            return not self.directions or not self.degrees[0]
        return self.shape.sparsity != Sparsity.DENSE and all(len(c) == 1 for c in self.cliques)

    @property
    def is_crowded(self) -> bool:
        """Whether its cliques overlap so much that the sparsity is more imposed than found."""
        return max(map(len, self.cliques)) > 2 * len(self.main) + 1

    def size(self) -> Size:
        """An estimate: symmetry and pruning take from it."""
        grams, products = [], 0
        for half, found, facts in zip(self.halves, self.cliques, self.facts, strict=True):
            local = [(f.polynomial.variables, f) for f in facts if half and self.is_local(f)]
            for clique in found:
                n = len(clique & self.main)
                each = math.comb(n + half, n) // 2 + 1 if self.shape.level else 2
                grams.append(math.comb(n + half, n) + len(clique - self.main) * each)
                for fact in (fact for variables, fact in local if variables <= clique):
                    lower = max(half - (self.degree(fact.polynomial) + 1) // 2, 0)
                    grams.append(math.comb(n + lower, n))
                    products += grams[-1] ** 2 // 2 * len(fact.polynomial.terms)
        for direction, own, degree in zip(
            self.directions, self.arguments, self.degrees, strict=True
        ):
            count = math.comb(len(own & self.main) + degree, degree)
            products += count * sum(len(effect.terms) for effect in direction.effects)
        return Size(grams, products)

    def degree(self, polynomial: Polynomial) -> int:
        if not self.problem.parameters:
            return polynomial.degree
        return max((len(self.split(m)[0]) for m in polynomial.terms), default=0)

    def split(self, m: Monomial) -> tuple[Monomial, Monomial]:
        """Into its main variables and its parameters."""
        return tuple(i for i in m if i in self.main), tuple(i for i in m if i not in self.main)

    def is_local(self, fact: Fact) -> bool:
        """Any other fact gets a constant multiplier."""
        return self.shape.sparsity == Sparsity.DENSE or len(fact.polynomial.variables) <= LOCAL

    def _with_products(self, given: Sequence[Fact]) -> list[Fact]:
        """The ends of a range count as their product. At a higher level, so do other pairs."""
        ends: dict[frozenset[int], list[Fact]] = {}
        others: list[Fact] = []
        for fact in given:
            (ends.setdefault(fact.about, []) if fact.is_end else others).append(fact)
        facts = [*others, *(_product(*e) if len(e) == 2 else e[0] for e in ends.values())]
        plain = [f for f in others if f.relation != "==" and not (f.quotients or f.surplus)]
        every = [fact for fact in given if fact.is_end]
        at_origin = [fact for fact in every if () not in fact.polynomial.terms]
        factors = plain + (every if len(plain + every) <= _FACTORS else at_origin)
        if self.shape.level and len(factors) <= _FACTORS:
            pairs = ((a, b) for a, b in combinations(factors, 2) if not a.about & b.about)
            facts += [_product(*pair) for pair in pairs]
            # Unlike its multiples by squares, the square of a strict fact is known to be positive.
            facts += [_product(fact, fact) for fact in plain if fact.relation == ">"]
        return [fact for fact in facts if fact.polynomial or fact.relation == ">"]

    def _witness_degrees(self) -> list[int]:
        """As high as the degree that the rows have anyway allows."""
        own = [max(map(self.degree, direction.effects)) for direction in self.directions]
        given = [self.degree(fact.polynomial) for fact in self.problem.facts if not fact.about]
        top = max([0, *given, *own[:1], *(n + 1 for n in own[1:])])
        top = 2 * ((top + 1) // 2 + self.shape.level)
        return [top - n if k or self.shape.rational else 0 for k, n in enumerate(own)]

    def _arrange(self) -> None:
        # A subsystem, which a lemma confines, stays together.
        group_of = {j: f.about for f in self._shared if f.is_lemma for j in f.about}

        def whole(edge: Clique) -> Clique:
            return edge.union(*(group_of[j] for j in edge if j in group_of))

        spans = {fact: fact.polynomial.variables for fact in self._shared}
        self.facts, self.cliques = [], []
        for i, demand in enumerate(self.problem.demands):
            edges, facts = {whole(edge) for edge in self._edges(i)}, self._shared
            reach = Clique().union(*edges)
            if self.directions and not reach and not self.shape.rational and not i:
                facts = []  # The denominator is a constant.
            elif group_of and not demand.strict and reach and reach & self.main <= group_of.keys():
                # The limit of one input concerns only the subsystems that it depends on.
                facts = [fact for fact in facts if spans[fact] <= reach]
            facts = [*facts, *self._with_products(demand.facts)]
            for fact in facts:
                own = [fact.polynomial.variables] if self.is_local(fact) else fact.polynomial.terms
                edges.update(whole(Clique(edge)) for edge in own)
            self.facts.append(facts)
            self.cliques.append(cliques(edges, self.shape.sparsity))

    def _edges(self, i: int) -> set[Clique]:
        edges: set[Clique] = set()
        for k, direction in enumerate(self.directions):
            if effect := direction.effects[i]:
                edges.update(
                    [effect.variables | self.arguments[k]] if k else map(Clique, effect.terms)
                )
        return edges

    def _witness_variables(self, k: int) -> Clique:
        """In a sparse program: those that share a clique with all that the input acts on."""
        if self.shape.sparsity == Sparsity.DENSE:
            return self.problem.variables - self.problem.hidden
        pairs = zip(self.directions[k].effects, self.cliques, strict=True)
        near = [
            min((c for c in found if c >= e.variables), key=len)
            for e, found in pairs
            if k and e.variables
        ]
        return Clique().union(*near) - self.problem.hidden

    def _half_degree(self, i: int) -> int:
        pairs = zip(self.directions, self.degrees, strict=True)
        lead = max((self.degree(d.effects[i]) + n for d, n in pairs if d.effects[i]), default=0)
        if self.directions and not i:
            return (lead + 1) // 2
        single = [f.polynomial for f in self.facts[i] if len(f.names) == 1 or f.about]
        least = max(
            map(self.degree, [*single, *(d.effects[i] for d in self.directions[:1])]), default=0
        )
        return max((lead + 1) // 2, (least + 1) // 2 + self.shape.level)


def _directions(demands: Sequence[Demand]) -> list[Direction]:
    """Inputs are combined where that lowers the degree of their effect, as thrusts give torques."""
    count, found = len(demands[0].parts), []
    pivots: dict[tuple[int, Monomial], Direction] = {}
    for k in range(count):
        given = mixed = Direction(
            [fmpq(j == k) for j in range(count)], [d.parts[k] for d in demands]
        )
        while k and mixed.degree == given.degree > 1:
            i = max(
                range(len(demands)), key=[effect.degree for effect in mixed.effects].__getitem__
            )
            lead = mixed.effects[i].leading
            if (other := pivots.setdefault((i, lead), mixed)) is mixed:
                break
            ratio = mixed.effects[i].terms[lead] / other.effects[i].terms[lead]
            mixed = Direction(
                [v - ratio * w for v, w in zip(mixed.vector, other.vector, strict=True)],
                [e - f.scaled(ratio) for e, f in zip(mixed.effects, other.effects, strict=True)],
            )
        if any(mixed.effects):
            found.append(mixed if mixed.degree < given.degree else given)
    return found


def _product(a: Fact, b: Fact) -> Fact:
    strict = a.relation == b.relation == ">"
    about = a.about if a.about == b.about else frozenset()
    return Fact(a.names + b.names, a.polynomial * b.polynomial, ">" if strict else ">=", about)

"""Chooses the monomials of the witness and of every multiplier, which gives the program."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

from flint import fmpq

from clbf.backends.sos.lifting import Fact
from clbf.backends.sos.polynomial import (
    ONE,
    Monomial,
    Polynomial,
    graded,
    monomial,
    over,
    times,
    total,
)
from clbf.backends.sos.positivstellensatz import Demand, Problem
from clbf.backends.sos.program import Block, Column, Free, Program, unit
from clbf.backends.sos.sparsity import LOCAL, Clique, SignSymmetry, Sparsity, cliques

SQUARES = Fact((), ONE, ">")
"""The fact of the term that is a plain sum of squares."""
_MAX_PRODUCTS = 15


@dataclass(frozen=True)
class Shape:
    level: int = 0
    """How far the degree of the bases is above the least that could do."""
    rational: bool = False
    """Whether the witness has a denominator. With no input, that multiplies the rows."""
    sparsity: Sparsity = Sparsity.DENSE


@dataclass(frozen=True)
class _Direction:
    """A line in the space of (p, κ), with what it adds to each demand."""

    vector: Sequence[fmpq]
    effects: Sequence[Polynomial]


class Layout:
    """The cliques and degrees. They tell the size of the program before it is built."""

    def __init__(self, problem: Problem, shape: Shape) -> None:
        self._problem, self.shape = problem, shape
        self._main = problem.variables - problem.parameters
        self._facts = [self._with_products([*problem.facts, *d.facts]) for d in problem.demands]
        self._directions = self._echelon()
        self._reaches = self._witness_degrees()
        self.cliques = [self._cliques(i, False) for i in range(len(problem.demands))]
        self._arguments = [self._witness_variables(k) for k in range(len(self._directions))]
        if shape.sparsity != Sparsity.DENSE and len(self._directions) > 1:
            self.cliques = [self._cliques(i, True) for i in range(len(problem.demands))]
        self.halves = [self._half_degree(i) for i in range(len(problem.demands))]

    @property
    def is_redundant(self) -> bool:
        """Whether a plainer shape gives the same program."""
        if self.shape.rational:
            return not self._directions or not self._reaches[0]
        return self.shape.sparsity != Sparsity.DENSE and all(len(c) == 1 for c in self.cliques)

    def sizes(self) -> list[int]:
        """About those of the Gram matrices: symmetry takes from them, and parameters add."""
        found = []
        for i, half in enumerate(self.halves):
            for clique in self.cliques[i]:
                n, spare = len(clique & self._main), len(clique - self._main)
                lower = math.comb(n + half - 1, n) if half else 0
                found += [math.comb(n + half, n) + spare * min(lower + 1, 4 + 8 * self.shape.level)]
                found += [lower] * (n + 1) * bool(lower)
        return found

    def _degree(self, polynomial: Polynomial) -> int:
        if not self._problem.parameters:
            return polynomial.degree
        return max((sum(i in self._main for i in m) for m in polynomial.terms), default=0)

    def _with_products(self, given: Sequence[Fact]) -> list[Fact]:
        """The ends of a range count as their product. At a higher level, so do other pairs."""
        ends: dict[frozenset[int], list[Fact]] = {}
        others: list[Fact] = []
        for fact in given:
            (ends.setdefault(fact.about, []) if fact.is_end else others).append(fact)
        facts = [*others, *(_product(*e) if len(e) == 2 else e[0] for e in ends.values())]
        plain = [f for f in others if f.relation != "==" and not (f.quotients or f.surplus)]
        plain += [
            fact for pair in ends.values() for fact in pair if () not in fact.polynomial.terms
        ]
        if self.shape.level and math.comb(len(plain), 2) <= _MAX_PRODUCTS:
            facts += [_product(*pair) for pair in combinations(plain, 2)]
        return [fact for fact in facts if fact.polynomial or fact.relation == ">"]

    def _echelon(self) -> list[_Direction]:
        """The denominator, then combinations of the inputs that act with low degrees."""
        demands = self._problem.demands
        count = len(demands[0].parts)
        found: list[_Direction] = []
        pivots: dict[tuple[int, Monomial], _Direction] = {}
        for k in range(count):
            vector, effects = [fmpq(j == k) for j in range(count)], [d.parts[k] for d in demands]
            while k and any(effects):
                i = max(range(len(effects)), key=lambda i: (effects[i].degree, bool(effects[i])))
                lead = effects[i].leading
                if (other := pivots.get((i, lead))) is None:
                    pivots[i, lead] = _Direction(vector, effects)
                    break
                ratio = effects[i].terms[lead] / other.effects[i].terms[lead]
                vector = [v - ratio * w for v, w in zip(vector, other.vector, strict=True)]
                effects = [e - f.scaled(ratio) for e, f in zip(effects, other.effects, strict=True)]
            if any(effects):
                found.append(_Direction(vector, effects))
        return found

    def _witness_degrees(self) -> list[int]:
        """As high as the degree that the rows have anyway allows."""
        own = [max(map(self._degree, d.effects)) for d in self._directions]
        given = [self._degree(f.polynomial) for f in self._problem.facts if not f.about]
        top = max([2 if len(own) > 1 else 0, *given, *own[:1], *(n + 1 for n in own[1:])])
        top = 2 * ((top + 1) // 2 + self.shape.level)
        return [top - n if k or self.shape.rational else 0 for k, n in enumerate(own)]

    def _cliques(self, i: int, with_witness: bool) -> list[Clique]:
        edges = set()
        for k, direction in enumerate(self._directions):
            effect = direction.effects[i]
            if k and effect:
                edges.add(effect.variables | (self._arguments[k] if with_witness else Clique()))
            edges.update(map(Clique, effect.terms))
        for fact in self._facts[i]:
            variables = fact.polynomial.variables
            edges.update(
                [variables] if self._is_local(fact) else map(Clique, fact.polynomial.terms)
            )
        if self.shape.sparsity != Sparsity.DENSE:
            # A subsystem, which a lemma confines, stays together.
            groups = [f.about for f in self._facts[i] if f.is_lemma]
            group_of = {j: group for group in groups for j in group}
            edges = {edge.union(*(group_of.get(j, ()) for j in edge)) for edge in edges}
        return cliques(edges, self.shape.sparsity)

    def _is_local(self, fact: Fact) -> bool:
        return self.shape.sparsity == Sparsity.DENSE or len(fact.polynomial.variables) <= LOCAL

    def _witness_variables(self, k: int) -> Clique:
        own = Clique().union(*(effect.variables for effect in self._directions[k].effects))
        near = (c for found in self.cliques for c in found if c & own or len(found) == 1)
        return Clique().union(*near) - self._problem.hidden

    def _half_degree(self, i: int) -> int:
        pairs = zip(self._directions, self._reaches, strict=True)
        lead = max((self._degree(d.effects[i]) + n for d, n in pairs if d.effects[i]), default=0)
        if self._directions and not i:
            return (lead + 1) // 2 + bool(lead % 2 == 0 and lead and self.shape.level > 1)
        single = (f for f in self._facts[i] if len(f.names) == 1 or f.about)
        least = (max([0, *(self._degree(f.polynomial) for f in single)]) + 1) // 2
        own = max((self._degree(d.effects[i]) for d in self._directions[:1]), default=0)
        return max((lead + 1) // 2, max(least, (own + 1) // 2) + self.shape.level)

    def program(self) -> Program:
        problem = self._problem
        first = max(problem.variables, default=0) + 1
        # Each direction of the input counts as one more variable, whose sign may change too.
        tags = [(first + k,) if k else () for k in range(len(self._directions))]
        symmetry = SignSymmetry(
            {m for facts in self._facts for fact in facts for m in fact.polynomial.terms}
            | {
                m + tag
                for direction, tag in zip(self._directions, tags, strict=True)
                for effect in direction.effects
                for m in effect.terms
            }
        )
        free = [
            self._witness(direction, m)
            for k, direction in enumerate(self._directions)
            for m in self._witness_monomials(k)
            if symmetry.kind(m) == symmetry.kind(tags[k])
        ]
        supports: list[set[Monomial]] = [set() for _ in problem.demands]
        for i, m in (row for unknown in free for row in unknown.column):
            supports[i].add(m)
        blocks: list[Block] = []
        for i, support in enumerate(supports):
            for term in self._terms(i, support, symmetry):
                blocks.append(term) if isinstance(term, Block) else free.append(term)
        strict = [i for i, demand in enumerate(problem.demands) if demand.strict]
        return Program(free, blocks, strict, problem.punctured)

    def _witness_monomials(self, k: int) -> list[Monomial]:
        variables, degree = self._arguments[k], self._reaches[k]
        found = set(_monomials(variables & self._main, degree))
        # It may cancel a term that holds a parameter.
        for m in (m for effect in self._directions[0].effects for m in effect.terms) if k else ():
            plain, rest = self._split(m)
            if rest and variables.issuperset(m):
                found.update(times(rest, n) for n in _divisors(plain, degree))
        return self._standard(found, self._problem.facts)

    def _witness(self, direction: _Direction, m: Monomial) -> Free:
        weights = [weight(demand) for demand in self._problem.demands]
        pairs = list(zip(weights, direction.effects, strict=True))
        factor = unit(max(float(w) * effect.size for w, effect in pairs))
        column = {
            (i, times(m, n)): w * factor * c
            for i, (w, effect) in enumerate(pairs)
            for n, c in effect.terms.items()
        }
        return Free(column, [monomial(m).scaled(factor * v) for v in direction.vector])

    def _split(self, m: Monomial) -> tuple[Monomial, Monomial]:
        return tuple(i for i in m if i in self._main), tuple(i for i in m if i not in self._main)

    @staticmethod
    def _standard(monomials: Iterable[Monomial], facts: Sequence[Fact]) -> list[Monomial]:
        """Without those that an equation of a lift expresses by others."""
        leads = [
            f.polynomial.leading
            for f in facts
            if f.relation == "==" and (f.about or f.names == ("simplex",))
        ]
        return sorted((m for m in monomials if all(over(m, n) is None for n in leads)), key=graded)

    def _basis(self, i: int, clique: Clique, mixed: Collection[Monomial]) -> list[Monomial]:
        half = self.halves[i]
        plain = list(_monomials(clique & self._main, half))
        found = set(plain)
        for main, rest in (self._split(m) for m in mixed if clique.issuperset(m)):
            lower = plain if self.shape.level and main else _divisors(main, half)
            lower = [m for m in lower if len(m) <= len(main)]
            found.update(times(m, n) for n in _divisors(rest, (len(rest) + 1) // 2) for m in lower)
        return self._standard(found, self._facts[i])

    def _terms(self, i: int, lead: set[Monomial], symmetry: SignSymmetry) -> Iterator[Block | Free]:
        facts = [SQUARES, *self._facts[i]]
        if self._directions and not i and not self.halves[i]:
            yield Block(i, SQUARES, [ONE])
            return
        support = lead.union(*(fact.polynomial.terms for fact in facts))
        mixed = {m for m in support if not self._main.issuperset(m)}
        local = {fact: fact.polynomial.variables for fact in facts if self._is_local(fact)}
        seen: set[tuple[Fact, tuple[Monomial, ...]]] = set()
        for clique in self.cliques[i]:
            basis = self._basis(i, clique, mixed)
            own = [fact for fact, variables in local.items() if variables <= clique]
            reach = {times(m, n) for m, n in combinations_with_replacement(basis, 2)}
            for fact in own:
                if fact.relation == "==":
                    groups = [[m] for m in self._multiples(fact, reach) if not symmetry.kind(m)]
                else:
                    fits = [m for m in basis if self._fits(m + m, fact, reach, i)]
                    groups = _by_kind(fits, symmetry)
                for group in groups:
                    if (fact, tuple(group)) not in seen:
                        seen.add((fact, tuple(group)))
                        yield _term(i, fact, group)
        yield from (_term(i, fact, [()]) for fact in facts if fact not in local)

    def _fits(self, factor: Monomial, fact: Fact, reach: set[Monomial], i: int) -> bool:
        """Whether the squares can balance this multiple of the fact."""
        if len(self._split(factor)[0]) + self._degree(fact.polynomial) > 2 * self.halves[i]:
            return False
        products = (times(factor, m) for m in fact.polynomial.terms)
        return (
            all(m in reach or self._main.issuperset(m) for m in products)
            if (self._problem.parameters)
            else True
        )

    def _multiples(self, fact: Fact, reach: set[Monomial]) -> list[Monomial]:
        lead, top = fact.polynomial.leading, max(len(self._split(m)[0]) for m in reach)
        found = {factor for m in reach if (factor := over(m, lead)) is not None}
        variables = {j for m in reach for j in m} & self._main
        found.update(_monomials(variables, top - self._degree(fact.polynomial)))
        return sorted(found, key=graded)


def weight(demand: Demand) -> fmpq:
    """The factor of its denial in its identity."""
    return unit(demand.parts[0].size or total(demand.parts).size)


def _term(identity: int, fact: Fact, group: Sequence[Monomial]) -> Block | Free:
    if fact.relation != "==":
        return Block(identity, fact, [monomial(m) for m in group])
    multiplier = monomial(group[0]).scaled(unit(fact.polynomial.size))
    column: Column = {(identity, m): w for m, w in (multiplier * fact.polynomial).terms.items()}
    return Free(column, [multiplier], (identity, fact))


def _product(a: Fact, b: Fact) -> Fact:
    strict = a.relation == b.relation == ">"
    about = a.about if a.about == b.about else frozenset()
    return Fact(a.names + b.names, a.polynomial * b.polynomial, ">" if strict else ">=", about)


def _monomials(variables: Collection[int], degree: int) -> Iterator[Monomial]:
    for n in range(degree + 1):
        yield from combinations_with_replacement(sorted(variables), n)


def _divisors(m: Monomial, degree: int) -> list[Monomial]:
    return sorted({part for n in range(degree + 1) for part in combinations(m, n)})


def _by_kind(basis: Sequence[Monomial], symmetry: SignSymmetry) -> list[list[Monomial]]:
    groups: dict[int, list[Monomial]] = {}
    for m in basis:
        groups.setdefault(symmetry.kind(m), []).append(m)
    return list(groups.values())

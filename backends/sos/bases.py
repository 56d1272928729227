"""Chooses the monomials of the witness and of every multiplier, which gives the program."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import combinations, combinations_with_replacement

from flint import fmpq

from clbf.backends.sos.costs import Size, check_time
from clbf.backends.sos.layout import Direction, Layout
from clbf.backends.sos.lifting import Fact
from clbf.backends.sos.polynomial import (
    ONE,
    Monomial,
    OutOfReach,
    graded,
    monomial,
    over,
    times,
    total,
)
from clbf.backends.sos.positivstellensatz import Demand
from clbf.backends.sos.program import Block, Column, Free, Program, unit
from clbf.backends.sos.sparsity import Clique, SignSymmetry

SQUARES = Fact((), ONE, ">")
"""The fact of the term that is a plain sum of squares."""
_FEW = 4
"""With more main variables than this, monomials with parameters are chosen sparingly."""


def weight(demand: Demand) -> fmpq:
    """The factor of its denial in its identity."""
    return unit(demand.parts[0].size or total(demand.parts).size)


def build_program(layout: Layout, deadline: float) -> Program:
    return _Builder(layout, deadline).program()


class _Builder:
    def __init__(self, layout: Layout, deadline: float) -> None:
        self._layout, self._problem, self._deadline = layout, layout.problem, deadline
        self._weights = [weight(demand) for demand in self._problem.demands if demand.parts]
        self._is_sparing = len(layout.main) > _FEW and not layout.shape.level
        # Each direction of the input counts as one more variable, whose sign may change too.
        last = max(self._problem.variables, default=0)
        self._tags = [(last + k,) if k else () for k in range(len(layout.directions))]
        facts = dict.fromkeys(fact for own in layout.facts for fact in own)
        monomials = {m for fact in facts for m in fact.polynomial.terms}
        for direction, tag in zip(layout.directions, self._tags, strict=True):
            monomials.update(m + tag for effect in direction.effects for m in effect.terms)
        self._kind = SignSymmetry(monomials).kind

    def program(self) -> Program:
        free = [
            unknown
            for k, direction in enumerate(self._layout.directions)
            for unknown in self._witness(direction, self._witness_monomials(k))
        ]
        supports: list[set[Monomial]] = [set() for _ in self._problem.demands]
        for i, m in (row for unknown in free for row in unknown.column):
            supports[i].add(m)
        terms = [term for i, support in enumerate(supports) for term in self._terms(i, support)]
        blocks = [term for term in terms if isinstance(term, Block)]
        # With parameters the layout can only guess. The columns, which take the room, come later.
        products = sum(len(b.basis) ** 2 // 2 * len(b.fact.polynomial.terms) for b in blocks)
        if refusal := Size([len(block.basis) for block in blocks], products).refusal:
            raise OutOfReach(f"the next program {refusal}")
        return Program(
            [*free, *(term for term in terms if isinstance(term, Free))],
            blocks,
            [i for i, demand in enumerate(self._problem.demands) if demand.strict],
            self._problem.punctured,
        )

    def _witness_monomials(self, k: int) -> list[Monomial]:
        layout = self._layout
        variables, degree = layout.arguments[k], layout.degrees[k]
        found = set(_monomials(variables & layout.main, degree))
        # It may cancel a term of the drift that holds a parameter.
        if k and not (self._is_sparing and len(layout.directions) > _FEW):
            drift = (m for effect in layout.directions[0].effects for m in effect.terms)
            for main, rest in (layout.split(m) for m in drift if variables.issuperset(m)):
                found.update(times(rest, n) for n in _divisors(main, degree) if rest)
        fitting = (m for m in found if self._kind(m) == self._kind(self._tags[k]))
        return _standard(fitting, self._problem.facts)

    def _witness(self, direction: Direction, monomials: Iterable[Monomial]) -> Iterator[Free]:
        effects = {i: e.scaled(self._weights[i]) for i, e in enumerate(direction.effects) if e}
        factor = unit(max(effect.size for effect in effects.values()))
        terms = [(i, n, factor * w) for i, e in effects.items() for n, w in e.terms.items()]
        for m in monomials:
            check_time(self._deadline)
            steps = {j: monomial(m).scaled(factor * v) for j, v in enumerate(direction.vector) if v}
            yield Free({(i, times(m, n)): w for i, n, w in terms}, steps)

    def _terms(self, i: int, lead: set[Monomial]) -> Iterator[Block | Free]:
        layout, facts = self._layout, [SQUARES, *self._layout.facts[i]]
        support = lead.union(*(fact.polynomial.terms for fact in facts))
        mixed = [m for m in support if not layout.main.issuperset(m)]
        local = {fact: fact.polynomial.variables for fact in facts if layout.is_local(fact)}
        groups: dict[tuple[Fact, tuple[Monomial, ...]], None] = {}
        for clique in layout.cliques[i]:
            check_time(self._deadline)
            basis = _standard(self._basis(clique, layout.halves[i], mixed), facts)
            if refusal := Size([len(basis)]).refusal:
                raise OutOfReach(f"a Gram matrix of order {len(basis)} {refusal}")
            own = [fact for fact, variables in local.items() if variables <= clique]
            pairs = (
                combinations_with_replacement(basis, 2)
                if mixed or any(f.relation == "==" for f in own)
                else ()
            )
            reach = {times(m, n) for m, n in pairs}
            for fact in own:
                room = 2 * layout.halves[i] - layout.degree(fact.polynomial)
                if fact.relation == "==":
                    multiples = self._multiples(fact, clique, room, reach)
                    groups |= {(fact, (m,)): None for m in multiples if not self._kind(m)}
                else:
                    fits = [m for m in basis if self._fits(m + m, fact, room, reach)]
                    groups |= {(fact, group): None for group in self._by_kind(fits)}
        groups |= {(fact, ((),)): None for fact in facts if fact not in local}
        return (_term(i, fact, group) for fact, group in groups)

    def _basis(self, clique: Clique, half: int, mixed: Collection[Monomial]) -> set[Monomial]:
        """All monomials in the main variables, and factors of the terms that hold parameters."""
        layout = self._layout
        plain = list(_monomials(clique & layout.main, half))
        found, linear = set(plain), dict[Monomial, list[Monomial]]()
        for main, rest in (layout.split(m) for m in mixed if clique.issuperset(m)):
            if self._is_sparing and len(rest) == 1:
                linear.setdefault(rest, []).append(main)
                continue
            lower = plain if layout.shape.level else _divisors(main, half)
            factors = _divisors(rest, (len(rest) + 1) // 2)
            found.update(times(m, n) for n in factors for m in lower if len(m) <= len(main))
        for rest, mains in linear.items():
            found.update(times(m, rest) for m in _common_halves(mains))
        return found

    def _fits(self, factor: Monomial, fact: Fact, room: int, reach: set[Monomial]) -> bool:
        """Whether the squares can balance this multiple of the fact."""
        if not self._problem.parameters:
            return len(factor) <= room
        main, products = self._layout.main, (times(factor, m) for m in fact.polynomial.terms)
        is_low = sum(j in main for j in factor) <= room
        return is_low and all(m in reach or main.issuperset(m) for m in products)

    def _multiples(
        self, fact: Fact, clique: Clique, room: int, reach: set[Monomial]
    ) -> list[Monomial]:
        lead = fact.polynomial.leading
        found = {factor for m in reach if (factor := over(m, lead)) is not None}
        return sorted(found.union(_monomials(clique & self._layout.main, room)), key=graded)

    def _by_kind(self, basis: Sequence[Monomial]) -> list[tuple[Monomial, ...]]:
        groups: dict[int, list[Monomial]] = {}
        for m in basis:
            groups.setdefault(self._kind(m), []).append(m)
        return [tuple(group) for group in groups.values()]


def _term(identity: int, fact: Fact, group: Sequence[Monomial]) -> Block | Free:
    if fact.relation != "==":
        return Block(identity, fact, [monomial(m) for m in group])
    multiplier = monomial(group[0]).scaled(unit(fact.polynomial.size))
    column: Column = {(identity, m): w for m, w in (multiplier * fact.polynomial).terms.items()}
    return Free(column, {0: multiplier}, (identity, fact))


def _standard(monomials: Iterable[Monomial], facts: Sequence[Fact]) -> list[Monomial]:
    """In order, and without those that an equation between variables expresses by others."""
    equations = (f for f in facts if f.relation == "==" and f.about)
    leads = [fact.polynomial.leading for fact in equations if fact.polynomial]
    return sorted((m for m in monomials if all(over(m, n) is None for n in leads)), key=graded)


def _common_halves(monomials: Sequence[Monomial]) -> list[Monomial]:
    """Few monomials such that each of these has one as its larger half, chosen greedily.

    For single variables 1 will do, or each parameter of a dense row would need all of them.
    """
    if sum(len(m) == 1 for m in monomials) > _FEW:
        monomials = [() if len(m) == 1 else m for m in monomials]
    left, chosen = [set(combinations(m, (len(m) + 1) // 2)) for m in monomials], []
    while left:
        counts = Counter(half for halves in left for half in halves)
        chosen.append(max(counts, key=lambda half: (counts[half], half)))
        left = [halves for halves in left if chosen[-1] not in halves]
    return chosen


def _monomials(variables: Collection[int], degree: int) -> Iterator[Monomial]:
    for n in range(degree + 1):
        yield from combinations_with_replacement(sorted(variables), n)


def _divisors(m: Monomial, degree: int) -> list[Monomial]:
    return sorted({part for n in range(degree + 1) for part in combinations(m, n)})

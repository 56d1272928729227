"""Solves one program exactly, and turns the solution into identities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from flint import fmpq

from clbf.backends.sos.bases import SQUARES, build_program, weight
from clbf.backends.sos.costs import check_time
from clbf.backends.sos.facial_reduction import faces, off_flat_directions, pruned
from clbf.backends.sos.layout import Layout, Shape
from clbf.backends.sos.lifting import Fact
from clbf.backends.sos.polynomial import ONE, Polynomial, monomial, total
from clbf.backends.sos.positivstellensatz import DENIAL, Demand, Identity, Problem, Summand
from clbf.backends.sos.program import Program
from clbf.backends.sos.rounding import Gram, Rounding, is_positive_definite
from clbf.backends.sos.solvers import float_matrix, solutions
from clbf.backends.sos.sparsity import Sparsity
from clbf.backends.sos.zeros import through_zeros

_SOLVES = 10
"""For one program, with all the faces that are tried."""
_ROUGH = 1e-2
"""A margin that is known no better than this tells nothing of the kernels."""


@dataclass(frozen=True)
class Identities:
    witness: list[Polynomial]
    identities: list[Identity]


def find_identities(layout: Layout, deadline: float) -> Identities | None:
    """Depth first through the faces, for as long as the margin is 0."""
    problem, program = layout.problem, build_program(layout, deadline)
    waiting, solves = [iter([off_flat_directions(problem, program)])], 0
    while waiting and solves < _SOLVES:
        if (face := next(waiting[-1], None)) is None:
            waiting.pop()
            continue
        check_time(deadline)
        if not (face := pruned(face)).is_conclusive():
            continue
        matrix, solves = float_matrix(face), solves + 1
        rounding = Rounding(face, matrix, deadline)
        for solution in solutions(face, matrix, deadline):
            check_time(deadline)
            if solution.margin > solution.accuracy / 1000 and (exact := rounding(solution)):
                return _identities(problem, face, *exact)
        if abs(solution.margin) < 100 * max(solution.accuracy, 1e-9) < _ROUGH:
            known = through_zeros(problem, face) if solves == 1 else ()
            waiting.append(chain(known, faces(face, solution)))
    return None


def prove_lemmas(problem: Problem, deadline: float) -> list[Identity] | None:
    """Each from the ranges and the equations of its own variables."""
    found = []
    for lemma in problem.lemmas:
        identity = lemma.identity or _nonnegative(problem, lemma.polynomial, deadline)
        if identity is None:
            return None
        found.append(identity)
    return found


def _nonnegative(problem: Problem, polynomial: Polynomial, deadline: float) -> Identity | None:
    variables = polynomial.variables
    if {*map(len, polynomial.terms)} == {2} and 8 * len(polynomial.terms) > len(variables) ** 2:
        order, terms = sorted(variables), polynomial.terms
        gram = [
            [terms.get((j, i), fmpq(0)) / (1 + (i != j)) for j in order if j <= i] for i in order
        ]
        if is_positive_definite(gram):
            squares = Summand(SQUARES, [monomial((i,)) for i in order], gram)
            return [Summand(DENIAL, [ONE], [[fmpq(1)]]), squares]
    facts = [f for f in problem.facts if f.about and f.about <= variables and not f.is_lemma]
    demands = Demand((-ONE,), True), Demand((-polynomial,), False)
    own = Problem(tuple(facts), demands, problem.parameters & variables)
    for level in range(2):
        if found := find_identities(Layout(own, Shape(level, False, Sparsity.CHORDAL)), deadline):
            # The witness is a positive number, which multiplies the denial.
            factor = found.witness[0].terms[()] * weight(demands[1])
            return [
                replace(s, gram=[[factor]]) if s.fact is DENIAL else s for s in found.identities[1]
            ]
    return None


def _identities(
    problem: Problem, program: Program, numbers: Sequence[fmpq], grams: Sequence[Gram]
) -> Identities:
    identities: list[Identity] = [[] for _ in problem.demands]
    steps: list[list[Polynomial]] = [[] for _ in problem.demands[0].parts]
    multipliers: dict[tuple[int, Fact], list[Polynomial]] = {}
    for free, number in zip(program.free, numbers, strict=True):
        for j, step in free.steps.items():
            parts = multipliers.setdefault(free.equation, []) if free.equation else steps[j]
            parts.append(step.scaled(number))
    witness = [total(parts) for parts in steps]
    for (i, fact), parts in multipliers.items():
        identities[i].append(Summand(fact, [total(parts)]))
    for block, gram in zip(program.blocks, grams, strict=True):
        scaled = [[block.weight * entry for entry in row] for row in gram]
        identities[block.identity].append(Summand(block.fact, block.basis, scaled))
        if surplus := block.fact.surplus:
            scaled = [[surplus * entry for entry in row] for row in scaled]
            identities[block.identity].append(Summand(SQUARES, block.basis, scaled))
    for demand, identity in zip(problem.demands, identities, strict=True):
        taken = [(_multiplier(s), s.fact.quotients) for s in identity if s.fact.quotients]
        if demand.parts:
            identity.append(Summand(DENIAL, [ONE], [[weight(demand)]]))
            factors = (w.scaled(weight(demand)) for w in witness)
            taken += zip(factors, demand.quotients, strict=False)
        identity += _put_back(taken)
    return Identities(witness, identities)


def _multiplier(summand: Summand) -> Polynomial:
    z = summand.basis
    if not summand.gram:
        return total(z)
    return total(
        (z[i] * z[j]).scaled(entry * (1 + (i != j)))
        for i, row in enumerate(summand.gram)
        for j, entry in enumerate(row)
    )


def _put_back(taken: Sequence[tuple[Polynomial, Mapping[str, Polynomial]]]) -> Identity:
    """The program had remainders, where the certificate names the facts themselves."""
    return [
        Summand(Fact((name,), ONE, "=="), [-(multiplier * quotient)])
        for multiplier, quotients in taken
        for name, quotient in quotients.items()
    ]

"""Lemmas that confine each subsystem of a network on its own.

The premise V₁ + ... + Vₙ ≤ 1 ties all the states together, and would make every Gram matrix as
large as the network. If no Vᵢ is negative it gives Vᵢ ≤ 1, whose multipliers stay local.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from flint import fmpq

from clbf.backends.sos.lifting import Fact
from clbf.backends.sos.polynomial import ONE, Polynomial, rational, total
from clbf.backends.sos.positivstellensatz import DENIAL, Lemma, Problem, Summand
from clbf.backends.sos.quadratics import quadratic_form
from clbf.backends.sos.sparsity import LOCAL, Clique

_GROUP = 6
"""The most variables in a subsystem."""


def with_subsystems(problem: Problem) -> Problem:
    """From the first premise that bounds a sum over small groups of variables, or nearly that."""
    for fact in problem.facts:
        level = fact.polynomial.terms.get((), 0)
        if len(fact.polynomial.variables) <= LOCAL or fact.quotients or fact.surplus:
            continue
        side = fmpq(-1 if level < 0 and fact.relation == "==" else 1)
        if side * level > 0 and (found := _Splitting(problem, fact, side).problem()):
            return found
    return problem


def _groups(links: Iterable[Clique], variables: Iterable[int]) -> list[Clique]:
    """Joins the variables of each link in turn, unless their group would get too large."""
    group_of = {i: Clique([i]) for i in variables}
    for link in links:
        if len(joined := Clique().union(*(group_of[i] for i in link))) <= _GROUP:
            group_of |= dict.fromkeys(joined, joined)
    return sorted(set(group_of.values()), key=min)


class _Splitting:
    def __init__(self, problem: Problem, fact: Fact, side: fmpq) -> None:
        self._problem, self._fact, self._side = problem, fact, side
        self._level = ONE.scaled(side * fact.polynomial.terms[()])
        self._sum = self._level - fact.polynomial.scaled(side)
        self._lemmas = list(problem.lemmas)
        self._local: list[Fact] = []

    def problem(self) -> Problem | None:
        whole, fact = self._sum, self._fact
        if any(len(m) == 1 for m in whole.terms if self._problem.parameters.isdisjoint(m)):
            return None
        groups = _groups(map(Clique, whole.terms), whole.variables)
        pieces = [whole.within(group) for group in groups]
        given = [
            Summand(fact, [ONE.scaled(self._side)], [] if fact.relation == "==" else [[fmpq(1)]])
        ]
        if total(pieces) - whole:
            if not (pieces := self._below()):
                return None
            given.append(_once(self._lemma(whole - total(pieces))))
        signs = [self._lemma(piece) for piece in pieces]
        self._confine(signs, given)
        facts = (*self._problem.facts, *self._local)
        return replace(self._problem, facts=facts, lemmas=tuple(self._lemmas))

    def _below(self) -> list[Polynomial]:
        """For a quadratic form: its blocks on the diagonal, shrunk until their sum is below it."""
        whole = self._sum
        if any(len(m) != 2 for m in whole.terms):
            return []
        variables, matrix = quadratic_form(whole)
        matrix = matrix[1:, 1:]
        if not np.linalg.eigvalsh(matrix)[0] > 0:
            return []
        strength = np.abs(np.triu(matrix, 1)) / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        pairs = np.argwhere(strength > strength.max() / 3)
        pairs = pairs[np.argsort(-strength[tuple(pairs.T)], kind="stable")]
        groups = _groups((Clique(variables[i] for i in pair) for pair in pairs), variables)
        pieces = [whole.within(group) for group in groups]
        root = np.linalg.inv(np.linalg.cholesky(quadratic_form(total(pieces))[1][1:, 1:]))
        share = np.floor(np.linalg.eigvalsh(root @ matrix @ root.T)[0] * 250) / 256
        return [piece.scaled(rational(share)) for piece in pieces] if share > 0 else []

    def _lemma(self, polynomial: Polynomial, given: Sequence[Summand] = ()) -> Fact:
        self._lemmas.append(Lemma(polynomial, [_once(DENIAL), *given] if given else None))
        return Fact((f"lemma {len(self._lemmas) - 1}",), polynomial, ">=", polynomial.variables)

    def _confine(self, signs: Sequence[Fact], given: Sequence[Summand]) -> None:
        """The summands add up to the level less these pieces. Halving keeps the lemmas short."""
        bound = self._lemma(self._level - total(sign.polynomial for sign in signs), given)
        if len(signs) == 1:
            self._local.append(bound)
            return
        left, right = signs[: len(signs) // 2], signs[len(signs) // 2 :]
        for kept, dropped in ((left, right), (right, left)):
            self._confine(kept, [_once(fact) for fact in (bound, *dropped)])


def _once(fact: Fact) -> Summand:
    return Summand(fact, [ONE], [[fmpq(1)]])

"""The programs that may prove a goal, from the cheapest up."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from clbf.backends.evidence import IdentityProof, Term
from clbf.backends.sos import costs
from clbf.backends.sos.bases import Layout, Shape
from clbf.backends.sos.lifting import ALGEBRAIC, Lifting
from clbf.backends.sos.polynomial import OutOfReach, fraction
from clbf.backends.sos.positivstellensatz import Identity, Problem, positivstellensatz
from clbf.backends.sos.quadratics import with_small_holes_closed, without_implied_ranges
from clbf.backends.sos.scaling import Change, choose_coordinates, inverse, rescaled
from clbf.backends.sos.sparsity import Sparsity
from clbf.backends.sos.subsystems import with_subsystems
from clbf.compiler.ir.goal import Goal

_ORDERS = (1, 2, 3, 4, 6)
"""Of the Taylor remainders, for functions that no equation defines."""
_LEVELS = 4
_FEW = 5
"""With no more variables than this, sparsity is not worth having."""


@dataclass(frozen=True)
class _Statement:
    lifting: Lifting
    change: Change
    problem: Problem
    doubt: float
    """A factor on the cost, for a statement that is less likely to succeed."""


@dataclass(order=True)
class _Attempt:
    rank: float
    serial: int
    seconds: float = field(compare=False)
    statement: _Statement = field(compare=False)
    shape: Shape = field(compare=False)
    layout: Layout = field(compare=False)


class Attempts:
    """With `radii`, for the part of the goal in that box around the equilibrium.

    No solver is imported before the first attempt is made.
    """

    def __init__(self, goal: Goal, radii: Sequence[Fraction] = ()) -> None:
        self._goal, self._radii = goal, tuple(radii)
        self._waiting: list[_Attempt] = []
        self._serial = self._degree = 0
        self._obstacle = ""
        try:
            lifting = self._state(0)
        except OutOfReach as failure:
            self._obstacle = str(failure)
            return
        if any(n.variables and n.op not in ALGEBRAIC for n in lifting.nodes.values()):
            for order in _ORDERS:
                try:
                    self._state(order)
                except OutOfReach:
                    break

    def _state(self, order: int) -> Lifting:
        goal = self._goal
        lifting = Lifting(goal, order, self._radii)
        problem = positivstellensatz(goal, lifting, farkas=False)
        change = choose_coordinates(goal, lifting, problem)
        problem = without_implied_ranges(rescaled(problem, change))
        statement = _Statement(lifting, change, problem, 1 + order)
        if closed := with_small_holes_closed(problem):
            self._add(_Statement(lifting, change, closed, (1 + order)/2), Shape())
            self._add(_Statement(lifting, change, closed, (1 + order)/2), Shape(rational=True))
        self._add(statement, Shape())
        self._add(statement, Shape(rational=True))
        if len(problem.variables) > _FEW:
            statement = replace(statement, problem=with_subsystems(statement.problem))
            self._add(statement, Shape(sparsity=Sparsity.TERMS))
            self._add(statement, Shape(sparsity=Sparsity.CHORDAL))
        elif goal.input_set.factors:
            try:
                problem = rescaled(positivstellensatz(goal, lifting, farkas=True), change)
            except OutOfReach:
                return lifting
            self._add(_Statement(lifting, change, problem, 4 + order), Shape())
        return lifting

    def _add(self, statement: _Statement, shape: Shape) -> None:
        if shape.level >= _LEVELS:
            return
        layout = Layout(statement.problem, shape)
        if layout.is_redundant:
            if shape.rational:
                self._add(statement, replace(shape, level=shape.level + 1))
            return
        sizes = layout.sizes()
        if (needed := costs.memory(sizes)) > costs.MAX_BYTES:
            self._obstacle = self._obstacle or (
                f"degree {2 * max(layout.halves)} in {len(statement.problem.variables)} variables "
                f"would need about {needed / 2**30:,.0f} GB of memory"
            )
            return
        seconds, self._serial = costs.seconds(sizes), self._serial + 1
        rank = seconds * statement.doubt * (1 + shape.rational / 2) * 2**shape.level
        heapq.heappush(self._waiting, _Attempt(rank, self._serial, seconds, statement, shape, layout))

    @property
    def next_cost(self) -> float | None:
        """In nominal seconds. None if nothing is left to try."""
        return self._waiting[0].seconds if self._waiting else None

    @property
    def reason(self) -> str:
        """Why the attempts so far have given no proof."""
        tried = f"no identity was found up to degree {self._degree}" if self._degree else ""
        left = "time ran out" if self._waiting else self._obstacle
        return ", and ".join(filter(None, [tried, left]))

    def try_next(self, deadline: float) -> IdentityProof | None:
        from clbf.backends.sos.search import find_identities, prove_lemmas

        attempt = heapq.heappop(self._waiting)
        statement, layout = attempt.statement, attempt.layout
        import os
        if os.environ.get("SOSDEBUG"): print(self._goal.name, attempt.shape, statement.doubt, layout.halves, round(attempt.seconds,3), flush=True)
        try:
            found = find_identities(statement.problem, layout.program(), deadline)
        except OutOfReach as failure:
            self._obstacle = str(failure)
            return None
        lemmas = prove_lemmas(statement.problem, deadline) if found else None
        if found is None or lemmas is None:
            self._degree = max(self._degree, 2 * max(layout.halves), 2)
            self._add(statement, replace(attempt.shape, level=attempt.shape.level + 1))
            return None
        back = inverse(statement.change)
        return IdentityProof(
            tuple(statement.lifting.ranges),
            tuple(statement.lifting.lifts.values()),
            tuple(
                (lemma.polynomial.changed(back).coefficients(), _terms(identity, back))
                for lemma, identity in zip(statement.problem.lemmas, lemmas, strict=True)
            ),
            tuple(polynomial.changed(back).coefficients() for polynomial in found.witness),
            tuple(_terms(identity, back) for identity in found.identities),
            self._radii,
        )


def _terms(identity: Identity, back: Change) -> tuple[Term, ...]:
    return tuple(
        Term(
            summand.fact.names,
            tuple(z.changed(back).coefficients() for z in summand.basis),
            tuple(tuple(map(fraction, row)) for row in summand.gram),
        )
        for summand in identity
    )

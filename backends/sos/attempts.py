"""The programs that may prove a goal, from the cheapest up."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from clbf.backends.evidence import IdentityProof, Term
from clbf.backends.sos.costs import TimeRanOut
from clbf.backends.sos.layout import Layout, Shape
from clbf.backends.sos.lifting import ALGEBRAIC, Lifting
from clbf.backends.sos.neighbourhoods import Radii, around_region, beyond, within_region
from clbf.backends.sos.polynomial import OutOfReach, fraction
from clbf.backends.sos.positivstellensatz import (
    Identity,
    Problem,
    has_farkas_form,
    positivstellensatz,
)
from clbf.backends.sos.quadratics import with_small_holes_closed, without_implied_ranges
from clbf.backends.sos.scaling import Change, choose_coordinates, inverse, rescaled
from clbf.backends.sos.sparsity import Sparsity
from clbf.backends.sos.subsystems import with_subsystems
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import InputSet
from clbf.compiler.symbolic.expr import ZERO

_ORDERS = (1, 2, 3, 4, 6)
"""Of the Taylor remainders, for functions that no equation defines."""
_LEVELS = 4
_FEW = 5
"""With no more variables than this, sparsity is not worth having, and Farkas's lemma may be."""


@dataclass(frozen=True)
class _Statement:
    lifting: Lifting
    change: Change
    problem: Problem
    doubt: float
    """A factor on the cost, for a statement that is less likely to be proved."""


@dataclass(order=True)
class _Attempt:
    rank: float
    serial: int
    seconds: float = field(compare=False)
    statement: _Statement = field(compare=False)
    layout: Layout = field(compare=False)


class Attempts:
    """With `halvings`, only for a box around the equilibrium: the region, halved so many times.

    No solver is imported before the first attempt is made.
    """

    def __init__(self, goal: Goal, halvings: int = 0) -> None:
        self._goal = goal
        self._radii = within_region(goal, halvings) if halvings else ()
        self._waiting: list[_Attempt] = []
        self._later: list[Callable[[], None]] = [partial(self._state, 0, self._radii)]
        """What adds attempts. Most goals need only one, so the others wait until it has failed."""
        self._serial = self._degree = 0
        self._obstacle = ""
        while self._later and not self._waiting:
            self._widen()

    def _widen(self) -> None:
        steps, self._later = self._later, []
        for step in steps:
            try:
                step()
            except OutOfReach as failure:
                self._obstacle = self._obstacle or str(failure)
            except OverflowError:
                self._obstacle = self._obstacle or "its numbers are beyond floating point"

    def _state(self, order: int, radii: Radii) -> None:
        goal, doubt = self._goal, 1.0 + order
        lifting = Lifting(goal, order, radii)
        problem = positivstellensatz(goal, lifting, farkas=False)
        calls = {i: n for i, n in lifting.nodes.items() if n.variables and n.op not in ALGEBRAIC}
        if order in _ORDERS[1:-1]:
            self._later.append(partial(self._state, _ORDERS[_ORDERS.index(order) + 1], radii))
        elif calls and not order:
            used = frozenset[str]().union(*(node.variables for node in calls.values()))
            tight = {i for i, name in enumerate(goal.states) if name in used}
            sizes = [float(max(-lo, hi)) for lo, hi in lifting.ranges[: len(goal.states)]]
            radii = radii or around_region(problem, sizes, tight)
            self._later += [partial(self._state, other, radii) for other in _ORDERS[:2]]
            if goal.puncture and not problem.parameters.isdisjoint(calls):
                return  # A range alone does not say that a function vanishes at the equilibrium.
        change = choose_coordinates(goal, lifting, problem)
        problem = without_implied_ranges(rescaled(problem, change))
        statement = _Statement(lifting, change, problem, doubt)
        if goal.input_set.factors and has_farkas_form(goal) and len(problem.variables) <= _FEW:
            self._later.append(partial(self._with_multipliers, statement))
        if closed := with_small_holes_closed(problem):
            self._later.append(partial(self._shape, replace(statement, doubt=2 * doubt)))
        self._shape(replace(statement, problem=closed or problem))

    def _with_multipliers(self, plain: _Statement) -> None:
        lifting = Lifting(self._goal, plain.lifting.order, plain.lifting.radii)
        problem = rescaled(positivstellensatz(self._goal, lifting, farkas=True), plain.change)
        self._add(_Statement(lifting, plain.change, problem, 3 + plain.doubt), Shape())

    def _shape(self, statement: _Statement) -> None:
        problem = statement.problem
        self._add(statement, Shape())
        self._later.append(partial(self._add, statement, Shape(rational=True)))
        if len(problem.variables) > _FEW:
            # For a quadratic a chordal pattern loses nothing, and constant multipliers will do.
            is_quadratic = problem.degree <= 2
            if len(problem.demands[0].parts) > 1 or not is_quadratic:
                statement = replace(statement, problem=with_subsystems(problem))
            chordal = partial(self._add, statement, Shape(sparsity=Sparsity.CHORDAL))
            terms = partial(self._add, statement, Shape(sparsity=Sparsity.TERMS))
            if is_quadratic and not problem.parameters:
                chordal()
            else:
                terms()
                self._later.append(chordal)

    def _add(self, statement: _Statement, shape: Shape) -> None:
        if shape.level >= _LEVELS:
            return
        layout = Layout(statement.problem, shape)
        if layout.is_redundant:
            if shape.rational:
                self._add(statement, replace(shape, level=shape.level + 1))
            return
        size = layout.size()
        if size.refusal:
            degree, n = 2 * max(layout.halves), len(statement.problem.variables)
            self._obstacle = self._obstacle or f"degree {degree} in {n} variables {size.refusal}"
            return
        seconds, self._serial = size.seconds, self._serial + 1
        rank = seconds * statement.doubt * (1 + shape.rational / 2) * 2**shape.level
        rank *= 8 if layout.is_crowded else 1
        heapq.heappush(self._waiting, _Attempt(rank, self._serial, seconds, statement, layout))

    @property
    def next_cost(self) -> float | None:
        """In nominal seconds. None if nothing is left to try."""
        return self._waiting[0].seconds if self._waiting else None

    def reason(self, is_late: bool) -> str:
        """Why the attempts so far have given no proof."""
        tried = f"no identity was found up to degree {self._degree}" if self._degree else ""
        left = self._obstacle
        if self._waiting:
            left = "time ran out" if is_late else "the next program is too costly"
        return ", and ".join(filter(None, [tried, left])) or "it has no useful polynomial form"

    def try_next(self, deadline: float) -> IdentityProof | None:
        attempt = heapq.heappop(self._waiting)
        statement, layout = attempt.statement, attempt.layout
        try:
            if proof := self._prove(statement, layout, deadline):
                return proof
            self._degree = max(self._degree, 2 * max(layout.halves), 2)
            higher = replace(layout.shape, level=layout.shape.level + 1)
            self._later.append(partial(self._add, statement, higher))
        except TimeRanOut:
            heapq.heappush(self._waiting, attempt)
            return None
        except OutOfReach as failure:
            self._obstacle = str(failure)
        except OverflowError:
            self._obstacle = "its numbers are beyond floating point"
        self._widen()
        while self._later and not self._waiting:
            self._widen()
        return None

    def _prove(
        self, statement: _Statement, layout: Layout, deadline: float
    ) -> IdentityProof | None:
        from clbf.backends.sos.search import find_identities, prove_lemmas

        problem, back = statement.problem, inverse(statement.change)
        if (found := find_identities(layout, deadline)) is None:
            return None
        if (lemmas := prove_lemmas(problem, deadline)) is None:
            return None
        radii, outside = statement.lifting.radii, None
        if radii != self._radii:
            nothing = replace(
                beyond(self._goal, radii), rows=(Atom(ZERO, "<"),), input_set=InputSet()
            )
            attempts = Attempts(nothing)
            if attempts.next_cost is None or not (outside := attempts.try_next(deadline)):
                return None
        identities = [_terms(identity, back) for identity in found.identities]
        names = {x for one in (*found.identities, *lemmas) for s in one for x in s.fact.names}
        return IdentityProof(
            tuple(sorted(int(name.split()[1]) for name in names if name.startswith("premise"))),
            statement.lifting.needed_ranges(names),
            tuple(statement.lifting.lifts.values()),
            tuple(
                (lemma.polynomial.changed(back).coefficients(), _terms(identity, back))
                for lemma, identity in zip(problem.lemmas, lemmas, strict=True)
            ),
            tuple(polynomial.changed(back).coefficients() for polynomial in found.witness),
            tuple(identities[i] for i in problem.places),
            radii,
            outside,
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

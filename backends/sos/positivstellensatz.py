"""The pass from a goal to polynomial facts that cannot all hold if the goal does."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from flint import fmpq

from clbf.backends.sos.lifting import Fact, Lifting, Relation, bounds
from clbf.backends.sos.polynomial import ONE, OutOfReach, Polynomial, monomial, total
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import Ball, turns
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import topological
from clbf.compiler.symbolic.functions import FUNCTIONS, SELECTIONS

_FLIPPED: dict[str, Relation] = {"<": ">", "<=": ">=", "==": "=="}
DENIAL = Fact(("failure 0",), ONE)
"""Stands in an identity for the denial of what that shows."""


@dataclass(frozen=True, eq=False)
class Demand:
    """For the witness (p, κ), parts·(p, κ) must be negative, or if not `strict` at most 0.

    One identity shows it. With no parts, it shows that the facts contradict each other.
    """

    parts: tuple[Polynomial, ...]
    strict: bool
    facts: tuple[Fact, ...] = ()
    """Those that only this demand may use."""
    quotients: tuple[Mapping[str, Polynomial], ...] = ()
    """For each part, the multiples of named equations that were taken out of it."""


@dataclass(frozen=True, eq=False)
class Summand:
    """A fact times zᵀGz or, for an equation, times the one polynomial of the basis."""

    fact: Fact
    basis: Sequence[Polynomial]
    gram: Sequence[Sequence[fmpq]] = ()


Identity = list[Summand]


@dataclass(frozen=True, eq=False)
class Lemma:
    """A polynomial that is not negative. Its identity may be left for a solver to find."""

    polynomial: Polynomial
    identity: Identity | None


@dataclass(frozen=True, eq=False)
class Problem:
    facts: tuple[Fact, ...]
    demands: tuple[Demand, ...]
    parameters: frozenset[int] = frozenset()
    """Variables that only a range restricts. Their powers do not count toward a degree."""
    hidden: frozenset[int] = frozenset()
    """Variables that the input may not depend on."""
    punctured: int = 0
    """The number of states, if nothing is demanded where all of those are 0."""
    lemmas: tuple[Lemma, ...] = ()
    places: tuple[int, ...] = ()
    """For each identity that the goal needs, its demand. Equal rows share one."""

    @property
    def all_facts(self) -> list[Fact]:
        return [*self.facts, *(fact for demand in self.demands for fact in demand.facts)]

    @property
    def degree(self) -> int:
        """That of the demands, without the parameters."""
        monomials = (m for demand in self.demands for part in demand.parts for m in part.terms)
        return max((sum(i not in self.parameters for i in m) for m in monomials), default=0)

    @cached_property
    def variables(self) -> frozenset[int]:
        polynomials = [f.polynomial for f in self.all_facts]
        polynomials += [part for demand in self.demands for part in demand.parts]
        return frozenset[int]().union(*(p.variables for p in polynomials))


def has_farkas_form(goal: Goal) -> bool:
    """Conditions, disturbances and balls need a witness. So does descent within a face that turns.

    Multipliers show an input at each state, which such a face may admit at that state alone.
    """
    inputs = goal.input_set
    if goal.descends and any(turns(face, inputs.names) for face in inputs.constraints):
        return False
    balls = (isinstance(factor, Ball) for factor in inputs.factors)
    return not any([*goal.disturbances.factors, *balls, *(row.when for row in goal.rows)])


def positivstellensatz(goal: Goal, lifting: Lifting, farkas: bool) -> Problem:
    """With a witness for the input, or else with Farkas multipliers among the variables."""
    if not lifting.radii and any(_has_softmax(atom) for atom in (*goal.premises, *goal.rows)):
        raise OutOfReach("a softmax is far from any polynomial")
    shared: set[int] = set()
    bounded = [f.constraints[0] for f in goal.disturbances.factors if isinstance(f, Ball)]
    premises = []
    for i, atom in enumerate([*goal.premises, *(Atom(size, "<=") for size in bounded)]):
        if _is_useful(atom, lifting):
            (fact,) = _assumed(lifting, "premise", i, [atom], shared)
            own = frozenset(j for j in fact.polynomial.variables if j < len(lifting.ranges))
            premises.append(fact if i < len(goal.premises) else replace(fact, about=own))
    balls = [factor for factor in goal.input_set.factors if isinstance(factor, Ball)]
    limits = [c for f in goal.input_set.factors if f not in balls for c in f.constraints]
    atoms = [*goal.rows, *(Atom(limit, "<=") for limit in limits)]
    met: list[set[int]] = [set() for _ in (*atoms, *balls)]
    demands = [_demand(goal, lifting, atom, own) for atom, own in zip(atoms, met, strict=False)]
    radii = [
        lifting.expand([b.radius], own)[0] for b, own in zip(balls, met[len(atoms) :], strict=True)
    ]
    # Only now is every lift known, and with that the number of the first spare variable.
    demands += [_in_ball(goal, b, r, lifting.count) for b, r in zip(balls, radii, strict=True)]
    if farkas:
        assert has_farkas_form(goal)
        shared = shared.union(*met)
        demands = [_farkas(demands, lifting.count)]
    else:
        demands = [
            replace(demand, facts=(*demand.facts, *lifting.facts(own - shared)))
            for demand, own in zip(demands, met, strict=True)
        ]
        demands.insert(0, Demand((-ONE, *(Polynomial() for _ in goal.input_set.names)), True))
    ranges = [fact for i, (lo, hi) in enumerate(lifting.ranges) for fact in bounds(i, lo, hi)]
    problem = Problem((*premises, *lifting.facts(shared), *ranges), tuple(demands))
    problem = _reduced(replace(problem, punctured=len(goal.states) if goal.puncture else 0))
    return _classified(problem, lifting, len(goal.states), farkas)


def _is_useful(premise: Atom, lifting: Lifting) -> bool:
    """To leave a premise out only asks for more."""
    operations = {node.op for node in topological([premise.expr]) if node.variables}
    if not operations <= {"var", "sum", "mul", "pow", *FUNCTIONS} - {*SELECTIONS}:
        return False
    return not (lifting.radii and (_has_softmax(premise) or lifting.holds_throughout(premise)))


def _has_softmax(atom: Atom) -> bool:
    sums = (node.args[0] for node in topological([atom.expr]) if node.op == "log")
    return any(
        s.op == "sum" and all(term.op == "exp" for term in s.args) and len(s.args) > 1 for s in sums
    )


def _assumed(
    lifting: Lifting, name: str, first: int, atoms: Sequence[Atom], met: set[int]
) -> list[Fact]:
    values = lifting.expand([atom.expr for atom in atoms], met)
    return [
        Fact((f"{name} {first + i}",), -value, _FLIPPED[atoms[i].relation])
        for i, value in enumerate(values)
    ]


def _demand(goal: Goal, lifting: Lifting, atom: Atom, met: set[int]) -> Demand:
    offset, slopes = affine_parts(atom.expr, goal.input_set.names)
    conditions = _assumed(lifting, "failure", 1, atom.when, met)
    parts = lifting.expand([offset, *slopes], met)
    return Demand(tuple(parts), atom.relation == "<", tuple(conditions))


def _in_ball(goal: Goal, ball: Ball, radius: Polynomial, spare: int) -> Demand:
    """ν·κ ≤ R·p for every ν of the unit ball. Unlike |κ|² ≤ R²p², that is linear in the witness."""
    nu = {name: monomial((i,)) for i, name in enumerate(ball.names, spare)}
    unit = Fact(("failure 1",), ONE - total(x * x for x in nu.values()))
    return Demand(
        (-radius, *(nu.get(u, Polynomial()) for u in goal.input_set.names)), False, (unit,)
    )


def _farkas(demands: Sequence[Demand], spare: int) -> Demand:
    """Motzkin's theorem: where no input meets the demands, some y has these facts."""
    y = [monomial((spare + i,)) for i in range(len(demands))]
    offset, *slopes = (
        total(x * part for x, part in zip(y, column, strict=True))
        for column in zip(*(demand.parts for demand in demands), strict=True)
    )
    strict = total(x for x, demand in zip(y, demands, strict=True) if demand.strict)
    given: list[tuple[Polynomial, Relation]] = [(offset + strict, ">"), (offset, ">=")]
    given += [(x, ">=") for x in y]
    given += [(-x, "==") for x in (total(y) - ONE, *slopes)]
    facts = [Fact((f"failure {i}",), *fact) for i, fact in enumerate(given)]
    simplex = len(y) + 2  # It defines one multiplier by the others.
    facts[simplex] = replace(facts[simplex], about=total(y).variables)
    return Demand((), True, tuple(facts))


def _reduced(problem: Problem) -> Problem:
    """Uses the equations of the lifts where that simplifies, as in sqrt(x)·(1/sqrt(x))."""

    def equations(facts: Iterable[Fact]) -> list[Fact]:
        """Not that of the Farkas multipliers: a reduced fact is left out of the products."""
        return [fact for fact in facts if fact.names[0].startswith("equation")][::-1]

    def fact(given: Fact, usable: list[Fact]) -> Fact:
        rest, quotients = _remainder(given.polynomial, [] if given.about else usable)
        return replace(given, polynomial=rest, quotients=quotients) if quotients else given

    def demand(given: Demand) -> Demand:
        usable = equations([*problem.facts, *given.facts])
        results = [_remainder(part, usable) for part in given.parts]
        facts = tuple(fact(own, usable) for own in given.facts)
        return Demand(
            tuple(r[0] for r in results), given.strict, facts, tuple(r[1] for r in results)
        )

    shared = equations(problem.facts)
    facts = tuple(fact(given, shared) for given in problem.facts)
    return replace(problem, facts=facts, demands=tuple(map(demand, problem.demands)))


def _remainder(
    polynomial: Polynomial, equations: Sequence[Fact]
) -> tuple[Polynomial, dict[str, Polynomial]]:
    def complexity(p: Polynomial) -> tuple[int, int]:
        return p.degree, len(p.variables)

    quotients = {}
    for equation in equations:
        if equation.about & polynomial.variables:
            quotient, rest = polynomial.divided(equation.polynomial)
            if complexity(rest) < complexity(polynomial):
                polynomial, quotients[equation.names[0]] = rest, quotient
    return polynomial, quotients


def _classified(problem: Problem, lifting: Lifting, states: int, farkas: bool) -> Problem:
    """Drops the facts about variables that play no part, and tells the kinds of the others."""
    facts = problem.all_facts
    used = set(range(problem.punctured))
    used.update(i for demand in problem.demands for part in demand.parts for i in part.variables)
    count = -1
    while count < len(used):
        count = len(used)
        used.update(*(f.polynomial.variables for f in facts if _matters(f, used)))
    defined = {i for f in facts if f.relation == "==" and _matters(f, used) for i in f.about}
    hidden = set(range(states, len(lifting.ranges))) | {i for i in used if i >= lifting.count}
    for i, lift in lifting.lifts.items():
        if any(hidden.intersection(m) for argument in lift.arguments for _, m in argument):
            hidden.add(i)
    free = {i for i in used - defined if states <= i and not (farkas and i >= lifting.count)}

    def kept(given: Iterable[Fact]) -> tuple[Fact, ...]:
        return tuple(fact for fact in given if _matters(fact, used))

    distinct: dict[object, Demand] = {}
    places: list[int] = []
    for demand in problem.demands:
        key = tuple(frozenset(part.terms.items()) for part in demand.parts), demand.strict
        plain = bool(places) and not (demand.facts or any(demand.quotients))
        distinct.setdefault(key if plain else demand, replace(demand, facts=kept(demand.facts)))
        places.append(list(distinct).index(key if plain else demand))
    return Problem(
        kept(problem.facts),
        tuple(distinct.values()),
        frozenset(free),
        frozenset(hidden),
        problem.punctured,
        places=tuple(places),
    )


def _matters(fact: Fact, used: set[int]) -> bool:
    if fact.relation == "==" or not fact.about:
        return fact.about <= used
    return not fact.about.isdisjoint(used)

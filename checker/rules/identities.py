"""The rule `identities`: no point breaks the goal, by the easy half of the Positivstellensatz.

At such a point certain facts would hold. An identity is a sum of terms, each a product of facts and
a multiplier, that expands to 0. Yet at that point no term would be negative, and one positive.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from flint import arb_mat, fmpq_mpoly

from clbf.checker.arithmetic.ball_arithmetic import PRECISION, is_positive_definite
from clbf.checker.arithmetic.environment import working_precision
from clbf.checker.arithmetic.expr import ONE, affine_parts, number, total, variable
from clbf.checker.certificate import Identities, Identity, Matrix, require
from clbf.checker.frontend.elaborate_statements import Factor, System
from clbf.checker.obligations import Atom, Goal
from clbf.checker.rules import tree
from clbf.checker.rules.lifting import RULE, Facts, Lifting, product, rational

_FLIPPED = {"<": ">", "<=": ">=", "==": "=="}
_TRUE = Atom(-ONE)


def check(system: System, goal: Goal, proof: Identities) -> Iterator[tree.Task]:
    if proof.radii or proof.outside:
        fits = len(proof.radii) == len(goal.states) and min(proof.radii) > 0
        require(fits and proof.outside, RULE, "a neighbourhood needs its radii and a tree")
        assert proof.outside
        offsets = [variable(x) - system.rest[x] for x in goal.states]
        size = total((x / number(r)) ** 2 for x, r in zip(offsets, proof.radii, strict=True))
        beyond = replace(goal, premises=[*goal.premises, Atom(ONE - size, "<=")], punctured=())
        yield from tree.check(system, beyond, proof.outside)
    check_identities(system, goal, proof)


def check_identities(system: System, goal: Goal, proof: Identities) -> None:
    """With radii, the goal then holds within that box around the equilibrium."""
    spare = len(goal.rows) + sum(len(f.names) + len(f.constraints) for f in goal.inputs)
    lifting = Lifting(system.rest, goal, proof, spare)
    # A premise that no term names need not be polynomial.
    every = [*proof.identities, *(identity for _, identity in proof.lemmas)]
    named = {name for identity in every for names, _, _ in identity for name in names}
    premises = [p if f"premise {i}" in named else _TRUE for i, p in enumerate(goal.premises)]
    known = _assuming(lifting, lifting.ranges, "premise", premises)
    for i, factor in enumerate(f for f in goal.disturbances if f.radius):
        assert factor.radius
        size = total(variable(d) ** 2 for d in factor.names) - factor.radius**2
        known = _assuming(lifting, known, f"disturbance {i} ball", [Atom(size, "<=")])
    for i, (lemma, identity) in enumerate(proof.lemmas):
        _refute(lifting, goal, known | {"denial": (-lifting.read(lemma), ">")}, identity)
        known[f"lemma {i}"] = lifting.read(lemma), ">="
    witness = [lifting.read(polynomial) for polynomial in proof.witness]
    cases = list((_failures if witness else _farkas)(lifting, goal, known, witness))
    require(len(cases) == len(proof.identities), RULE, f"it needs {len(cases)} identities")
    for facts, identity in zip(cases, proof.identities, strict=True):
        _refute(lifting, goal, facts, identity)


def _assuming(lifting: Lifting, known: Facts, name: str, atoms: Sequence[Atom]) -> Facts:
    facts = dict(known)
    for i, value in enumerate(lifting.expand([atom.expr for atom in atoms], facts)):
        facts[f"{name} {i}"] = -value, _FLIPPED[atoms[i].relation]
    return facts


def _demands(goal: Goal) -> list[Atom]:
    """The rows, then the ends and the faces of the input set."""
    limits = [Atom(c, "<=") for f in goal.inputs if not f.radius for c in f.constraints]
    return [*goal.rows, *limits]


def _parts(
    lifting: Lifting, inputs: Sequence[Factor], atom: Atom, facts: Facts
) -> list[fmpq_mpoly]:
    offset, slopes = affine_parts(atom.expr, [u for factor in inputs for u in factor.names])
    return lifting.expand([offset, *slopes], facts)


def _failures(
    lifting: Lifting, goal: Goal, known: Facts, witness: list[fmpq_mpoly]
) -> Iterator[Facts]:
    """Each way in which the input κ/p could fail. The witness is p, then κ."""
    names = [u for factor in goal.inputs for u in factor.names]
    require(len(witness) == 1 + len(names), RULE, "the witness has the wrong length")
    require(all(map(lifting.is_of_states, witness)), RULE, "the input knows more than the state")
    yield known | {"denial": (-witness[0], ">=")}
    for atom in _demands(goal):
        facts = _assuming(lifting, known, "condition", atom.when)
        parts = zip(_parts(lifting, goal.inputs, atom, facts), witness, strict=True)
        yield facts | {"denial": (sum(map(product, parts)), ">=" if atom.relation == "<" else ">")}
    # u is in a ball of radius R if ν·u ≤ R for every ν of the unit ball.
    for factor in (f for f in goal.inputs if f.radius):
        assert factor.radius
        nu = lifting.spare[: len(factor.names)]
        facts = known | {"ball": (1 - sum(x * x for x in nu), ">=")}
        reach = sum(x * witness[1 + names.index(u)] for x, u in zip(nu, factor.names, strict=True))
        (radius,) = lifting.expand([factor.radius], facts)
        yield facts | {"denial": (reach - radius * witness[0], ">")}


def _farkas(lifting: Lifting, goal: Goal, known: Facts, _: object) -> Iterator[Facts]:
    """By Motzkin's theorem, where no input will do there are multipliers y with these facts."""
    plain = not any(
        [goal.disturbances, *(r.when for r in goal.rows), *(f.radius for f in goal.inputs)]
    )
    require(plain, RULE, "conditions, disturbances and balls need a witness")
    facts, demands = dict(known), _demands(goal)
    y = lifting.spare[: len(demands)]
    columns = zip(*(_parts(lifting, goal.inputs, atom, facts) for atom in demands), strict=True)
    offset, *slopes = (sum(map(product, zip(y, column, strict=True))) for column in columns)
    strict = sum(x for x, atom in zip(y, demands, strict=True) if atom.relation == "<")
    facts |= {f"multiplier {i}": (x, ">=") for i, x in enumerate(y)}
    facts |= {f"slope {j}": (slope, "==") for j, slope in enumerate(slopes)}
    facts |= {"simplex": (sum(y) - 1, "=="), "offset": (offset, ">=")}
    yield facts | {"denial": (offset + strict, ">")}


def _refute(lifting: Lifting, goal: Goal, facts: Facts, identity: Identity) -> None:
    """A term is zᵀGz times its facts; if one of those is an equation, the sum of z will do."""
    one = lifting.ring.constant(1)
    remainder, vanishing = 0 * one, []
    for names, basis, gram in identity:
        require(facts.keys() >= set(names), RULE, f"one of {names} is no fact here")
        z, relations = [lifting.read(b) for b in basis], {facts[name][1] for name in names}
        multiplier = sum(z, 0 * one) if "==" in relations else _sum_of_squares(z, gram)
        remainder += product([multiplier, *(facts[name][0] for name in names)])
        vanishing += z if relations <= {">"} else []
    require(remainder.is_zero(), RULE, "the terms of an identity do not sum to 0")
    # Each term is then 0 where the facts hold, and so is the z of a term whose facts are strict.
    if not any(z.is_constant() and not z.is_zero() for z in vanishing):
        holds = goal.punctured and _only_at_rest(vanishing, len(goal.states))
        require(holds, RULE, "no term of an identity is shown to be positive")


def _sum_of_squares(z: list[fmpq_mpoly], triangle: Matrix) -> fmpq_mpoly:
    n = len(z)
    require(n and [*map(len, triangle)] == [*range(1, n + 1)], RULE, "a Gram matrix is misshapen")
    gram = [[rational(triangle[max(i, j)][min(i, j)]) for j in range(n)] for i in range(n)]
    with working_precision(PRECISION + 4 * n):
        require(is_positive_definite(arb_mat(gram)), RULE, "a Gram matrix is not positive definite")
    mixed = (sum(g * b for g, b in zip(row, z, strict=True)) for row in gram)
    return sum(map(product, zip(z, mixed, strict=True)))


def _only_at_rest(vanishing: list[fmpq_mpoly], states: int) -> bool:
    """Whether their zeros lie at the equilibrium: in turn, one is a power of each state."""
    at_rest: set[int] = set()
    supports = [[{i for i, n in enumerate(m) if n} for m in z.monoms()] for z in vanishing]
    while True:
        rests = ([m for m in support if m.isdisjoint(at_rest)] for support in supports)
        more = {min(r[0]) for r in rests if len(r) == 1 == len(r[0]) and min(r[0]) < states}
        if not more:
            return len(at_rest) == states
        at_rest |= more

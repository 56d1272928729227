"""The rule `identities`: no point breaks the goal, by the easy half of the Positivstellensatz.

At such a point certain facts would hold. An identity is a sum of terms, each a product of facts and
a multiplier, that expands to 0. Yet at that point no term would be negative, and one positive.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from flint import arb_mat, fmpq_mpoly

from clbf.checker.arithmetic.ball_arithmetic import is_positive_definite, rational
from clbf.checker.arithmetic.environment import PRECISION, working_precision
from clbf.checker.arithmetic.expr import ONE, Expr, affine_parts, inner, number, total, variable
from clbf.checker.certificate import Identities, Identity, Matrix, require
from clbf.checker.obligations import FALSE, Atom, Goal
from clbf.checker.rules import tree
from clbf.checker.rules.lifting import RULE, Facts, Lifting, product

_Demands = Sequence[tuple[Atom, Expr, list[Expr]]]
"""The rows, then the ends and the faces of the input set, each with its a and b of a + b·u."""


def check(goal: Goal, proof: Identities) -> Iterator[tree.Task]:
    """With radii it speaks of that box. Beyond the ellipsoid in it lies a tree, or no state."""
    check_identities(goal, proof)
    if radii := proof.radii:
        fits = len(radii) == len(goal.states) and min(radii) > 0 and proof.outside
        require(fits, RULE, "it needs a radius for each state, and evidence beyond them")
        z = [(variable(x) - goal.rest[x]) / number(radii[i]) for i, x in enumerate(goal.states)]
        far = replace(goal, premises=[*goal.premises, Atom(ONE - inner(z, z), "<=")], punctured=())
        if isinstance(proof.outside, Identities):
            yield from check(replace(far, rows=[FALSE], inputs=()), proof.outside)
        elif proof.outside:
            yield from tree.check(far, proof.outside)


def check_identities(goal: Goal, proof: Identities) -> None:
    inputs = [u for factor in goal.inputs for u in factor.names]
    limits = [Atom(c, "<=") for f in goal.inputs if not f.radius for c in f.constraints]
    demands = [(atom, *affine_parts(atom.expr, inputs)) for atom in (*goal.rows, *limits)]
    spare = [f"spare {i}" for i in range(len(demands) + len(inputs))]
    lifting = Lifting(goal, proof, spare)
    given = [*goal.premises, *(Atom(q, "<=") for f in goal.disturbances for q in f.quadric)]
    given = [atom if i in proof.premises else Atom(-ONE) for i, atom in enumerate(given)]
    known = _assuming(lifting, lifting.ranges, "premise", given)
    for i, (lemma, identity) in enumerate(proof.lemmas):
        _refute(lifting, goal, known | {"failure 0": (-lifting.read(lemma), "<")}, identity)
        known[f"lemma {i}"] = lifting.read(lemma), "<="
    witness = {f"witness {j}": lifting.read(entry) for j, entry in enumerate(proof.witness)}
    require(all(map(lifting.is_of_states, witness.values())), RULE, "the input knows too much")
    lifting.values |= witness
    y, w = list(map(variable, spare)), list(map(variable, witness))
    require(len(w) in (0, 1 + len(inputs)), RULE, "the witness has the wrong length")
    cases = list(_failures(goal, demands, w, y)) if w else [_farkas(goal, demands, y)]
    require(len(cases) == len(proof.identities), RULE, f"it needs {len(cases)} identities")
    for atoms, identity in zip(cases, proof.identities, strict=True):
        _refute(lifting, goal, _assuming(lifting, known, "failure", atoms), identity)


def _assuming(lifting: Lifting, known: Facts, name: str, atoms: Sequence[Atom]) -> Facts:
    facts = dict(known)
    for i, value in enumerate(lifting.expand([atom.expr for atom in atoms], facts)):
        facts[f"{name} {i}"] = -value, atoms[i].relation
    return facts


def _failures(goal: Goal, demands: _Demands, w: list[Expr], y: list[Expr]) -> Iterator[list[Atom]]:
    """Each way in which the input κ/p could fail, where w is p followed by κ."""
    yield [Atom(w[0], "<=")]
    for atom, a, b in demands:
        yield [Atom(-inner([a, *b], w), "<=" if atom.relation == "<" else "<"), *atom.when]
    kappa = iter(w[1:])
    for factor in goal.inputs:
        u, nu = [next(kappa) for _ in factor.names], y[: len(factor.names)]
        if factor.radius:  # u is in the ball if ν·u ≤ R for every ν of the unit ball.
            yield [Atom(factor.radius * w[0] - inner(nu, u)), Atom(inner(nu, nu) - ONE, "<=")]


def _farkas(goal: Goal, demands: _Demands, spare: list[Expr]) -> list[Atom]:
    """By Motzkin's theorem, where no input will do there are multipliers y with these facts."""
    others = [*goal.disturbances, *(r.when for r in goal.rows), *(f.radius for f in goal.inputs)]
    require(not any(others), RULE, "conditions, disturbances and balls need a witness")
    y, (atoms, a, b) = spare[: len(demands)], zip(*demands, strict=True)
    strict = total(x for x, atom in zip(y, atoms, strict=True) if atom.relation == "<")
    equations = [total(y) - ONE, *(inner(y, column) for column in zip(*b, strict=True))]
    signs = [Atom(-x, "<=") for x in (inner(y, a), *y)]
    return [Atom(-inner(y, a) - strict), *signs, *(Atom(x, "==") for x in equations)]


def _refute(lifting: Lifting, goal: Goal, facts: Facts, identity: Identity) -> None:
    """A term is zᵀGz times its facts; if one of those is an equation, the sum of z will do."""
    remainder, vanishing = 0 * lifting.one, []
    for names, basis, gram in identity:
        require(facts.keys() >= set(names), RULE, f"one of {names} is no fact here")
        z, relations = [lifting.read(b) for b in basis], {facts[name][1] for name in names}
        multiplier = sum(z, 0 * lifting.one) if "==" in relations else _sum_of_squares(z, gram)
        remainder += product(multiplier, *(facts[name][0] for name in names))
        vanishing += z if relations <= {"<"} else []
    require(remainder.is_zero(), RULE, "the terms of an identity do not sum to 0")
    # Each term is then 0 where the facts hold, and so is the z of a term whose facts are strict.
    if not any(z.is_constant() and not z.is_zero() for z in vanishing):
        holds = goal.punctured and _only_at_rest(vanishing, {*range(len(goal.states))})
        require(holds, RULE, "no term of an identity is shown to be positive")


def _sum_of_squares(z: list[fmpq_mpoly], triangle: Matrix) -> fmpq_mpoly:
    n = len(z)
    require(n and [*map(len, triangle)] == [*range(1, n + 1)], RULE, "a Gram matrix is misshapen")
    gram = [[rational(triangle[max(i, j)][min(i, j)]) for j in range(n)] for i in range(n)]
    with working_precision(PRECISION + 4 * n):
        require(is_positive_definite(arb_mat(gram)), RULE, "a Gram matrix is not positive definite")
    return sum(product(z[i], sum(gram[i][j] * z[j] for j in range(n))) for i in range(n))


def _only_at_rest(vanishing: list[fmpq_mpoly], states: set[int]) -> bool:
    """Whether their zeros lie at the equilibrium: in turn, one is a power of each state."""
    supports = [[{i for i, n in enumerate(m) if n} for m in z.monoms()] for z in vanishing]
    while more := states & {min(s[0]) for s in supports if len(s) == 1 == len(s[0])}:
        supports, states = [[m for m in s if m.isdisjoint(more)] for s in supports], states - more
    return not states

"""The rule `counterexample`: a state that meets the premises, and at which no input will do.

Take λ ≥ 0 for the rows a + b·u and ν ≥ 0 for the faces c + n·u ≤ 0, and let q = Σ λ·b + Σ ν·n.
For every admissible u, Σ λ·row is at least Σ λ·a + Σ ν·c + q·u, and the least q·u is known.
A row counts once for each of some disturbances, and only if its conditions hold.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import cast

from flint import arb

from clbf.checker.arithmetic.ball_arithmetic import (
    enclose,
    is_below_zero,
    is_continuous,
    rational,
    sign,
)
from clbf.checker.arithmetic.environment import working_precision
from clbf.checker.arithmetic.expr import (
    ONE,
    ZERO,
    Expr,
    affine_parts,
    apply,
    fold,
    gradient,
    inner,
    number,
    rebuilt,
    substitute,
    subterms,
    total,
    unit,
    variable,
)
from clbf.checker.arithmetic.functions import FUNCTIONS
from clbf.checker.certificate import Counterexample, require
from clbf.checker.frontend.elaborate_statements import Factor
from clbf.checker.obligations import Atom, Goal

_RULE = "counterexample"


def check(goal: Goal, witness: Counterexample) -> None:
    goal, written = _restricted(goal, witness)
    faces = [face for factor in goal.inputs for face in factor.faces]
    parts = (witness.state, witness.multipliers, witness.face_multipliers)
    sizes = [len(goal.domain), len(goal.rows), len(faces)]
    fits = list(map(len, parts)) == sizes and all(len(d) == sum(sizes) for d in witness.directions)
    require(fits, _RULE, "it has the wrong number of states or multipliers")
    weights = [f"multiplier {i + 1}" for i in range(len(goal.rows) + len(faces))]
    centre = dict(zip(weights, map(number, parts[1] + parts[2]), strict=True))
    for factor, x in zip(goal.domain, witness.state, strict=True):
        (name,) = factor.names
        centre[name] = goal.rest[name] if x == "equilibrium" else _value(factor, x)
    moves = {x: [d[i] for d in witness.directions] for i, x in enumerate(goal.states + weights)}
    region = _Region(centre, {name: steps for name, steps in moves.items() if any(steps)})
    inputs = {u: ZERO for factor in goal.inputs for u in factor.names}
    defined = region.defines([*written, *faces], inputs)
    require(defined, _RULE, "an expression is undefined at its state")
    least, equalities, conditions = _violation(goal, faces, weights, witness.unbounded)
    if goal.punctured:
        distance = total((variable(x) - goal.rest[x]) ** 2 for x in goal.states)
        conditions["it is the equilibrium"] = Atom(-distance)
    for cause, condition in conditions.items():
        require(region.meets(condition), _RULE, cause)
    # A sum of exactly 0 breaks a strict row, if one is in it.
    strict = total(variable(weights[i]) for i, row in enumerate(goal.rows) if row.relation == "<")
    failure = Atom(-least, "<=" if region.meets(Atom(-strict)) else "<")
    require(region.meets(failure), _RULE, "the rows are not shown to fail at its state")
    solved = region.has_root(equalities, len(witness.directions))
    require(solved, _RULE, "the equalities are not shown to have a solution there")


def _value(factor: Factor, x: Fraction | str) -> Expr:
    if isinstance(x, Fraction):
        return number(x)
    require(factor.ends and x in ("lo", "hi"), _RULE, f"{factor.names[0]} has no value `{x}`")
    return (factor.ends or ())[x == "hi"]


def _restricted(goal: Goal, witness: Counterexample) -> tuple[Goal, list[Expr]]:
    """The goal with no conditions and no disturbances that is refuted, and what must be defined."""
    owners = [(d, factor) for factor in goal.disturbances for d in factor.names]
    draws, count = witness.disturbances or ((),), len(goal.rows)
    fits = {*map(len, draws)} == {len(owners)} and len(witness.multipliers) == len(draws) * count
    require(fits, _RULE, "it has the wrong number of disturbances or multipliers")
    used = [not row.when or any(witness.multipliers[i::count]) for i, row in enumerate(goal.rows)]
    kept = [row if use else Atom(-ONE) for row, use in zip(goal.rows, used, strict=True)]
    limits, rows = [c for factor in goal.disturbances for c in factor.constraints], []
    for draw in draws:
        values = {d: _value(factor, x) for (d, factor), x in zip(owners, draw, strict=True)}
        inside = all(map(is_below_zero, substitute(limits, values)))
        require(inside, _RULE, "a disturbance is outside its set")
        rows += [Atom(substitute([row.expr], values)[0], row.relation) for row in kept]
    given = [*goal.premises, *(condition for row in kept for condition in row.when)]
    return replace(goal, premises=_merged(given), rows=rows), [a.expr for a in (*given, *rows)]


def _merged(atoms: list[Atom]) -> list[Atom]:
    """The same set. Opposite inequalities are one equality, which no parallelotope could meet."""
    below = {unit(a.expr) for a in atoms} | {unit(-a.expr) for a in atoms if a.relation == "=="}

    def smooth(node: Expr, args: list[Expr]) -> Expr:
        """A kink becomes the piece that an atom, which is made of lower nodes, puts on top."""
        pieces = FUNCTIONS[node.op].pieces if node.op in FUNCTIONS else None
        for a, b in (pieces(*node.args), pieces(*args)) if pieces else ():
            if pieces and {unit(a - b), unit(b - a)} & below:
                return cast(Expr, pieces(*args)[unit(b - a) not in below])
        return rebuilt(node, args)

    merged: dict[object, Atom] = {}
    for atom in atoms:
        if atom.relation != "<" and unit(-atom.expr) in below:
            surface = frozenset([unit(atom.expr), unit(-atom.expr)])
            merged.setdefault(surface, Atom(fold([atom.expr], smooth)[0], "=="))
        else:
            merged[atom] = atom
    return list(merged.values())


def _violation(
    goal: Goal, faces: list[Expr], weights: list[str], unbounded: bool
) -> tuple[Expr, list[Expr], dict[str, Atom]]:
    """The least Σ λ·row, what must be 0, and each inequality under the message for its failure."""
    inputs, multipliers = [u for f in goal.inputs for u in f.names], list(map(variable, weights))
    parts = [affine_parts(expr, inputs) for expr in (*(row.expr for row in goal.rows), *faces)]
    slopes = {u: inner(multipliers, (b[j] for _, b in parts)) for j, u in enumerate(inputs)}
    least = [inner(multipliers, (a for a, _ in parts))]
    equalities = [expr for expr, relation, _ in goal.premises if relation == "=="]
    for factor in goal.inputs:
        q = [slopes[u] for u in factor.names]
        if factor.ends and not unbounded:
            lo, hi = factor.ends
            least.append((q[0] * (lo + hi) - apply("abs", q[0]) * (hi - lo)) * number(0.5))
        elif factor.radius and not unbounded:
            least.append(-factor.radius * apply("sqrt", inner(q, q)))
        else:
            equalities += q
    conditions = {
        f"{factor.names[0]} is {side} its range": Atom(constraint, "<=")
        for factor in goal.domain
        for side, constraint in zip(("above", "below"), factor.constraints, strict=True)
    }
    for i, premise in enumerate(goal.premises, 1):
        if premise.relation != "==":
            conditions[f"premise or condition {i} is not shown to hold at its state"] = premise
    conditions |= {f"{name} is negative": Atom(-variable(name), "<=") for name in weights}
    return total(least), equalities, conditions


class _Region:
    """The points centre + Σ tₖ·directionₖ with each |tₖ| ≤ 1. What does not move stays exact."""

    def __init__(self, centre: dict[str, Expr], moves: Mapping[str, Sequence[Fraction]]) -> None:
        self._moves = moves
        self._fixed = {name: value for name, value in centre.items() if name not in moves}
        self._centre = dict(zip(centre, enclose(list(centre.values())), strict=True))
        with working_precision():
            self._hull = {
                name: self._centre[name] + arb(0, 1) * arb(rational(Fraction(sum(map(abs, steps)))))
                for name, steps in moves.items()
            }

    def defines(self, roots: list[Expr], inputs: Mapping[str, Expr]) -> bool:
        """Every subterm, since a factor of 0 may hide one that is undefined."""
        values = enclose(substitute(subterms(roots), {**self._fixed, **inputs}), self._hull)
        return all(value.is_finite() for value in values)

    def meets(self, atom: Atom) -> bool:
        (expr,) = substitute([atom.expr], self._fixed)
        if expr.names:
            return bool(enclose([expr], self._hull)[0] < 0)
        return is_below_zero(expr, atom.relation == "<")

    def has_root(self, equalities: list[Expr], count: int) -> bool:
        """By Poincaré–Miranda: equality k has opposite signs where tₖ = -1 and where it is 1."""
        distinct = dict.fromkeys(substitute(equalities, self._fixed))
        unsolved = [expr for expr in distinct if expr.names or sign(expr) != 0]
        if len(unsolved) != count or not is_continuous(unsolved, self._hull):
            return False
        for k, expr in enumerate(unsolved):
            slopes = gradient(expr, self._moves)
            steps = zip(*self._moves.values(), strict=True)
            rates = enclose([inner(slopes, map(number, step)) for step in steps], self._hull)
            others = [*enclose([expr], self._centre), *rates[:k], *rates[k + 1 :]]
            if not (rates and abs(rates[k]) > sum(map(abs, others))):
                return False
        return True

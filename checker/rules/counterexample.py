"""The rule `counterexample`: a state that meets the premises, and at which no input will do.

Take λ ≥ 0 for the rows a + b·u and ν ≥ 0 for the faces c + n·u ≤ 0, and let q = Σ λ·b + Σ ν·n.
For every admissible u, Σ λ·row is at least Σ λ·a + Σ ν·c + q·u, and the least q·u is known.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from flint import arb

from clbf.checker.arithmetic.ball_arithmetic import PRECISION, ball, enclose, is_below_zero, sign
from clbf.checker.arithmetic.environment import working_precision
from clbf.checker.arithmetic.expr import (
    ZERO,
    Expr,
    affine_parts,
    apply,
    fold,
    gradient,
    inner,
    number,
    substitute,
    total,
    variable,
)
from clbf.checker.certificate import Counterexample, require
from clbf.checker.obligations import Atom, Goal

_RULE = "counterexample"


def check(goal: Goal, rest: Mapping[str, Expr], witness: Counterexample) -> None:
    faces = [face for factor in goal.inputs for face in factor.faces]
    parts = (witness.state, witness.multipliers, witness.face_multipliers)
    sizes = [len(goal.domain), len(goal.rows), len(faces)]
    fits = list(map(len, parts)) == sizes and all(len(d) == sum(sizes) for d in witness.directions)
    require(fits, _RULE, "it has the wrong number of states or multipliers")
    most = len(goal.premises) + sum(len(factor.names) for factor in goal.inputs)
    require(len(witness.directions) <= most, _RULE, "it has more directions than equalities")
    weights = [f"multiplier {i + 1}" for i in range(len(goal.rows) + len(faces))]
    centre = dict(zip(weights, map(number, parts[1] + parts[2]), strict=True))
    for factor, x in zip(goal.domain, witness.state, strict=True):
        (name,), (lo, hi) = factor.names, factor.ends or (ZERO, ZERO)
        named = {"lo": lo, "hi": hi, "equilibrium": rest[name]}
        centre[name] = named[x] if isinstance(x, str) else number(x)
    moves = {x: [d[i] for d in witness.directions] for i, x in enumerate(goal.states + weights)}
    region = _Region(centre, {name: steps for name, steps in moves.items() if any(steps)})
    written = [atom.expr for atom in (*goal.premises, *goal.rows)]
    inputs = {u: ZERO for factor in goal.inputs for u in factor.names}
    require(region.defines(written, inputs), _RULE, "an expression is undefined at its state")
    equalities, conditions = _violation(goal, faces, weights, witness.unbounded)
    if goal.punctured:
        distance = total((variable(x) - rest[x]) ** 2 for x in goal.states)
        conditions["it is the equilibrium"] = Atom(-distance)
    for cause, condition in conditions.items():
        require(region.meets(condition), _RULE, cause)
    solved = region.has_root(equalities, len(witness.directions))
    require(solved, _RULE, "the equalities are not shown to have a solution there")


def _violation(
    goal: Goal, faces: list[Expr], weights: list[str], unbounded: bool
) -> tuple[list[Expr], dict[str, Atom]]:
    """What must be 0, and each inequality under the message for its failure."""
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
            conditions[f"premise {i} is not shown to hold at its state"] = premise
    conditions |= {f"{name} is negative": Atom(-variable(name), "<=") for name in weights}
    conditions["no row has a positive multiplier"] = Atom(-total(multipliers[: len(goal.rows)]))
    strict = all(row.relation == "<" for row in goal.rows)
    failure = Atom(-total(least), "<=" if strict else "<")
    return equalities, conditions | {"the rows are not shown to fail at its state": failure}


class _Region:
    """The points centre + Σ tₖ·directionₖ with each |tₖ| ≤ 1. What does not move stays exact."""

    def __init__(self, centre: dict[str, Expr], moves: Mapping[str, Sequence[Fraction]]) -> None:
        self._moves = moves
        self._fixed = {name: value for name, value in centre.items() if name not in moves}
        self._centre = dict(zip(centre, enclose(list(centre.values())), strict=True))
        with working_precision(PRECISION):
            self._hull = {
                name: self._centre[name] + arb(0, 1) * ball(Fraction(sum(map(abs, steps))))
                for name, steps in moves.items()
            }

    def defines(self, roots: list[Expr], inputs: Mapping[str, Expr]) -> bool:
        nodes: list[Expr] = []  # All of them, since a factor of 0 may hide one that is undefined.
        fold(roots, lambda node, _: nodes.append(node))
        values = enclose(substitute(nodes, {**self._fixed, **inputs}), self._hull)
        return all(value.is_finite() for value in values)

    def meets(self, atom: Atom) -> bool:
        (expr,) = substitute([atom.expr], self._fixed)
        if expr.names:
            return bool(enclose([expr], self._hull)[0] < 0)
        return is_below_zero(expr, atom.relation == "<")

    def has_root(self, equalities: list[Expr], count: int) -> bool:
        """By Poincaré–Miranda: equality k is negative where tₖ = -1, and positive where it is 1."""
        distinct = dict.fromkeys(substitute(equalities, self._fixed))
        unsolved = [expr for expr in distinct if expr.names or sign(expr) != 0]
        if len(unsolved) != count:
            return False
        for k, expr in enumerate(unsolved):
            slopes = gradient(expr, self._moves)
            steps = zip(*self._moves.values(), strict=True)
            rates = enclose([inner(slopes, map(number, step)) for step in steps], self._hull)
            others = [*enclose([expr], self._centre), *rates[:k], *rates[k + 1 :]]
            if not (rates and rates[k] > sum(map(abs, others))):
                return False
        return True

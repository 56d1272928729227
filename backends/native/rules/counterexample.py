"""The rule that a counterexample must pass, in rigorous arithmetic.

At a state, multipliers λ ≥ 0 for the rows and ν ≥ 0 for the faces c + n·u ≤ 0 of the polyhedra
show that no input will do if, with q = Σ λ·b,

    q + Σ ν·n = 0 on the inputs of each polyhedron, and
    Σ λ·a + Σ ν·c + Σ min(lo·q, hi·q) - Σ radius·‖q‖ ≥ 0,

where the last two sums run over the intervals and the balls. Where q is 0 on those inputs their
terms vanish. That is the only way to show a violation with no margin at an irrational state, such
as the saddle behind an obstacle in a system without drift.

A row counts once for each of some disturbances, and only if its conditions hold.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

from flint import arb

from clbf.backends.evidence import Counterexample
from clbf.backends.native.normal_form import ends
from clbf.backends.native.rules.exact import denials
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import InputSet, Interval, Polyhedron
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import affine_parts, jacobian
from clbf.compiler.symbolic.environment import working_precision
from clbf.compiler.symbolic.expr import (
    ONE,
    Expr,
    call,
    const,
    fold,
    inner,
    rebuild,
    substitute,
    topological,
    total,
    unit,
    var,
)
from clbf.compiler.symbolic.functions import FUNCTIONS, Kink


def refutes(goal: Goal, witness: Counterexample) -> bool:
    limits = (c for d in witness.values(goal) for c in substitute(goal.disturbances.constraints, d))
    inside = all(ball_arithmetic.sign(limit) in (-1, 0) for limit in limits)
    return inside and FarkasCondition(restricted(goal, witness), witness.unbounded).holds(witness)


def restricted(goal: Goal, witness: Counterexample) -> Goal:
    """The goal with no conditions and no disturbances that a counterexample refutes.

    It has a row for each multiplier. One that need not apply there is -1 < 0.
    """
    count = len(goal.rows)
    used = [not row.when or any(witness.multipliers[i::count]) for i, row in enumerate(goal.rows)]
    kept = [row if use else Atom(-ONE, "<") for row, use in zip(goal.rows, used, strict=True)]
    rows = tuple(
        replace(row, expr=substitute([row.expr], values)[0], when=())
        for values in witness.values(goal) or [{}]
        for row in kept
    )
    premises = merged([*goal.premises, *(condition for row in kept for condition in row.when)])
    return replace(goal, premises=premises, rows=rows, disturbances=InputSet())


def merged(atoms: Sequence[Atom]) -> tuple[Atom, ...]:
    """The same set. Opposite inequalities are one equality, which no parallelotope could meet."""
    below = {unit(a.expr) for a in atoms} | {unit(-a.expr) for a in atoms if a.relation == "=="}

    def smooth(node: Expr, args: list[Expr]) -> Expr:
        """A kink becomes the piece that an atom, which is made of lower nodes, puts on top."""
        if node.op in FUNCTIONS and isinstance(kink := FUNCTIONS[node.op].enclosure, Kink):
            for a, b in (kink.pieces(*node.args), kink.pieces(*args)):
                if {unit(a - b), unit(b - a)} & below:
                    piece: Expr = kink.pieces(*args)[unit(b - a) not in below]
                    return piece
        return rebuild(node, args)

    found: dict[object, Atom] = {}
    for atom in atoms:
        if atom.relation != "<" and unit(-atom.expr) in below:
            surface = frozenset([unit(atom.expr), unit(-atom.expr)])
            found.setdefault(surface, Atom(fold([atom.expr], smooth)[0], "==", atom.label))
        else:
            found[atom] = atom
    return tuple(found.values())


class FarkasCondition:
    """The conditions, over the states and the multipliers, that refute a `restricted` goal."""

    def __init__(self, goal: Goal, unbounded: bool = False) -> None:
        self._goal, self.unbounded = goal, unbounded
        factors, inputs = goal.input_set.factors, goal.input_set.names
        faces = [c for f in factors if isinstance(f, Polyhedron) for c in f.constraints]
        # No name in a spec has a space.
        self.weights = [f"row {i}" for i in range(len(goal.rows))]
        self.faces = [f"face {i}" for i in range(len(faces))]
        self.names = [*goal.states, *self.weights, *self.faces]
        multipliers = [var(name) for name in (*self.weights, *self.faces)]
        parts = [affine_parts(e, inputs) for e in (*(row.expr for row in goal.rows), *faces)]
        q = {u: inner(multipliers, (b[j] for _, b in parts)) for j, u in enumerate(inputs)}
        self.equalities = [premise.expr for premise in goal.premises if premise.relation == "=="]
        value = inner(multipliers, (a for a, _ in parts))
        self._norms: list[tuple[Expr, list[Expr]]] = []
        for factor in factors:
            if unbounded or isinstance(factor, Polyhedron):
                self.equalities += [q[name] for name in factor.names]
            elif isinstance(factor, Interval):
                slope = q[factor.name]
                value += (
                    slope * (factor.lo + factor.hi) - call("abs", slope) * (factor.hi - factor.lo)
                ) / 2
            else:
                self._norms.append((factor.radius, [q[name] for name in factor.names]))
        self._value = value
        self._inequalities = [
            *(premise for premise in goal.premises if premise.relation != "=="),
            *(Atom(c, "<=") for interval in goal.domain for c in interval.constraints),
            *(Atom(-multiplier, "<=") for multiplier in multipliers),
        ]
        weighted = zip(self.weights, goal.rows, strict=True)
        self._strict = total(var(weight) for weight, row in weighted if row.relation == "<")
        if goal.puncture:
            offsets = [
                var(x) - rest for x, rest in zip(goal.states, goal.equilibrium.state, strict=True)
            ]
            self._inequalities.append(Atom(-inner(offsets, offsets), "<"))

    def point(self, witness: Counterexample) -> dict[str, Expr]:
        multipliers = map(const, (*witness.multipliers, *witness.face_multipliers))
        return dict(zip(self.names, (*witness.point(self._goal), *multipliers), strict=True))

    def open_equalities(self, fixed: Mapping[str, Expr]) -> list[Expr]:
        """Those that the fixed coordinates do not settle, over the other coordinates."""
        remaining = dict.fromkeys(substitute(self.equalities, fixed))
        return [e for e in remaining if e.variables or ball_arithmetic.sign(e) != 0]

    def holds(self, witness: Counterexample) -> bool:
        assert witness.unbounded == self.unbounded
        with working_precision(ball_arithmetic.PRECISION):
            fixed, moving, centre, around = self._place(witness)
            # Substitution may cancel a term that is undefined, so every subterm is enclosed.
            atoms = [atom.expr for atom in (*self._goal.premises, *self._goal.rows)]
            atoms += self._goal.input_set.constraints
            inputs = dict.fromkeys(self._goal.input_set.names, arb(0))
            if not _defined(atoms, fixed, around | inputs):
                return False
            # A sum of exactly 0 breaks a strict row, if one is in it.
            strict = _meets(Atom(-self._strict, "<"), fixed, around)
            conditions = [*self._inequalities, self._failure(strict)]
            return all(_meets(atom, fixed, around) for atom in conditions) and _has_root(
                self.open_equalities(fixed), len(witness.directions), moving, centre, around
            )

    def respects(self, witness: Counterexample, guard: Goal) -> bool:
        """Whether a goal of `defined`, which may fail elsewhere, holds at the counterexample."""
        with working_precision(ball_arithmetic.PRECISION):
            fixed, _, _, around = self._place(witness)
            for factor in guard.disturbances.factors:
                around |= dict.fromkeys(
                    factor.names, arb.union(*ball_arithmetic.enclose(ends(factor)))
                )
            for interval in guard.domain:
                around.setdefault(
                    interval.name, arb.union(*ball_arithmetic.enclose(ends(interval)))
                )

            def is_met(row: Atom) -> bool:
                reasons = [row, *(d for p in guard.premises + row.when for d in denials(p))]
                return any(_meets(atom, fixed, around) for atom in reasons)

            return all(map(is_met, guard.rows))

    def _place(
        self, witness: Counterexample
    ) -> tuple[dict[str, Expr], dict[str, Sequence[Fraction]], dict[str, arb], dict[str, arb]]:
        """The coordinates that are fixed, those that move, the centre, and a box around all."""
        point = self.point(witness)
        columns = zip(self.names, zip(*witness.directions, strict=True), strict=False)
        moving: dict[str, Sequence[Fraction]] = {name: c for name, c in columns if any(c)}
        fixed = {name: value for name, value in point.items() if name not in moving}
        centre = dict(zip(point, ball_arithmetic.enclose(list(point.values())), strict=True))
        around = centre | {
            name: centre[name]
            + arb(0, 1) * ball_arithmetic.ball(sum(map(abs, column), Fraction(0)))
            for name, column in moving.items()
        }
        return fixed, moving, centre, around

    def _failure(self, strict: bool) -> Atom:
        norms = (radius * call("sqrt", inner(q, q)) for radius, q in self._norms)
        return Atom(total(norms) - self._value, "<=" if strict else "<")


def _meets(atom: Atom, fixed: Mapping[str, Expr], around: Mapping[str, arb]) -> bool:
    (expr,) = substitute([atom.expr], fixed)
    if expr.variables:
        return bool(ball_arithmetic.enclose([expr], around)[0] < 0)
    return ball_arithmetic.sign(expr) in ((-1,) if atom.relation == "<" else (-1, 0))


def _defined(roots: list[Expr], fixed: Mapping[str, Expr], around: Mapping[str, arb]) -> bool:
    nodes = substitute(topological(roots, lambda node: node.args), fixed)
    return all(value.is_finite() for value in ball_arithmetic.enclose(nodes, around))


def _has_root(
    equalities: list[Expr],
    count: int,
    moving: Mapping[str, Sequence[Fraction]],
    centre: Mapping[str, arb],
    around: Mapping[str, arb],
) -> bool:
    """Poincaré–Miranda: equality k changes sign between the two faces across direction k."""
    if len(equalities) != count or not ball_arithmetic.is_continuous(equalities, around):
        return False
    residuals = ball_arithmetic.enclose(equalities, centre)
    for k, row in enumerate(jacobian(equalities, list(moving))):
        slopes = ball_arithmetic.enclose(row, around)
        rates = [
            sum(
                (
                    s * ball_arithmetic.ball(c[j])
                    for s, c in zip(slopes, moving.values(), strict=True)
                ),
                arb(0),
            )
            for j in range(count)
        ]
        if not abs(rates[k]) > sum(
            (abs(rate) for j, rate in enumerate(rates) if j != k), abs(residuals[k])
        ):
            return False
    return True

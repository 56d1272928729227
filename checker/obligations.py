"""The obligations that a spec owes, each as goals."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from clbf.checker.arithmetic.expr import (
    ONE,
    ZERO,
    Expr,
    affine_parts,
    number,
    substitute,
    total,
    variable,
)
from clbf.checker.arithmetic.piecewise import as_pieces, cases, simplified
from clbf.checker.frontend.elaborate_expressions import Term
from clbf.checker.frontend.elaborate_statements import Comparison, Factor, System, interval


class Atom(NamedTuple):
    """`expr relation 0`."""

    expr: Expr
    relation: str = "<"
    when: tuple["Atom", ...] = ()
    """Of a row: it applies where all of these hold. They are `<=` or `==`, and on states only."""


class Puncture(NamedTuple):
    """A row is ∇V·dynamics < 0, or -V < 0 if there are no dynamics."""

    lyapunov: Expr
    dynamics: Sequence[Expr] | None


class Hold(NamedTuple):
    """The input, held, must keep the first so many premises true, or until an assumption fails."""

    period: Expr
    dynamics: Sequence[Expr]
    barriers: int
    assumptions: Sequence[Expr] = ()
    """Each is at most 0 for as long as anything is owed."""
    seams: Sequence[Factor] = ()
    """The periodic states at whose ends an expression must be wrapped."""


FALSE = Atom(ZERO)
_Row = tuple[Atom, list[Expr]]
"""A row, with its piece of V and its case of the dynamics."""


@dataclass(frozen=True)
class Goal:
    """At each state of the domain that meets the premises, some admissible input meets all rows
    that apply, whatever the disturbances are.
    """

    name: str
    domain: Sequence[Factor]
    premises: Sequence[Atom]
    rows: Sequence[Atom]
    inputs: Sequence[Factor] = ()
    punctured: Sequence[Puncture] = ()
    """If the equilibrium is left out: for each row, its piece of V and its case of the dynamics."""
    negated: bool = False
    """Whether the obligation needs it to be false."""
    disturbances: Sequence[Factor] = ()
    """Intervals and balls. There are none if no row holds a disturbance."""
    hold: Hold | None = None
    """What is demanded in the place of the rows."""

    @property
    def states(self) -> list[str]:
        return [factor.names[0] for factor in self.domain]


class Obligation(NamedTuple):
    goals: list[Goal]
    guards: list[Goal]
    """They show that the expressions of the goals are defined."""


def obligations(system: System, band: Expr, scale: Expr) -> dict[str, Obligation]:
    """All of them, in the order of reports. A band of 0 stands for the boundary of C."""
    build = _Builder(system)
    found = build.safety() if system.barriers else {}
    found |= build.stability(*system.v, band, scale) if system.v else {}
    for _, guards in found.values():
        guards[:0] = build.guards_of_c
    found |= {name: build.claim(name, *claim) for name, claim in system.claims.items()}
    common = build.in_turn("assume{}", system.assumptions, []) + build.seam_guards()
    if system.assumptions and not system.barriers:  # With one, `contained` needs such a state.
        premises = _atoms(system.assumptions)
        common.append(Goal("defined.assumptions", system.domain, premises, [FALSE], negated=True))
    found = {name: Obligation(goals, common + guards) for name, (goals, guards) in found.items()}
    every = {goal.name: goal for one in found.values() for goal in one.guards}
    return {"defined": Obligation(list(every.values()), []), **found}


def _atoms(comparisons: Iterable[Comparison]) -> list[Atom]:
    return [Atom(term.expr, relation) for term, relation in comparisons]


class _Builder:
    """A list of premises ends with the assumptions, unless it is of the equilibrium."""

    def __init__(self, system: System) -> None:
        self._system, self._assumed = system, _atoms(system.assumptions)
        self._states = [factor.names[0] for factor in system.domain]
        self._disturbances = {d for factor in system.disturbances for d in factor.names}
        hs, lower = (
            [Comparison(replace(term, expr=term.expr - ONE), "<=") for term in terms]
            for terms in ([h for h, _ in system.barriers], system.lower_barriers)
        )
        self._levels = _atoms(hs + lower)
        self._inside = self._levels + self._assumed
        use = "barrier{}" if len(self._levels) > 1 else "barrier"
        self.guards_of_c = self.in_turn(use, lower + hs, self._assumed)
        self._face_guards = self._guards("inputs", self._inside, system.moving_faces)
        self._joined = [
            *(*system.flows, *system.safe, *system.cuts, *(c.term for c in system.assumptions)),
            *(*system.moving_faces, *(h for h, _ in system.barriers), *system.lower_barriers),
            *filter(None, (system.v and system.v[0], system.target)),
        ]
        """What must join up at a seam."""

    def _plain(self, name: str, premises: Sequence[Atom], row: Atom) -> Goal:
        """With no input to choose, a disturbance is as one more state."""
        domain, premises = list(self._system.domain), list(premises)
        if any(atom.expr.names & self._disturbances for atom in (*premises, row)):
            for f in self._system.disturbances:
                domain += [interval(d, -f.radius, f.radius) for d in f.names] if f.radius else [f]
                if f.radius:
                    premises.append(
                        Atom(total(variable(d) ** 2 for d in f.names) - f.radius**2, "<=")
                    )
        return Goal(name, domain, premises, [row])

    def _at_rest(self, goal: Goal) -> Goal:
        rest = [interval(x, self._system.rest[x], self._system.rest[x]) for x in self._states]
        return replace(goal, domain=[*rest, *goal.domain[len(rest) :]])

    def _guards(self, use: str, given: Sequence[Atom], terms: Iterable[Term]) -> list[Goal]:
        goals = {}
        # Of two conditions on one operand, "positive" sorts last and implies the other.
        for guard in sorted((g for term in terms for g in term.guards), key=lambda g: g[:3]):
            premises = [*given, *(Atom(*condition) for condition in guard.when)]
            row = Atom(-guard.operand, "<" if guard.condition == "positive" else "<=")
            if guard.condition == "nonzero":
                premises, row = [*premises, Atom(guard.operand, "==")], FALSE
            name = f"defined.{use}.{guard.place}{guard.path}"
            goals[name] = self._plain(name, premises, row)
        return list(goals.values())

    def in_turn(self, use: str, conditions: list[Comparison], given: list[Atom]) -> list[Goal]:
        """Each may lean on earlier ones and on those that are always defined, never on itself."""
        guards = []
        for i, (term, _) in enumerate(conditions):
            known = _atoms(c for j, c in enumerate(conditions) if j < i or not c.term.guards)
            guards += self._guards(use.format(i + 1), known + given, [term])
        return guards

    def seam_guards(self) -> list[Goal]:
        """The two ends agree, for every input and in every case of a jump."""
        goals, inputs = [], [u for factor in self._system.inputs for u in factor.names]
        for i, seam in enumerate(self._system.seams, 1):
            given = [atom for atom in self._assumed if atom.expr.names.isdisjoint(seam.names)]
            for k, term in enumerate(self._joined, 1):
                low, high = _at_ends(list(dict.fromkeys([term.expr, as_pieces(term.expr)])), seam)
                parts = (
                    affine_parts(simplified(b - a), inputs) for a, b in zip(low, high, strict=True)
                )
                if (gap := total(x**2 for a, b in parts for x in (a, *b))) is not ZERO:
                    goals.append(self._plain(f"defined.seam{i}.{k}", given, Atom(gap, "<=")))
        return goals

    def _cases(self, row: Atom, local: Sequence[Expr], closed: bool = True) -> Iterator[_Row]:
        surfaces = [c for _, c in sorted(self._system.surfaces.items())]
        roots = substitute([row.expr, *local], self._system.certain)
        for (expr, *parts), when in cases(roots, surfaces, self._states, len(local) == 1, closed):
            yield Atom(expr, row.relation, (*row.when, *(Atom(*c) for c in when))), parts

    def _control(
        self,
        name: str,
        given: list[Atom],
        rows: list[Atom],
        local: Sequence[Expr] = (),
        own: Sequence[Atom] = (),
    ) -> Goal:
        """`local` is V, with the dynamics or alone, if the equilibrium is left out. `own` are the
        premises that the two ends of a seam need not share."""
        system, found = self._system, [case for row in rows for case in self._cases(row, local)]
        for seam in system.seams:
            # The rule `equilibrium` says nothing of the other end's rows, and fails for V = 0.
            more = (other for row, _ in found for other in _across(row, seam, own))
            found = found + [(row, [ZERO, *local[1:]]) for row in more]
        rows = [row for row, _ in found]
        punctured = [Puncture(parts[0], parts[1:] or None) for _, parts in found if local]
        disturbed = any(row.expr.names & self._disturbances for row in rows)
        goal = Goal(name, system.domain, given, rows, system.inputs, punctured)
        return replace(goal, disturbances=system.disturbances if disturbed else ())

    def claim(self, name: str, given: list[Comparison], rows: list[Comparison]) -> Obligation:
        system, premises = self._system, _atoms(given) + self._assumed
        guards = self.in_turn(f"claim.{name}.premise{{}}", given, self._assumed)
        guards += self._guards(
            f"claim.{name}", premises, [t for t, _ in rows] + system.moving_faces
        )
        of_runs, joint = {g.place for flow in system.flows for g in flow.jumps}, []
        goals: list[Goal] = []
        for term, relation in rows:
            jumps, row = {guard.place for guard in term.jumps}, Atom(term.expr, relation)
            if not jumps or jumps & of_runs or not term.expr.names <= term.states:
                joint.append(row)
                continue
            # With no input to choose and no run to follow, a jump is read state by state.
            for (expr, _, when), _ in self._cases(row, (), closed=False):
                own, title = [*_atoms(given), *when], f"{name}.case{len(goals) + 1}"
                goals.append(
                    self._control(title, own + self._assumed, [Atom(expr, relation)], (), own)
                )
        first = [self._control(name, premises, joint, (), _atoms(given))] if joint else []
        return Obligation(first + goals, guards)

    def safety(self) -> dict[str, Obligation]:
        system, inside = self._system, self._inside
        found, rates = {"contained": self._contained()}, [rate for _, rate in system.barriers]
        for i, region in enumerate(system.initial, 1):
            goals, guards = found.setdefault("initial", Obligation([], []))
            for j, level in enumerate(self._levels, 1):
                goals.append(self._plain(f"initial.{i}.{j}", _atoms(region) + self._assumed, level))
            guards += self.in_turn(f"initial{i}.{{}}", region, self._assumed)
        found["cbf"] = self._cbf(rates)
        if system.rate:
            rows = [
                Atom(r.expr + system.rate * h.expr) for r, h in zip(rates, inside, strict=False)
            ]
            guards = self._guards("rate", inside, rates) + self._face_guards
            found["rate"] = Obligation([self._control("rate", inside, rows)], guards)
        if system.period:
            limits = [atom.expr for atom in self._assumed]
            limits += [-atom.expr for atom in self._assumed if atom.relation == "=="]
            limits += [face for factor in system.assumed for face in factor.constraints]
            seams = [seam for seam in system.seams if not self._is_periodic(seam)]
            hold = Hold(system.period, system.dynamics, len(rates), limits, seams)
            goal = Goal("sampled", system.domain, inside, [FALSE], system.inputs, hold=hold)
            guards = self._guards("held", inside, system.flows + rates) + self._face_guards
            found["sampled"] = Obligation([replace(goal, disturbances=system.disturbances)], guards)
        return found

    def _is_periodic(self, seam: Factor) -> bool:
        (x,), exprs = seam.names, [term.expr for term in self._joined]
        turned = substitute(exprs, {x: variable(x) - total(seam.constraints)})
        return list(map(simplified, exprs)) == list(map(simplified, turned))

    def _contained(self) -> Obligation:
        system, inside, goals, guards = self._system, self._inside, [], []
        if system.v and not system.target:
            goals = [self._at_rest(self._plain("contained.equilibrium", [], Atom(inside[0].expr)))]
            centre = self._guards("centre", [], system.barriers[0][:1]) if self._assumed else []
            guards = list(map(self._at_rest, centre))
        if self._assumed or not goals:
            goals.append(replace(self._plain("contained.nonempty", inside, FALSE), negated=True))
        # A softmax is at least each of its terms, and exceeds each if there is a face among them.
        if not system.softmax:
            limits = {f"safe{i}": Atom(safe.expr, "<=") for i, safe in enumerate(system.safe, 1)}
            for i, factor in enumerate(system.domain, 1):
                upper, lower = map(Atom, factor.constraints)
                limits |= {f"lower{i}": lower, f"upper{i}": upper} if factor in system.walls else {}
            goals += [self._plain(f"contained.{k}", inside, row) for k, row in limits.items()]
            guards += self._guards("safe", inside, system.safe)
        for i, region in enumerate(system.unsafe, 1):
            *given, last = _atoms(region)
            row = Atom(-last.expr, "<=" if last.relation == "<" else "<")
            given, row = ([*given, last], FALSE) if last.relation == "==" else (given, row)
            goals.append(
                self._plain(f"contained.unsafe{i}", self._levels + given + self._assumed, row)
            )
            guards += self.in_turn(f"unsafe{i}.{{}}", region, inside)
        return Obligation(goals, guards)

    def _cbf(self, rates: list[Term]) -> Obligation:
        inside, several, rows, guards = self._inside, len(rates) > 1, [], []
        for i, rate in enumerate(rates):
            edge = [Atom(inside[i].expr, "=="), *inside[:i], *inside[i + 1 :]]
            rows.append(Atom(rate.expr, "<", (edge[0],) if several else ()))
            guards += self._guards(f"boundary{i + 1}" if several else "boundary", edge, [rate])
        goals = [self._control("cbf", inside if several else edge, rows)]
        if self._system.moving_faces:
            goals.append(self._control("cbf.admissible", inside, [Atom(-ONE)]))
        return Obligation(goals, guards + self._face_guards)

    def stability(self, v: Term, dot_v: Term, band: Expr, scale: Expr) -> dict[str, Obligation]:
        system, target, (level,) = self._system, self._system.target, self._levels
        others = ([Atom(-target.expr, "<=")] if target else []) + self._assumed
        region, falls, dot_h = [level, *others], Atom(dot_v.expr), system.barriers[0][1]
        within = [level, Atom(-band - level.expr, "<="), *others]
        within = [Atom(level.expr, "=="), *others] if band is ZERO else within
        known = self._guards("target", self._inside, [target] if target else [])
        value = known + self._guards("lyapunov", region, [v])
        flow = known + self._guards("flow", region, [dot_v]) + self._face_guards
        fits, larger = (
            self._plain("scale", region, Atom(alpha * v.expr - (ONE - band), "<="))
            for alpha in (scale, scale * number(Fraction(1001, 1000)))
        )
        tight = [] if target else [replace(larger, name="scale.tight", negated=True)]
        found, pieces = {}, as_pieces(v.expr)
        if not target:
            zero = self._at_rest(self._plain("positive.zero", [], Atom(v.expr**2, "<=")))
            positive = replace(
                self._control("positive", region, [Atom(-pieces)], [pieces]), inputs=()
            )
            at_rest = map(self._at_rest, self._guards("equilibrium", [], [v]))
            found["positive"] = Obligation([zero, positive], [*value, *at_rest])
        clf = self._control("clf", region, [falls], () if target else [pieces, *system.dynamics])
        compat = self._control("compat", within, [falls, Atom(dot_h.expr)])
        return found | {
            "clf": Obligation([clf], flow),
            "compat": Obligation([compat], flow + self._guards("band", within, [dot_h])),
            "scale": Obligation([fits, *tight], value),
        }


def _at_ends(exprs: list[Expr], seam: Factor) -> list[list[Expr]]:
    ends = (substitute(exprs, {seam.names[0]: end}) for end in seam.ends or ())
    return [list(map(simplified, values)) for values in ends]


def _across(row: Atom, seam: Factor, given: Sequence[Atom]) -> Iterator[Atom]:
    """At each end of a periodic range, the row of the other end applies too, if they differ."""
    atoms, (upper, lower) = [*row.when, *given], seam.constraints
    low, high = _at_ends([row.expr, *(atom.expr for atom in atoms)], seam)
    for (expr, *values), here in ((low, upper), (high, -lower)) if low != high else ():
        pairs = zip(values, atoms, strict=True)
        when = (Atom(value, "==" if atom.relation == "==" else "<=") for value, atom in pairs)
        yield Atom(expr, row.relation, (Atom(here, "=="), *when))

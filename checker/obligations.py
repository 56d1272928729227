"""The obligations that a spec owes, each as goals."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from clbf.checker.arithmetic.expr import ONE, ZERO, Expr, along, variable
from clbf.checker.arithmetic.piecewise import Atom, Seam, as_pieces, cases
from clbf.checker.frontend.elaborate_expressions import Term
from clbf.checker.frontend.elaborate_statements import Comparison, Factor, System, interval

__all__ = ["FALSE", "Atom", "Goal", "Hold", "Obligation", "Puncture", "obligations"]
FALSE = Atom(ZERO)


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


@dataclass(frozen=True)
class Goal:
    """At each state of the domain that meets the premises, some admissible input meets all rows
    that apply, whatever the disturbances are.
    """

    name: str
    domain: Sequence[Factor]
    rest: Mapping[str, Expr]
    """The equilibrium, and the centre of the disturbances."""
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
    if system.barriers:
        build.containment()
        build.invariance()
    if system.v:
        build.stability(system.v, band, scale)
    for name, (given, rows) in system.claims.items():
        build.claim(name, given, rows)
    every = {goal.name: goal for one in build.found.values() for goal in one.guards}
    return {"defined": Obligation(list(every.values()), []), **build.found}


def _atoms(comparisons: Iterable[Comparison]) -> list[Atom]:
    return [Atom(term.expr, relation) for term, relation in comparisons]


class _Builder:
    """Adds goals and guards to the obligation that was begun last."""

    def __init__(self, system: System) -> None:
        self.found: dict[str, Obligation] = {}
        self._system, self._assumed = system, _atoms(system.assumptions)
        self._levels = _atoms(system.barriers + system.lower_barriers)
        self._inside = self._levels + self._assumed
        self._seams = {Seam(f.names[0], f.span): f for f in system.seams}

    def _begin(self, name: str, on_c: bool = True) -> None:
        system = self._system
        self._goals, self._guards = self.found[name] = Obligation([], [])
        self._define_in_turn("assume{}", system.assumptions, [])
        if self._assumed and not system.barriers:  # With one, `contained` needs such a state.
            never = self._plain("defined.assumptions", self._assumed, FALSE)
            self._guards.append(replace(never, negated=True))
        for i, seam in enumerate(self._seams, 1):
            given = [atom for atom in self._assumed if seam.x not in atom.expr.names]
            for k, expr in enumerate(system.joined, 1):
                if (gap := seam.mismatch(expr, system.input_names)) is not ZERO:
                    self._guards.append(self._plain(f"defined.seam{i}.{k}", given, Atom(gap, "<=")))
            if seam.jumps_differ(system.dynamics):
                self._guards.append(self._plain(f"defined.seam{i}.jumps", [], FALSE))
        levels = system.lower_barriers + system.barriers if on_c else []
        self._define_in_turn("barrier{}" if len(levels) > 1 else "barrier", levels, self._assumed)

    def _plain(self, name: str, given: Sequence[Atom], row: Atom, at_rest: bool = False) -> Goal:
        """With no input to choose, a disturbance is as one more state."""
        system, premises = self._system, list(given)
        point = [interval(x, system.rest[x], system.rest[x]) for x in system.states]
        domain = point if at_rest else list(system.domain)
        for f in system.disturbances if self._are_disturbed([*given, row]) else ():
            domain += [interval(d, *f.span) for d in f.names]
            premises += [Atom(ball, "<=") for ball in f.quadric]
        return Goal(name, domain, system.rest, premises, [row])

    def _are_disturbed(self, atoms: Sequence[Atom]) -> bool:
        return any(a.expr.names & {*f.names} for f in self._system.disturbances for a in atoms)

    def _show(self, name: str, given: list[Atom], row: Atom, negated: bool = False) -> None:
        self._goals.append(replace(self._plain(name, given, row), negated=negated))

    def _define(self, use: str, given: list[Atom], *terms: Term, at_rest: bool = False) -> None:
        # Of two conditions on one operand, "positive" sorts last and implies the other.
        guards = sorted((guard for term in terms for guard in term.guards), key=lambda g: g[:3])
        for name, guard in {f"defined.{use}.{g.place}{g.path}": g for g in guards}.items():
            premises = [*given, *guard.when]
            row = Atom(-guard.operand, "<" if guard.condition == "positive" else "<=")
            if guard.condition == "nonzero":
                premises, row = [*premises, Atom(guard.operand, "==")], FALSE
            self._guards.append(self._plain(name, premises, row, at_rest))

    def _define_in_turn(self, use: str, conditions: list[Comparison], given: list[Atom]) -> None:
        """Each may lean on earlier ones and on those that are always defined, never on itself."""
        for i, (term, _) in enumerate(conditions):
            known = _atoms(c for j, c in enumerate(conditions) if j < i or not c.term.guards)
            self._define(use.format(i + 1), known + given, term)

    def _control(self, name: str, given: list[Atom], rows: list[Atom], *local: Expr) -> Goal:
        """`local` is V and the dynamics, if the equilibrium is left out."""
        system = self._system
        found = [case for row in rows for case in cases(row, local, system.surfaces)]
        for seam in self._seams:
            # The rule `equilibrium` says nothing of the other end's rows, and fails for V = 0.
            more = [other for row, _ in found for other in seam.across(row, given)]
            found += [(row, [ZERO, *local[1:]]) for row in more]
        rows = [row for row, _ in found]
        punctured = [Puncture(parts[0], parts[1:]) for _, parts in found if local]
        goal = Goal(name, system.domain, system.rest, given, rows, system.inputs, punctured)
        return replace(goal, disturbances=system.disturbances if self._are_disturbed(rows) else ())

    def _steer(self, name: str, given: list[Atom], rows: list[Atom], *local: Expr) -> None:
        self._goals.append(self._control(name, given, rows, *local))
        self._define("inputs", self._inside, *self._system.moving_faces)

    def claim(self, name: str, given: list[Comparison], rows: list[Comparison]) -> None:
        system, premises = self._system, _atoms(given) + self._assumed
        self._begin(name, on_c=False)
        self._define_in_turn(f"claim.{name}.premise{{}}", given, self._assumed)
        self._define(f"claim.{name}", premises, *(row.term for row in rows), *system.moving_faces)
        of_runs, joint = {guard.place for flow in system.flows for guard in flow.jumps}, []
        for (term, _), row in zip(rows, _atoms(rows), strict=True):
            jumps = {guard.place for guard in term.jumps}
            if not jumps or jumps & of_runs or not term.expr.names <= term.states:
                joint.append(row)
                continue
            # With no input to choose and no run to follow, a jump is read state by state.
            for case, _ in cases(row, (), system.surfaces, closed=False):
                title, known = f"{name}.case{len(self._goals) + 1}", [*case.when, *premises]
                self._goals.append(self._control(title, known, [case._replace(when=())]))
        self._goals[:0] = [self._control(name, premises, joint)] if joint else []

    def containment(self) -> None:
        system, inside, assumed = self._system, self._inside, self._assumed
        self._begin("contained")
        if system.v and not system.target:
            self._goals.append(self._plain("contained.equilibrium", [], Atom(inside[0].expr), True))
            if assumed:
                self._define("centre", [], system.barriers[0].term, at_rest=True)
        if assumed or not self._goals:
            self._show("contained.nonempty", inside, FALSE, negated=True)
        # A softmax is at least each of its terms, and exceeds each if there is a face among them.
        for i, safe in enumerate([] if system.softmax else system.safe, 1):
            self._show(f"contained.safe{i}", inside, Atom(safe.expr, "<="))
        self._define("safe", inside, *([] if system.softmax else system.safe))
        for i, factor in enumerate(system.domain, 1):
            if factor in system.walls and not system.softmax:
                self._show(f"contained.lower{i}", inside, Atom(factor.constraints[1]))
                self._show(f"contained.upper{i}", inside, Atom(factor.constraints[0]))
        for i, region in enumerate(system.unsafe, 1):
            self._show(f"contained.unsafe{i}", _atoms(region) + inside, FALSE)
            self._define_in_turn(f"unsafe{i}.{{}}", region, inside)
        if system.initial:
            self._begin("initial")
        for i, region in enumerate(system.initial, 1):
            for j, level in enumerate(self._levels, 1):
                self._show(f"initial.{i}.{j}", _atoms(region) + assumed, level)
            self._define_in_turn(f"initial{i}.{{}}", region, assumed)

    def invariance(self) -> None:
        system, inside, rates, rows = self._system, self._inside, self._system.rates, []
        self._begin("cbf")
        for i, rate in enumerate(rates):
            edge = [Atom(inside[i].expr, "=="), *inside[:i], *inside[i + 1 :]]
            rows.append(Atom(rate.expr, "<", (edge[0],) if rates[1:] else ()))
            self._define(f"boundary{i + 1}" if rates[1:] else "boundary", edge, rate)
        self._steer("cbf", inside if rates[1:] else edge, rows)
        if system.moving_faces:
            self._goals.append(self._control("cbf.admissible", inside, [Atom(-ONE)]))
        if system.rate:
            self._begin("rate")
            self._define("rate", inside, *rates)
            pairs = zip(rates, inside, strict=False)
            self._steer("rate", inside, [Atom(r.expr + system.rate * h.expr) for r, h in pairs])
        if system.period:
            self._begin("sampled")
            self._define("held", inside, *system.flows, *rates)
            self._define("inputs", inside, *system.moving_faces)
            limits = [atom.expr for atom in self._assumed]
            limits += [-atom.expr for atom in self._assumed if atom.relation == "=="]
            limits += [face for factor in system.assumed for face in factor.constraints]
            seams = [f for seam, f in self._seams.items() if not seam.is_periodic(system.joined)]
            hold = Hold(system.period, system.dynamics, len(rates), limits, seams)
            goal = Goal("sampled", system.domain, system.rest, inside, [FALSE], system.inputs)
            self._goals.append(replace(goal, disturbances=system.disturbances, hold=hold))

    def stability(self, lyapunov: tuple[Term, Term], band: Expr, scale: Expr) -> None:
        system, (v, dot_v), (level,) = self._system, lyapunov, self._levels
        others = [Atom(-target.expr, "<=") for target in system.target] + self._assumed
        region, falls, pieces = [level, *others], Atom(dot_v.expr), as_pieces(v.expr)
        within = [level, Atom(-band - level.expr, "<="), *others]
        within = [Atom(level.expr, "=="), *others] if band is ZERO else within

        def begin(name: str, use: str, term: Term) -> None:
            self._begin(name)
            self._define("target", self._inside, *system.target)
            self._define(use, region, term)

        if not system.target:
            begin("positive", "lyapunov", v)
            self._define("equilibrium", [], v, at_rest=True)
            zero = self._plain("positive.zero", [], Atom(v.expr**2, "<="), at_rest=True)
            # V is split where its slope is, in any direction.
            slope = along(pieces, {x: variable(f"{x}'") for x in system.states})
            found = cases(Atom(slope), [pieces], system.surfaces)
            rows = [Atom(-piece, "<", row.when) for row, (piece,) in found]
            local = [Puncture(piece, None) for _, (piece,) in found]
            elsewhere = Goal("positive", system.domain, system.rest, region, rows, (), local)
            self._goals += [zero, elsewhere]
        begin("clf", "flow", dot_v)
        self._steer("clf", region, [falls], *(() if system.target else (pieces, *system.dynamics)))
        begin("compat", "flow", dot_v)
        self._define("band", within, *system.rates)
        self._steer("compat", within, [falls, Atom(system.rates[0].expr)])
        begin("scale", "lyapunov", v)
        self._show("scale", region, Atom(scale * v.expr - (ONE - band), "<="))
        if not system.target:  # With one, no α need be the largest.
            larger = scale.scaled(Fraction(1001, 1000)) * v.expr - (ONE - band)
            self._show("scale.tight", region, Atom(larger, "<="), negated=True)

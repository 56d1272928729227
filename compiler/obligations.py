"""The obligations that a model owes, as goals of the IR."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction

from clbf.compiler.frontend.guarded_terms import Term
from clbf.compiler.frontend.model import Candidate, Claim, Comparison, Model
from clbf.compiler.goals import FALSE, GoalBuilder, Goals
from clbf.compiler.ir.cases import cases
from clbf.compiler.ir.goal import Atom, Goal, GoalKind, Obligation, Puncture
from clbf.compiler.ir.hold import Hold
from clbf.compiler.ir.sets import Interval
from clbf.compiler.symbolic.calculus import lie_derivative
from clbf.compiler.symbolic.expr import ONE, Expr, var
from clbf.compiler.symbolic.piecewise import as_pieces
from clbf.grammar.diagnostics import Span
from clbf.grammar.rules import require_something_to_prove

SCALE_TOLERANCE = Fraction(1001, 1000)
"""α times this must be too large."""


def obligation_kinds(model: Model) -> dict[str, GoalKind]:
    """By name, in the order of reports. Raises `SpecError` if the spec is incomplete."""
    require_something_to_prove(model.spec)
    owed = {
        GoalKind.DEFINED: True,
        GoalKind.CONTAINED: model.barrier,
        GoalKind.INITIAL: model.initial,
        GoalKind.CBF: model.barrier,
        GoalKind.RATE: model.rate,
        GoalKind.SAMPLED: model.period,
        GoalKind.POSITIVE: model.lyapunov and not model.target,
        GoalKind.CLF: model.lyapunov,
        GoalKind.COMPAT: model.lyapunov,
        GoalKind.SCALE: model.lyapunov,
    }
    claims = {claim.name: GoalKind.CLAIM for claim in model.claims}
    return {kind.value: kind for kind, cause in owed.items() if cause} | claims


def obligation_names(model: Model) -> list[str]:
    return list(obligation_kinds(model))


def obligation(
    model: Model, name: str, band: Expr | None = None, scale: Expr | None = None
) -> Obligation:
    """One obligation. With a Lyapunov function `defined`, `compat` and `scale` need the band."""
    return _obligation(GoalBuilder(model), name, band, scale)


def _obligation(build: GoalBuilder, name: str, band: Expr | None, scale: Expr | None) -> Obligation:
    claims = {claim.name: claim for claim in build.model.claims}
    kind = GoalKind.CLAIM if name in claims else GoalKind(name)
    if kind == GoalKind.DEFINED:
        others = [other for other in obligation_names(build.model) if other != name]
        owed = (_obligation(build, other, band, ONE) for other in others)
        return Obligation(name, tuple({g.name: g for one in owed for g in one.guards}.values()))
    if kind == GoalKind.CLAIM:
        goals, guards = _claim(build, claims[name])
    else:
        goals, guards = _Barriers(build).owed(kind, band, scale)
    return Obligation(
        name, tuple(replace(g, kind=kind) for g in goals), build.common_guards + guards
    )


def on_boundary(goal: Goal) -> Goal | None:
    """A goal that speaks of the band, narrowed to h = 1, which lies in every band."""
    if not goal.in_band:
        return None
    inside, _, *others = goal.premises
    return replace(goal, premises=(Atom(inside.expr, "==", "h == 1"), *others), in_band=False)


def _claim(build: GoalBuilder, claim: Claim) -> tuple[Goals, Goals]:
    use, premises = f"claim.{claim.name}", [premise.atom for premise in claim.premises]
    guards = build.guards_in_turn(use + ".premise{}", build.assumptions, claim.premises)
    terms = [*(row.term for row in claim.rows), *build.model.moving_faces]
    model, rows = build.model, []
    goals: list[Goal] = []
    of_dynamics = {guard.place for flow in model.flows for guard in flow.jumps}
    for row in claim.rows:
        # With no input to choose and no run to follow, a jump is read state by state.
        jumps = {guard.place for guard in row.term.jumps}
        if (
            jumps
            and jumps.isdisjoint(of_dynamics)
            and row.term.expr.variables.isdisjoint(model.inputs)
        ):
            for case, *_ in cases(row.atom, model.surfaces, model.states, closed=False):
                name, given = f"{claim.name}.case{len(goals) + 1}", [*case.when, *premises]
                goals.append(build.control(name, given, [replace(case, when=())]))
        else:
            rows.append(row.atom)
    if rows:
        goals.insert(0, build.control(claim.name, premises, rows))
    guards += build.guards(use, premises, terms)
    return tuple(replace(goal, span=claim.span) for goal in goals), guards


def _numbered(stem: str, count: int, between: str = "") -> list[str]:
    return [stem] if count == 1 else [f"{stem}{between}{i + 1}" for i in range(count)]


class _Barriers:
    """The obligations that speak of C. Each gives its goals, and its guards but those of C."""

    def __init__(self, build: GoalBuilder) -> None:
        model = self._model = build.model
        self._build, self._faces = build, model.moving_faces
        self._names = _numbered("h", len(model.barriers))
        lower = _numbered("ψ", len(model.lower_barriers))
        labels = [*(f"{h} <= 1" for h in self._names), *(f"{psi} >= 0" for psi in lower)]
        terms = [*(barrier.value for barrier in model.barriers), *model.lower_barriers]
        self._levels = [
            Comparison(
                replace(term, expr=term.expr - 1), "<=", label, Span(model.spec.source, 0, 0)
            )
            for term, label in zip(terms, labels, strict=True)
        ]
        self._inside = tuple(level.atom for level in self._levels)
        self._rates = [barrier.lie_derivative for barrier in model.barriers]
        self._decrease = [
            Atom(rate.expr, "<", f"dot({h}) < 0")
            for rate, h in zip(self._rates, self._names, strict=True)
        ]

    def owed(self, kind: GoalKind, band: Expr | None, scale: Expr | None) -> tuple[Goals, Goals]:
        safety = {
            GoalKind.CONTAINED: self._contained,
            GoalKind.INITIAL: self._initial,
            GoalKind.CBF: self._cbf,
            GoalKind.RATE: self._rate,
            GoalKind.SAMPLED: self._sampled,
        }
        goals, guards = safety[kind]() if kind in safety else self._stability(kind, band, scale)
        # A ψ need be defined only where those of lower order are not negative.
        count = len(self._rates)
        levels = self._levels[count:] + self._levels[:count]
        use = "barrier{}" if len(levels) > 1 else "barrier"
        return goals, self._build.guards_in_turn(use, self._build.assumptions, levels) + guards

    def _on_set(self, use: str, terms: Iterable[Term]) -> Goals:
        return self._build.guards(use, self._inside, terms)

    def _at_equilibrium(self, goal: Goal) -> Goal:
        model = self._model
        point = zip(model.states, model.equilibrium.state, strict=True)
        domain = tuple(Interval(state, value, value) for state, value in point)
        return replace(goal, domain=domain + goal.domain[len(domain) :])

    def _of_equilibrium(self, name: str, row: Atom, failure: str) -> Goal:
        return replace(self._at_equilibrium(self._build.plain(name, (), row, failure)), premises=())

    def _defined_at_equilibrium(self, use: str, term: Term) -> Goals:
        return tuple(map(self._at_equilibrium, self._build.unassumed_guards(use, (), [term])))

    def _contained(self) -> tuple[Goals, Goals]:
        model, build, inside = self._model, self._build, self._inside
        goals: list[Goal] = []
        guards: Goals = ()
        if model.lyapunov and not model.target:
            row, failure = Atom(inside[0].expr, "<", "h < 1"), "the equilibrium is not inside C"
            goals.append(self._of_equilibrium("contained.equilibrium", row, failure))
            if model.assumptions:
                guards = self._defined_at_equilibrium("centre", self._levels[0].term)
        if model.assumptions or not goals:
            failure = "no state of C meets the assumptions" if model.assumptions else "C is empty"
            empty = build.plain("contained.nonempty", inside, FALSE, failure)
            goals.append(replace(empty, negated=True))
        # A softmax is at least each of its terms, and exceeds each if there is a face among them.
        if not model.temperature:
            goals += self._within_limits()
            guards += self._on_set("safe", (safe.term for safe in model.safe))
        for i, region in enumerate(model.unsafe, 1):
            given = [comparison.atom for comparison in region.comparisons]
            failure = f"a state of C meets `unsafe {region.label}`"
            goal = build.plain(f"contained.unsafe{i}", (*given, *inside), FALSE, failure)
            goals.append(replace(goal, span=region.span))
            known = (*inside, *build.assumptions)
            guards += build.guards_in_turn(f"unsafe{i}.{{}}", known, region.comparisons)
        return tuple(goals), guards

    def _within_limits(self) -> Iterable[Goal]:
        model, build = self._model, self._build
        for i, safe in enumerate(model.safe, 1):
            failure = f"a state of C breaks `safe {safe.label}`"
            goal = build.plain(f"contained.safe{i}", self._inside, safe.atom, failure)
            yield replace(goal, span=safe.span)
        for i, interval in enumerate(model.domain, 1):
            x = var(interval.name)
            gaps = {"lower": interval.lo - x, "upper": x - interval.hi}
            for side, gap in gaps.items() if interval in model.walls else ():
                failure = f"C reaches the {side} end of `{interval}`"
                hint = "if that range is a limit of the model and no wall, write `assumed` after it"
                goal = build.plain(f"contained.{side}{i}", self._inside, Atom(gap, "<"), failure)
                yield replace(goal, hint=hint)

    def _initial(self) -> tuple[Goals, Goals]:
        build = self._build
        goals: Goals = ()
        guards: Goals = ()
        for i, region in enumerate(self._model.initial, 1):
            premises = [comparison.atom for comparison in region.comparisons]
            failure = f"a state that meets `initial {region.label}` is not in C"
            for j, level in enumerate(self._inside, 1):
                goal = build.plain(f"initial.{i}.{j}", premises, level, failure)
                goals += (replace(goal, span=region.span),)
            guards += build.guards_in_turn(
                f"initial{i}.{{}}", build.assumptions, region.comparisons
            )
        return goals, guards

    def _active(self, i: int) -> Atom:
        return Atom(self._inside[i].expr, "==", f"{self._names[i]} == 1")

    def _cbf(self) -> tuple[Goals, Goals]:
        build, inside, count = self._build, self._inside, len(self._rates)
        edges = [(self._active(i), *inside[:i], *inside[i + 1 :]) for i in range(count)]
        if count == 1:
            goals = [build.control("cbf", edges[0], self._decrease)]
        else:
            rows = [replace(row, when=(self._active(i),)) for i, row in enumerate(self._decrease)]
            failure = "no admissible input gives dot(h) < 0 for each barrier with h = 1"
            goals = [replace(build.control("cbf", inside, rows), failure=failure)]
        if self._faces:  # A feedback needs an input inside C too.
            some = build.control("cbf.admissible", inside, [Atom(-ONE, "<")])
            goals.append(replace(some, failure="no input is admissible at a state of C"))
        uses = zip(_numbered("boundary", count), edges, self._rates, strict=True)
        guards = tuple(g for use, edge, rate in uses for g in build.guards(use, edge, [rate]))
        return tuple(goals), guards + self._on_set("inputs", self._faces)

    def _rate(self) -> tuple[Goals, Goals]:
        rate = self._model.rate
        assert rate
        rows = [
            Atom(row.expr + rate * level.expr, "<", f"dot({h}) < rate·(1 - {h})")
            for row, level, h in zip(self._decrease, self._inside, self._names, strict=False)
        ]
        guards = self._on_set("rate", self._rates) + self._on_set("inputs", self._faces)
        return (self._build.control("rate", self._inside, rows),), guards

    def _sampled(self) -> tuple[Goals, Goals]:
        model, build = self._model, self._build
        assert model.period
        limits = [a.expr for a in build.assumptions]
        limits += [-a.expr for a in build.assumptions if a.relation == "=="]
        limits += [face for i in model.domain if i.name in model.assumed for face in i.constraints]
        seams = tuple(filter(build.must_wrap, build.seams))
        failure = "no admissible input, held for the period, keeps the state in C"
        goal = replace(
            build.plain("sampled", self._inside, FALSE, failure),
            input_set=model.input_set,
            disturbances=model.disturbances,
            hold=Hold(model.period, model.dynamics, len(self._rates), tuple(limits), seams),
        )
        guards = self._on_set("held", [*model.flows, *self._rates])
        return (goal,), guards + self._on_set("inputs", self._faces)

    def _stability(
        self, kind: GoalKind, band: Expr | None, scale: Expr | None
    ) -> tuple[Goals, Goals]:
        lyapunov, target, build = self._model.lyapunov, self._model.target, self._build
        assert lyapunov
        if kind == GoalKind.POSITIVE:
            return self._positive(lyapunov)
        away = [Atom(-target.term.expr, "<=", "outside the target")] if target else []
        region = (*self._inside, *away)
        guards = self._on_set("target", [target.term] if target else [])
        if kind == GoalKind.SCALE:
            assert band
            assert scale
            guards += build.guards("lyapunov", region, [lyapunov.value])
            return self._scale(region, scale * lyapunov.value.expr, 1 - band), guards
        falls = Atom(lyapunov.lie_derivative.expr, "<", "dot(V) < 0")
        guards += build.guards("flow", region, [lyapunov.lie_derivative])
        guards += self._on_set("inputs", self._faces)
        if kind == GoalKind.CLF:
            puncture = Puncture(as_pieces(lyapunov.value.expr), self._model.dynamics)
            return (build.control("clf", region, [falls], None if target else puncture),), guards
        assert band
        within = (*self._inside, Atom(-band - self._inside[0].expr, "<=", "h >= 1 - band"), *away)
        guards += tuple(replace(g, in_band=True) for g in build.guards("band", within, self._rates))
        goal = build.control("compat", within, [falls, *self._decrease])
        return (replace(goal, in_band=True),), guards

    def _positive(self, lyapunov: Candidate) -> tuple[Goals, Goals]:
        v, build = lyapunov.value.expr, self._build
        zero = self._of_equilibrium("positive.zero", Atom(v**2, "<="), "V is not 0 at equilibrium")
        # V is split where its slope is, in any direction.
        model, whole = self._model, Puncture(as_pieces(v), None)
        slope = lie_derivative(whole.lyapunov, {x: var(f"{x}'") for x in model.states})
        found = cases(Atom(slope, "<"), model.surfaces, model.states, whole)
        pieces = tuple(case.puncture or whole for case in found)
        rows = [
            Atom(-p.lyapunov, "<", "V > 0", c.row.when) for p, c in zip(pieces, found, strict=True)
        ]
        rest = build.plain("positive", self._inside, FALSE, "V > 0 fails")
        puncture = replace(whole, cases=pieces) if pieces[1:] else whole
        goals = (zero, replace(rest, rows=tuple(rows), puncture=puncture))
        # The equilibrium need not lie in C, if `contained` fails.
        at_rest = self._defined_at_equilibrium("equilibrium", lyapunov.value)
        return goals, self._on_set("lyapunov", [lyapunov.value]) + at_rest

    def _scale(self, region: Sequence[Atom], scaled: Expr, room: Expr) -> Goals:
        def bound(name: str, value: Expr, failure: str) -> Goal:
            row = Atom(value - room, "<=", "α·V <= 1 - band")
            return self._build.plain(name, region, row, failure)

        holds = bound("scale", scaled, "α·V exceeds 1 - band")
        if self._model.target:  # There may be no largest α.
            return (holds,)
        tight = bound(
            "scale.tight", scaled * SCALE_TOLERANCE, "α is not within 0.1% of the largest"
        )
        return holds, replace(tight, negated=True)

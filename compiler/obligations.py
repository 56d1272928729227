"""The obligations that a model owes, as goals of the IR."""

from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction

from clbf.compiler.frontend.guarded_terms import Guard
from clbf.compiler.frontend.model import Candidate, Claim, Model
from clbf.compiler.ir.goal import Atom, Goal, GoalKind, Obligation, Puncture
from clbf.compiler.ir.sets import InputSet, Interval
from clbf.compiler.symbolic.expr import ZERO, Expr, var
from clbf.grammar.diagnostics import Span, error

SCALE_TOLERANCE = Fraction(1001, 1000)
"""α times this must be too large."""


def obligation_names(model: Model) -> list[str]:
    """In the order of reports. Raises `SpecError` if the spec is not ready to be verified."""
    if model.lyapunov and not model.barrier:
        raise error(
            model.spec.of_kind("lyapunov")[0].span,
            "a Lyapunov function needs a barrier, to say on which set it must work",
            "add `barrier softmax(TAU)` or `barrier A <= B`, or run `clbf synthesize`",
        )
    if not (model.barrier or model.claims):
        raise error(
            Span(model.spec.source, 0, 0),
            "there is nothing to prove",
            "add a `barrier` or a `claim`, or run `clbf synthesize`",
        )
    return [
        "defined",
        *(("contained", "cbf") if model.barrier else ()),
        *(("positive", "clf", "compat", "scale") if model.lyapunov else ()),
        *(claim.name for claim in model.claims),
    ]


def obligation(
    model: Model, name: str, band: Expr | None = None, scale: Expr | None = None
) -> Obligation:
    """One obligation. With a Lyapunov function `defined`, `compat` and `scale` need the band."""
    owed = _obligation(model, name, band, scale)
    kind = GoalKind.CLAIM if any(claim.name == name for claim in model.claims) else GoalKind(name)
    return replace(owed, goals=tuple(replace(goal, kind=kind) for goal in owed.goals))


def _obligation(model: Model, name: str, band: Expr | None, scale: Expr | None) -> Obligation:
    if name == "defined":
        others = [n for n in obligation_names(model) if n not in ("defined", "scale")]
        guards = {goal.name: goal for n in others for goal in obligation(model, n, band).guards}
        return Obligation(name, tuple(guards.values()))
    for claim in model.claims:
        if claim.name == name:
            return _claim(model, claim)
    assert model.barrier
    barrier = _Barrier(model, model.barrier)
    if name in ("contained", "cbf"):
        return barrier.contained() if name == "contained" else barrier.cbf()
    assert model.lyapunov
    if name in ("positive", "clf"):
        return (barrier.positive if name == "positive" else barrier.clf)(model.lyapunov)
    assert band
    if name == "compat":
        return barrier.compat(model.lyapunov, band)
    assert name == "scale"
    assert scale
    return barrier.scale(model.lyapunov, band, scale)


def on_boundary(goal: Goal) -> Goal | None:
    """A goal that speaks of the band, narrowed to h = 1, which lies in every band."""
    if not goal.in_band:
        return None
    inside, _, *others = goal.premises
    return replace(goal, premises=(Atom(inside.expr, "==", "h == 1"), *others), in_band=False)


def _goal(
    model: Model, name: str, premises: Iterable[Atom], rows: Iterable[Atom], failure: str
) -> Goal:
    """A goal over the whole domain, with no inputs."""
    return Goal(
        name,
        model.domain,
        tuple(premises),
        InputSet(),
        tuple(rows),
        model.equilibrium,
        failure=failure,
    )


def _control_goal(model: Model, name: str, premises: Iterable[Atom], rows: list[Atom]) -> Goal:
    demand = " and ".join(row.label for row in rows)
    steered = any(not row.expr.variables.isdisjoint(model.inputs) for row in rows)
    failure = f"no admissible input gives {demand}" if steered else f"{demand} fails"
    return replace(_goal(model, name, premises, rows, failure), input_set=model.input_set)


def _guards(
    model: Model, use: str, premises: tuple[Atom, ...], guards: Iterable[Guard]
) -> tuple[Goal, ...]:
    # A radicand has two guards once it is differentiated; "positive" sorts last and stays.
    strongest = {g.place: g for g in sorted(guards, key=lambda g: (g.place, g.condition))}
    goals = []
    for place, guard in strongest.items():
        if guard.condition == "nonzero":
            given, row = (*premises, Atom(guard.operand, "==")), Atom(ZERO, "<")
        else:
            given = premises
            row = Atom(-guard.operand, "<" if guard.condition == "positive" else "<=")
        goal = _goal(model, f"defined.{use}.{place}", given, [row], guard.failure)
        goals.append(replace(goal, span=guard.span, kind=GoalKind.DEFINED))
    return tuple(goals)


def _claim(model: Model, claim: Claim) -> Obligation:
    guards: tuple[Goal, ...] = ()
    use = f"claim.{claim.name}"
    for i, premise in enumerate(claim.premises):
        # A premise is used where those before it hold, and those that are defined everywhere.
        given = (p.atom for j, p in enumerate(claim.premises) if j < i or not p.term.guards)
        guards += _guards(model, f"{use}.premise{i + 1}", tuple(given), premise.term.guards)
    premises = tuple(premise.atom for premise in claim.premises)
    guards += _guards(model, use, premises, (g for row in claim.rows for g in row.term.guards))
    goal = _control_goal(model, claim.name, premises, [row.atom for row in claim.rows])
    return Obligation(claim.name, (replace(goal, span=claim.span),), guards)


class _Barrier:
    """The obligations that speak of C."""

    def __init__(self, model: Model, barrier: Candidate) -> None:
        self._model = model
        self._h = barrier.value.expr
        self._rate = barrier.lie_derivative
        self._inside = (Atom(self._h - 1, "<=", "h <= 1"),)
        self._h_guards = _guards(model, "barrier", (), barrier.value.guards)
        self._decrease = Atom(barrier.lie_derivative.expr, "<", "dot(h) < 0")

    def _on_set(self, use: str, guards: Iterable[Guard]) -> tuple[Goal, ...]:
        return self._h_guards + _guards(self._model, use, self._inside, guards)

    def _at_equilibrium(self, name: str, row: Atom, failure: str) -> Goal:
        model = self._model
        point = zip(model.states, model.equilibrium.state, strict=True)
        domain = tuple(Interval(state, value, value) for state, value in point)
        return replace(_goal(model, name, (), [row], failure), domain=domain)

    def contained(self) -> Obligation:
        model, inside = self._model, self._inside
        if model.lyapunov:
            row, failure = Atom(self._h - 1, "<", "h < 1"), "the equilibrium is not inside C"
            goals = [self._at_equilibrium("contained.equilibrium", row, failure)]
        else:
            empty = _goal(model, "contained.nonempty", inside, [Atom(ZERO, "<")], "C is empty")
            goals = [replace(empty, negated=True)]
        if model.temperature:
            # A softmax of two or more terms exceeds each: on C, every `safe` and face has h_i < 1.
            return Obligation("contained", tuple(goals), self._h_guards)
        for i, safe in enumerate(model.safe, 1):
            failure = f"a state of C breaks `safe {safe.label}`"
            goal = _goal(model, f"contained.safe{i}", inside, [safe.atom], failure)
            goals.append(replace(goal, span=safe.span))
        for i, interval in enumerate(model.domain, 1):
            x = var(interval.name)
            for side, gap in (("lower", interval.lo - x), ("upper", x - interval.hi)):
                failure = f"C reaches the {side} end of `{interval}`"
                goals.append(
                    _goal(model, f"contained.{side}{i}", inside, [Atom(gap, "<")], failure)
                )
        guards = self._on_set("safe", (g for safe in model.safe for g in safe.term.guards))
        return Obligation("contained", tuple(goals), guards)

    def cbf(self) -> Obligation:
        boundary = (Atom(self._h - 1, "==", "h == 1"),)
        goal = _control_goal(self._model, "cbf", boundary, [self._decrease])
        guards = _guards(self._model, "boundary", boundary, self._rate.guards)
        return Obligation("cbf", (goal,), self._h_guards + guards)

    def positive(self, lyapunov: Candidate) -> Obligation:
        v = lyapunov.value.expr
        zero = self._at_equilibrium("positive.zero", Atom(v**2, "<="), "V is not 0 at equilibrium")
        rest = _goal(self._model, "positive", self._inside, [Atom(-v, "<", "V > 0")], "V > 0 fails")
        goals = (zero, replace(rest, puncture=Puncture(v, None)))
        # The equilibrium need not lie in C, if `contained` fails.
        at_rest = _guards(self._model, "equilibrium", (), lyapunov.value.guards)
        guards = self._on_set("lyapunov", lyapunov.value.guards)
        guards += tuple(replace(guard, domain=zero.domain) for guard in at_rest)
        return Obligation("positive", goals, guards)

    def clf(self, lyapunov: Candidate) -> Obligation:
        rows = [Atom(lyapunov.lie_derivative.expr, "<", "dot(V) < 0")]
        goal = _control_goal(self._model, "clf", self._inside, rows)
        goal = replace(goal, puncture=Puncture(lyapunov.value.expr, self._model.dynamics))
        return Obligation("clf", (goal,), self._on_set("flow", lyapunov.lie_derivative.guards))

    def compat(self, lyapunov: Candidate, band: Expr) -> Obligation:
        within = (*self._inside, Atom(1 - band - self._h, "<=", "h >= 1 - band"))
        rows = [Atom(lyapunov.lie_derivative.expr, "<", "dot(V) < 0"), self._decrease]
        guards = self._on_set("flow", lyapunov.lie_derivative.guards)
        banded = _guards(self._model, "band", within, self._rate.guards)
        guards += tuple(replace(guard, in_band=True) for guard in banded)
        goal = replace(_control_goal(self._model, "compat", within, rows), in_band=True)
        return Obligation("compat", (goal,), guards)

    def scale(self, lyapunov: Candidate, band: Expr, scale: Expr) -> Obligation:
        def bound(name: str, alpha: Expr, failure: str) -> Goal:
            row = Atom(alpha * lyapunov.value.expr - (1 - band), "<=", "α·V <= 1 - band")
            return _goal(self._model, name, self._inside, [row], failure)

        holds = bound("scale", scale, "α·V exceeds 1 - band")
        tight = bound("scale.tight", scale * SCALE_TOLERANCE, "α is not within 0.1% of the largest")
        goals = (holds, replace(tight, negated=True))
        return Obligation("scale", goals, self._on_set("lyapunov", lyapunov.value.guards))

"""Warnings about what is verified: it may say less than it seems to. They change no verdict."""

import time
from collections.abc import Collection, Iterator, Mapping

from clbf.backends.evidence import Counterexample
from clbf.backends.native.prover import Native
from clbf.backends.protocol import Outcome, Request, Verdict
from clbf.compiler.frontend.model import Model
from clbf.compiler.goals import FALSE, GoalBuilder
from clbf.compiler.ir.goal import Atom, Goal, GoalKind
from clbf.compiler.ir.sets import turns
from clbf.compiler.symbolic.ball_arithmetic import sign
from clbf.compiler.symbolic.expr import substitute
from clbf.compiler.symbolic.float_evaluation import floats
from clbf.compiler.symbolic.printing import assignments
from clbf.grammar.diagnostics import Diagnostic

_BOXES, _SECONDS = 5000, 2.0


def caveats(
    model: Model, verified: Collection[str], known: Mapping[Goal, Outcome]
) -> Iterator[Diagnostic]:
    build = GoalBuilder(model)
    sets = [
        (f"the premises of `{c.name}`", c.premises, c.span)
        for c in model.claims
        if c.name in verified
    ]
    for word, name, lines in (
        ("initial", GoalKind.INITIAL, model.initial),
        ("unsafe", GoalKind.CONTAINED, model.unsafe),
    ):
        sets += [(f"this `{word}` line", r.comparisons, r.span) for r in lines if name in verified]
    for title, comparisons, span in sets:
        never = build.plain("never", (comparison.atom for comparison in comparisons), FALSE, "")
        if comparisons and _decide(never, known).verdict == Verdict.VERIFIED:
            message = f"no state meets {title}, so it says nothing"
            hint = "check them against each other and against the domain"
            yield Diagnostic(span, message, hint, "warning")
    if model.barrier and GoalKind.CBF in verified:
        yield from _undefined_dynamics(build, known)
        yield from _jumping_inputs(build, known)
    if model.lyapunov and GoalKind.CLF in verified and model.assumption_texts:
        yield from _aim_beyond_assumptions(build, known)


def _inside(model: Model) -> list[Atom]:
    levels = [*(barrier.value for barrier in model.barriers), *model.lower_barriers]
    return [Atom(level.expr - 1, "<=") for level in levels]


def _aim_beyond_assumptions(
    build: GoalBuilder, known: Mapping[Goal, Outcome]
) -> Iterator[Diagnostic]:
    """Then V falls until an assumption fails, and the guarantee ends before any run arrives."""
    model, hint = build.model, "each run breaks an assumption first, and there the guarantee ends"
    if model.target:
        never = build.plain("never", (*_inside(model), model.target.atom), FALSE, "")
        if _decide(never, known).verdict == Verdict.VERIFIED:
            message = "no state of C meets both this target and the assumptions"
            yield Diagnostic(model.target.span, message, hint, "warning")
        return
    rest = dict(zip(model.states, model.equilibrium.state, strict=True))
    for assumption in model.assumptions:
        side = sign(substitute([assumption.term.expr], rest)[0])
        if side == 1 or (side == -1 and assumption.relation == "=="):
            message = "the equilibrium breaks this assumption"
            yield Diagnostic(assumption.span, message, hint, "warning")


def _jumping_inputs(build: GoalBuilder, known: Mapping[Goal, Outcome]) -> Iterator[Diagnostic]:
    """An input that is admissible on the boundary of C alone is of no use to a feedback.

    Faces that only shift keep the set continuous, by Hoffman's bound. So do faces that turn, if
    some input meets them strictly: Slater's condition.
    """
    model = build.model
    faces = [Atom(f.expr, "<") for f in model.moving_faces if turns(f.expr, model.inputs)]
    for line in model.spec.of_kind("polyhedral_input"):
        names = [name.text for name in line.children[0].children]
        if not (own := [face for face in faces if not face.expr.variables.isdisjoint(names)]):
            continue
        goal = build.control("room", _inside(model), own)
        if (outcome := _decide(goal, known)).verdict == Verdict.VERIFIED:
            continue
        message = "this input set is not shown to change continuously on C"
        if isinstance(outcome.evidence, Counterexample):
            message += f", at {_state(goal, outcome.evidence)}"
        hint = (
            "if it jumps, a feedback may be unable to keep C; where a state multiplies an input, "
            "some input should meet the comparison strictly"
        )
        yield Diagnostic(line.span, message, hint, "warning")


def _undefined_dynamics(build: GoalBuilder, known: Mapping[Goal, Outcome]) -> Iterator[Diagnostic]:
    """`cbf` needs the dynamics on the boundary of C alone, but a run needs them all the way."""
    model = build.model
    for guard in build.guards("run", _inside(model), model.flows):
        if (outcome := _decide(guard, known)).verdict == Verdict.VERIFIED:
            continue
        message = f"the dynamics are not shown to be defined on all of C: {guard.failure}"
        if isinstance(outcome.evidence, Counterexample):
            state = _state(guard, outcome.evidence)
            message = f"the dynamics are undefined in C, at {state}: {guard.failure}"
        assert guard.span
        hint = "a run stays in C for as long as it exists, and may end at such a state"
        yield Diagnostic(guard.span, message, hint, "warning")
        return


def _state(goal: Goal, found: Counterexample) -> str:
    return assignments(dict(zip(goal.states, floats(found.point(goal)), strict=True)))


def _decide(goal: Goal, known: Mapping[Goal, Outcome]) -> Outcome:
    request = Request(time.monotonic() + _SECONDS)
    return known.get(goal) or Native(max_boxes=_BOXES).decide(goal, request)

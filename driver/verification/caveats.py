"""Warnings about what is verified: it may say less than it seems to. They change no verdict."""

import time
from collections.abc import Collection, Iterator, Mapping

from clbf.backends.evidence import Counterexample
from clbf.backends.native.prover import Native
from clbf.backends.protocol import Outcome, Request, Verdict
from clbf.compiler.frontend.model import Model
from clbf.compiler.goals import FALSE, GoalBuilder
from clbf.compiler.ir.goal import Atom, Goal, GoalKind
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


def _undefined_dynamics(build: GoalBuilder, known: Mapping[Goal, Outcome]) -> Iterator[Diagnostic]:
    """`cbf` needs the dynamics on the boundary of C alone, but a run needs them all the way."""
    model = build.model
    levels = [*(barrier.value for barrier in model.barriers), *model.lower_barriers]
    for guard in build.guards("run", (Atom(t.expr - 1, "<=") for t in levels), model.flows):
        if (outcome := _decide(guard, known)).verdict == Verdict.VERIFIED:
            continue
        message = f"the dynamics are not shown to be defined on all of C: {guard.failure}"
        if isinstance(outcome.evidence, Counterexample):
            state = dict(zip(guard.states, floats(outcome.evidence.point(guard)), strict=True))
            message = f"the dynamics are undefined in C, at {assignments(state)}: {guard.failure}"
        assert guard.span
        hint = "a run stays in C for as long as it exists, and may end at such a state"
        yield Diagnostic(guard.span, message, hint, "warning")
        return


def _decide(goal: Goal, known: Mapping[Goal, Outcome]) -> Outcome:
    request = Request(time.monotonic() + _SECONDS)
    return known.get(goal) or Native(max_boxes=_BOXES).decide(goal, request)

"""Results as text for a terminal."""

from collections.abc import Callable, Iterator

from clbf.backends.protocol import Verdict
from clbf.compiler.symbolic.printing import assignments
from clbf.grammar.diagnostics import printable
from clbf.grammar.scope import provisos
from clbf.results import Findings, ObligationResult

Paint = Callable[[str, Verdict], str]


def render(result: Findings, paint: Paint = lambda text, _: text) -> str:
    """A table of the obligations, an explanation of each failure, and the verdict."""
    blocks = [
        list(_table(result, paint)),
        *(list(_failure(o, paint)) for o in result.obligations if o.verdict != Verdict.VERIFIED),
        [*(f"note: {line}" for line in provisos(result._model.spec)), _summary(result, paint)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks)


def _table(result: Findings, paint: Paint) -> Iterator[str]:
    names = max(len("obligation"), *(len(o.name) for o in result.obligations))
    backends = max(len("backend"), *(len(o.backend) for o in result.obligations))
    yield f"{'obligation':{names}}  verdict   {'backend':{backends}}   seconds    leaves"
    for o in result.obligations:
        verdict = paint(f"{o.verdict:8}", o.verdict)
        leaves = f"{o.leaves:,}" if o.leaves else ""
        row = f"{o.name:{names}}  {verdict}  {o.backend:{backends}}  {o.seconds:8.3f} {leaves:>9}"
        yield row.rstrip()
    for o in result.obligations:
        for note in dict.fromkeys(part.outcome.note for part in o._parts if part.outcome.note):
            yield printable(f"note: {o.name}: {note}")


def _failure(obligation: ObligationResult, paint: Paint) -> Iterator[str]:
    verdict, violation = obligation.verdict, obligation.counterexample
    yield f"{obligation.name} is {paint(verdict, verdict)}: {printable(obligation.reason)}"
    failed = [part.goal for part in obligation._parts if part.verdict == Verdict.REFUTED]
    if obligation.name == "defined" and failed and failed[0].span:
        yield failed[0].span.excerpt()
    if violation:
        yield f"  at the state    {assignments(violation.state, digits=10)}"
        for i, values in enumerate(violation.disturbances, 1):
            title = f"disturbance {i}" if len(violation.disturbances) > 1 else "disturbance"
            yield f"  {title:14}  {assignments(values, digits=10)}"
        if any(not row.expr.variables.isdisjoint(violation.input) for row in failed[0].rows):
            yield f"  the best input  {assignments(violation.input, digits=10)}"
        for i, (label, excess) in enumerate(violation.rows.items()):
            amount = f"by {excess:.4g}" if excess > 0 else "by 0, and the inequality is strict"
            yield f"  {'and' if i else 'misses':14}  {printable(label)} {amount}"
    yield from (f"  hint: {printable(hint)}" for hint in obligation.hints)


def _summary(result: Findings, paint: Paint) -> str:
    details = [] if result.complete else ["only the obligations above"]
    if result.assumptions:
        details.append("under assumptions")
    if result.band is not None:
        details.append(f"band {result.band:.6g}" + (" by search" if result._band else ""))
    if result.scale is not None:
        details.append(f"scale α = {result.scale:.6g}")
    extra = f" ({', '.join(details)})" if details else ""
    return f"{printable(result.spec)}: {paint(result.verdict, result.verdict)}{extra}"

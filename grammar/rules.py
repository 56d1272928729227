"""The rules on statements that need no arithmetic. The compiler and the checker both apply them."""

from collections.abc import Iterator

from clbf.grammar.diagnostics import Diagnostic, Span, error
from clbf.grammar.syntax import Kind, Node, Spec

_SINGLE: tuple[Kind, ...] = ("lyapunov", "band", "target", "rate", "period")
_RESERVED = ("defined", "contained", "cbf", "positive", "clf", "compat", "scale")
"""No claim has one of these names."""
_ADDED: dict[Kind, str] = {"initial": "initial", "rate": "rate", "period": "sampled"}
"""Nor that of an obligation which a statement of its spec adds."""
_CONSTRAINT = "<= >=", "a constraint takes `<=` or `>=`", "for a strict bound, leave a margin"
_RELATIONS: dict[Kind, tuple[str, str, str]] = {
    **dict.fromkeys(("safe", "cut", "barrier", "lower_barrier", "target"), _CONSTRAINT),
    "polyhedral_input": (
        "<= >= ==",
        "an input set is closed: it takes `<=`, `>=` or `==`",
        "add the `=`",
    ),
    "claim": (
        "< <= > >=",
        "a row takes `<`, `<=`, `>` or `>=`",
        "for `A == B` write `B <= A <= B`",
    ),
}
_ADD_A_BARRIER = "add `barrier softmax(TAU)` or `barrier A <= B`, or run `clbf synthesize`"


def breaches(core: Spec) -> Iterator[tuple[Node, Diagnostic]]:
    """Each statement of the core tree that breaks a rule, with its first breach."""
    taken = {*_RESERVED, *(name for kind, name in _ADDED.items() if core.of_kind(kind))}
    first = {statement.kind: statement for statement in reversed(core.statements)}
    barriers = core.of_kind("barrier", "lower_barrier", "softmax")
    for s in core.statements:
        if found := next(_breaches(s, first[s.kind], barriers, taken), None):
            yield s, found
        if s.kind == "claim":
            taken.add(s.children[0].text)
    for second in barriers[1:2] if "softmax" in first else ():
        hint = "write the others as `safe` or `cut` lines, which are its terms"
        yield second, Diagnostic(second.span, "a spec with a softmax has one `barrier`", hint)


def _breaches(s: Node, first: Node, barriers: list[Node], taken: set[str]) -> Iterator[Diagnostic]:
    if s.kind in _SINGLE and s is not first:
        yield Diagnostic(
            s.span, f"a spec has one `{s.kind}`", f"the first is on line {first.span.line}"
        )
    if s.kind == "lyapunov" and sum(b.kind != "softmax" for b in barriers) > 1:
        hint = "write the limits as `safe` lines, and join them with `barrier softmax(TAU)`"
        yield Diagnostic(s.span, "a Lyapunov function needs a single barrier without `gains`", hint)
    if s.kind == "claim" and (name := s.children[0]).text in taken:
        yield Diagnostic(name.span, f"there is already an obligation `{name.text}`", "rename it")
    if s.kind in _RELATIONS:
        allowed, rule, hint = _RELATIONS[s.kind]
        for left, relation, right in s.children[0 if s.kind == "lower_barrier" else -1].links():
            if relation not in allowed.split():
                yield Diagnostic(left.span.to(right.span), f"{rule}, not `{relation}`", hint)


def require_something_to_prove(spec: Spec) -> None:
    """Raises `SpecError` for a spec that only `synthesize` could complete."""
    has_barrier = spec.of_kind("barrier", "high_order_barrier", "softmax")
    for line in () if has_barrier else spec.of_kind("lyapunov"):
        message = "a Lyapunov function needs a barrier, to say on which set it must work"
        raise error(line.span, message, _ADD_A_BARRIER)
    if not (spec.of_kind("state") and (has_barrier or spec.of_kind("claim"))):
        hint = "add a `barrier` or a `claim`, or run `clbf synthesize`"
        raise error(Span(spec.source, 0, 0), "there is nothing to prove", hint)
    for line in () if has_barrier else spec.of_kind("initial", "unsafe", "rate", "period"):
        raise error(line.span, f"`{line.kind}` speaks of C, so it needs a barrier", _ADD_A_BARRIER)
    for line in () if spec.of_kind("lyapunov") else spec.of_kind("target"):
        message = "a target needs a Lyapunov function, to show that runs reach it"
        raise error(line.span, message, "add `lyapunov EXPR`")

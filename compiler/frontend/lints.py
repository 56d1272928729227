"""Warnings: what a spec may say, but seldom means. They rest on floats, and change no verdict."""

from collections.abc import Iterator

import numpy as np

from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.sets import Polyhedron
from clbf.compiler.symbolic.expr import topological
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats
from clbf.grammar.diagnostics import Diagnostic, Span, in_order
from clbf.grammar.syntax import INPUT_KINDS, Node

_TURNED = {"<=": ">=", ">=": "<="}
_MAX_PROBED_SIZE = 20_000
"""Probing takes memory for each node of h at each point."""


def warnings_of(model: Model) -> tuple[Diagnostic, ...]:
    checks = (_unused_inputs, _idle_statements, _inverted_barrier, _inverted_constraints)
    return tuple(in_order(warning for check in checks for warning in check(model)))


def _warning(span: Span, message: str, hint: str) -> Diagnostic:
    return Diagnostic(span, message, hint, "warning")


def _unused_inputs(model: Model) -> Iterator[Diagnostic]:
    rows = [row.term.expr for claim in model.claims for row in claim.rows]
    used = {name for expr in (*model.dynamics, *rows) for name in expr.variables}
    for factor in model.input_set.factors:
        if isinstance(factor, Polyhedron):  # A slack variable shapes the set of the others.
            for face in factor.constraints * len(factor.names):
                if not used.isdisjoint(face.variables):
                    used |= face.variables
    for statement in model.spec.of_kind(*INPUT_KINDS):
        for name in statement.children[0].children:
            if name.text not in used:
                message = f"the input `{name.text}` is never used"
                yield _warning(name.span, message, "put it in the dynamics, or delete it")


def _idle_statements(model: Model) -> Iterator[Diagnostic]:
    spec = model.spec
    if model.claims and not model.barrier:
        for statement in spec.of_kind("safe")[:1]:
            message = "without a barrier, `safe` is neither proved nor assumed"
            yield _warning(statement.span, message, "add a `barrier`, or make it a claim's premise")
    if model.barrier and not model.temperature:
        for statement in spec.of_kind("cut")[:1]:
            message = "`cut` has no effect on a barrier that is not a softmax"
            yield _warning(statement.span, message, "write `safe` if it is a requirement")
    if (model.barrier or model.claims) and not model.lyapunov:
        for statement in spec.of_kind("band"):
            message = "`band` has no effect without a Lyapunov function"
            yield _warning(statement.span, message, "add `lyapunov EXPR`, or delete this line")


def _inverted_barrier(model: Model) -> Iterator[Diagnostic]:
    """C should lie within the domain. Here it holds the domain's faces, and not what is inside."""
    if not model.barrier or model.temperature or model.walls != model.domain:
        return
    if len(model.barriers) + len(model.lower_barriers) > 1:
        return
    if len(topological([model.barrier.value.expr])) > _MAX_PROBED_SIZE:
        return
    h = Evaluator([model.barrier.value.expr], model.states)
    faces, interior = _probes(model)
    faces_in_c = np.mean(h(faces)[0] <= 1)
    if model.lyapunov and faces_in_c >= 0.5 and h(floats(model.equilibrium.state))[0] > 1:
        message = "this barrier seems to have the opposite sign: its set leaves out the equilibrium"
    elif faces_in_c == 1 and (h(interior)[0] > 1).any():
        message = "this barrier may have the opposite sign: its set is the outside of a region"
    else:
        return
    (comparison,) = model.spec.of_kind("barrier")[0].children
    (link,) = comparison.links()
    hint = f"the set is where the comparison holds; for the other side {_turn(*link)}"
    yield _warning(comparison.span, message, hint)


def _inverted_constraints(model: Model) -> Iterator[Diagnostic]:
    if not model.lyapunov or model.target:
        return
    statements = (*model.spec.of_kind("safe"), *model.spec.of_kind("cut") * bool(model.temperature))
    links = [link for statement in statements for link in statement.children[0].links()]
    excess = Evaluator([c.term.expr for c in (*model.safe, *model.cuts)], model.states)
    for link, value in zip(links, excess(floats(model.equilibrium.state)), strict=False):
        if value > 1e-9:
            message = "the equilibrium breaks this constraint, which may have the opposite sign"
            hint = f"a constraint says what is allowed; for the other side {_turn(*link)}"
            yield _warning(link[0].span.to(link[2].span), message, hint)


def _turn(left: Node, relation: str, right: Node) -> str:
    return f"write `{left.span.quote(60)} {_TURNED[relation]} {right.span.quote(60)}`"


def _probes(model: Model) -> tuple[Floats, Floats]:
    """The centre of each face of the domain, and points within it; one point a column."""
    lo = floats([interval.lo for interval in model.domain])[:, None]
    hi = floats([interval.hi for interval in model.domain])[:, None]
    axes = np.eye(len(lo))
    faces = (1 + np.hstack([axes, -axes])) / 2
    spread = np.hstack([np.full_like(lo, 0.5), np.random.default_rng(0).random((len(lo), 200))])
    rest = np.clip(floats(model.equilibrium.state)[:, None], lo, hi)
    return lo + faces * (hi - lo), np.hstack([rest, lo + spread * (hi - lo)])

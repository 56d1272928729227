"""Options whose values are expressions in a spec's own names, such as `theta=pi+0.1,omega=0`."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from clbf.compiler.frontend.elaborate_statements import build_model
from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.ball_arithmetic import approximate
from clbf.compiler.symbolic.expr import Expr
from clbf.errors import UsageError
from clbf.grammar.diagnostics import SpecError
from clbf.grammar.parser import parse
from clbf.grammar.syntax import Node


def formulas(model: Model, option: str, text: str, names: Sequence[str]) -> dict[str, Expr]:
    """`NAME=EXPR,...` for some of the names, or `EXPR,...` for all of them in order."""
    try:
        given = _bindings(text, names)
        return dict(zip(given, _translated(model, list(given.values())), strict=True))
    except SpecError as failure:
        raise UsageError(f"{option} {text!r}: {failure.diagnostics[0].message}") from None
    except UsageError as failure:
        raise UsageError(f"{option} {text!r}: {failure}") from None


def coordinates(model: Model, option: str, text: str) -> dict[str, float]:
    """As `formulas`, for constant values of states."""
    values = {}
    for name, expr in formulas(model, option, text, model.states).items():
        if expr.variables or not abs(approximate(expr)) < float("inf"):
            raise UsageError(f"{option} {text!r}: {name} must be a finite constant")
        values[name] = approximate(expr)
    return values


def _bindings(text: str, names: Sequence[str]) -> dict[str, Node]:
    statements = parse(f"equilibrium {text}" if "=" in text else f"let all = f({text})").statements
    expected = ", ".join(names) or "none"
    if len(statements) != 1:
        raise UsageError("write the values on one line, with commas between them")
    if "=" not in text:
        values = statements[0].children[1]
        if values.kind != "call" or len(values.children) != len(names):
            raise UsageError(f"give NAME=VALUE, or one value for each of these: {expected}")
        return dict(zip(names, values.children, strict=True))
    given = {}
    for name, value in (binding.children for binding in statements[0].children):
        if name.text in given:
            raise UsageError(f"`{name.text}` is given twice")
        if name.text not in names:
            raise UsageError(f"`{name.text}` is not one of these: {expected}")
        given[name.text] = value
    return given


def _translated(model: Model, values: Sequence[Node]) -> list[Expr]:
    """Each is read as the premise `value <= 0` of a further claim, where any `let` is in scope."""
    if not values:
        return []
    span = values[0].span

    def against_zero(sides: Sequence[Node], relation: str) -> Node:
        zeros = ((side, Node("number", side.span, value=Fraction(0))) for side in sides)
        links = tuple(Node("comparison", span, pair, relation) for pair in zeros)
        return Node("conjunction", span, links)

    parts = Node("name", span, value="#"), against_zero(values, "<="), against_zero(values[:1], "<")
    spec = replace(model.spec, statements=(*model.spec.statements, Node("claim", span, parts)))
    return [premise.term.expr for premise in build_model(spec).claims[-1].premises]

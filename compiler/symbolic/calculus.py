"""Derivatives of expression graphs."""

from collections.abc import Mapping, Sequence

from clbf.compiler.symbolic.expr import (
    ONE,
    ZERO,
    Expr,
    call,
    combination,
    linear_form,
    substitute,
    topological,
    total,
)
from clbf.compiler.symbolic.functions import FUNCTIONS


def _chain_rule(node: Expr, rates: Sequence[Expr]) -> Expr:
    """The derivative of a power or a function, from those of its arguments."""
    if node.op == "pow":
        exponent: int = node.data
        return exponent * node.args[0] ** (exponent - 1) * rates[0]
    derivative: Expr = FUNCTIONS[node.op].derivative(call, node, node.args, rates)
    return derivative


def derivatives(roots: Sequence[Expr], name: str) -> list[Expr]:
    """The partial derivative of each root with respect to one variable."""
    done: dict[Expr, Expr] = {}
    for node in topological(roots, lambda node: name in node.variables):
        if node.op == "var":
            done[node] = ONE
        elif node.op == "sum":
            done[node] = combination((w, done[t]) for w, t in linear_form(node)[1] if t in done)
        elif node.op == "mul":
            a, b = node.args
            done[node] = total(done[x] * y for x, y in ((a, b), (b, a)) if x in done)
        else:
            done[node] = _chain_rule(node, [done.get(arg, ZERO) for arg in node.args])
    return [done.get(root, ZERO) for root in roots]


def jacobian(roots: Sequence[Expr], names: Sequence[str]) -> list[list[Expr]]:
    """One row for each root, one column for each name."""
    columns = [derivatives(roots, name) for name in names]
    return [[column[i] for column in columns] for i in range(len(roots))]


def gradient(expr: Expr, names: Sequence[str]) -> list[Expr]:
    return jacobian([expr], names)[0]


def lie_derivative(expr: Expr, field: Mapping[str, Expr]) -> Expr:
    """The derivative of `expr` along x' = field[x].

    Outer functions go by the chain rule and what is left goes as gradient·field. Terms that cancel
    in dot(g) then do so before they are multiplied by φ'(g), which keeps enclosures tight.
    """
    outer = topological([expr], lambda n: n.variables and (n.op == "sum" or n.op in FUNCTIONS))
    done: dict[Expr, Expr] = {}

    def along(operand: Expr) -> Expr:
        terms = linear_form(operand)[1]
        rest = combination((w, term) for w, term in terms if term not in done)
        names = [name for name in field if name in rest.variables]
        direct = [(1, g * field[x]) for x, g in zip(names, gradient(rest, names), strict=True)]
        return combination([*direct, *((w, done[term]) for w, term in terms if term in done)])

    for node in outer:
        if node.op != "sum":
            done[node] = _chain_rule(node, [along(arg) for arg in node.args])
    return along(expr)


def affine_parts(expr: Expr, names: Sequence[str]) -> tuple[Expr, list[Expr]]:
    """(a, b) with expr = a + b·u, for an expression that is affine in the variables u."""
    return substitute([expr], dict.fromkeys(names, ZERO))[0], gradient(expr, names)

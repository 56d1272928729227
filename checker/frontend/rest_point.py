"""The input that holds the equilibrium at rest, in exact arithmetic."""

from clbf.checker.arithmetic.ball_arithmetic import sign
from clbf.checker.arithmetic.expr import ZERO, Expr, gradient, inner, substitute, subterms


def rest_input(rates: list[Expr], inputs: list[str]) -> dict[str, Expr]:
    """The least u in norm at which the rates, affine in it, are all 0. Empty if there is none."""
    u, rank = _least_norm(rates, inputs)
    # In solve(M, u - g), the innermost sums give the one solution in a form that is easy to test.
    nodes = subterms(rates)
    sums = [s for s in nodes if s.op == "sum" and all(t.op == "var" or not t.names for t in s.args)]
    guesses = (dict.fromkeys(u, ZERO), _least_norm(sums, inputs)[0] if rank == len(u) else u, u)
    return next((g for g in guesses if all(sign(r) == 0 for r in substitute(rates, g))), {})


def _least_norm(equations: list[Expr], inputs: list[str]) -> tuple[dict[str, Expr], int]:
    """And the rank. Each equation is met by a step at right angles to the normals before it."""
    u = dict.fromkeys(inputs, ZERO)
    basis: list[list[Expr]] = []
    for equation in equations:
        step = normal = gradient(equation, inputs)
        for b in (b for b in basis if inner(normal, b) is not ZERO):
            share = inner(normal, b) / inner(b, b)
            step = [s - share * e for s, e in zip(step, b, strict=True)]
        if len(basis) < len(inputs) and sign(inner(step, step)) == 1:
            basis.append(step)
            length = substitute([equation], u)[0] / inner(step, step)
            u = {name: u[name] - length * s for name, s in zip(inputs, step, strict=True)}
    return u, len(basis)

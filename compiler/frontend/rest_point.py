"""The equilibrium as a rest point: the input that holds it there, and whether it is one."""

import math
from collections.abc import Iterator, Mapping, Sequence

from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.sets import Factor
from clbf.compiler.symbolic.ball_arithmetic import approximate, clear_sign, sign
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import ZERO, Expr, inner, substitute, topological
from clbf.compiler.symbolic.piecewise import simplified
from clbf.compiler.symbolic.printing import assignments
from clbf.grammar.diagnostics import Diagnostic, error

_NAME_IT = "name it with `equilibrium NAME = VALUE, ...`; a state that is not named is 0"
_EXACTNESS = (
    "numbers are exact, so give `equilibrium` as a formula, such as `pi` or `m*g/2`, "
    "or write the dynamics in the offsets from it"
)


def rest_input(rates: Sequence[Expr], inputs: Sequence[str]) -> dict[str, Expr]:
    """The least u in norm at which the rates, affine in it, are all 0. Empty if there is none."""
    if _hold(rates, dict.fromkeys(inputs, ZERO)):
        return {}
    u, rank = _least_norm(rates, inputs)
    # In solve(M, u - g), the innermost sums give u = g in a form that needs no algebra to test.
    sums = [node for node in topological(rates) if node.op == "sum" and node.variables]
    innermost = [s for s in sums if all(t.op == "var" or not t.variables for t in s.args)]
    guesses = [_least_norm(innermost, inputs)[0], u] if rank == len(inputs) else [u]
    return next((guess for guess in guesses if _hold(rates, guess)), {})


def _hold(rates: Sequence[Expr], u: Mapping[str, Expr]) -> bool:
    return all(sign(rate) == 0 for rate in substitute(rates, u))


def _least_norm(equations: Sequence[Expr], inputs: Sequence[str]) -> tuple[dict[str, Expr], int]:
    """And the rank. Each equation is met by a step at right angles to the normals before it."""
    u = dict.fromkeys(inputs, ZERO)
    basis: list[tuple[list[Expr], Expr]] = []
    for equation in equations:
        normal = direction = affine_parts(equation, inputs)[1]
        for other, size in basis:
            share = inner(normal, other) / size
            direction = [a - share * b for a, b in zip(direction, other, strict=True)]
        if len(basis) < len(inputs) and clear_sign(size := inner(direction, direction)):
            basis.append((direction, size))
            step = substitute([equation], u)[0] / size
            u = {name: u[name] - step * a for name, a in zip(inputs, direction, strict=True)}
    return u, len(basis)


def rest_point_errors(model: Model, centre: Mapping[str, Expr]) -> Iterator[Diagnostic]:
    """`centre` is that of the disturbances. The model's spec is the core tree."""
    values = (*model.equilibrium.state, *model.equilibrium.input)
    point = dict(zip((*model.states, *model.inputs), values, strict=True))
    _check_limits(model, point)
    for statement in model.spec.of_kind("dynamics"):
        name, place = statement.children[0].text, statement.children[1].span
        (rate,) = substitute([flow := model.dynamics[model.states.index(name)]], point)
        (nominal,) = substitute([rate], centre)
        # Dynamics that are undefined here are left for `defined` to refute.
        if math.isnan(value := approximate(nominal)):
            continue
        if (side := sign(nominal)) != 0:
            message = f"the equilibrium is not an exact rest point: {name}' = {value:.6g} there"
            if side is None:
                message = f"cannot show that {name}' is exactly 0 at the equilibrium"
            hint = _EXACTNESS if abs(value) < 1e-2 else _NAME_IT
            if _named(model).isdisjoint(model.inputs) and not flow.variables.isdisjoint(
                model.inputs
            ):
                hint += "; no input was found that holds it exactly, so name the input too"
            yield Diagnostic(place, message, hint)
        elif rate.variables and (moved := sorted(simplified(rate).variables)):
            message = f"the equilibrium is not a rest point for every `{moved[0]}`"
            hint = "add `target V <= LEVEL`, a set that runs must reach in its place"
            yield Diagnostic(place, message, hint)


def _named(model: Model) -> set[str]:
    lines = model.spec.of_kind("equilibrium")
    return {binding.children[0].text for line in lines for binding in line.children}


def _check_limits(model: Model, point: Mapping[str, Expr]) -> None:
    equilibria = model.spec.of_kind("equilibrium")
    span = (equilibria or model.spec.of_kind("lyapunov"))[0].span
    factor: Factor
    for factor in (*model.domain, *model.input_set.factors):
        sides = [sign(c) for c in substitute(factor.constraints, point)]
        if any(side not in (-1, 0) for side in sides):
            if factor in model.domain or not _named(model).isdisjoint(model.inputs):
                raise error(span, f"the equilibrium does not satisfy `{factor}`", _NAME_IT)
            found = assignments({name: approximate(point[name]) for name in model.inputs})
            message = (
                f"the equilibrium does not satisfy `{factor}`, with its input taken as {found}"
            )
            hint = "name an admissible rest input with `equilibrium NAME = VALUE, ...`"
            raise error(span, message, hint)
        if 0 in sides and factor.names[0] in model.periodic:
            message = f"the equilibrium lies on the seam of `{factor}`"
            raise error(span, message, "shift the range so that the equilibrium lies inside it")

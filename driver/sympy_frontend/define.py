"""A problem from SymPy expressions. It is written as a spec, and that spec is what is proved."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy

from clbf.errors import UsageError
from clbf.problem import Problem, loads
from clbf.sympy_frontend.printer import Transcriber, expression


def dot(expr: Any) -> Any:
    """The derivative of a SymPy expression along the dynamics, as `dot(E)` in a spec."""
    return sympy.Function("dot", real=True)(expression(expr))


def lqr(q: Iterable[Any] | None = None, r: Iterable[Any] | None = None) -> Any:
    """The Riccati quadratic form, as `lqr()` in a spec. `q` and `r` are diagonal weights."""
    if (q is None) != (r is None):
        raise UsageError("`lqr` takes both lists of weights, or neither")
    weights = [sympy.Tuple(*map(expression, each)) for each in (q, r) if each is not None]
    return sympy.Function("lqr", real=True)(*weights)


def define(
    *,
    states: Mapping[Any, Any],
    dynamics: Any,
    inputs: Mapping[Any, Any] | None = None,
    parameters: Mapping[Any, Any] | None = None,
    equilibrium: Mapping[Any, Any] | None = None,
    safe: Any = (),
    cuts: Any = (),
    barrier: Any = None,
    softmax: Any = None,
    lyapunov: Any = None,
    band: Any = None,
    claims: Mapping[str, tuple[Any, Any]] | None = None,
    name: str = "<sympy>",
) -> Problem:
    """A problem whose arguments mirror the statements of a spec.

    A key of `states` or `inputs` is a symbol or a tuple of them. Its value is a pair of bounds or,
    for inputs, None, linear comparisons, or `u**2 + v**2 <= R**2`. `dynamics` maps each state to
    its rate, or lists the rates in order. A claim is a pair of its premises and its rows.
    Raises `UsageError` for what cannot be written as a spec, and `SpecError` for a faulty spec.
    """
    states, inputs = _mapping(states, "states"), _mapping(inputs, "inputs")
    parameters, equilibrium = (
        _mapping(parameters, "parameters"),
        _mapping(equilibrium, "equilibrium"),
    )
    order = [symbol for key in states for symbol in _symbols(key)]
    write = Transcriber([*order, *(u for key in inputs for u in _symbols(key)), *parameters])

    def names(key: Any) -> str:
        return ", ".join(map(write, _symbols(key)))

    constants = [f"let {write(symbol)} = {write(value)}" for symbol, value in parameters.items()]
    declarations = [
        *(f"state {names(key)} in {_range(write, key, bounds)}" for key, bounds in states.items()),
        *(f"input {names(key)}{_input_set(write, key, given)}" for key, given in inputs.items()),
    ]
    plant = [f"{write(state)}' = {write(rate)}" for state, rate in _rates(order, dynamics)]
    if equilibrium:
        point = ", ".join(f"{write(key)} = {write(value)}" for key, value in equilibrium.items())
        plant.append(f"equilibrium {point}")
    constraints = [
        *(f"safe {text}" for text in write.comparisons(safe)),
        *(f"cut {text}" for text in write.comparisons(cuts)),
    ]
    candidates = [
        *([] if barrier is None else [f"barrier {' and '.join(write.comparisons(barrier))}"]),
        *([] if softmax is None else [f"barrier softmax({write(softmax)})"]),
        *([] if lyapunov is None else [f"lyapunov {write(lyapunov)}"]),
        *([] if band is None else [f"band {write(band)}"]),
        *(_claim(write, *item) for item in _mapping(claims, "claims").items()),
    ]
    groups = [constants, declarations, write.lets, plant, constraints, candidates]
    return loads("\n\n".join("\n".join(group) for group in groups if group) + "\n", name)


def _mapping(given: Any, role: str) -> Mapping[Any, Any]:
    if given is None or isinstance(given, Mapping):
        return given or {}
    raise UsageError(f"`{role}` must be a dictionary, not {given!r}")


def _symbols(key: Any) -> Sequence[Any]:
    return key if isinstance(key, tuple) else [key]


def _rates(states: Sequence[Any], dynamics: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(dynamics, Mapping):
        return dynamics.items()
    if isinstance(dynamics, sympy.MatrixExpr):
        dynamics = dynamics.as_explicit()
    rates = list(dynamics) if hasattr(dynamics, "__len__") else [dynamics]
    if len(rates) != len(states):
        raise UsageError(f"there are {len(states)} states, but `dynamics` has {len(rates)} entries")
    return zip(states, rates, strict=True)


def _range(write: Transcriber, key: Any, bounds: Any) -> str:
    if not (hasattr(bounds, "__len__") and len(bounds) == 2):
        raise UsageError(f"the range of {key} must be a pair (LO, HI), not {bounds!r}")
    return f"[{', '.join(map(write, bounds))}]"


def _input_set(write: Transcriber, key: Any, given: Any) -> str:
    if given is None:
        return ""
    parts = given if isinstance(given, list | tuple) else [given]
    if not any(isinstance(part, sympy.Rel | sympy.And) for part in parts):
        return f" in {_range(write, key, given)}"
    if isinstance(given, sympy.LessThan | sympy.GreaterThan):
        square = sum(u**2 for u in _symbols(key))
        norm = sympy.sqrt(sum(abs(u) ** 2 for u in _symbols(key)))
        if given.lts == square:
            return f" in ball(sqrt({write(given.gts)}))"
        if given.lts in (sympy.sqrt(square), norm):
            return f" in ball({write(given.gts)})"
    return f" where {' and '.join(write.comparisons(given))}"


def _claim(write: Transcriber, name: str, sides: Any) -> str:
    if not (isinstance(name, str) and name.isidentifier()):
        raise UsageError(f"the name of a claim must be an identifier, not {name!r}")
    if not (isinstance(sides, tuple | list) and len(sides) == 2):
        raise UsageError(f"the claim `{name}` must be a pair (premises, rows)")
    premises, rows = (" and ".join(write.comparisons(side)) for side in sides)
    return " ".join(filter(None, ["claim", f"{name}:", "forall", premises, "exists", rows]))

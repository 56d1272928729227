"""A linear plant, from python-control's `StateSpace` or from the matrices A and B."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from clbf.errors import UsageError
from clbf.grammar.syntax_errors import NO_DISCRETE_TIME
from clbf.sympy_frontend.printer import mended, plain_name
from clbf.sympy_frontend.values import items, matrix


@dataclass(frozen=True)
class LinearPlant:
    a: list[list[Any]]
    b: list[list[Any]]
    state_names: list[str]
    input_names: list[str]

    def rates(self, states: Sequence[Any], inputs: Sequence[Any]) -> list[tuple[Any, Any]]:
        """Each state with its rate. `inputs` ends with the disturbances."""
        states = _matched(states, self.state_names, "states")
        inputs = _matched(inputs, self.input_names, "inputs and disturbances")
        return [
            (state, sympy.Add(*(k * z for k, z in zip(a + b, [*states, *inputs], strict=True))))
            for state, a, b in zip(states, self.a, self.b, strict=True)
        ]


def linear_plant(dynamics: Any) -> LinearPlant | None:
    """None if the dynamics are given in another way."""
    if hasattr(dynamics, "isdtime"):
        if not hasattr(dynamics, "A"):
            hint = "convert it with `control.ss`, or write its dynamics in SymPy"
            raise UsageError(f"a {type(dynamics).__name__} has no matrices A and B; {hint}")
        if dynamics.isdtime(strict=True):
            raise UsageError(f"{NO_DISCRETE_TIME}; give the continuous plant, and `period=`")
        a, b = matrix(dynamics.A, "A"), matrix(dynamics.B, "B")
        names = (list(map(mended, x)) for x in (dynamics.state_labels, dynamics.input_labels))
        return LinearPlant(a, b, *names)
    if not (isinstance(dynamics, tuple | list) and len(dynamics) == 2 and _is_a(dynamics[0])):
        return None
    a, b = matrix(dynamics[0], "A"), matrix(dynamics[1], "B")
    if not len(a) == len(a[0]) == len(b):
        sizes = f"A is {len(a)}×{len(a[0])} and B has {len(b)} rows"
        raise UsageError(f"A must be square, and B have as many rows, but {sizes}")
    return LinearPlant(a, b, _numbered("x", len(a)), _numbered("u", len(b[0])))


def _is_a(given: Any) -> bool:
    """Whether this is a matrix, and not the rates of some states."""
    rows = items(given, "`dynamics`")
    if not rows or items(rows[0], "A") is None:
        return False
    found = matrix(rows, "A")
    is_number = len(found) == 1 and found[0][0].is_number and not hasattr(given, "free_symbols")
    return is_number or len(found[0]) > 1


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}_{i}" for i in range(count)]


def _matched(symbols: Sequence[Any], names: list[str], role: str) -> list[Any]:
    """The symbols in the plant's order: by name if the names are the same, else as declared."""
    if len(symbols) != len(names):
        raise UsageError(f"the plant has {len(names)} {role}, but {len(symbols)} are declared")
    by_name = {mended(plain_name(symbol)): symbol for symbol in symbols}
    same = len(by_name) == len(names) and by_name.keys() == set(names)
    return [by_name[name] for name in names] if same else list(symbols)

"""Expressions as straight-line Python or C. Only numbers and positions get into the code."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from clbf.compiler.symbolic.ball_arithmetic import approximate
from clbf.compiler.symbolic.expr import Expr, const, linear_form, topological
from clbf.compiler.symbolic.float_evaluation import nearest_float
from clbf.compiler.symbolic.functions import FUNCTIONS, Function
from clbf.compiler.symbolic.networks.operator import NetworkOperator, networks_in

_TERMS_A_LINE = 3
"""Compilers recurse over a long sum, so it is added up in pieces."""


@dataclass(frozen=True)
class Program:
    arguments: tuple[str, ...]
    results: tuple[Expr, ...]
    definitions: tuple[tuple[str, Expr], ...] = ()
    """Further variables, in order. No sum reaches into one, so it is rounded once for all uses."""

    @property
    def used_definitions(self) -> list[tuple[str, Expr]]:
        used, kept = {name for result in self.results for name in result.variables}, []
        for name, value in reversed(self.definitions):
            if name in used:
                used |= value.variables
                kept.append((name, value))
        return kept[::-1]

    @property
    def networks(self) -> list[NetworkOperator]:
        return networks_in([*self.results, *(value for _, value in self.used_definitions)])

    @property
    def constants(self) -> list[Expr]:
        """Those that multiply, or go into a function. A term that underflows is only rounded."""
        roots = [*self.results, *(value for _, value in self.used_definitions)]
        found = []
        for node in topological(roots, lambda node: node.variables):
            if node.op == "sum":
                constant, terms = linear_form(node)
                found += [const(weight) for weight, _ in terms]
                found += [const(constant)] * (abs(constant) > 1)
            found += [arg for arg in node.args if not arg.variables]
        return [*found, *(root for root in roots if not root.variables)]


@dataclass(frozen=True)
class Language:
    form: Callable[[Function], str]
    """Its column of the function table."""
    power: str
    infinity: str
    nan: str

    def number(self, value: float) -> str:
        if math.isfinite(value):
            return repr(float(value))
        return self.nan if math.isnan(value) else "-" * (value < 0) + self.infinity

    def apply(self, operation: str, *operands: str) -> str:
        forms = {"mul": "{} * {}", "pow": self.power}
        return (forms.get(operation) or self.form(FUNCTIONS[operation])).format(*operands)


PYTHON = Language(lambda function: function.python, "{} ** {}", "np.inf", "np.nan")
C = Language(lambda function: function.c, "pow({}, {})", "HUGE_VAL", "NAN")


class _Listing:
    """Assignments to t0, t1, ..., one for each node."""

    def __init__(self, program: Program, language: Language) -> None:
        self._language = language
        self._variables = {name: f"x[{i}]" for i, name in enumerate(program.arguments)}
        self._texts: dict[Expr, str] = {}
        self.steps: list[str] = []
        for name, value in program.used_definitions:
            (self._variables[name],) = self._emit([value])
        self.results = self._emit(program.results)

    def _assign(self, text: str) -> str:
        self.steps.append(text)
        return f"t{len(self.steps) - 1}"

    def _text(self, node: Expr) -> str:
        if node not in self._texts:
            text = self._language.number(approximate(node))
            self._texts[node] = f"({text})" if text.startswith("-") else text
        return self._texts[node]

    def _emit(self, roots: Sequence[Expr]) -> list[str]:
        for node in topological(roots, lambda node: node.variables and node not in self._texts):
            self._texts[node] = self._operation(node)
        return [self._text(root) for root in roots]

    def _operation(self, node: Expr) -> str:
        if node.op == "var":
            return self._variables[node.data]
        if node.op == "sum":
            return self._sum(node)
        operands = [self._text(arg) for arg in node.args]
        if node.op == "pow" and node.data == 2:
            return self._assign(self._language.apply("mul", *operands, *operands))
        exponent = [str(node.data)] if node.op == "pow" else []
        return self._assign(self._language.apply(node.op, *operands, *exponent))

    def _sum(self, node: Expr) -> str:
        constant, terms = linear_form(node)
        pieces = []
        for weight, term in (*terms, *[(constant, None)] * bool(constant)):
            size = self._language.number(nearest_float(abs(weight)))
            factors = [size] * (term is None or abs(weight) != 1)
            factors += [self._text(term)] if term else []
            pieces.append((" - " if weight < 0 else " + ") + " * ".join(factors))
        total = ""
        for start in range(0, len(pieces), _TERMS_A_LINE):
            text = "".join(pieces[start : start + _TERMS_A_LINE])
            total = self._assign(total + text if total else "-" * (text[1] == "-") + text[3:])
        return total


def python_source(name: str, program: Program) -> str:
    """A function of x, whose first axis runs over the arguments, that returns a tuple."""
    listing = _Listing(program, PYTHON)
    steps = "".join(f"    t{i} = {step}\n" for i, step in enumerate(listing.steps))
    return f"def {name}(x):\n{steps}    return ({', '.join(listing.results)},)\n"


def c_source(name: str, program: Program) -> str:
    listing = _Listing(program, C)
    lines = [
        *(f"const double t{i} = {step};" for i, step in enumerate(listing.steps)),
        *(f"out[{i}] = {result};" for i, result in enumerate(listing.results)),
    ]
    lines += [f"(void){n};" for n in ("x", "out") if not any(f"{n}[" in line for line in lines)]
    body = "".join(f"    {line}\n" for line in lines)
    return f"static void {name}(const double *x, double *out)\n{{\n{body}}}"


def compiled(program: Program, name: str = "program") -> Callable[[Any], Sequence[Any]]:
    """The Python function. On one state it is several times faster than walking the graph."""
    namespace: dict[str, Any] = {"np": np}
    namespace |= {op.symbol: op.function.on_floats for op in program.networks}
    exec(compile(python_source(name, program), "<clbf program>", "exec"), namespace)
    function: Callable[[Any], Sequence[Any]] = namespace[name]
    return function

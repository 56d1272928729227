"""Queries as SMT-LIB 2.6 text, through pysmt. The same query always gives the same bytes."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Context, Decimal
from typing import Any, Literal
from urllib.parse import quote

from pysmt.environment import Environment
from pysmt.smtlib.printers import SmtPrinter
from pysmt.typing import REAL, FunctionType

from clbf.compiler.ir import formula as logic
from clbf.compiler.ir.formula import And, ForallInputs, Formula
from clbf.compiler.ir.goal import Atom
from clbf.compiler.ir.query import Query
from clbf.compiler.pipeline import Dialect
from clbf.compiler.symbolic.expr import Expr, fold, linear_form, topological, var
from clbf.compiler.symbolic.functions import ALGEBRAIC, FUNCTIONS

LICENSE = "https://creativecommons.org/licenses/by/4.0/"
_DOUBLE_DIGITS = 800
"""Enough for the exact decimal of any double."""


@dataclass(frozen=True)
class Header:
    """What the SMT-LIB library asks a benchmark to say about itself."""

    source: Sequence[str]
    status: Literal["sat", "unsat", "unknown"] = "unknown"
    license: str = LICENSE


def symbol(name: str) -> str:
    """A user's name gets a prefix, which no reserved word has, and is percent-encoded."""
    return name if "." in name else f"x.{quote(name)}"


def logic_of(query: Query, dialect: Dialect) -> str:
    """The tightest logic that holds a lowered query."""
    if dialect.floating:
        return "QF_NRA"
    operators = {node.op for node in topological(query.roots)}
    theory = "LRA" if operators <= {"const", "var", "sum"} else "NRA"
    return "QF_" * (not _universals(query)) + theory + "T" * (not operators <= ALGEBRAIC)


def script(query: Query, dialect: Dialect, header: Header | None = None) -> str:
    """A lowered query, up to its `check-sat`; with a header, a whole benchmark file."""
    lines = [
        f"(set-logic {logic_of(query, dialect)})",
        *_Writer(query, dialect).commands(),
        "(check-sat)",
    ]
    if header:
        source = "\n".join(_one_line(line) for line in header.source)
        source = source.replace("|", "/").replace("\\", "/")  # A quoted symbol has no escapes.
        lines = [
            "(set-info :smt-lib-version 2.6)",
            lines[0],
            f"(set-info :source |\n{source}\n|)",
            f"(set-info :license {_string(header.license)})",
            '(set-info :category "industrial")',
            f"(set-info :status {header.status})",
            *lines[1:],
            "(exit)",
        ]
    return "\n".join(lines) + "\n"


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _string(text: str) -> str:
    """A string literal. cvc5 takes nothing but ASCII in one."""
    escaped = (c if c.isascii() else f"\\u{{{ord(c):x}}}" for c in _one_line(text))
    return '"' + "".join(escaped).replace('"', '""') + '"'


def _universals(query: Query) -> list[str]:
    return [u for u in query.universals if any(u in root.variables for root in query.roots)]


class _Printer(SmtPrinter):  # type: ignore[misc]
    def __init__(self, floating: bool) -> None:
        super().__init__(io.StringIO())
        self._floating = floating

    def text(self, term: Any) -> str:
        self.stream.seek(0)
        self.stream.truncate()
        self.printer(term)
        return str(self.stream.getvalue())

    def walk_real_constant(self, formula: Any) -> None:
        value = formula.constant_value()
        signed = "(- {})" if value < 0 else "{}"
        # Decimal has no limit on the digits that it prints. Python's int has.
        above, below = Decimal(abs(int(value.numerator))), Decimal(int(value.denominator))
        if self._floating or below == 1:
            # dReal rounds a quotient. All its numbers are binary fractions, whose decimals end.
            text = format(
                Context(prec=_DOUBLE_DIGITS).divide(above, below) if below > 1 else above, "f"
            )
            self.write(signed.format(text if "." in text else f"{text}.0"))
        else:
            self.write(f"(/ {signed.format(above)} {below})")


class _Writer:
    def __init__(self, query: Query, dialect: Dialect) -> None:
        self._query = query
        self._terms = Environment().formula_manager
        self._text = _Printer(dialect.floating).text
        # dReal makes an unknown of a definition without parameters, and then splits its range.
        bound = [v.name for v in query.variables] if dialect.floating else query.universals
        self._parameters = {name: [name] for name in bound}
        self._order = {name: i for i, name in enumerate(bound)}
        self._defined: dict[str, Any] = {}

    def commands(self) -> list[str]:
        query, terms = self._query, self._terms
        lines = [f"(declare-fun {symbol(v.name)} () Real)" for v in query.variables]
        for name, value in query.definitions:
            parameters = self._parameters[name] = self._parameters_of([value])
            signature = " ".join(f"({symbol(p)} Real)" for p in parameters)
            lines.append(f"(define-fun {name} ({signature}) Real {self._text(self._term(value))})")
            self._defined[name] = self._apply(name, [self._term(var(p)) for p in parameters])
        assertions = [
            terms.LE(self._term(left), self._term(right))
            for v in query.variables
            for left, right in ((v.lo, var(v.name)), (var(v.name), v.hi))
            if left and right
        ]
        for part in logic.conjuncts(query.formula):
            inputs = self._parameters_of(logic.expressions(part)) if query.universals else []
            assertions.append(terms.ForAll([self._term(var(u)) for u in inputs], self._test(part)))
        return [*lines, *(f"(assert {self._text(assertion)})" for assertion in assertions)]

    def _parameters_of(self, roots: Sequence[Expr]) -> list[str]:
        names = {p for root in roots for x in root.variables for p in self._parameters.get(x, ())}
        return sorted(names, key=self._order.__getitem__)

    def _test(self, formula: Formula) -> Any:
        terms = self._terms
        assert not isinstance(formula, ForallInputs)
        if isinstance(formula, Atom):
            compare = {"<": terms.LT, "<=": terms.LE, "==": terms.Equals}[formula.relation]
            return compare(self._term(formula.expr), terms.Real(0))
        join = terms.And if isinstance(formula, And) else terms.Or
        return join([self._test(part) for part in formula.parts])

    def _term(self, expr: Expr) -> Any:
        return fold([expr], self._node)[0]

    def _node(self, node: Expr, args: list[Any]) -> Any:
        terms = self._terms
        match node.op:
            case "const":
                return terms.Real(node.data)
            case "var":
                return self._defined.get(node.data) or self._apply(symbol(node.data), [])
            case "pi":
                return self._apply("real.pi", [])
            case "sum":
                constant, weighted = linear_form(node)
                parts = [
                    arg if weight == 1 else terms.Times(terms.Real(weight), arg)
                    for (weight, _), arg in zip(weighted, args, strict=True)
                ]
                return terms.Plus(parts + [terms.Real(constant)] * bool(constant))
            case "mul" | "pow":
                return terms.Times(args if node.op == "mul" else args * node.data)
            case "recip":
                return terms.Div(terms.Real(1), args[0])
        name = FUNCTIONS[node.op].smt
        assert isinstance(name, str), f"`{node.op}` was not lowered"
        return self._apply(name, args)

    def _apply(self, name: str, args: list[Any]) -> Any:
        """pysmt has no transcendental operators, but prints a function symbol just like one."""
        kind = FunctionType(REAL, [REAL] * len(args)) if args else REAL
        return self._terms.Function(self._terms.Symbol(name, kind), args)

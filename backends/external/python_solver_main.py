"""Stands in for the program of a solver that is installed as a Python package.

`python -m clbf.backends.external.python_solver_main SOLVER SYMBOL...` answers the query on its
input, and gives the symbols' values if there is a model. With no symbol it prints the solver's
version.
"""

import functools
import importlib
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

from clbf.backends.external.sexpr import SExpr, parse


def _z3(z3: Any, text: str, symbols: Sequence[str]) -> None:
    context = z3.main_ctx().ref()
    answer = z3.Z3_eval_smtlib2_string(context, text).strip()
    print(answer)
    if answer == "sat":
        print(z3.Z3_eval_smtlib2_string(context, f"(get-value ({' '.join(symbols)}))"))


def _cvc5(cvc5: Any, text: str, symbols: Sequence[str]) -> None:
    solver = cvc5.Solver(cvc5.TermManager())
    solver.setOption("produce-models", "true")
    parser = cvc5.InputParser(solver)
    parser.setStringInput(cvc5.InputLanguage.SMT_LIB_2_6, text, "query")
    answer = ""
    while not (command := parser.nextCommand()).isNull():
        answer += command.invoke(solver, parser.getSymbolManager())
    print(answer)
    if answer.strip() == "sat":
        declared = {str(term): term for term in parser.getSymbolManager().getDeclaredTerms()}
        print("(", *(f"({name} {solver.getValue(declared[name])})" for name in symbols), ")")


def _dreal(dreal: Any, text: str, symbols: Sequence[str]) -> None:
    """The package has no parser, so this reads the few forms that the dialect uses."""
    operators: dict[str, Callable[..., Any]] = {
        "+": lambda *terms: functools.reduce(operator.add, terms),
        "-": operator.neg,
        "*": operator.mul,
        "/": operator.truediv,
        "<=": operator.le,
        "=": operator.eq,
        "and": dreal.And,
        "or": dreal.Or,
        "abs": abs,
    }
    variables: dict[str, Any] = {}
    terms = {"true": dreal.Formula.TRUE(), "false": dreal.Formula.FALSE()}
    context = dreal.Context()

    def build(term: SExpr) -> Any:
        if isinstance(term, str):
            return terms[term] if term in terms else dreal.Expression(float(term))
        head, *operands = term
        assert isinstance(head, str)
        if head in terms:
            return terms[head]  # A definition is only ever applied to its own parameters.
        return (operators.get(head) or getattr(dreal, head))(*map(build, operands))

    for command in parse(text):
        match command:
            case ["set-option", ":precision", str(delta)]:
                context.SetOption(":precision", float(delta))
            case ["declare-fun", str(name), *_]:
                variables[name] = dreal.Variable(name)
                terms[name] = dreal.Expression(variables[name])
                context.DeclareVariable(variables[name])
            case ["define-fun", str(name), *_, body]:
                terms[name] = build(body)
            case ["assert", formula]:
                context.Assert(build(formula))
    box = context.CheckSat()
    print("unsat" if box is None else "delta-sat")
    for name in symbols if box is not None else ():
        side = box[variables[name]]
        print(f"{name} : [{side.lb()!r}, {side.ub()!r}]")


def main(solver: str, *symbols: str) -> None:
    sys.setrecursionlimit(100_000)
    package = importlib.import_module(solver)
    if symbols:
        {"z3": _z3, "cvc5": _cvc5, "dreal": _dreal}[solver](package, sys.stdin.read(), symbols)
    else:
        print(package.get_version_string() if solver == "z3" else package.__version__)


if __name__ == "__main__":
    main(*sys.argv[1:])

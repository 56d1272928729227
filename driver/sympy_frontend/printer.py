"""SymPy expressions as `.clbf` text. No text is handed to SymPy, and names are made harmless."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import Boolean, BooleanAtom
from sympy.matrices.expressions.matexpr import MatrixElement

from clbf.compiler.symbolic.printing import number
from clbf.errors import UsageError
from clbf.sympy_frontend.values import exact, expression


class NetworkOutput(sympy.Function):  # type: ignore[misc]
    """Of a file, the number of an output (0 for the only one), and the inputs."""

    is_real = True
    is_commutative = True
    is_number = False


_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_SHARED_FROM = 40
"""A repeated subexpression gets a `let` if its text is at least this long."""
_RESERVED = ("pi", "π", "and", "or", "not", "in", "where", "forall", "exists")
_ARITHMETIC = (
    *(sympy.Rational, sympy.Float, type(sympy.pi), type(sympy.E)),
    *(sympy.Add, sympy.Mul, sympy.Pow, sympy.Tuple, sympy.Piecewise, NetworkOutput),
)
_SAME = ("sin", "cos", "tan", "exp", "log", "tanh", "atan", "atan2", "sign", "dot")
_FUNCTIONS = {name: name + "({0})" for name in _SAME} | {
    "Abs": "abs({0})",
    "Min": "min({0})",
    "Max": "max({0})",
    "re": "({0})",
    "conjugate": "({0})",
    "asinh": "log({0} + sqrt(({0})^2 + 1))",
    "acosh": "log({0} + sqrt(({0})^2 - 1))",
    "atanh": "(log((1 + ({0}))/(1 - ({0})))/2)",
    "sech": "(1/cosh({0}))",
    "csch": "(1/sinh({0}))",
    "coth": "(1/tanh({0}))",
    "sec": "(1/cos({0}))",
    "csc": "(1/sin({0}))",
    "cot": "(cos({0})/sin({0}))",
    "sinh": "((exp({0}) - exp(-({0})))/2)",
    "cosh": "((exp({0}) + exp(-({0})))/2)",
    "asin": "(2*atan(({0})/(1 + sqrt(1 - ({0})^2))))",
    "acos": "(pi/2 - 2*atan(({0})/(1 + sqrt(1 - ({0})^2))))",
}


def conjuncts(condition: Any) -> list[Any]:
    """The comparisons of a relation, an `And`, or a list of either."""
    if isinstance(condition, sympy.And):
        condition = sorted(condition.args, key=sympy.default_sort_key)
    if isinstance(condition, list | tuple):
        return [comparison for part in condition for comparison in conjuncts(part)]
    if isinstance(condition, sympy.Rel) and condition.rel_op != "!=":
        return [condition]
    hint = ""
    if isinstance(condition, bool | BooleanAtom):
        hint = (
            "; it was decided before clbf saw it. For `a == b` write `Eq(a, b)`, and make symbols"
            " without assumptions that settle the comparison"
        )
    raise UsageError(f"expected a comparison such as `x <= 1`, not {condition!r}{hint}")


def disjuncts(condition: Any) -> list[Any]:
    """Conjunctions whose union is a condition, or a list of conditions."""
    if isinstance(condition, list | tuple):
        return [
            x
            for part in condition
            for x in ([part] if isinstance(part, list | tuple) else disjuncts(part))
        ]
    if not isinstance(condition, Boolean):
        return [condition]
    plain = condition.to_nnf(simplify=False).replace(sympy.Ne, lambda a, b: (a < b) | (a > b))
    return sorted(sympy.Or.make_args(sympy.to_dnf(plain)), key=sympy.default_sort_key)


def plain_name(symbol: Any) -> str:
    if isinstance(symbol, sympy.Derivative):
        return f"{plain_name(symbol.expr)}_{'d' * symbol.derivative_count}ot"
    if isinstance(symbol, MatrixElement) and isinstance(symbol.parent, sympy.MatrixSymbol):
        return f"{symbol.parent}_{symbol.i}" + ("" if symbol.parent.cols == 1 else f"_{symbol.j}")
    if not isinstance(symbol, sympy.Symbol | AppliedUndef):
        raise UsageError(f"only a symbol can be declared, not {symbol!r}")
    return str(symbol.name)


class Transcriber:
    """Writes expressions over declared symbols, with a `let` for each long repeated part."""

    def __init__(self, symbols: Iterable[Any], sizes: tuple[int, int], folder: Path) -> None:
        """`sizes` are the numbers of states and of inputs. The spec's files lie in `folder`."""
        self._sizes, self._folder = sizes, folder
        symbols = list(symbols)
        given = list(map(plain_name, symbols))
        self._taken = set(_RESERVED)
        self._texts: dict[Any, tuple[str, int]] = {}
        self.lets: list[str] = []
        for symbol, count in Counter(symbols).items():
            if count > 1:
                raise UsageError(f"`{symbol}` is declared twice")
        # Names that can stay as they are come first, so that no mended name takes their place.
        for name, symbol in sorted(
            zip(given, symbols, strict=True), key=lambda p: mended(p[0]) != p[0]
        ):
            self._texts[symbol] = self.fresh(name), _ATOM
        self._declared = set(given)

    def fresh(self, wanted: str) -> str:
        """An unused name of the language, as near to this one as can be."""
        name = stem = mended(wanted)
        count = 1
        while name in self._taken:
            count += 1
            name = f"{stem}_{count}"
        self._taken.add(name)
        return name

    def __call__(self, value: Any) -> str:
        root = expression(value)
        order, uses = [], Counter([root])
        pending = [(root, False)]
        entered = set()
        while pending:
            node, finished = pending.pop()
            if finished:
                order.append(node)
            elif node not in self._texts and node not in entered:
                entered.add(node)
                self._check(node)
                uses.update(operands := _operands(node))
                pending += [(node, True), *((child, False) for child in operands)]
        for node in order:
            text, level = self._write(node)
            if uses[node] > 1 and len(text) >= _SHARED_FROM and isinstance(node, sympy.Expr):
                name = self.fresh("term")
                self.lets.append(f"let {name} = {text}")
                text, level = name, _ATOM
            self._texts[node] = text, level
        return self._texts[root][0]

    def comparisons(self, condition: Any) -> list[str]:
        return [f"{self(c.lhs)} {c.rel_op} {self(c.rhs)}" for c in conjuncts(condition)]

    def conjunction(self, condition: Any) -> str:
        return " and ".join(self.comparisons(condition))

    def _check(self, node: Any) -> None:
        name = type(node).__name__
        if isinstance(node, sympy.Symbol | sympy.Derivative | AppliedUndef | MatrixElement):
            if name not in ("dot", "lqr"):
                hint = "name it in `states`, `inputs` or `parameters`"
                if str(node) in self._declared:
                    hint = "the declared symbol of that name has other assumptions, such as `real`"
                raise UsageError(f"`{node}` is not declared; {hint}")
        elif not (isinstance(node, _ARITHMETIC) or name in (*_FUNCTIONS, "Heaviside")):
            raise UsageError(f"the language has no `{name if node.args else node}`")

    def _operand(self, node: Any, level: int) -> str:
        text, own = self._texts[node]
        return text if own >= level else f"({text})"

    def _write(self, node: Any) -> tuple[str, int]:
        if node.is_Rational or node.is_Float:
            text = number(exact(node))
            return text, _SUM if text[0] == "-" else _PRODUCT if "/" in text else _ATOM
        if node is sympy.pi or node is sympy.E:
            return "pi" if node is sympy.pi else "exp(1)", _ATOM
        if node.is_Add:
            terms = sorted(
                node.args, key=lambda term: (term.is_number, self._texts[term][0].lstrip("-"))
            )
            first, *others = (self._texts[term][0] for term in terms)
            return first + "".join(
                f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in others
            ), _SUM
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow:
            if node.exp == sympy.S.Half:
                return f"sqrt({self._texts[node.base][0]})", _ATOM
            if node.exp == -1:
                return f"1/{self._operand(node.base, _POWER)}", _PRODUCT
            return f"{self._operand(node.base, _ATOM)}^{self._operand(node.exp, _ATOM)}", _POWER
        if isinstance(node, sympy.Tuple):
            return f"[{', '.join(self._texts[entry][0] for entry in node)}]", _ATOM
        if isinstance(node, sympy.Piecewise):
            return self._cases(node), _ATOM
        if isinstance(node, NetworkOutput):
            path, index = Path(node.args[0].name), node.args[1]
            path = path if self._folder == Path() else path.absolute()
            inputs = ", ".join(self._texts[argument][0] for argument in _operands(node))
            return f'network("{path.as_posix()}", {inputs})' + (
                f"[{index}]" if index else ""
            ), _ATOM
        arguments = [self._texts[argument][0] for argument in node.args]
        if isinstance(node, sympy.Heaviside):
            return "if({0} > 0, 1, if({0} < 0, 0, {1}))".format(*arguments), _ATOM
        if type(node).__name__ == "lqr":
            weights = (
                text if isinstance(weight, sympy.Tuple) else f"[{', '.join([text] * size)}]"
                for weight, text, size in zip(node.args, arguments, self._sizes, strict=False)
            )
            return f"lqr({', '.join(weights)})", _ATOM
        return _FUNCTIONS[type(node).__name__].format(", ".join(arguments)), _ATOM

    def _cases(self, node: Any) -> str:
        *cases, last = node.args
        if last.cond is not sympy.true:
            raise UsageError(f"a Piecewise must end with `(value, True)`, and {node} does not")
        text = self._texts[last.expr][0]
        for case in reversed(cases):
            for part in reversed(disjuncts(case.cond)):
                text = f"if({self.conjunction(part)}, {self._texts[case.expr][0]}, {text})"
        return text

    def _product(self, node: Any) -> tuple[str, int]:
        sign, text, divisors = "", "", ""
        for factor in node.args:
            own = self._texts[factor][0]
            if factor.is_Number and own[0] == "-":
                sign = "" if sign else "-"
                text += "" if own == "-1" else f"*{own[1:]}"
            elif factor.is_Pow and factor.exp == -1:
                divisors += f"/{self._operand(factor.base, _POWER)}"
            else:
                text += f"*{self._operand(factor, _PRODUCT)}"
        return f"{sign}{text[1:] or 1}{divisors}", _SUM if sign else _PRODUCT


def _operands(node: Any) -> list[Any]:
    if isinstance(node, NetworkOutput):
        return list(node.args[2:])
    return [x.expr if isinstance(x, ExprCondPair) else x for x in node.args]


def mended(name: str) -> str:
    """`\\dot{x}_{1}` becomes `dot_x_1`."""
    name = "".join(
        c if c.isalpha() or c in "0123456789_" else " " for c in unicodedata.normalize("NFKC", name)
    )
    name = re.sub(r"_? [ _]*", "_", name.strip())[:80]
    return name if name[:1].isalpha() or name[:1] == "_" else f"x{name}"

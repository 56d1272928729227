"""Expressions as `.clbf` text."""

from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal, localcontext
from fractions import Fraction

from clbf.compiler.symbolic.expr import Expr, linear_form, topological
from clbf.compiler.symbolic.functions import Generated

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_SHARED_FROM = 24
"""A repeated subterm gets a name if its text is at least this long."""


def number(value: Fraction) -> str:
    """An exact literal: a decimal where there is a short one, otherwise a quotient."""
    with localcontext(prec=40):
        numerator, denominator = Decimal(value.numerator), Decimal(value.denominator)
        decimal = (numerator / denominator).normalize()
    if Fraction(decimal) != value:
        return f"{numerator}" if denominator == 1 else f"{numerator}/{denominator}"
    return format(decimal, "f" if -7 < decimal.adjusted() < 16 else "e")


def show_all(roots: Sequence[Expr], prefix: str = "_t") -> tuple[dict[str, str], list[str]]:
    """Names for the long repeated subterms, in order of definition, and the text of each root."""
    nodes = topological(roots)
    uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    while any(node.op == "var" and node.data.startswith(prefix) for node in nodes):
        prefix = "_" + prefix
    shared: dict[str, str] = {}
    texts: dict[Expr, tuple[str, int]] = {}
    for node in nodes:
        text, level = _show(node, texts)
        if node.args and uses[node] > 1 and len(text) >= _SHARED_FROM:
            name = f"{prefix}{len(shared) + 1}"
            shared[name] = text
            text, level = name, _ATOM
        texts[node] = text, level
        for arg in node.args:  # Kept, the texts along a deep chain would take quadratic memory.
            uses[arg] -= 1
            if not uses[arg]:
                del texts[arg]
    return shared, [texts[root][0] for root in roots]


def show(expr: Expr) -> str:
    shared, (text,) = show_all([expr])
    definitions = ", ".join(f"{name} = {value}" for name, value in shared.items())
    return f"{text} where {definitions}" if shared else text


def _show(node: Expr, texts: dict[Expr, tuple[str, int]]) -> tuple[str, int]:
    def operand(arg: Expr, level: int) -> str:
        text, own = texts[arg]
        return text if own >= level else f"({text})"

    match node.op:
        case "const":
            text = number(node.data)
            return text, _SUM if node.data < 0 or "/" in text else _ATOM
        case "var":
            return node.data, _ATOM
        case "pi":
            return "pi", _ATOM
        case "sum":
            constant, terms = linear_form(node)
            parts = [
                (w, ("" if abs(w) == 1 else f"{number(abs(w))}*") + operand(term, _PRODUCT))
                for w, term in terms
            ] + [(constant, number(abs(constant)))] * bool(constant)
            text = "".join((" - " if w < 0 else " + ") + part for w, part in parts)
            return ("-" if parts[0][0] < 0 else "") + text[3:], _SUM
        case "mul":
            return "*".join(operand(arg, _PRODUCT) for arg in node.args), _PRODUCT
        case "pow":
            return f"{operand(node.args[0], _ATOM)}^{node.data}", _POWER
        case "recip":
            return f"(1/{operand(node.args[0], _POWER)})", _ATOM
    name = node.op.label if isinstance(node.op, Generated) else node.op
    return f"{name}({', '.join(texts[arg][0] for arg in node.args)})", _ATOM


def assignments(values: Mapping[str, float], digits: int = 6) -> str:
    """A state or an input as `x = 1, v = -0.5`."""
    return ", ".join(f"{name} = {value + 0.0:.{digits}g}" for name, value in values.items())

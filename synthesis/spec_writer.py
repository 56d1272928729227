"""Statements that complete the user's spec: fresh names, short numbers and wrapped sums."""

import math
import textwrap
from collections.abc import Iterable
from fractions import Fraction
from itertools import count

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.expr import Expr, topological
from clbf.compiler.symbolic.functions import ALGEBRAIC
from clbf.compiler.symbolic.printing import number, show_all
from clbf.grammar.syntax import CORE_FUNCTIONS
from clbf.grammar.unparse import spec_text

HEADING = "# Found by `clbf synthesize`."
_WIDTH = 100
_GLUE = "\0"
"""Stands for a space at which no line may break."""


def rounded(value: float, step: float) -> Fraction:
    """To the largest power of ten that is at most `step`."""
    unit = Fraction(10) ** math.floor(math.log10(step))
    return round(Fraction(value) / unit) * unit


def short(value: float) -> Fraction:
    """To two digits."""
    return rounded(value, abs(value) / 10)


def is_writable(expr: Expr) -> bool:
    """Whether the language has a spelling for each of its operations."""
    known = {*ALGEBRAIC, *CORE_FUNCTIONS, "pi", "recip"}
    return all(node.op in known for node in topological([expr]))


def weighted_sum(terms: Iterable[tuple[Fraction, str]]) -> str:
    text = ""
    for weight, name in terms:
        factor = "" if abs(weight) == 1 else f"{number(abs(weight))}*"
        text += f" {'-' if weight < 0 else '+'}{_GLUE}{factor}{name}"
    return "-" * text.startswith(" -") + text[3:] or "0"


def with_placeholders(model: Model, *lines: str) -> str:
    """The spec with those of these statements whose keyword it lacks, so that it can be checked."""
    missing = (line for line in lines if not getattr(model, line.split()[0]))
    return spec_text(model.spec) + "".join(f"{line}\n" for line in missing)


def statement(head: str, terms: str, tail: str) -> str:
    """On one line if it fits, or else with the terms in brackets."""
    if len(head + terms + tail) > _WIDTH:
        body = textwrap.fill(
            terms,
            _WIDTH,
            initial_indent="    ",
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        terms = f"(\n{body}\n)"
    return (head + terms + tail).replace(_GLUE, " ")


class SpecWriter:
    def __init__(self, model: Model) -> None:
        self._spec = model.spec
        self._taken = {node.text for node in model.spec.nodes() if node.kind == "name"}
        self._lets: dict[str, str] = {}
        """The text of each new name."""
        given = (line.children for line in model.spec.of_kind("let"))
        self._names = {value.span.text: name.text for name, value in given}
        """The name of each text that has one."""

    def fresh(self, wish: str) -> str:
        names = (wish[:90] + str(i) * (i > 1) for i in count(1))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name

    def named(self, text: str, wish: str) -> str:
        """A name for the text of an expression."""
        if text.isidentifier():
            return text
        if text not in self._names:
            self._names[text] = name = self.fresh(wish)
            self._lets[name] = text
        return self._names[text]

    def spelled(self, expr: Expr) -> str:
        """The text of an expression that `is_writable`."""
        prefix = "part"
        while any(name.startswith(prefix) for name in self._taken):
            prefix += "_"
        shared, (text,) = show_all([expr], prefix)
        self._taken.update(shared)
        self._lets |= shared
        return text

    def completed(self, lines: list[str]) -> str:
        """The user's text, then the `let`s that were called for, then these lines."""
        lets = [f"let {name} = {text}" for name, text in self._lets.items()]
        text = spec_text(self._spec)
        heading = ["", HEADING] if lines and HEADING not in text.splitlines() else []
        return text + "".join(f"{line}\n" for line in (*heading, *lets, *lines))

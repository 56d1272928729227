"""Expressions as straight-line Python or C that encloses them, by midpoints and radii.

Every radius is wider than it need be by a share of its value's size. That slack pays for the
rounding of whatever is computed from the value, in any rounding mode, fused or not. NaN, which
fails every test, stands for a value that may be undefined.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from clbf.compiler.ir.range_analysis import Ranges
from clbf.compiler.symbolic.ball_arithmetic import approximate, float_bounds
from clbf.compiler.symbolic.calculus import gradient
from clbf.compiler.symbolic.expr import ONE, Expr, call, linear_form, topological, var
from clbf.compiler.symbolic.float_evaluation import nearest_float
from clbf.compiler.symbolic.functions import FUNCTIONS, Kink, Selection
from clbf.compiler.symbolic.networks.operator import NetworkOperator
from clbf.control.codegen import PYTHON, C, Language

_SLACK = 2.0**-41
"""It also covers an error of 2⁻⁴⁴, or 256 units in the last place, in the functions of libm."""
_FLOOR = 1e-150
"""It covers underflow, and its square is still a normal number."""
_TERMS = 8
"""A longer sum is taken in pieces, so that the slack suffices."""


class _Ball(NamedTuple):
    mid: str
    rad: str


class Dialect(NamedTuple):
    language: Language
    size: str
    choice: str
    assignment: str
    call: str
    pair: tuple[str, str]
    """The assignment of what a network's function returns, and a part of that."""


IN_PYTHON = Dialect(
    PYTHON, "abs({})", "({1} if {0} else {2})", "{} = {}", "float({})", ("{} = {}", "{}[{}]")
)
IN_C = Dialect(
    C,
    "fabs({})",
    "({0} ? {1} : {2})",
    "const double {} = {};",
    "({})",
    ("const guard_pair {} = {};", "{}.part[{}]"),
)


class _Listing:
    def __init__(self, places: Mapping[str, int | Expr], dialect: Dialect) -> None:
        self._places, self._dialect, self._size = places, dialect, dialect.size.format
        self._known: dict[Expr, _Ball] = {}
        self.steps: list[str] = []

    def enclose(self, root: Expr) -> _Ball:
        for node in topological([root], lambda n: n.variables and n not in self._known):
            self._known[node] = self._operation(node)
        if root not in self._known:
            lo, hi = float_bounds(root)
            radius = (hi - lo) + abs(lo) * _SLACK + _FLOOR
            nearest = min(hi, max(lo, approximate(root)))
            self._known[root] = _Ball(self._number(nearest), self._number(radius))
        return self._known[root]

    def _number(self, value: float) -> str:
        text = self._dialect.language.number(value)
        return f"({text})" if text.startswith("-") else text

    def _assign(self, text: str, form: str = "") -> str:
        name = f"t{len(self.steps)}"
        self.steps.append((form or self._dialect.assignment).format(name, text))
        return name

    def _ball(self, mid: str, rad: str) -> _Ball:
        mid = self._assign(mid)
        padded = f"({rad}) * {1 + _SLACK!r} + ({self._size(mid)} * {_SLACK!r} + {_FLOOR!r})"
        return _Ball(mid, self._assign(padded))

    def _operation(self, node: Expr) -> _Ball:
        if node.op == "var":
            if isinstance(place := self._places[node.data], Expr):
                return self.enclose(place)
            return self._ball(f"x[{2 * place}]", f"x[{2 * place + 1}]")
        if node.op == "sum":
            return self._sum(node)
        args = list(map(self.enclose, node.args))
        if node.op == "mul":
            return self._product(*args)
        if node.op == "pow":
            return self._power(args[0], node.data)
        if isinstance(node.op, NetworkOperator):
            given, (form, part) = ", ".join(x for ball in args for x in ball), self._dialect.pair
            pair = self._assign(f"guard_{node.op.symbol}({given})", form)
            return self._ball(part.format(pair, 0), part.format(pair, 1))
        rule = FUNCTIONS[node.op].enclosure
        if isinstance(rule, Selection):
            return self._select(args[0], args[1:])
        if isinstance(rule, Kink):
            a, b = rule.pieces(*node.args)
            return self._select(self.enclose(a - b), [self.enclose(b), self.enclose(a)])
        return self._smooth(node, args[0])

    def _sum(self, node: Expr) -> _Ball:
        constant, terms = linear_form(node)
        weighted = [(nearest_float(w), self.enclose(term)) for w, term in terms]
        weighted += [(1.0, self.enclose(constant * ONE))] if constant else []
        if not all(sys.float_info.min <= abs(w) < math.inf for w, _ in weighted):
            return _Ball(self._number(math.nan), self._number(math.nan))
        while True:
            now, weighted = weighted[:_TERMS], weighted[_TERMS:]
            mid = " + ".join(self._times(w, ball.mid) for w, ball in now)
            total = self._ball(mid, " + ".join(self._times(abs(w), ball.rad) for w, ball in now))
            if not weighted:
                return total
            weighted.append((1.0, total))

    def _times(self, weight: float, value: str) -> str:
        return value if weight == 1 else f"{self._number(weight)} * {value}"

    def _product(self, a: _Ball, b: _Ball) -> _Ball:
        rad = f"{self._size(a.mid)} * {b.rad} + {a.rad} * ({self._size(b.mid)} + {b.rad})"
        return self._ball(f"{a.mid} * {b.mid}", rad)

    def _power(self, a: _Ball, exponent: int) -> _Ball:
        if exponent == 1:
            return a
        root = self._power(a, exponent // 2)
        half = self._assign(f"0.5 * {root.rad} * {root.rad}")
        rad = f"2.0 * {self._size(root.mid)} * {root.rad} + {half}"
        square = self._ball(f"{root.mid} * {root.mid} + {half}", rad)
        return self._product(square, a) if exponent % 2 else square

    def _hull(self, a: _Ball, b: _Ball) -> _Ball:
        gap = self._assign(self._size(f"{a.mid} - {b.mid}"))
        wider = self._dialect.choice.format(f"{a.rad} > {b.rad}", a.rad, b.rad)
        # The wider radius need not hold the slack of both, and the narrower one may be NaN.
        slack = f"({a.rad} + {b.rad} + {gap}) * {_SLACK!r}"
        return self._ball(f"0.5 * {a.mid} + 0.5 * {b.mid}", f"0.5 * {gap} + {wider} + {slack}")

    def _select(self, c: _Ball, branches: Sequence[_Ball]) -> _Ball:
        hull, choice = branches[0], self._dialect.choice.format
        for branch in dict.fromkeys(branches[1:]):
            hull = self._hull(hull, branch)
        parts = zip(branches[0], branches[-1], hull, strict=True)
        mid, rad = (
            choice(f"{c.mid} < -{c.rad}", below, choice(f"{c.mid} > {c.rad}", above, between))
            for below, above, between in parts
        )
        return _Ball(self._assign(mid), self._assign(f"{rad} + 0.0 * {c.rad}"))

    def _smooth(self, node: Expr, x: _Ball) -> _Ball:
        """By its ends if it is monotone between its poles, and else by a bound on its slope."""
        function, dialect = FUNCTIONS[node.op], self._dialect

        def at(argument: str) -> str:
            return dialect.call.format(dialect.language.apply(node.op, self._assign(argument)))

        least, most = Ranges({})[gradient(call(node.op, var("x")), ["x"])[0]]
        if not (function.increasing or least >= 0 or most <= 0):
            steepest = self._number(max(-least, most))
            return self._ball(at(x.mid), f"{steepest} * {x.rad} + {_SLACK!r}")
        pole = x if node.op == "recip" else None
        if function.guard and function.guard.condition == "nonzero":
            pole = self.enclose(function.guard.operand(call, node.args[0]))
        rad = x.rad
        if pole:
            clear = f"{self._size(pole.mid)} > {pole.rad}"
            rad = self._assign(dialect.choice.format(clear, rad, self._number(math.nan)))
        a, b = (self._assign(at(f"{x.mid} {sign} {rad}")) for sign in "-+")
        return self._ball(f"0.5 * {a} + 0.5 * {b}", f"0.5 * {self._size(f'{b} - {a}')}")


def enclosure_source(
    name: str, roots: Sequence[Expr], places: Mapping[str, int | Expr], dialect: Dialect
) -> str:
    """A function from the midpoint and radius of each place, in turn, to those of each root.

    A variable may have an expression for a place. It then stands for that value, exact or rounded.
    """
    listing = _Listing(places, dialect)
    results = [text for root in roots for text in listing.enclose(root)]
    lines = listing.steps
    if dialect.language is PYTHON:
        lines.append(f"return [{', '.join(results)}]")
        return f"def {name}(x):\n" + "".join(f"    {line}\n" for line in lines)
    lines += [*(f"out[{i}] = {result};" for i, result in enumerate(results)), "(void)x, (void)out;"]
    body = "".join(f"    {line}\n" for line in lines)
    return f"static void {name}(const double *x, double *out)\n{{\n{body}}}\n"

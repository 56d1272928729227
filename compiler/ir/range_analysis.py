"""Rigorous bounds on the expressions of a query, over the bounds of its variables."""

import math
from collections.abc import Mapping
from typing import TypeAlias

from flint import arb

from clbf.compiler.ir.query import Variable
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.environment import DOUBLE, working_precision
from clbf.compiler.symbolic.expr import Expr, const, linear_form, rebuild, topological, var
from clbf.compiler.symbolic.functions import FUNCTIONS, SELECTIONS

Range: TypeAlias = tuple[float, float]
_WHOLE_LINE = (-math.inf, math.inf)


class Ranges:
    """`ranges[expr]` holds every value that `expr` takes where it is defined."""

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self._variables = variables
        self._known: dict[Expr, Range] = {}

    def __getitem__(self, expr: Expr) -> Range:
        for node in topological([expr], lambda node: node not in self._known):
            self._known[node] = self._range(node)
        return self._known[expr]

    def may_vanish(self, expr: Expr) -> bool:
        lo, hi = self[expr]
        return not (lo > 0 or hi < 0)

    def _range(self, node: Expr) -> Range:
        if not node.variables:
            return ball_arithmetic.float_bounds(node)
        if node.op == "var":
            variable = self._variables.get(node.data, Variable(node.data, "auxiliary"))
            lo, hi = variable.lo, variable.hi
            return self[lo][0] if lo else -math.inf, self[hi][1] if hi else math.inf
        if node.op == "sum":
            constant, terms = linear_form(node)
            lo_sum, hi_sum = self[const(constant)]
            for weight, term in terms:
                low, high = _product(self[const(weight)], self[term])
                lo_sum, hi_sum = _step(lo_sum + low, -1), _step(hi_sum + high, 1)
            return lo_sum, hi_sum
        if node.op == "mul":
            return _product(self[node.args[0]], self[node.args[1]])
        if node.op == "max":
            (a, b), (c, d) = (self[arg] for arg in node.args)
            return max(a, c), max(b, d)
        if node.op in SELECTIONS:
            (lo_c, hi_c), *branches = (self[arg] for arg in node.args)
            branches = branches[:1] if hi_c < 0 else branches[-1:] if lo_c > 0 else branches
            return min(lo for lo, _ in branches), max(hi for _, hi in branches)
        if len(node.args) > 1:
            return FUNCTIONS[node.op].image
        return _image(node, *self[node.args[0]])


def bound(value: float) -> Expr | None:
    """One end of a range, as a bound for a variable."""
    return const(value) if math.isfinite(value) else None


def _step(value: float, direction: int) -> float:
    """Past the rounding error of a sum, which has none if it comes out as 0."""
    return value and math.nextafter(value, direction * math.inf)


def _product(left: Range, right: Range) -> Range:
    corners = [
        math.nextafter(a * b, direction) if a and b else 0.0
        for a in left
        for b in right
        for direction in _WHOLE_LINE
    ]
    return min(corners), max(corners)


@working_precision(DOUBLE)
def _image(node: Expr, lo: float, hi: float) -> Range:
    """The range of a power or a function, from that of its argument."""
    function = rebuild(node, [var("x")])

    def at(end: float | arb) -> Range:
        (value,) = ball_arithmetic.enclose([function], {"x": arb(end)})
        if not value.is_finite():
            return _WHOLE_LINE
        low, high = float(value.lower()), float(value.upper())
        return math.nextafter(low, -math.inf), math.nextafter(high, math.inf)

    if node.op == "abs" or (node.op == "pow" and node.data % 2 == 0):
        lo, hi = max(lo, -hi, 0), max(-lo, hi)
        return max(at(lo)[0], 0), at(hi)[1]
    least, most = _WHOLE_LINE if node.op == "pow" else FUNCTIONS[node.op].image
    if node.op == "pow" or FUNCTIONS[node.op].increasing:
        return max(at(lo)[0], least), min(at(hi)[1], most)
    if node.op == "recip" and (lo > 0 or hi < 0):
        return at(hi)[0] if bound(hi) else 0, at(lo)[1] if bound(lo) else 0
    if node.op in ("sin", "cos"):
        low, high = at(arb(lo).union(hi))
        return max(low, least), min(high, most)
    return least, most

"""Replaces each transcendental term by a variable that lies in a chain of bands around its graph.

On a piece [a, b] of the argument's range, f(x) - secant(x) = f''(ξ)·(x - a)·(x - b)/2, which lies
between 0 and -f''(ξ)·(b - a)²/8. Every number is enclosed by Arb and rounded outward, so the true
value always fits: `unsat` carries over to the goal, and `sat` does not.
"""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from functools import cache, lru_cache

from flint import arb

from clbf.compiler.ir.formula import Formula, all_of, any_of, at_most, equal
from clbf.compiler.ir.query import Query, QueryRewriter, Variable
from clbf.compiler.ir.range_analysis import Ranges
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import gradient
from clbf.compiler.symbolic.environment import DOUBLE, working_precision
from clbf.compiler.symbolic.expr import Expr, call, const, var
from clbf.compiler.symbolic.functions import ALGEBRAIC, FUNCTIONS

PIECES = 8
"""For each term, unless the caller asks for more."""
_REACH = {"exp": (-32.0, 32.0), "log": (2.0**-20, 2.0**20)}
_DEFAULT_REACH = (-1024.0, 1024.0)
"""Beyond its reach a function is only bounded, or monotonic."""


@dataclass(frozen=True)
class _Band:
    """Over [start, end] the function is at least slope·x + lower and at most slope·x + upper."""

    start: Fraction
    end: Fraction
    slope: Fraction
    lower: Fraction
    upper: Fraction

    @property
    def looseness(self) -> Fraction:
        """Large values count for less: a softmax term that large is far outside C."""
        ends = (self.slope * x + self.upper for x in (self.start, self.end))
        return (self.upper - self.lower) / (1 + min(y**2 for y in ends) / 64)


def relax_transcendentals(query: Query, pieces: int = PIECES) -> Query:
    draft = QueryRewriter(query, relaxes=True)
    ranges = Ranges(draft.variables)
    waves: dict[Expr, Expr] = {}

    @cache  # Equal terms get one variable, so two waves of one argument are a sine and a cosine.
    def rule(node: Expr) -> Expr:
        if node.op in ALGEBRAIC or not node.variables:
            return node
        (x,), (least, most) = node.args, ranges[node]
        y = draft.fresh(node.op, _short(least, ROUND_FLOOR), _short(most, ROUND_CEILING))
        draft.require(_near_graph(node.op, x, y, *ranges[x], pieces))
        if node.op in ("sin", "cos") and (other := waves.setdefault(x, y)) is not y:
            draft.require(equal(y**2 + other**2, 1))
        return y

    return draft.map_nodes(rule)


def _near_graph(function: str, x: Expr, y: Expr, lo: float, hi: float, pieces: int) -> Formula:
    left, right = _REACH.get(function, _DEFAULT_REACH)
    start = _rounded(min(max(lo, left), right), ROUND_FLOOR, 4)
    end = _rounded(min(max(hi, left), right), ROUND_CEILING, 4)
    bands = _bands(function, start, max(end, start + Fraction(1, 1000)), pieces)
    cases = [
        all_of(
            [
                at_most(band.start, x),
                at_most(x, band.end),
                at_most(band.slope * x + band.lower, y),
                at_most(y, band.slope * x + band.upper),
            ]
        )
        for band in bands
    ]
    first, last, increasing = bands[0], bands[-1], FUNCTIONS[function].increasing
    if lo < first.start:
        ceiling = [at_most(y, first.slope * first.start + first.upper)] * increasing
        cases.append(all_of([at_most(x, first.start), *ceiling]))
    if hi > last.end:
        floor = [at_most(last.slope * last.end + last.lower, y)] * increasing
        cases.append(all_of([at_most(last.end, x), *floor]))
    return any_of(cases)


@lru_cache(maxsize=256)
def _bands(function: str, start: Fraction, end: Fraction, pieces: int) -> tuple[_Band, ...]:
    bands = [_band(function, start, end)]
    while len(bands) < pieces:
        i = max(range(len(bands)), key=lambda i: bands[i].looseness)
        a, b = bands[i].start, bands[i].end
        bands[i : i + 1] = _band(function, a, (a + b) / 2), _band(function, (a + b) / 2, b)
    return tuple(bands)


@working_precision(DOUBLE)
def _band(function: str, start: Fraction, end: Fraction) -> _Band:
    value = call(function, var("x"))
    (curvature,) = gradient(gradient(value, ["x"])[0], ["x"])
    at_start, at_end = (
        ball_arithmetic.enclose([value], {"x": ball_arithmetic.ball(x)})[0] for x in (start, end)
    )
    slope = _rounded(float((at_end - at_start) / ball_arithmetic.ball(end - start)), ROUND_FLOOR)
    offsets = [
        at_start - ball_arithmetic.ball(slope * start),
        at_end - ball_arithmetic.ball(slope * end),
    ]
    piece = Variable("x", "auxiliary", const(start), const(end))
    concave, convex = Ranges({"x": piece})[curvature]
    sag = ball_arithmetic.ball((end - start) ** 2 / 8)
    lower = min(_below(offset - arb(max(convex, 0)) * sag) for offset in offsets)
    upper = max(-_below(arb(min(concave, 0)) * sag - offset) for offset in offsets)
    return _Band(start, end, slope, lower, upper)


def _below(value: arb) -> Fraction:
    return _rounded(math.nextafter(float(value.lower()), -math.inf), ROUND_FLOOR)


def _rounded(value: float, rounding: str, digits: int = 7) -> Fraction:
    """Short numbers keep an algebraic solver fast."""
    context = Context(prec=digits, rounding=rounding, Emin=-20)
    return Fraction(context.create_decimal_from_float(value))


def _short(value: float, rounding: str) -> Expr | None:
    return const(_rounded(value, rounding, 4)) if math.isfinite(value) else None

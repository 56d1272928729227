"""Holds what SymPy assumes of a symbol against the values that it is declared to take.

SymPy simplifies as an expression is built: for a positive x, `Abs(x)` is `x` before clbf sees it.
Where x may be negative, the problem that is proved would not be the one that was written.
"""

from collections.abc import Mapping
from typing import Any

import sympy
from sympy.core.assumptions import assumptions

from clbf.errors import UsageError
from clbf.sympy_frontend.values import exact, expression

Bounds = tuple[Any, Any]
"""The least and the largest value. None is no bound."""
_FIRST_NAMED = ("positive", "negative", "nonnegative", "nonpositive", "nonzero", "integer")


def bounds_from(symbol: Any, comparisons: list[Any]) -> list[Bounds]:
    """What each linear comparison says of one symbol alone."""
    found: list[Bounds] = []
    for comparison in comparisons:
        rest, slope = (comparison.lhs - comparison.rhs).as_independent(symbol, as_Add=True)
        if (slope := slope / symbol).is_number and slope.is_nonzero:
            is_upper = ("<" in comparison.rel_op) == slope.is_positive
            bound, both = -rest / slope, comparison.rel_op == "=="
            found.append(
                (bound if both or not is_upper else None, bound if both or is_upper else None)
            )
    return found


def check_assumptions(ranges: Mapping[Any, list[Bounds]], parameters: Mapping[Any, Any]) -> None:
    """Raises `UsageError` unless one of each symbol's bounds shows all that is assumed of it."""
    real = assumptions(sympy.Dummy(real=True))

    def value(given: Any) -> Any:
        found = expression(given)
        for _ in parameters:  # One may be defined by another.
            found = found.xreplace({k: expression(v) for k, v in parameters.items()})
        return found.xreplace({x: sympy.Rational(exact(x)) for x in found.atoms(sympy.Float)})

    for symbol, known in {**ranges, **{k: [(v, v)] for k, v in parameters.items()}}.items():
        assumed = assumptions(symbol).items() - real.items()
        for bounds in known if assumed else ():
            lo, hi = (None if bound is None else value(bound) for bound in bounds)
            assumed -= assumptions(_any_between(lo, hi)).items()
        if assumed:
            named = [(fact, True) for fact in _FIRST_NAMED if (fact, True) in assumed]
            fact, holds = (named or sorted(assumed, key=lambda pair: (not pair[1], pair[0])))[0]
            values = "its value" if symbol in parameters else "all of its range"
            raise UsageError(
                f"`{symbol}` was made with {fact}={holds}, which does not hold for {values}. SymPy "
                "has already simplified with it, so make the symbol without that assumption"
            )


def _any_between(lo: Any, hi: Any) -> Any:
    """An expression of which SymPy knows just what is true of all values in the range."""
    if lo is not None and lo == hi:
        return lo
    for bound, facts in ((lo, ("positive", "nonnegative")), (hi, ("negative", "nonpositive"))):
        for fact in facts:
            if getattr(bound, f"is_{fact}", None):
                return sympy.Dummy(**{fact: True})
    return sympy.Dummy(real=True)

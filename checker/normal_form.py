"""The form of a goal that a tree speaks of: free inputs only, and no logarithm of a softmax."""

from collections.abc import Sequence
from dataclasses import dataclass

from clbf.checker.arithmetic.ball_arithmetic import is_below_zero, sign
from clbf.checker.arithmetic.expr import ONE, ZERO, Expr, affine_parts, apply, number, substitute
from clbf.checker.frontend.elaborate_statements import Factor


@dataclass(frozen=True)
class FreeInputs:
    """Free inputs that meet the constraints, and the others at their values, are admissible."""

    names: list[str]
    constraints: list[Expr]
    fixed: dict[str, Expr]


def free_inputs(factors: Sequence[Factor]) -> FreeInputs:
    """An interval without width fixes its input. Opposite faces fix the first that they involve."""
    fixed: dict[str, Expr] = {}
    constraints: list[Expr] = []
    for factor in factors:
        if factor.ends and factor.ends[0] is factor.ends[1]:
            fixed[factor.names[0]] = factor.ends[0]
            continue
        limits = list(factor.constraints)
        for i in range(len(factor.faces)):
            face = limits[i]
            if -face in limits and (value := _solved(face, factor.names)):
                limits = substitute([ZERO if f in (face, -face) else f for f in limits], value)
                fixed = (
                    dict(zip(fixed, substitute(list(fixed.values()), value), strict=True)) | value
                )
        constraints += [limit for limit in limits if limit.names or not is_below_zero(limit)]
    return FreeInputs([u for f in factors for u in f.names if u not in fixed], constraints, fixed)


def _solved(face: Expr, names: Sequence[str]) -> dict[str, Expr]:
    for name in names:
        others, (weight,) = affine_parts(face, [name])
        if sign(weight):
            return {name: -others / weight}
    return {}


def cleared(expr: Expr) -> Expr:
    """An expression of the same sign. S is a sum of exponentials, and so positive.

    w·log(S) + c becomes ±(S - exp(-c/w)), and w·E/S becomes w·E.
    """
    offset = expr.terms.get(ONE, 0)
    weight, core = (expr - number(offset)).factors
    if core.op == "log" and _is_exponential_sum(core.args[0]):
        gap = core.args[0] - apply("exp", number(-offset / weight))
        return gap if weight > 0 else -gap
    for factor, other in (core.args, core.args[::-1]) if core.op == "mul" and not offset else ():
        if factor.op == "recip" and _is_exponential_sum(factor.args[0]):
            return number(weight) * other
    return expr


def _is_exponential_sum(expr: Expr) -> bool:
    positive = all(w > 0 and term.op in ("exp", "one") for term, w in expr.terms.items())
    return positive and expr.rational is None

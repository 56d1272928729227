"""Goals that hold by exact arithmetic alone. Only these can hold with no margin at all."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import TypeAlias

from clbf.backends.evidence import ExactProof
from clbf.backends.native.normal_form import ends
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import Polyhedron
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import ONE, Expr, const, fold, inner, linear_form, substitute, var
from clbf.compiler.symbolic.functions import FUNCTIONS, SELECTIONS

_End: TypeAlias = Fraction | float
"""A float is an infinity."""
_Range: TypeAlias = tuple[_End, _End]

_EVERYTHING: _Range = (-math.inf, math.inf)
_MAX_BITS = 4096
_NO_INPUT = ExactProof()


def holds_exactly(goal: Goal, proof: ExactProof = _NO_INPUT) -> bool:
    """Whether the negation of some premise follows, or else every row that can apply.

    To follow is to hold on the whole domain, or on the part of it where one premise does. A law for
    the inputs must meet their constraints in that way, too.
    """
    if _is_empty(goal):
        return True
    names, demands = goal.input_set.names, list(goal.rows)
    if proof.inputs:
        demands += [Atom(c, "<=") for c in goal.input_set.constraints]
    elif any(isinstance(f, Polyhedron) and f.constraints for f in goal.input_set.factors):
        return False  # That it is not empty needs a witness.
    terms = [ONE, *map(var, goal.states)]
    law = {u: inner(map(const, row), terms) for u, row in zip(names, proof.inputs, strict=False)}
    for row in demands:
        case = replace(goal, premises=goal.premises + row.when)
        atom = Atom(substitute([row.expr], law)[0], row.relation)
        holds = atom.expr.variables.isdisjoint(names) and _follows(case, atom)
        if not (holds or (row.when and _is_empty(case))):
            return False
    return True


def _is_empty(goal: Goal) -> bool:
    return any(_follows(goal, denial) for p in goal.premises for denial in denials(p))


def denials(premise: Atom) -> list[Atom]:
    """Each of these contradicts the premise."""
    if premise.relation == "==":
        return [Atom(premise.expr, "<"), Atom(-premise.expr, "<")]
    return [Atom(-premise.expr, "<=" if premise.relation == "<" else "<")]


def _follows(goal: Goal, row: Atom) -> bool:
    strict = row.relation == "<"
    if all(interval.is_point for interval in goal.domain) and not goal.disturbances.factors:
        (value,) = substitute([row.expr], {i.name: i.lo for i in goal.domain})
        return ball_arithmetic.sign(value) in ((-1,) if strict else (-1, 0))
    if _is_negative(goal, row.expr, strict):
        return True
    weights = {term: weight for weight, term in linear_form(row.expr)[1]}
    for premise in goal.premises:
        # The multiplier is the one that cancels a term of the premise.
        ratios = {weights[t] / w for w, t in linear_form(premise.expr)[1] if t in weights}
        for ratio in sorted(ratios)[:4]:
            if ratio > 0 or premise.relation == "==":
                rest = row.expr - ratio * premise.expr
                if _is_negative(goal, rest, strict and premise.relation != "<"):
                    return True
    return False


def _is_negative(goal: Goal, expr: Expr, strict: bool) -> bool:
    box = {i.name: (_constant(i.lo)[0], _constant(i.hi)[1]) for i in goal.domain}
    for factor in goal.disturbances.factors:
        lo, hi = ends(factor)
        box |= dict.fromkeys(factor.names, (_constant(lo)[0], _constant(hi)[1]))

    def rule(node: Expr, args: list[_Range]) -> _Range:
        lo, hi = box[node.data] if node.op == "var" else _range(node, args)
        return (lo if _is_short(lo) else -math.inf), (hi if _is_short(hi) else math.inf)

    most = fold([expr], rule)[0][1]
    return most < 0 if strict else most <= 0


def _is_short(end: _End) -> bool:
    if isinstance(end, float):
        return False
    return max(end.numerator.bit_length(), end.denominator.bit_length()) <= _MAX_BITS


def _constant(expr: Expr) -> _Range:
    if (value := expr.rational) is not None:
        return value, value
    lo, hi = ball_arithmetic.float_bounds(expr)
    return (Fraction(lo), Fraction(hi)) if math.isfinite(hi - lo) else _EVERYTHING


def _times(x: _End, y: _End) -> _End:
    if isinstance(x, float) or isinstance(y, float):
        return Fraction(0) if x == 0 or y == 0 else math.inf if (x > 0) == (y > 0) else -math.inf
    return x * y


def _product(a: _Range, b: _Range) -> _Range:
    corners = [_times(x, y) for x in a for y in b]
    return min(corners), max(corners)


def _total(terms: list[_End]) -> _End:
    return next((end for end in terms if isinstance(end, float)), None) or sum(terms, Fraction(0))


def _range(node: Expr, args: list[_Range]) -> _Range:
    if not node.variables:
        return _constant(node)
    if node.op == "sum":
        terms = [_product((w, w), arg) for w, arg in zip(node.data[1:], args, strict=True)]
        lo, hi = (_total([node.data[0], *(term[i] for term in terms)]) for i in (0, 1))
        return lo, hi
    if node.op == "mul":
        return _product(*args)
    if node.op == "max":
        return max(args[0][0], args[1][0]), max(args[0][1], args[1][1])
    lo, hi = args[0]
    if node.op in SELECTIONS:
        branches = args[1:2] if hi < 0 else args[-1:] if lo > 0 else args[1:]
        return min(lo for lo, _ in branches), max(hi for _, hi in branches)
    if node.op == "abs" or (node.op == "pow" and node.data % 2 == 0):
        lo, hi = max(lo, -hi, Fraction(0)), max(-lo, hi)
    if node.op == "pow":
        return lo**node.data, hi**node.data
    if node.op != "abs":
        lo, hi = (Fraction(end) if math.isfinite(end) else end for end in FUNCTIONS[node.op].image)
    return lo, hi

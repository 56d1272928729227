"""Goals that hold by exact arithmetic alone. Only these can hold with no margin at all."""

import math
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from clbf.backends.evidence import ExactProof
from clbf.backends.native.normal_form import NormalForm, ends, pieces
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import InputSet, Polyhedron
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import (
    ONE,
    ZERO,
    Expr,
    const,
    inner,
    linear_form,
    substitute,
    topological,
    var,
)
from clbf.compiler.symbolic.functions import FUNCTIONS, SELECTIONS

_End: TypeAlias = Fraction | float
"""A float is an infinity."""
_Range: TypeAlias = tuple[_End, _End]

_EVERYTHING: _Range = (-math.inf, math.inf)
_MAX_BITS, _MAX_MULTIPLIERS, _MAX_KINKS = 4096, 4, 5
_NO_INPUT = ExactProof()


def holds_exactly(goal: Goal, proof: ExactProof = _NO_INPUT) -> bool:
    """Whether the negation of some premise follows, or else every row that can apply.

    To follow is to hold on the whole domain, or on the part of it where the premises do. A law for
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
    return all(follows(goal, replace(row, expr=substitute([row.expr], law)[0])) for row in demands)


def follows(goal: Goal, row: Atom) -> bool:
    """Whether a row holds, for every input, wherever it applies."""
    case = replace(goal, premises=goal.premises + row.when)
    return _Facts(case).imply(row.expr, row.relation == "<") or bool(row.when and _is_empty(case))


def exact_rows(normal: NormalForm) -> tuple[NDArray[np.bool_], NDArray[np.bool_] | None]:
    """The weak rows that need no margin: for every input; and for u = 0, if that is of any use."""
    goal, always = normal.goal, np.zeros(len(normal.rows), dtype=bool)
    idle, names = always.copy(), normal.controls.names
    if not names and len(normal.row_of) == 1:
        return always, None
    cells = len(normal.row_of) - normal.moving
    weak = [goal.rows[i % len(goal.rows)].relation == "<=" for i in range(cells)] + [
        True
    ] * normal.moving
    strict = {row for row, is_weak in zip(normal.row_of, weak, strict=True) if not is_weak}
    for i in set(normal.row_of) - strict:
        (a, *b), when = normal.rows[i], normal.when[i]
        idle[i] = follows(replace(goal, disturbances=InputSet()), Atom(a, "<=", when=when))
        always[i] = idle[i] and all(effect is ZERO for effect in b)
    if not (idle & ~always).any():
        return always, None
    faces = substitute(normal.controls.constraints, dict.fromkeys(names, ZERO))
    return always, idle if all(ball_arithmetic.sign(face) in (-1, 0) for face in faces) else None


def _is_empty(goal: Goal) -> bool:
    return _has_no_state(replace(goal, rows=()))


@lru_cache(maxsize=4)  # The many goals of `contained` have the same premises.
def _has_no_state(goal: Goal) -> bool:
    facts = _Facts(goal)
    return any(facts.imply(-expr, not strict) for expr, strict in facts.below)


def denials(premise: Atom) -> list[Atom]:
    """Each of these contradicts the premise."""
    if premise.relation == "==":
        return [Atom(premise.expr, "<"), Atom(-premise.expr, "<")]
    return [Atom(-premise.expr, "<=" if premise.relation == "<" else "<")]


class _Facts:
    """What the domain and the premises say."""

    def __init__(self, goal: Goal) -> None:
        self._ends = {
            x: ends(f) for f in (*goal.domain, *goal.disturbances.factors) for x in f.names
        }
        self.below = [(p.expr, p.relation == "<") for p in goal.premises]
        """What is at most 0, and whether strictly."""
        self.below += [(-p.expr, False) for p in goal.premises if p.relation == "=="]
        for expr, strict in self.below:
            largest, parts = pieces(expr)
            if largest and len(self.below) < 2**_MAX_KINKS:
                self.below += [(part, strict) for part in parts]
        self._alike: dict[tuple[Expr, ...], list[Expr]] = defaultdict(list)
        for expr, _ in self.below:
            self._alike[_terms(expr)].append(expr)
        self._ranges: dict[Expr, _Range] = {}

    def imply(self, expr: Expr, strict: bool, kinks: int = 0) -> bool:
        """Whether the expression is at most 0, or less if `strict`."""
        if not expr.variables <= self._ends.keys():
            return False
        if all(lo is hi for lo, hi in self._ends.values()):
            (value,) = substitute([expr], {x: lo for x, (lo, _) in self._ends.items()})
            return ball_arithmetic.sign(value) in ((-1,) if strict else (-1, 0))
        if self._is_negative(expr, strict):
            return True
        for fact, below in self.below:
            for ratio in [ratio for ratio in _ratios(expr, fact) if ratio > 0][:_MAX_MULTIPLIERS]:
                if self._is_negative(expr - ratio * fact, strict and not below):
                    return True
        largest, parts = pieces(expr) if kinks < _MAX_KINKS else (False, [])
        return (all if largest else any)(self.imply(part, strict, kinks + 1) for part in parts)

    def _is_negative(self, expr: Expr, strict: bool) -> bool:
        ranges = self._ranges
        for node in topological([expr], lambda node: node not in ranges):
            if node.op == "var" and node.data not in self._ends:
                lo, hi = _EVERYTHING
            elif node.op == "var":
                lo, hi = (
                    _constant(self._ends[node.data][0])[0],
                    _constant(self._ends[node.data][1])[1],
                )
            else:
                lo, hi = _range(node, [ranges[arg] for arg in node.args])
            for fact in self._alike.get(_terms(node), ()):
                for ratio in _ratios(node, fact)[:1]:
                    if (gap := (node - ratio * fact).rational) is not None and lo <= gap <= hi:
                        lo, hi = (lo, gap) if ratio > 0 else (gap, hi)
            ranges[node] = (lo if _is_short(lo) else -math.inf), (hi if _is_short(hi) else math.inf)
        return ranges[expr][1] < 0 if strict else ranges[expr][1] <= 0


def _terms(expr: Expr) -> tuple[Expr, ...]:
    return expr.args if expr.op == "sum" else (expr,)


def _ratios(expr: Expr, fact: Expr) -> list[Fraction]:
    """The multiples of a fact that cancel a term."""
    weights = {term: weight for weight, term in linear_form(expr)[1]}
    return sorted({weights[term] / w for w, term in linear_form(fact)[1] if term in weights})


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
    if node.op == "abs":
        return lo, hi
    function = FUNCTIONS[node.op]
    a, b = (function.exact(x) if function.increasing and _is_short(x) else None for x in (lo, hi))
    lo, hi = (Fraction(end) if math.isfinite(end) else end for end in function.image)
    return (lo if a is None else Fraction(a)), (hi if b is None else Fraction(b))

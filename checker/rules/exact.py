"""The rule `exact`: interval arithmetic on rationals, which needs no margin."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

from clbf.checker.arithmetic.ball_arithmetic import enclose, is_below_zero
from clbf.checker.arithmetic.environment import working_precision
from clbf.checker.arithmetic.expr import ONE, Expr, fold, inner, number, substitute, variable
from clbf.checker.arithmetic.functions import FUNCTIONS, SELECTIONS
from clbf.checker.certificate import Exact, require
from clbf.checker.normal_form import pieces
from clbf.checker.obligations import Atom, Goal

Range = tuple[Any, Any]
"""Each end is a rational or an infinite float."""
_ALL = (-math.inf, math.inf)
_MAX_BITS, _MAX_MULTIPLIERS, _MAX_KINKS = 8192, 8, 6


def check(goal: Goal, proof: Exact) -> None:
    """Some premise never holds. Or the input meets its constraints, and each row that can apply."""
    if _is_empty(goal):
        return
    names, demands = [u for factor in goal.inputs for u in factor.names], list(goal.rows)
    if proof.inputs:
        fits = [len(row) for row in proof.inputs] == [1 + len(goal.domain)] * len(names)
        require(fits, "exact", "the law of the inputs has a wrong shape")
        demands += [Atom(c, "<=") for factor in goal.inputs for c in factor.constraints]
    else:
        require(not any(f.faces for f in goal.inputs), "exact", "the input set may be empty")
    terms = [ONE, *map(variable, goal.states)]
    law = {u: inner(map(number, row), terms) for u, row in zip(names, proof.inputs, strict=False)}
    for i, row in enumerate(demands, 1):
        holds = follows(goal, row._replace(expr=substitute([row.expr], law)[0]))
        require(holds, "exact", f"row {i} does not follow from the domain and the premises")


def follows(goal: Goal, row: Atom) -> bool:
    """Whether a row holds, for every input, wherever it applies."""
    case = replace(goal, premises=[*goal.premises, *row.when])
    return _follows(case, row.expr, row.relation == "<") or bool(row.when and _is_empty(case))


def _is_empty(goal: Goal) -> bool:
    return any(_follows(goal, -p, not strict) for p, strict in _facts(goal))


def _facts(goal: Goal) -> list[tuple[Expr, bool]]:
    """What the premises put at or below 0, and whether strictly."""
    facts = [(p, relation == "<") for p, relation, _ in goal.premises]
    facts += [(-p, False) for p, relation, _ in goal.premises if relation == "=="]
    for p, strict in facts:
        largest, parts = pieces(p)
        facts += [(part, strict) for part in parts if largest and len(facts) < 2**_MAX_KINKS]
    return facts


def _follows(goal: Goal, expr: Expr, strict: bool, kinks: int = 0) -> bool:
    ends = {x: f.span for f in (*goal.domain, *goal.disturbances) for x in f.names}
    if not expr.names <= ends.keys():
        return False
    if all(lo is hi for lo, hi in ends.values()):
        return is_below_zero(substitute([expr], {x: lo for x, (lo, _) in ends.items()})[0], strict)
    # expr ≤ expr - μ·fact, for each μ > 0 that cancels a term.
    bounds, facts = [(expr, strict)], _facts(goal)
    for fact, below in facts:
        ratios = [mu for mu in _ratios(expr, fact) if mu > 0][:_MAX_MULTIPLIERS]
        bounds += [(expr - fact.scaled(mu), strict and not below) for mu in ratios]
    box = {x: (_constant(lo)[0], _constant(hi)[1]) for x, (lo, hi) in ends.items()}

    def rule(node: Expr, args: list[Range]) -> Range:
        lo, hi = box.get(node.data, _ALL) if node.op == "var" else _range(node, args)
        for fact, mu in ((p, ratio) for p, _ in facts for ratio in _ratios(node, p)[:1]):
            if (gap := (node - fact.scaled(mu)).rational) is not None and lo <= gap <= hi:
                lo, hi = (lo, gap) if mu > 0 else (gap, hi)
        return lo if _is_short(lo) else -math.inf, hi if _is_short(hi) else math.inf

    ranges = fold([e for e, _ in bounds], rule, lambda node: node.args if node.names else ())
    if any(hi < 0 or (hi == 0 and not s) for (_, hi), (_, s) in zip(ranges, bounds, strict=True)):
        return True
    largest, parts = pieces(expr) if kinks < _MAX_KINKS else (False, [])
    return (all if largest else any)(_follows(goal, part, strict, kinks + 1) for part in parts)


def _ratios(expr: Expr, fact: Expr) -> list[Fraction]:
    shared = (fact.terms.keys() & expr.terms.keys()) - {ONE}
    return sorted({expr.terms[term] / fact.terms[term] for term in shared})


def _is_short(end: Any) -> bool:
    return not isinstance(end, float) and max(abs(end.numerator), end.denominator) < 1 << _MAX_BITS


def _constant(expr: Expr) -> Range:
    if expr.rational is not None:
        return expr.rational, expr.rational
    (value,) = enclose([expr])
    if not abs(value) < 1e308:
        return _ALL
    # Both ends move outward to the grid of 2⁻¹¹⁰⁰, which holds every float.
    with working_precision():
        lo, hi = (value * 2**1100).lower().floor(), (value * 2**1100).upper().ceil()
    return Fraction(int(lo.unique_fmpz()), 2**1100), Fraction(int(hi.unique_fmpz()), 2**1100)


def _product(a: Range, b: Range) -> Range:
    def times(x: Any, y: Any) -> Any:
        if x and y and (isinstance(x, float) or isinstance(y, float)):
            return math.inf if (x > 0) == (y > 0) else -math.inf
        return x * y if x and y else 0

    ends = [times(x, y) for x in a for y in b]
    return min(ends), max(ends)


def _range(node: Expr, args: list[Range]) -> Range:
    if not node.names:
        return _constant(node)
    if node.op == "sum":
        terms = (_product((w, w), x) for w, x in zip(node.data.values(), args, strict=True))
        lo, hi = (
            far if far in ends else sum(ends)
            for far, ends in zip(_ALL, zip(*terms, strict=True), strict=True)
        )
        return lo, hi
    if node.op == "mul":
        return _product(*args)
    if node.op == "max":
        return max(args[0][0], args[1][0]), max(args[0][1], args[1][1])
    if node.op in SELECTIONS:
        branches = args[1:2] if args[0][1] < 0 else args[-1:] if args[0][0] > 0 else args[1:]
        return min(lo for lo, _ in branches), max(hi for _, hi in branches)
    if node.op not in ("abs", "pow"):
        lo, hi = (Fraction(end) if math.isfinite(end) else end for end in FUNCTIONS[node.op].image)
        rises = FUNCTIONS[node.op].increasing
        a, b = (FUNCTIONS[node.op].exact(x) if rises and _is_short(x) else None for x in args[0])
        return lo if a is None else a, hi if b is None else b
    (lo, hi), power = args[0], node.data or 1
    if node.op == "abs" or power % 2 == 0:
        lo, hi = max(lo, -hi, 0), max(-lo, hi)
    return lo**power, hi**power

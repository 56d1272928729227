"""Rational points at which a row touches 0. Every square in its identity must vanish there."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from flint import fmpq

from clbf.backends.sos.polynomial import Polynomial, rational
from clbf.backends.sos.positivstellensatz import Problem
from clbf.backends.sos.program import Block, Program
from clbf.compiler.symbolic.float_evaluation import Floats

Point = Mapping[int, fmpq]
"""A variable that it does not name is 0."""
_MAX_VARIABLES, _STARTS, _STEPS, _DENOMINATOR = 8, 24, 40, 10**6


def through_zeros(problem: Problem, program: Program) -> Iterator[Program]:
    """The face on which they do, if there is such a point.

    A solver's kernels are right to a few digits only, while Newton's method gives all of them.
    """
    blocks = list(program.blocks)
    for i, demand in enumerate(problem.demands):
        if demand.strict or any(demand.parts[1:]):
            continue
        facts = (*problem.facts, *demand.facts)
        for point in _critical_zeros(demand.parts[0]):
            values = [(fact.relation, _value(fact.polynomial, point)) for fact in facts]
            if all(value == 0 if relation == "==" else value >= 0 for relation, value in values):
                blocks = [_vanishing(b, point) if b.identity == i else b for b in blocks]
    if blocks != list(program.blocks):
        yield replace(program, blocks=[block for block in blocks if block.basis])


def _value(polynomial: Polynomial, point: Point) -> fmpq:
    terms = polynomial.terms.items()
    return sum((w * math.prod(point.get(i, 0) for i in m) for m, w in terms), fmpq(0))


def _vanishing(block: Block, point: Point) -> Block:
    values = [_value(z, point) for z in block.basis]
    if not any(values) or not _value(block.fact.polynomial, point):
        return block
    k = min((k for k, value in enumerate(values) if value), key=lambda k: block.basis[k].degree)
    pivot = block.basis[k].scaled(1 / values[k])
    moved = (z - pivot.scaled(value) for z, value in zip(block.basis, values, strict=True))
    return replace(block, basis=[z for z in moved if z])


def _critical_zeros(polynomial: Polynomial) -> list[Point]:
    """Those that Newton's method finds from the unit cube, and that round to exact zeros."""
    variables = sorted(polynomial.variables)
    if not 0 < len(variables) <= _MAX_VARIABLES:
        return []
    slopes = [polynomial.derivative(i) for i in variables]
    curvatures = [slope.derivative(i) for slope in slopes for i in variables]
    n = len(variables)
    x = np.random.default_rng(0).uniform(-1, 1, (_STARTS, n))
    for _ in range(_STEPS):
        hessians = _floats(curvatures, variables, x).reshape(-1, n, n)
        steps = np.linalg.pinv(hessians) @ _floats(slopes, variables, x)[:, :, None]
        x = np.clip(x - steps[:, :, 0], -4, 4)
    near = {tuple(Fraction(t).limit_denominator(_DENOMINATOR) for t in row) for row in x.tolist()}
    points = (dict(zip(variables, map(rational, row), strict=True)) for row in sorted(near))
    return [point for point in points if not _value(polynomial, point)]


def _floats(polynomials: Sequence[Polynomial], variables: Sequence[int], x: Floats) -> Floats:
    """A row for each point, and a column for each polynomial."""
    found = np.zeros((len(x), len(polynomials)))
    for k, polynomial in enumerate(polynomials):
        for m, weight in polynomial.terms.items():
            found[:, k] += float(weight) * x[:, [variables.index(i) for i in m]].prod(1)
    return found

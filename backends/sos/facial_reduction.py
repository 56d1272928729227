"""Smaller bases, for a program whose Gram matrices cannot all be definite in the ones it has."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
from flint import fmpq, fmpq_mat
from scipy.linalg import qr

from clbf.backends.sos.polynomial import Polynomial, graded, rational, times, total
from clbf.backends.sos.positivstellensatz import Demand, Problem
from clbf.backends.sos.program import Block, Program, Row
from clbf.backends.sos.solvers import Solution, grams
from clbf.compiler.symbolic.float_evaluation import Floats

_FLAT = 30
"""The most variables among which flat directions are looked for."""


def pruned(program: Program) -> Program:
    """Without what is 0 in every solution, as far as the signs of the coefficients show it.

    If only diagonal entries meet in a coefficient, all with one sign, they are 0, and so are their
    rows. For a plain sum of squares this leaves no monomial outside half the Newton polytope.
    """
    columns, free = program.columns, len(program.free)
    owners: list[tuple[tuple[int, int], ...]] = [((-1, k),) for k in range(free)]
    for b, block in enumerate(program.blocks):
        owners += [((b, i),) if i == j else ((b, i), (b, j)) for i, j in block.entries()]
    rows: dict[Row, set[int]] = {}
    uses: dict[tuple[int, int], list[int]] = {}
    for k, column in enumerate(columns):
        for row in column:
            rows.setdefault(row, set()).add(k)
        for owner in owners[k]:
            uses.setdefault(owner, []).append(k)
    waiting, dropped = dict.fromkeys(rows), dict[int, set[int]]()
    while waiting:
        row = waiting.popitem()[0]
        members = rows[row]
        if not all(len(owners[k]) == 1 and (k >= free or len(members) == 1) for k in members):
            continue
        if len({columns[k][row] > 0 for k in members}) == 1:
            for b, i in [owners[k][0] for k in members]:
                dropped.setdefault(b, set()).add(i)
                for k in uses[b, i]:
                    for other in columns[k]:
                        rows[other].discard(k)
                        waiting[other] = None
    blocks = [
        block.without(dropped[b]) if b in dropped else block
        for b, block in enumerate(program.blocks)
    ]
    kept = [unknown for k, unknown in enumerate(program.free) if k not in dropped.get(-1, ())]
    return replace(program, free=kept, blocks=[block for block in blocks if block.basis])


def off_flat_directions(problem: Problem, program: Program) -> Program:
    """Where a row vanishes to third order along a line through the origin, so must the squares.

    The linear monomials give way to the linear forms that are 0 on those lines. The lines come from
    exact linear algebra, however long the coefficients are.
    """
    blocks = list(program.blocks)
    for i, demand in enumerate(problem.demands):
        facts, drift = (*problem.facts, *demand.facts), demand.parts[:1]
        if not drift or not drift[0] or min(map(len, drift[0].terms)) != 2:
            continue
        variables = sorted(problem.variables - problem.parameters)
        is_inside = all(f.relation != "==" and f.polynomial.terms.get((), 0) > 0 for f in facts)
        if len(variables) > _FLAT or problem.parameters or not is_inside:
            continue
        if any(() in effect.terms for effect in demand.parts):
            continue
        lines = _flat_directions(demand, variables)
        if any(sum(map(bool, line.values())) > 1 for line in lines):
            blocks = [_vanishing(b, lines) if b.identity == i else b for b in blocks]
    return replace(program, blocks=[block for block in blocks if block.basis])


def _flat_directions(demand: Demand, variables: Sequence[int]) -> list[dict[int, fmpq]]:
    """Those in which no input acts, and the quadratic part of the drift is singular."""
    drift, *effects = (part.terms for part in demand.parts)
    idle = _kernel([[e.get((i,), 0) for i in variables] for e in effects], len(variables))
    if not idle:
        return []
    form = [
        [drift.get(times((i,), (j,)), 0) * (1 + (i == j)) for i in variables] for j in variables
    ]
    span = fmpq_mat(idle)
    flat = _kernel((span * fmpq_mat(form) * span.transpose()).tolist(), len(idle))
    lines = (fmpq_mat(flat) * span).tolist() if flat else []
    return [dict(zip(variables, line, strict=True)) for line in lines]


def _kernel(rows: list[list[fmpq]], size: int) -> list[list[fmpq]]:
    reduced, rank = fmpq_mat(rows or [[0] * size]).rref()
    pivots = {next(j for j in range(size) if reduced[r, j]): r for r in range(rank)}
    return [
        [-reduced[pivots[j], k] if j in pivots else fmpq(j == k) for j in range(size)]
        for k in range(size)
        if k not in pivots
    ]


def _vanishing(block: Block, lines: Sequence[dict[int, fmpq]]) -> Block:
    linear = [z.leading for z in block.basis if z.degree == 1]
    if not linear:
        return block
    forms = _kernel([[line[i] for (i,) in linear] for line in lines], len(linear))
    basis = _echelon([Polynomial(zip(linear, form, strict=True)) for form in forms])
    return replace(block, basis=[*basis, *(z for z in block.basis if z.degree > 1)])


def faces(program: Program, solution: Solution) -> Iterator[Program]:
    """Guesses at the face that holds all solutions, from the kernels of one in its interior."""
    matrices = grams(program, solution.values)
    spectra = [np.linalg.eigh(gram) for gram in matrices]
    for threshold in _gaps(np.concatenate([values for values, _ in spectra]), solution.accuracy):
        unused = [set(np.flatnonzero(np.diag(gram) < threshold).tolist()) for gram in matrices]
        if any(unused):  # These kernels are exact, and the others will be sharper without them.
            blocks = [b.without(own) for b, own in zip(program.blocks, unused, strict=True)]
            yield replace(program, blocks=[block for block in blocks if block.basis])
            continue
        ranges = [vectors[:, values > threshold] for values, vectors in spectra]
        tried = []
        for tolerance in (1e-3, 1e-5, 3e-2):
            blocks = [
                _on(b, span, tolerance) for b, span in zip(program.blocks, ranges, strict=True)
            ]
            if (key := [[z.terms for z in block.basis] for block in blocks]) not in tried:
                tried.append(key)
                yield replace(program, blocks=[block for block in blocks if block.basis])


def _gaps(eigenvalues: Floats, accuracy: float) -> list[float]:
    """Where the small eigenvalues may end, the likeliest first."""
    ordered = np.sort(np.maximum(eigenvalues, 10 * accuracy))
    gaps = [(b / a, (a * b) ** 0.5) for a, b in pairwise(ordered) if a < 1e-2 and b > 8 * a]
    return [threshold for _, threshold in sorted(gaps, reverse=True)[:2]]


def _on(block: Block, span: Floats, tolerance: float) -> Block:
    """The block with a basis of short rational combinations that span about the same space."""
    size, rank = span.shape
    if rank in (0, size):
        return block if rank else replace(block, basis=[])
    pivots = np.sort(qr(span.T, mode="r", pivoting=True)[1][:rank])
    mixtures = np.linalg.solve(span.T[:, pivots], span.T)
    basis = [
        total(
            z.scaled(rational(_simplest(w, tolerance)))
            for w, z in zip(row, block.basis, strict=True)
        )
        for row in mixtures
    ]
    return replace(block, basis=_echelon(basis))


def _simplest(value: float, tolerance: float) -> Fraction:
    limit = 1
    while abs((near := Fraction(value).limit_denominator(limit)) - value) > tolerance:
        limit *= 2
    return near


def _echelon(basis: Sequence[Polynomial]) -> list[Polynomial]:
    """The same span, in a basis that holds each monomial which the span does."""
    found: list[Polynomial] = []
    for z in basis:
        for other in found:
            z -= other.scaled(z.terms.get(_pivot(other), 0) / other.terms[_pivot(other)])
        pivot = _pivot(z)
        found = [o - z.scaled(o.terms.get(pivot, 0) / z.terms[pivot]) for o in found] + [z]
    return [z.scaled(1 / max(z.terms.values(), key=abs)) for z in found]


def _pivot(z: Polynomial) -> tuple[int, ...]:
    return min(z.terms, key=graded)

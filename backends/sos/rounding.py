"""From a solver's floats to an exact solution, by rounding and projection (Peyrl and Parrilo)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb_mat, fmpq
from scipy import sparse
from scipy.sparse.linalg import splu

from clbf.backends.sos.costs import check_time
from clbf.backends.sos.polynomial import power_of_two
from clbf.backends.sos.program import Column, Program, Row
from clbf.backends.sos.solvers import Solution, grams
from clbf.compiler.symbolic.environment import working_precision
from clbf.compiler.symbolic.float_evaluation import Floats

Gram = list[list[fmpq]]
_Equation = dict[int, fmpq]
_MAX_BITS = 10_000
"""A certificate has no room for longer numbers."""


class Rounding:
    def __init__(self, program: Program, matrix: Any, deadline: float) -> None:
        self._program, self._matrix, self._deadline = program, matrix, deadline

    def __call__(self, solution: Solution) -> tuple[list[fmpq], list[Gram]] | None:
        """The free numbers and the Gram matrices of an exact solution, if those stay definite."""
        program, values = self._program, solution.values
        if solution.margin < 1e7 * solution.accuracy:
            values = self._projected(values)
        margin = min(np.linalg.eigvalsh(gram)[0] for gram in grams(program, values))
        if not margin > 1e-13:
            return None
        for bits in (12, 32):
            step = power_of_two(margin) / 2**bits
            exact = [step * int(k) for k in np.rint(values / float(step))]
            _correct(program.columns, exact, self._deadline)
            if max(value.height_bits() for value in exact) > _MAX_BITS:
                return None
            rest = iter(exact[len(program.free) :])
            sizes = (len(block.basis) for block in program.blocks)
            triangles = [[[next(rest) for _ in range(i + 1)] for i in range(n)] for n in sizes]
            if all(map(is_positive_definite, triangles)) and _solves(program.columns, exact):
                return exact[: len(program.free)], triangles
        return None

    @cached_property
    def _normalized(self) -> Any:
        return sparse.diags_array((self._matrix * self._matrix).sum(1) ** -0.5) @ self._matrix

    @cached_property
    def _factors(self) -> Any:
        """The equations may be dependent, so the system is regularized and its answer refined."""
        matrix, (rows, columns) = self._normalized, self._matrix.shape
        system = [[sparse.eye_array(columns), matrix.T], [matrix, -1e-11 * sparse.eye_array(rows)]]
        symmetric = {"SymmetricMode": True}
        return splu(
            sparse.block_array(system, format="csc"), "MMD_AT_PLUS_A", 0.0, options=symmetric
        )

    def _projected(self, values: Floats) -> Floats:
        """The nearest point at which the equations hold, to rounding."""
        for _ in range(4 if self._matrix.shape[0] else 0):
            step = self._factors.solve(np.r_[np.zeros(len(values)), self._normalized @ values])
            values = values - step[: len(values)]
        return values


def _correct(columns: Sequence[Column], values: list[fmpq], deadline: float) -> None:
    """Changes one unknown for each independent equation, so that all of them hold exactly."""
    equations: dict[Row, _Equation] = {}
    for k, column in enumerate(columns):
        for row, weight in column.items():
            equations.setdefault(row, {})[k] = weight
    holders = [set(column) for column in columns]
    eliminated: list[tuple[int, _Equation]] = []

    def pivot(equation: _Equation) -> int:
        """Of the unknowns with a large weight, the one in the fewest equations."""
        sizes = {k: abs(float(weight)) for k, weight in equation.items()}
        enough = max(sizes.values()) / 16
        return min((len(holders[k]), -size, k) for k, size in sizes.items() if size >= enough)[2]

    # Most equations have an entry of a Gram matrix to themselves, and cause no fill.
    for limit in (1, 1, 2, 4, 16, len(equations)):
        for row in sorted(equations, key=lambda row: len(equations[row])):
            equation = equations[row]
            if not equation or len(holders[k := pivot(equation)]) > limit:
                continue
            eliminated.append((k, equations.pop(row)))
            for j in equation:
                holders[j].remove(row)
            for other in list(holders[k]):
                check_time(deadline)
                target = equations[other]
                ratio = target[k] / equation[k]
                for j, weight in equation.items():
                    target[j] = target.get(j, 0) - ratio * weight
                    holders[j].add(other)
                    if not target[j]:
                        del target[j]
                        holders[j].remove(other)
    for k, equation in reversed(eliminated):
        values[k] -= sum(weight * values[j] for j, weight in equation.items()) / equation[k]


def _solves(columns: Sequence[Column], values: Sequence[fmpq]) -> bool:
    sums: dict[Row, fmpq] = {}
    for column, value in zip(columns, values, strict=True):
        for row, weight in column.items():
            sums[row] = sums.get(row, 0) + weight * value
    return not any(sums.values())


def is_positive_definite(triangle: Gram) -> bool:
    """Rigorous: some TGTᵀ has a positive diagonal that dominates its rows."""
    n = len(triangle)
    if n == 1:
        return bool(triangle[0][0] > 0)
    gram = [[triangle[max(i, j)][min(i, j)] for j in range(n)] for i in range(n)]
    try:
        inverse = np.linalg.inv(np.linalg.cholesky([[float(x) for x in row] for row in gram]))
    except (np.linalg.LinAlgError, OverflowError):
        return False
    with working_precision(128):
        t = arb_mat(inverse.tolist())
        rows = (t * arb_mat(gram) * t.transpose()).tolist()
        return all(2 * row[i] > sum(map(abs, row)) for i, row in enumerate(rows))

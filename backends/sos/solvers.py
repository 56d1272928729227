"""The semidefinite solvers. Nothing that they answer is trusted."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from clbf.backends.sos.costs import ROUND, Size
from clbf.backends.sos.program import Program
from clbf.compiler.symbolic.float_evaluation import Floats

_SURE = 100
"""A margin that is so many times the residuals below 0 will stay there."""


@dataclass(frozen=True)
class Solution:
    """The eigenvalues of the Gram matrices have the mean 1."""

    values: Floats
    """One for each column of the program."""
    margin: float
    """The least eigenvalue, which the solver has made as large as it could."""
    accuracy: float


def float_matrix(program: Program) -> Any:
    index: dict[object, int] = {}
    columns = program.columns
    rows = [index.setdefault(row, len(index)) for column in columns for row in column]
    values = [float(w) for column in columns for w in column.values()]
    starts = np.cumsum([0, *map(len, columns)])
    return sparse.csc_array((values, rows, starts), shape=(len(index), len(columns)))


def grams(program: Program, values: Floats) -> list[Floats]:
    found, start = [], len(program.free)
    for block in program.blocks:
        n = len(block.basis)
        gram, (i, j) = np.zeros((n, n)), np.tril_indices(n)
        gram[i, j] = gram[j, i] = values[start : start + len(i)]
        found.append(gram)
        start += len(i)
    return found


def solutions(program: Program, matrix: Any, deadline: float) -> Iterator[Solution]:
    """Better and better answers to: maximize t, where each Gram matrix less t·I is semidefinite.

    There is at least one. The solvers get this as their dual problem, whose unknown z holds t, the
    free numbers and the semidefinite matrices.
    """
    sizes, free = [len(block.basis) for block in program.blocks], len(program.free)
    diagonal = np.array([0.0] * free + [i == j for b in program.blocks for i, j in b.entries()])
    scale = np.where(diagonal > 0, 1, math.sqrt(0.5))
    scale[:free] = 1
    equations = sparse.vstack([matrix, diagonal[None] / sum(sizes)], format="csc")
    dual = sparse.hstack([(equations @ diagonal)[:, None], equations @ sparse.diags_array(scale)])
    cost, target = np.zeros(dual.shape[1]), np.zeros(dual.shape[0])
    cost[0] = target[-1] = -1
    conic = _Conic(sparse.csr_array(dual.T), cost, target, 1 + free, sizes, deadline)
    for z, accuracy in _answers(conic):
        if np.isfinite(z).all():
            yield Solution(z[1:] * scale + z[0] * diagonal, float(z[0]), accuracy)
        else:
            yield Solution(diagonal, -math.inf, 0.0)


@dataclass(frozen=True)
class _Conic:
    """Minimize c·x with b - a·x in a cone: so many zeros, then semidefinite matrices."""

    a: Any
    b: Floats
    c: Floats
    zeros: int
    sizes: Sequence[int]
    deadline: float

    @property
    def seconds(self) -> float:
        return min(max(self.deadline - time.monotonic(), 1e-3), 1e9)


def _answers(conic: _Conic) -> Iterator[tuple[Floats, float]]:
    """SCS is quick where the margin is wide. Only Clarabel is accurate enough where it is 0."""
    size = Size(conic.sizes)
    for z, accuracy in islice(_scs(conic), size.splitting_rounds):
        yield z, accuracy
        if not z[0] > -_SURE * accuracy or time.monotonic() > conic.deadline:
            return
    if size.allows_interior_point:
        yield _clarabel(conic)


def _clarabel(conic: _Conic) -> tuple[Floats, float]:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, conic.seconds
    settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    settings.max_iter = 60
    cones = [clarabel.ZeroConeT(conic.zeros)]
    cones += [
        clarabel.PSDTriangleConeT(n) if n > 1 else clarabel.NonnegativeConeT(1) for n in conic.sizes
    ]
    linear, a = sparse.csc_matrix((len(conic.c),) * 2), sparse.csc_matrix(conic.a)
    result = clarabel.DefaultSolver(linear, conic.c, a, conic.b, cones, settings).solve()
    if "Infeasible" in str(result.status):
        return np.full(len(conic.b), np.nan), 0.0
    gap = abs(result.obj_val - result.obj_val_dual)
    return np.array(result.z), max(gap, result.r_prim, result.r_dual, 1e-11)


def _scs(conic: _Conic) -> Iterator[tuple[Floats, float]]:
    """Each answer goes on from the one before."""
    import scs

    order, start = list(range(conic.zeros)), conic.zeros
    for n in conic.sizes:  # SCS reads a lower triangle by columns.
        order += [start + i * (i + 1) // 2 + j for j in range(n) for i in range(j, n)]
        start += n * (n + 1) // 2
    data = {"A": sparse.csc_matrix(conic.a[order]), "b": conic.b[order], "c": conic.c}
    limits = {
        "max_iters": ROUND,
        "eps_abs": 1e-9,
        "eps_rel": 0,
        "time_limit_secs": conic.seconds,
    }
    solver = scs.SCS(data, {"z": conic.zeros, "s": list(conic.sizes)}, verbose=False, **limits)
    while True:
        result, z = solver.solve(), np.zeros(len(order))
        z[order], info = result["y"], result["info"]
        yield z, max(info["res_pri"], info["res_dual"], info["gap"], 1e-9)
        if info["iter"] < ROUND:
            return

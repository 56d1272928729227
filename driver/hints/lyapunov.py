"""Solves a Lyapunov equation in floats. Its users refine the result, and test it."""

import warnings

import numpy as np
from numpy.typing import NDArray

SMALL = 16
"""With up to so many states, importing SciPy would take far longer than the dense system does."""


def solve(loop: NDArray[np.float64], right: NDArray[np.float64]) -> NDArray[np.float64]:
    """About the X of LᵀX + XL = right, whatever the units of the states. Raises `ValueError`."""
    n = len(np.asarray_chkfinite(loop))
    if n <= SMALL:
        operator = np.kron(loop.T, np.eye(n)) + np.kron(np.eye(n), loop.T)
        return np.linalg.solve(operator, right.ravel()).reshape(n, n).astype(float)
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov

    balanced, (units, _) = matrix_balance(loop, permute=False, separate=True)
    scales = np.outer(units, units)
    with warnings.catch_warnings(action="ignore"):
        x: NDArray[np.float64] = solve_continuous_lyapunov(balanced.T, right * scales) / scales
    return x

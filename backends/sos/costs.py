"""What a semidefinite program will cost, from the sizes of its Gram matrices alone.

Seconds are those of a nominal machine, so that the order of the attempts is the same everywhere.
"""

from collections.abc import Sequence

MAX_BYTES = 2 * 2**30
ROUND, _MAX_ROUNDS = 250, 24
"""The iterations of SCS between two tries at rounding, and the most such rounds."""


def _entries(sizes: Sequence[int]) -> list[float]:
    return [min(n, 10**9) * (min(n, 10**9) + 1) / 2 for n in sizes]


def _interior_point_seconds(sizes: Sequence[int]) -> float:
    """Clarabel factors a dense matrix with a row for each entry of a Gram matrix."""
    return sum(2e-9 * k**3 + 1e-6 * k**2 for k in _entries(sizes))


def _round_seconds(sizes: Sequence[int]) -> float:
    """SCS takes the eigenvalues of each Gram matrix in each iteration."""
    return 0.005 + ROUND * sum(3e-7 * k + 1e-9 * k**1.5 for k in _entries(sizes))


def allows_interior_point(sizes: Sequence[int]) -> bool:
    return _interior_point_seconds(sizes) <= 30


def splitting_rounds(sizes: Sequence[int]) -> int:
    """How many SCS gets: none if Clarabel is quick, and else about a third of what that takes."""
    if not allows_interior_point(sizes):
        return _MAX_ROUNDS
    rival = _interior_point_seconds(sizes)
    return min(int(rival / 3 / _round_seconds(sizes)), _MAX_ROUNDS) if rival > 0.2 else 0


def seconds(sizes: Sequence[int]) -> float:
    exact = 0.005 + 1e-4 * sum(_entries(sizes))
    return exact + min(_interior_point_seconds(sizes), 10 * _round_seconds(sizes))


def memory(sizes: Sequence[int]) -> float:
    """In bytes. Most of it is the exact data, unless Clarabel's dense matrices are large."""
    dense = 80 * sum(k**2 for k in _entries(sizes)) if allows_interior_point(sizes) else 0
    return dense + 5000 * sum(_entries(sizes))

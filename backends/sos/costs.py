"""What a semidefinite program will cost, from its size alone.

Seconds are those of a nominal machine, so that the order of the attempts is the same everywhere.
"""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

ROUND, _MAX_ROUNDS = 250, 24
"""The iterations of SCS between two tries at rounding, and the most such rounds."""
_MAX_BYTES = 2 * 2**30


class TimeRanOut(Exception):
    pass


def check_time(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise TimeRanOut


def memory_limit() -> float:
    """In bytes. A solver that is denied memory ends the process, so `ulimit -v` counts too."""
    if sys.platform == "win32":
        return _MAX_BYTES
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return _MAX_BYTES if limit == resource.RLIM_INFINITY else min(_MAX_BYTES, limit / 4)


@dataclass(frozen=True)
class Size:
    grams: Sequence[int]
    """The order of each Gram matrix."""
    products: int = 0
    """The coefficients that multipliers and witness add to those of the plain sums of squares."""

    @cached_property
    def _entries(self) -> list[float]:
        return [min(n * (n + 1) // 2, 10**30) for n in self.grams]

    @cached_property
    def _interior_point(self) -> float:
        """Clarabel factors a dense matrix with a row for each entry of a Gram matrix."""
        return sum(2e-9 * k**3 + 1e-6 * k**2 for k in self._entries)

    @cached_property
    def _round(self) -> float:
        """SCS takes the eigenvalues of each Gram matrix in each iteration."""
        return 0.005 + ROUND * sum(3e-7 * k + 1e-9 * k**1.5 for k in self._entries)

    @property
    def allows_interior_point(self) -> bool:
        return self._interior_point <= 30

    @property
    def splitting_rounds(self) -> int:
        """SCS gets none if Clarabel is quick, and else about a third of what that takes."""
        if not self.allows_interior_point:
            return _MAX_ROUNDS
        rounds = min(int(self._interior_point / 3 / self._round), _MAX_ROUNDS)
        return rounds if self._interior_point > 0.2 else 0

    @property
    def seconds(self) -> float:
        exact = 0.005 + 1e-4 * sum(self._entries) + 4e-6 * min(self.products, 10**30)
        return exact + min(self._interior_point, 6 * self._round)

    @property
    def bytes(self) -> float:
        """Most of it is the exact data, unless Clarabel's dense matrices are large."""
        dense = 80 * sum(k**2 for k in self._entries) if self.allows_interior_point else 0
        return dense + 5000 * sum(self._entries) + 600 * min(self.products, 10**30)

    @property
    def refusal(self) -> str:
        """Empty if it fits into memory."""
        fits = self.bytes <= memory_limit()
        return "" if fits else f"would take about {self.bytes / 2**30:.2g} GB of memory"

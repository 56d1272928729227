"""Tests what the arithmetic assumes of the thread that it runs in, which any library can change."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import flint

from clbf.checker.certificate import require
from clbf.hints import float_modes

PRECISION = 320


def require_ieee_floats() -> None:
    """Floats round to nearest, and subnormal numbers are kept. If not, that is restored."""
    if not _is_ieee():
        float_modes.restore()
        require(_is_ieee(), "environment", "a library has changed how this process rounds floats")


def _is_ieee(one: float = 1.0, ulp: float = 2.0**-52, least: float = sys.float_info.min) -> bool:
    """The numbers are arguments so that Python cannot work the answer out ahead of time."""
    return one + ulp / 4 == one and one + ulp * 0.75 > one and least / 4 * 4 == least


@contextmanager
def working_precision(bits: int = PRECISION) -> Iterator[None]:
    """Arb has one precision for the whole process. The prover takes its turn by the same lock."""
    require_ieee_floats()
    with vars(flint).setdefault("_clbf_lock", threading.RLock()), flint.ctx.workprec(bits):
        yield


if sys.platform != "win32":  # A child has none of the threads that might hold the lock.
    os.register_at_fork(after_in_child=lambda: vars(flint).pop("_clbf_lock", None))

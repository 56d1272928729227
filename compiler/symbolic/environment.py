"""The global state that rigorous arithmetic rests on: the modes of floats, and Arb's precision.

Any library can change how a thread rounds. One that was built with -ffast-math may switch on
flush-to-zero as it loads, and threads and forked processes inherit that.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import flint

from clbf.errors import UsageError
from clbf.hints import float_modes

DOUBLE = 53
"""The precision for Arb's numbers on their way to floats."""


def require_ieee_floats() -> None:
    """Has this thread round to nearest and keep subnormal numbers, or raises `UsageError`."""
    if not _is_ieee():
        float_modes.restore()
        if not _is_ieee():
            raise UsageError(
                "a library has changed the rounding of floats, or has switched on flush-to-zero, "
                "and that cannot be undone here; run clbf in a process of its own"
            )


def _is_ieee(one: float = 1.0, ulp: float = 2.0**-52, least: float = sys.float_info.min) -> bool:
    """The numbers are arguments so that Python cannot work the answer out ahead of time."""
    return one + ulp / 4 == one and one + ulp * 0.75 > one and least / 4 * 4 == least


@contextmanager
def working_precision(bits: int) -> Iterator[None]:
    """Arb has one precision for the whole process, so threads take turns at it."""
    require_ieee_floats()
    # The lock is kept with the precision that it guards, where the checker finds it too.
    with vars(flint).setdefault("_clbf_lock", threading.RLock()), flint.ctx.workprec(bits):
        yield


if sys.platform != "win32":  # A child has none of the threads that might hold the lock.
    os.register_at_fork(after_in_child=lambda: vars(flint).pop("_clbf_lock", None))

"""Tells the checker when a replay has grown long enough to compile. Either answer is sound."""

import os

_PATIENCE = 20_000_000
"""NumPy takes about as long for so many floats as LLVM does to start."""
_CALL = 5000
"""The floats that take as long as a call with none."""
_work = 0


def wanted(calls: int, floats: int) -> bool:
    """Whether calls on so many floats each, after all that came before, should be compiled."""
    global _work
    _work, mode = _work + calls * (floats + _CALL), os.environ.get("CLBF_KERNEL")
    return mode == "always" or (mode != "never" and _work > _PATIENCE)

"""Functions as compiled code, for tests that must not fall back to NumPy unnoticed."""

import pytest

from clbf.backends.native.arithmetic import kernel


def compiled(function):
    pytest.importorskip("llvmlite")
    wrapped = kernel.Kernel(function)

    def call(*args):
        with kernel.compiling():
            result = wrapped(*args)
        assert wrapped.compiled
        assert all(wrapped.compiled.values())
        return result

    return call

"""Tries to give this thread the default rounding of floats again."""

import ctypes
import sys
from contextlib import suppress


def restore() -> None:
    """fesetenv(FE_DFL_ENV), as each C library spells it."""
    with suppress(OSError, AttributeError, ValueError):
        if sys.platform == "win32":
            ctypes.CDLL("ucrtbase")._fpreset()
        elif sys.platform == "darwin":
            libc = ctypes.CDLL(None)
            libc.fesetenv(ctypes.byref(ctypes.c_char.in_dll(libc, "_FE_DFL_ENV")))
        elif sys.platform == "linux":
            ctypes.CDLL(None).fesetenv(ctypes.c_void_p(-1))

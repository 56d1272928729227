"""Running out of memory, in the many forms that it takes."""

import errno
import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from clbf.cli.statuses import CRASHED

_SIGNS = (
    "failed to map segment",
    "cannot map zero-fill pages",
    "cannot allocate memory",
    "can't start new thread",
    "bad_alloc",
)
_BLAS_USERS = ("scipy.linalg", "scipy.special")
_BLAS_ROOM = 176 << 20
"""For those modules, the library and the buffers of its first calls."""
_ABORTED = (
    b"error: out of memory, most likely: a numerical library such as OpenBLAS ended the process. "
    b"This is not a verdict.\n"
)


def ran_out(failure: BaseException | None) -> bool:
    """Also if a library could not be loaded, or a thread or a process started, for that reason."""
    while failure is not None:
        if isinstance(failure, MemoryError) or getattr(failure, "errno", None) == errno.ENOMEM:
            return True
        is_loader = isinstance(failure, ImportError | RuntimeError)
        if is_loader and any(sign in str(failure).lower() for sign in _SIGNS):
            return True
        failure = failure.__cause__ or failure.__context__
    return False


class _RoomCheck:
    """A finder that finds nothing. It raises `OSError` if there is no room for SciPy's BLAS."""

    def find_spec(self, name: str, *_: object) -> None:
        if name in _BLAS_USERS and not any(user in sys.modules for user in _BLAS_USERS):
            mmap.mmap(-1, _BLAS_ROOM).close()


@contextmanager
def no_endless_allocation() -> Iterator[None]:
    """The OpenBLAS that SciPy brings asks for its buffer again and again, deaf even to Ctrl-C."""
    sys.meta_path.insert(0, check := _RoomCheck())
    try:
        yield
    finally:
        sys.meta_path.remove(check)


@contextmanager
def no_exit_from_libraries() -> Iterator[None]:
    """OpenBLAS calls C's `exit(1)` when it gets no memory, and 1 means "refuted".

    So C is given an exit handler that changes the status. It must be gone before the interpreter
    is, which only the C libraries of GNU and Apple allow.
    """
    if not _can_remove_handlers():
        yield
        return
    import ctypes

    owner, armed = os.getpid(), True

    def at_exit(_: object) -> None:
        if armed:
            try:
                if os.getpid() == owner:  # What a forked worker loses is done again.
                    os.write(2, _ABORTED)
            finally:
                os._exit(CRASHED)

    c = ctypes.CDLL(None)
    handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(at_exit)
    handle = ctypes.byref(ctypes.c_int())
    c["__cxa_atexit"](handler, None, handle)
    try:
        yield
    finally:
        armed = False
        c["__cxa_finalize"](handle)


def _can_remove_handlers() -> bool:
    try:
        return sys.platform == "darwin" or bool(os.confstr("CS_GNU_LIBC_VERSION"))
    except (AttributeError, OSError, ValueError):
        return False

"""Runs a NumPy function of a batch of boxes as compiled code, once a search has grown large.

The two ways round differently within the same bounds, and so may find different proofs. A search
therefore switches by the work that it has done, never by the clock or by what a worker has cached.
The variable CLBF_KERNEL overrides that with `never` or `always`.
"""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic import machine
from clbf.backends.native.arithmetic.assembler import Code
from clbf.backends.native.arithmetic.tracing import Trace, Traced

T = TypeVar("T")
LEAST_BOXES, _LEAST_FLOATS = 2000, 15_000_000
"""NumPy takes about as long for so many boxes as a trace does, and for so many floats as LLVM."""
_MAX_ROWS = 20_000
"""With more floats for each box, NumPy is as fast."""
_wanted: ContextVar[bool] = ContextVar("kernels", default=False)
_sampling: ContextVar[bool] = ContextVar("sampling", default=False)
"""While one box goes through NumPy, to show the types of a function's results."""


def pays(boxes: int, floats_per_box: int) -> bool:
    """Whether a search that will take at least so many boxes should go on in compiled code."""
    return boxes >= LEAST_BOXES and boxes * floats_per_box >= _LEAST_FLOATS


@contextmanager
def compiling(wanted: bool = True) -> Iterator[None]:
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


@cache
def available() -> bool:
    """Whether LLVM works here, and the machine agrees with NumPy on awkward values."""
    values = [0.0, 1.0, -1.0, 0.1, -2.5, 1 / 3, 5e-324, -1e-310, 1e308, np.inf, -np.inf, np.nan]
    a, b = (x.ravel() for x in np.meshgrid(values, values))

    def everything(a: Any, b: Any) -> Any:
        ufuncs = [vars(np).get(name) for name in machine.ARITHMETIC]
        plain = [f(*(a, b)[: f.nin]) for f in ufuncs if isinstance(f, np.ufunc)]
        return np.stack([*plain, np.where(a, b, 2.0), a * b + a, a - b * b, a + np.abs(b)])

    try:
        with np.errstate(all="ignore"):
            found = _Compiled(everything, (a, b))(a, b)
            return np.array_equal(found, everything(a, b), equal_nan=True)
    except (ImportError, OSError, RuntimeError):
        return False


def active() -> bool:
    mode = os.environ.get("CLBF_KERNEL")
    return (mode == "always" or (_wanted.get() and mode != "never")) and available()


class Kernel(Generic[T]):
    """A function of arrays whose last axis is the box's, that treats each box by itself.

    It returns such an array, or a tuple or a dataclass of them. If it branches on a value, or does
    anything else that `tracing` cannot follow, it stays in NumPy; kernels that it calls do not.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function
        self.compiled: dict[tuple[tuple[int, ...], ...], _Compiled | None] = {}
        """By the shapes of the arguments."""

    def __call__(self, *args: NDArray[Any]) -> T:
        if args[0].shape[-1] and Traced not in map(type, args) and not _sampling.get() and active():
            shapes = tuple(arg.shape[:-1] for arg in args)
            if shapes not in self.compiled:
                self.compiled[shapes] = self._compile(args)
            if compiled := self.compiled[shapes]:
                result: T = compiled(*args)
                return result
        return self._function(*args)

    def _compile(self, args: tuple[NDArray[Any], ...]) -> "_Compiled | None":
        if sum(arg.size for arg in args) > _MAX_ROWS * args[0].shape[-1]:
            return None
        try:
            return _Compiled(self._function, args)
        except (TypeError, ValueError, IndexError):  # As NumPy refuses symbols, or we do.
            return None


class _Compiled:
    def __init__(self, function: Callable[..., Any], args: tuple[NDArray[Any], ...]) -> None:
        trace = Trace()
        results = _arrays(trace.run(function, [arg.shape[:-1] for arg in args]))
        token = _sampling.set(True)
        try:
            self._sample = function(*(arg[..., :1].copy() for arg in args))
        finally:
            _sampling.reset(token)
        self.code = Code(trace, [x for result in results for x in np.asarray(result).flat])

    def __call__(self, *args: NDArray[Any]) -> Any:
        rows, start, arrays = self.code(*args), 0, []
        for sample in _arrays(self._sample):
            shape = sample.shape[:-1]
            part = rows[start : (start := start + math.prod(shape))]
            arrays.append(part.reshape(*shape, rows.shape[1]).astype(sample.dtype, copy=False))
        return _like(self._sample, iter(arrays))


def _arrays(result: Any) -> list[NDArray[Any]]:
    if isinstance(result, np.ndarray):
        return [result]
    parts = vars(result).values() if dataclasses.is_dataclass(result) else result
    return [array for part in parts for array in _arrays(part)]


def _like(sample: Any, arrays: Iterator[NDArray[Any]]) -> Any:
    if isinstance(sample, np.ndarray):
        return next(arrays)
    if type(sample) in (tuple, list):
        return type(sample)(_like(part, arrays) for part in sample)
    parts = vars(sample).values() if dataclasses.is_dataclass(sample) else sample
    return type(sample)(*(_like(part, arrays) for part in parts))

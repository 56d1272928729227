"""Runs NumPy code on symbols, to record the operations that it does for one box.

An element of a `Traced` array is a `Value`, or a number that is the same for every box. Operations
on numbers are done at once, and those that have been recorded are not recorded again. The rounding
of each is that of NumPy, with two exceptions: 0·x is 0 even where x is infinite or NaN, which is
how structural zeros cost nothing; and a small whole power is a chain of products.
"""

import math
import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray


class Untraceable(TypeError):
    """The code needs the values of the boxes, so it has to run in NumPy."""


class Value:
    """The result of an operation, which differs from box to box."""

    __slots__ = ()

    def _refuse(self, *_: object) -> NoReturn:
        raise Untraceable("the code branches on a value, or needs it as a number")

    __bool__ = __float__ = __index__ = __eq__ = __ne__ = _refuse
    __hash__ = object.__hash__


T = TypeVar("T")
Scalar: TypeAlias = Any
Operation: TypeAlias = tuple[Any, ...]
"""A name and operands."""
_MAX_CHAIN = 8
"""The highest power that is done by products, each of which adds half a unit in the last place."""
_MOST = sys.float_info.max
_MAX_OPERATIONS = 400_000
_current: ContextVar["Trace"] = ContextVar("trace")


class Trace:
    def __init__(self) -> None:
        self.operations: dict[Value, Operation] = {}
        """Each after its operands."""
        self.rows = 0
        """Of all the arguments together. Each is brought in by a `load`."""
        self._known: dict[Operation, Value] = {}
        self._ufuncs: dict[str, Any] = {}

    def run(self, function: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> Any:
        """What the function makes of arguments that have these shapes for each box."""
        args = []
        for shape in shapes:
            rows = range(self.rows, self.rows + math.prod(shape))
            args.append(np.array([self.record("load", row) for row in rows], dtype=object))
            self.rows = rows.stop
        token = _current.set(self)
        try:
            return function(*(_traced(x.reshape(*s, 1)) for x, s in zip(args, shapes, strict=True)))
        finally:
            _current.reset(token)

    def record(self, *operation: Any) -> Value:
        value = self._known.get(operation)
        if value is None:
            value = self._known[operation] = Value()
            self.operations[value] = operation
        return value

    def ufunc(self, name: str, arity: int) -> Any:
        """NumPy's function of that name, for arrays of scalars."""
        if len(self.operations) > _MAX_OPERATIONS:
            raise Untraceable("the code is so wide that NumPy does as well")
        if name not in self._ufuncs:
            rule = getattr(self, f"_{name}", None) or partial(self._plain, name)
            if name in _IN_OTHER_TERMS:
                rule = partial(_IN_OTHER_TERMS[name], self)
            self._ufuncs[name] = np.frompyfunc(rule, arity, 1)
        return self._ufuncs[name]

    def _plain(self, name: str, *args: Scalar) -> Scalar:
        if type(args[0]) is Value or type(args[-1]) is Value:
            return self.record(name, *args)
        return float(getattr(np, name)(*map(float, args)))

    def _add(self, a: Scalar, b: Scalar) -> Scalar:
        if type(b) is not Value:
            if type(a) is not Value:
                return a + b
            a, b = b, a
        if type(a) is not Value:
            if not a:
                return b
        elif self.operations[b][0] not in ("multiply", "absolute"):
            a, b = b, a
        # One instruction does both, which saves a trip through a register.
        source = self.operations[b]
        if source[0] == "multiply":
            return self.record("add_product", source[1], source[2], a)
        if source[0] == "absolute":
            return self.record("add_absolute", source[1], a)
        return self.record("add", a, b)

    def _subtract(self, a: Scalar, b: Scalar) -> Scalar:
        if type(b) is not Value:
            return self._add(a, -b)
        source = self.operations[b]
        if source[0] == "multiply":
            return self.record("subtract_product", source[1], source[2], a)
        return self.record("subtract", a, b)

    def _multiply(self, a: Scalar, b: Scalar) -> Scalar:
        if type(b) is not Value:
            if type(a) is not Value:
                return a * b if a and b else 0.0
            a, b = b, a
        if type(a) is not Value and (a == 0 or a == 1):
            return b if a else 0.0
        return self.record("multiply", a, b)

    def _absolute(self, x: Scalar) -> Scalar:
        if type(x) is not Value:
            return abs(x)
        return x if self.operations[x][0] == "absolute" else self.record("absolute", x)

    def _divide(self, a: Scalar, b: Scalar) -> Scalar:
        if type(b) is not Value and b in (2, 4, 8):
            return self._multiply(a, 1 / b)
        return self._plain("divide", a, b)

    def _where(self, condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
        if type(condition) is not Value:
            return a if condition else b
        if a is b or (type(a) is not Value and type(b) is not Value and a == b):
            return a
        return self.record("where", condition, a, b)

    def _power(self, x: Scalar, exponent: Scalar) -> Scalar:
        if type(exponent) is Value or exponent % 1 or abs(exponent) > _MAX_CHAIN:
            return self._plain("power", x, exponent)
        base = x if exponent > 0 else self._divide(1.0, x)
        return reduce(self._multiply, [base] * abs(int(exponent)), 1.0)

    def _logical_not(self, x: Scalar) -> Scalar:
        return self._plain("equal", x, 0.0)


_IN_OTHER_TERMS: dict[str, Callable[..., Scalar]] = {
    "greater": lambda t, a, b: t._plain("less", b, a),
    "greater_equal": lambda t, a, b: t._plain("less_equal", b, a),
    "not_equal": lambda t, a, b: t._logical_not(t._plain("equal", a, b)),
    "invert": Trace._logical_not,
    "bitwise_and": Trace._multiply,
    "bitwise_or": lambda t, a, b: t._where(a, 1.0, b),
    "logical_and": lambda t, a, b: t._where(a, b, 0.0),
    "logical_or": lambda t, a, b: t._where(a, 1.0, b),
    "isnan": lambda t, x: t._logical_not(t._plain("equal", x, x)),
    "isinf": lambda t, x: t._plain("equal", t._plain("absolute", x), math.inf),
    "isfinite": lambda t, x: t._plain("less", t._plain("absolute", x), math.inf),
    "sign": lambda t, x: t._subtract(t._plain("less", 0.0, x), t._plain("less", x, 0.0)),
    "square": lambda t, x: t._multiply(x, x),
    "reciprocal": lambda t, x: t._divide(1.0, x),
    "positive": lambda t, x: x,
}


class Traced(np.ndarray[Any, Any]):
    """Its last axis, which stands for the boxes, has the length 1."""

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        plain = [np.asarray(arg) for arg in args]
        out = options.pop("out", None)
        if ufunc is np.matmul:
            result = _matmul(*plain)
        elif method == "__call__" and not options:
            result = _current.get().ufunc(ufunc.__name__, ufunc.nin)(*plain)
        elif method == "reduce":
            result = _reduce(ufunc, plain[0], **options)
        else:
            raise Untraceable(f"{ufunc.__name__}.{method} with {options}")
        if out:
            out[0][...] = result
            return out[0]
        return _traced(result)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _traced(_FUNCTIONS[function](*args, **options))
        if function.__name__ not in _SAFE:
            raise Untraceable(function.__name__)
        return _traced(super().__array_function__(function, types, args, options))

    def any(self, axis: Any = None, **options: Any) -> Any:  # type: ignore[override]
        """Over all axes it can only be a shortcut for a batch, which is then never taken."""
        if axis is None:
            return any(type(x) is Value or x for x in self.flat)
        return np.logical_or.reduce(self, axis, **options)

    def all(self, axis: Any = None, **options: Any) -> Any:  # type: ignore[override]
        if axis is None:
            return all(type(x) is not Value and x for x in self.flat)
        return np.logical_and.reduce(self, axis, **options)

    def nonzero(self) -> NoReturn:
        raise Untraceable("see `candidates`")

    def clip(self, lo: Any, hi: Any) -> Any:  # type: ignore[override]
        return np.clip(self, lo, hi)

    def argmax(self, axis: int) -> Any:  # type: ignore[override]
        """The first of the largest. A NaN wins only if it comes first."""
        first, *others = np.moveaxis(self, axis, 0)
        place = np.zeros_like(first)
        for i, other in enumerate(others, 1):
            better = other > first
            place, first = np.where(better, i, place), np.where(better, other, first)
        return place

    def argmin(self, axis: int) -> Any:  # type: ignore[override]
        return (-self).argmax(axis)


def untraced(array: T) -> T:
    """Keeps the function that calls it out of the kernel."""
    if isinstance(array, Traced):
        raise Untraceable("this operation runs in NumPy")
    return array


def candidates(mask: Any) -> tuple[NDArray[np.intp], ...]:
    """As `np.nonzero`, to save work. In a trace it has every place where the mask may be true, so
    the work must be harmless at the others.
    """
    if isinstance(mask, Traced):
        mask = np.reshape([type(x) is Value or bool(x) for x in mask.flat], mask.shape)
    return np.nonzero(mask)


def pick(choices: NDArray[Any], places: NDArray[Any]) -> Any:
    """For each box, the entry along the first axis that `places` names."""
    if Traced in (type(choices), type(places)):
        return _traced(_take_along_axis(choices, places, 0)[0])
    boxes = np.arange(len(places)) if choices.shape[-1] > 1 else 0
    return choices[places, ..., boxes].transpose(*range(1, choices.ndim - 1), 0)


def _traced(result: Any) -> Any:
    is_symbolic = isinstance(result, np.ndarray) and result.dtype == object
    return result.view(Traced) if is_symbolic else result


def _reduce(ufunc: Any, x: Any, axis: Any = 0, keepdims: bool = False, **options: Any) -> Any:
    axes = np.lib.array_utils.normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    if x.ndim - 1 in axes or options.get("where", True) is not True:
        raise Untraceable("a reduction over the boxes")
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    # Layer by layer, so that an instruction seldom waits for the one before it.
    layers = x.transpose(*axes, *kept).reshape(math.prod(x.shape[axis] for axis in axes), *shape)
    if (initial := options.get("initial", ufunc.identity)) is not None:
        layers = [np.full(shape, float(initial), dtype=object), *layers]
    result = reduce(_current.get().ufunc(ufunc.__name__, 2), layers)
    return result.copy() if keepdims else result.squeeze(axes).copy()


def _matmul(matrix: Any, x: Any) -> Any:
    """For a matrix of numbers, whose zeros are skipped."""
    if matrix.dtype == object or x.ndim < 2 or matrix.ndim > 2:
        raise Untraceable("a product of matrices that both depend on the box")
    if matrix.ndim == 1:
        return _matmul(matrix[None], x)[..., 0, :]
    trace = _current.get()
    add, multiply = trace.ufunc("add", 2), trace.ufunc("multiply", 2)
    result = np.full((*x.shape[:-2], len(matrix), x.shape[-1]), 0.0, dtype=object)
    for i, j in zip(*np.nonzero(matrix), strict=True):
        result[..., i, :] = add(result[..., i, :], multiply(float(matrix[i, j]), x[..., j, :]))
    return result


def _where(*args: Any) -> Any:
    return _current.get().ufunc("where", 3)(*map(np.asarray, args))


def _copyto(out: Any, values: Any, where: Any = True, **_: Any) -> None:
    out[...] = _where(where, values, out)


def _take_along_axis(x: Any, places: Any, axis: int) -> Any:
    first, *others = np.split(x, x.shape[axis], axis)
    first = np.broadcast_to(first, np.broadcast_shapes(first.shape, places.shape)).copy()
    for i, other in enumerate(others, 1):
        first = np.where(places == i, other, first)
    return first


def _tensordot(matrix: Any, x: Any, axes: int) -> Any:
    if axes != 1 or matrix.ndim != 2:
        raise Untraceable("a contraction other than a matrix product")
    flat = np.asarray(x).reshape(len(x), math.prod(x.shape[1:]))
    return _matmul(np.asarray(matrix), flat).reshape(len(matrix), *x.shape[1:])


def _nan_to_num(x: Any, nan: float = 0.0, posinf: float = _MOST, neginf: float = -_MOST) -> Any:
    x = np.where(x == math.inf, posinf, np.where(x == -math.inf, neginf, x))
    return np.where(np.isnan(x), nan, x)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.copyto: _copyto,
    np.take_along_axis: _take_along_axis,
    np.tensordot: _tensordot,
    np.nan_to_num: _nan_to_num,
    np.clip: lambda x, lo, hi: np.minimum(np.maximum(x, lo), hi),
    np.broadcast_to: lambda x, shape, **_: np.broadcast_to(np.asarray(x), shape),
    np.linalg.norm: lambda x, axis: np.sqrt((x * x).sum(axis)),
}
_SAFE = frozenset(
    [
        *("concatenate", "stack", "vstack", "split", "repeat", "take", "compress", "copy"),
        *("moveaxis", "swapaxes", "transpose", "reshape", "squeeze", "expand_dims", "shape"),
        *("empty_like", "zeros_like", "ones_like", "full_like", "broadcast_arrays"),
        *("sum", "max", "min", "any", "all", "argmax", "argmin", "array_split", "tile", "diagonal"),
        "atleast_2d",
    ]
)
"""NumPy's own code for these only moves elements, or calls what is traced."""

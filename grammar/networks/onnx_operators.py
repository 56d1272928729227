"""The operators of ONNX, from operator set 7 on, as operations on tensors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clbf.grammar.networks.layers import NetworkError
from clbf.grammar.networks.tensors import Computed, Recorder, Tensor, moved

FLOAT_TYPES = {1: np.float32, 10: np.float16, 11: np.float64}
"""By their numbers in ONNX."""
_TYPES: dict[int, Any] = FLOAT_TYPES | {6: np.int32, 7: np.int64}


@dataclass(frozen=True)
class Operation:
    """One node of a graph. `op[i]` is an input."""

    to: Recorder
    inputs: Sequence[Tensor | None]
    attributes: dict[str, Any]
    outputs: int

    def __getitem__(self, i: int) -> Tensor:
        if (x := self.inputs[i]) is None:
            raise NetworkError(f"its input {i + 1} is missing")
        return x

    @property
    def tensors(self) -> list[Tensor]:
        return [self[i] for i in range(len(self.inputs))]

    def optional(self, i: int, name: str = "") -> Tensor | None:
        """An input that older operator sets give as the attribute `name`."""
        if name in self.attributes:
            return np.asarray(self.attributes[name])
        return self.inputs[i] if i < len(self.inputs) else None

    def stored(self, i: int, name: str) -> NDArray[Any] | None:
        if isinstance(x := self.optional(i, name), Computed):
            raise NetworkError(f"its `{name}` must be stored in the file, and not computed")
        return x

    def integers(self, i: int, name: str) -> tuple[int, ...]:
        x = self.stored(i, name)
        return () if x is None else tuple(map(int, x.ravel()))

    def number(self, name: str, default: float) -> float:
        """An attribute, and so also its default, has single precision."""
        return float(np.float32(self.attributes.get(name, default)))


def _product(to: Recorder, a: Tensor, b: Tensor) -> Tensor:
    """As NumPy's `matmul`."""
    if a.shape[-1] != b.shape[max(len(b.shape) - 2, 0)]:
        raise ValueError(f"the shapes {a.shape} and {b.shape} do not fit")
    if len(b.shape) > 1:
        b = moved(b, lambda x: x.swapaxes(-1, -2))
        if len(a.shape) > 1:
            a, b = moved(a, lambda x: x[..., None, :]), moved(b, lambda x: x[..., None, :, :])
    return to.contract(a, b)


def _gemm(op: Operation) -> Tensor:
    a, b = (
        moved(op[i], np.transpose) if op.attributes.get(flag) else op[i]
        for i, flag in enumerate(("transA", "transB"))
    )
    terms = [(op.number("alpha", 1), _product(op.to, a, b))]
    if (c := op.optional(2)) is not None:
        terms.append((op.number("beta", 1), c))
    return op.to.sum(*terms)


def _arithmetic(on_integers: Any, on_floats: Callable[..., Tensor], op: Operation) -> Tensor:
    """Stored integers are sizes, and are worked out here."""
    a, b = op[0], op[1]
    if isinstance(a, Computed) or isinstance(b, Computed) or a.dtype.kind == "f":
        return on_floats(op.to, a, b)
    if max(a.size, b.size) > 64:
        raise NetworkError("it computes with integers")
    return np.asarray(on_integers(a, b)).astype(a.dtype)


def _quotient(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    return np.asarray((a - np.fmod(a, b)) // b)  # Rounded towards 0.


def _pow(op: Operation) -> Tensor:
    base, exponent = op[0], op[1]
    if not isinstance(base, Computed) and base.dtype.kind != "f":
        raise NetworkError("it computes with integers")
    if isinstance(exponent, Computed):
        return op.to.call("exp", op.to.times(exponent, op.to.call("log", base)))
    bases, exponents = np.broadcast_arrays(op.to.computed(base).places, exponent)
    places = np.zeros_like(bases)
    for value in np.unique(exponents):
        raised = op.to.power(Computed(bases[exponents == value]), float(value))
        places[exponents == value] = op.to.computed(raised).places
    return Computed(places)


def _sigmoid(op: Operation) -> Tensor:
    half = op.to.call("tanh", op.to.sum((0.5, op[0])))
    return op.to.sum((0.5, half), (1, np.array(0.5)))


def _leaky_relu(op: Operation) -> Tensor:
    alpha, relu = op.number("alpha", 0.01), op.to.call("relu", op[0])
    return op.to.sum((alpha, op[0]), (-alpha, relu), (1, relu))


def _extreme(to: Recorder, sign: int, a: Tensor, b: Tensor) -> Tensor:
    """The larger for sign 1, and the smaller for -1."""
    return to.sum((sign, to.call("relu", to.sum((sign, a), (-sign, b)))), (1, b))


def _clip(op: Operation) -> Tensor:
    x = op[0]
    for sign, bound in ((1, op.optional(1, "min")), (-1, op.optional(2, "max"))):
        if isinstance(bound, Computed) or (bound is not None and (sign * bound != -np.inf).any()):
            x = _extreme(op.to, sign, x, bound)
    return x


def _reduce_sum(op: Operation) -> Tensor:
    x, axes = op[0], op.integers(1, "axes")
    if not axes and op.attributes.get("noop_with_empty_axes"):
        return x
    axes = axes or tuple(range(len(x.shape)))
    kept = len(x.shape) - len(axes)
    x = moved(x, lambda a: np.moveaxis(a, axes, range(kept, a.ndim)))
    total = op.to.contract(moved(x, lambda a: a.reshape(*a.shape[:kept], -1)), np.ones(1))
    return (
        moved(total, lambda a: np.expand_dims(a, axes))
        if op.attributes.get("keepdims", 1)
        else total
    )


def _batch_normalization(op: Operation) -> Tensor:
    if op.attributes.get("training_mode") or op.outputs > 1 or not op.attributes.get("spatial", 1):
        raise NetworkError("it is in training mode", "call `model.eval()` before the export")
    to, x, epsilon = op.to, op[0], np.array(op.number("epsilon", 1e-5))
    shape = (-1, *[1] * (len(x.shape) - 2))
    scale, shift, mean, variance = (moved(op[i], lambda a: a.reshape(shape)) for i in range(1, 5))
    if isinstance(variance, Computed) or not (variance.astype(float) > -epsilon).all():
        raise NetworkError("its variance must be stored, and positive")
    deviation = to.call("sqrt", to.sum((1, variance), (1, epsilon)), is_defined=True)
    factor = to.times(scale, to.call("recip", deviation, is_defined=True))
    return to.sum((1, to.times(to.sum((1, x), (-1, mean)), factor)), (1, shift))


def _scaler(op: Operation) -> Tensor:
    offset, scale = (np.array(op.attributes[name]) for name in ("offset", "scale"))
    return op.to.times(scale, op.to.sum((1, op[0]), (-1, offset)))


def _cast(op: Operation) -> Tensor:
    x, kind = op[0], op.attributes["to"]
    if kind not in (FLOAT_TYPES if isinstance(x, Computed) else _TYPES):
        raise NetworkError("it casts to a type that is no float")
    return x if isinstance(x, Computed) else x.astype(_TYPES[kind])


def _constant(op: Operation) -> Tensor:
    ((name, value),) = op.attributes.items()
    if "sparse" in name or "string" in name:
        raise NetworkError(f"its `{name}` is not supported")
    return np.asarray(value, np.float32 if "float" in name else None)


def _reshape(op: Operation) -> Tensor:
    x, copies = op[0], not op.attributes.get("allowzero")
    shape = [x.shape[i] if copies and not n else n for i, n in enumerate(op.integers(1, "shape"))]
    return moved(x, lambda a: a.reshape(shape))


def _flatten(op: Operation) -> Tensor:
    rows = math.prod(op[0].shape[: op.attributes.get("axis", 1)])
    return moved(op[0], lambda a: a.reshape(rows, -1))


def _slice(op: Operation) -> Tensor:
    starts, ends = op.integers(1, "starts"), op.integers(2, "ends")
    axes = op.integers(3, "axes") or range(len(starts))
    steps = op.integers(4, "steps") or [1] * len(starts)
    cuts = [slice(None)] * len(op[0].shape)
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        # Unlike Python, ONNX moves a start that lies before the first entry onto it.
        cuts[axis] = slice(max(start, -op[0].shape[axis]), end, step)
    return moved(op[0], lambda a: a[tuple(cuts)])


def _gather(op: Operation) -> Tensor:
    indices = op.stored(1, "indices")
    assert indices is not None
    if indices.size > 2**12:
        raise NetworkError("it has too many indices")
    return moved(op[0], lambda a: np.take(a, indices, op.attributes.get("axis", 0)))


def _split(op: Operation) -> list[Tensor]:
    axis = op.attributes.get("axis", 0)
    sizes = op.integers(1, "split") or [-(-op[0].shape[axis] // op.outputs)] * op.outputs
    parts = np.split(np.arange(op[0].shape[axis]), np.cumsum(sizes)[:-1])
    return [moved(op[0], partial(np.take, indices=part, axis=axis)) for part in parts]


def _function(name: str, op: Operation) -> Tensor:
    return op.to.call(name, op[0])


OPERATORS: dict[str, Callable[[Operation], Tensor | list[Tensor]]] = {
    "Gemm": _gemm,
    "MatMul": lambda op: _product(op.to, op[0], op[1]),
    "Add": partial(_arithmetic, np.add, lambda to, a, b: to.sum((1, a), (1, b))),
    "Sub": partial(_arithmetic, np.subtract, lambda to, a, b: to.sum((1, a), (-1, b))),
    "Mul": partial(_arithmetic, np.multiply, Recorder.times),
    "Div": partial(_arithmetic, _quotient, lambda to, a, b: to.times(a, to.call("recip", b))),
    "Neg": lambda op: op.to.sum((-1, op[0])),
    "Pow": _pow,
    "ReduceSum": _reduce_sum,
    "BatchNormalization": _batch_normalization,
    "ai.onnx.ml.Scaler": _scaler,
    **{
        name: partial(_function, name.lower())
        for name in ("Tanh", "Softplus", "Relu", "Sin", "Cos", "Sqrt")
    },
    "Reciprocal": partial(_function, "recip"),
    "Sigmoid": _sigmoid,
    "LeakyRelu": _leaky_relu,
    "Abs": lambda op: op.to.sum((2, op.to.call("relu", op[0])), (-1, op[0])),
    "Clip": _clip,
    "Max": lambda op: reduce(partial(_extreme, op.to, 1), op.tensors),
    "Min": lambda op: reduce(partial(_extreme, op.to, -1), op.tensors),
    "Identity": lambda op: op[0],
    "Cast": _cast,
    "Constant": _constant,
    "Shape": lambda op: np.array(
        op[0].shape[op.attributes.get("start") : op.attributes.get("end")], np.int64
    ),
    "Reshape": _reshape,
    "Flatten": _flatten,
    "Squeeze": lambda op: moved(op[0], lambda a: a.squeeze(op.integers(1, "axes") or None)),
    "Unsqueeze": lambda op: moved(op[0], lambda a: np.expand_dims(a, op.integers(1, "axes"))),
    "Transpose": lambda op: moved(op[0], lambda a: a.transpose(op.attributes.get("perm"))),
    "Concat": lambda op: op.to.join(op.tensors, op.attributes["axis"]),
    "Slice": _slice,
    "Gather": _gather,
    "Split": _split,
}

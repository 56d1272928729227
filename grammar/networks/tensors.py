"""Arithmetic on tensors that records layers. A float is never added to or multiplied by another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from clbf.grammar.networks.layers import Floats, Layer, Network, NetworkError
from clbf.grammar.networks.limits import MAX_EXPONENT, MAX_LAYERS, MAX_WEIGHTS, MAX_WIDTH


@dataclass(frozen=True)
class Computed:
    """A tensor whose entries are those of layers."""

    places: NDArray[np.int64]
    """For each entry, MAX_WIDTH times its layer plus its index there."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape


Tensor: TypeAlias = Computed | NDArray[Any]
"""An array is stored in the file."""


def moved(x: Tensor, move: Callable[[NDArray[Any]], Any]) -> Tensor:
    """Applies a function that only rearranges entries."""
    result = np.asarray(move(x.places if isinstance(x, Computed) else x))
    _require(result.size, MAX_WEIGHTS, "weights")
    return Computed(result) if isinstance(x, Computed) else result


def _require(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise NetworkError(f"a network may have at most {limit:,} {things}, and this has more")


def _exact(stored: NDArray[Any]) -> Floats:
    values = np.asarray(stored, dtype=np.float64)
    if not np.isfinite(values).all():
        raise NetworkError("a weight is infinite")
    return values


class Recorder:
    def __init__(self, inputs: int) -> None:
        self._layers: list[Layer] = []
        self._partial: list[int] = []
        self._weights = 0
        self.input = self._record(Layer("input", inputs), (inputs,))

    def network(self, output: Tensor, name: str) -> Network:
        """Leaves out the layers that the output does not need."""
        used = {0, last := self._layer_of(output)}
        for i in range(last, 0, -1):
            used.update(self._layers[i].sources if i in used else ())
        number = {old: new for new, old in enumerate(sorted(used))}
        kept = (self._layers[i] for i in number)
        layers = (replace(x, sources=tuple(number[i] for i in x.sources)) for x in kept)
        return Network(tuple(layers), tuple(number[i] for i in self._partial if i in used), name)

    def computed(self, x: Tensor) -> Computed:
        if isinstance(x, Computed):
            return x
        return self._record(Layer("affine", x.size, bias=_exact(x).ravel()), x.shape)

    def join(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        _require(sum(int(np.prod(x.shape)) for x in parts), MAX_WEIGHTS, "weights")
        stored = [x for x in parts if not isinstance(x, Computed)]
        if len(stored) == len(parts):
            return np.concatenate(stored, axis)
        return Computed(np.concatenate([self.computed(x).places for x in parts], axis))

    def sum(self, *terms: tuple[Any, Tensor]) -> Computed:
        """Σ weight·tensor, where each weight is a number or a stored array."""
        shape = self._shape(*(x.shape for _, x in terms), *(np.shape(w) for w, _ in terms))
        sources, weights, bias = [], [], np.zeros(shape)
        for weight, x in terms:
            if not isinstance(x, Computed) and not bias.any() and np.isin(weight, (1, -1)).all():
                bias = np.broadcast_to(weight * _exact(x), shape)
            else:
                sources.append(self._layer_of(x, shape))
                weights.append(np.broadcast_to(_exact(weight), shape).ravel())
        layer = Layer("affine", bias.size, tuple(sources), tuple(weights), bias.ravel())
        if len(sources) == 1 and (weights[0] == 1).all():
            below = self._layers[sources[0]]
            if below.op == "affine" and not below.bias.any():
                return self._record(replace(below, bias=layer.bias), shape, is_new=False)
        return self._record(layer, shape)

    def times(self, a: Tensor, b: Tensor) -> Computed:
        if not isinstance(a, Computed):
            return self.sum((a, b))
        if not isinstance(b, Computed):
            return self.sum((b, a))
        shape = self._shape(a.shape, b.shape)
        sources = self._layer_of(a, shape), self._layer_of(b, shape)
        return self._record(Layer("mul", int(np.prod(shape)), sources), shape)

    def contract(self, a: Tensor, b: Tensor) -> Computed:
        """The sum of a·b along the last axis."""
        if not isinstance(a, Computed):
            a, b = (b, a) if isinstance(b, Computed) else (self.computed(a), b)
        if isinstance(b, Computed):
            a, b = self.times(a, b), np.ones(1)
        *rest, count = shape = np.broadcast_shapes(a.shape, b.shape)
        width, source = int(np.prod(self._shape(tuple(rest)))), self._layer_of(a)
        size = self._layers[source].width
        _require(self._weights + width * size, MAX_WEIGHTS, "weights")
        columns = np.broadcast_to(np.arange(size).reshape(a.shape), shape).reshape(width, count)
        if count > 1 and a.shape[-1] == 1:
            raise ValueError("the sizes of the factors differ")
        matrix = np.zeros((width, size))
        matrix[np.arange(width)[:, None], columns] = np.broadcast_to(_exact(b), shape).reshape(
            width, count
        )
        return self._record(
            Layer("affine", width, (source,), (matrix,), np.zeros(width)), tuple(rest)
        )

    def call(self, function: str, x: Tensor, is_defined: bool = False) -> Computed:
        source = self._layer_of(x)
        if function in ("recip", "log", "sqrt") and not is_defined:
            if isinstance(x, Computed):
                self._partial.append(len(self._layers))
            elif not {"recip": x != 0, "log": x > 0, "sqrt": x >= 0}[function].all():
                raise NetworkError("it divides by 0, or takes a root of a negative number")
        return self._record(Layer(function, self._layers[source].width, (source,)), x.shape)

    def power(self, x: Tensor, exponent: float) -> Tensor:
        if abs(exponent) > MAX_EXPONENT:
            raise NetworkError(f"an exponent may be at most {MAX_EXPONENT} in size")
        if exponent == 0:
            return np.ones(x.shape)
        if exponent < 0:
            return self.call("recip", self.power(x, -exponent))
        if exponent == 0.5:
            return self.call("sqrt", x)
        if exponent % 1:
            return self.call("exp", self.sum((exponent, self.call("log", x))))
        result = x = self.computed(x)
        for bit in f"{int(exponent):b}"[1:]:
            result = self.times(result, result)
            result = self.times(result, x) if bit == "1" else result
        return result

    def _shape(self, *shapes: tuple[int, ...]) -> tuple[int, ...]:
        shape = np.broadcast_shapes(*shapes)
        _require(int(np.prod(shape, dtype=float)), MAX_WIDTH, "neurons in a layer")
        return shape

    def _layer_of(self, x: Tensor, shape: tuple[int, ...] | None = None) -> int:
        """A layer that holds just the entries of x, in their order."""
        places = self.computed(x).places
        places = np.broadcast_to(places, self._shape(places.shape if shape is None else shape))
        layers, indices = np.divmod(places.ravel(), MAX_WIDTH)
        sources = tuple(map(int, np.unique(layers)))
        widths = [self._layers[i].width for i in sources]
        if len(sources) == 1 and np.array_equal(indices, np.arange(widths[0])):
            return sources[0]
        _require(self._weights + places.size * sum(widths), MAX_WEIGHTS, "weights")
        picks = tuple(
            1.0 * ((layers == i)[:, None] & (indices[:, None] == np.arange(width)))
            for i, width in zip(sources, widths, strict=True)
        )
        self._record(Layer("affine", places.size, sources, picks, np.zeros(places.size)), (-1,))
        return len(self._layers) - 1

    def _record(self, layer: Layer, shape: tuple[int, ...], is_new: bool = True) -> Computed:
        self._weights += is_new * sum(weight.size for weight in layer.weights)
        _require(self._weights, MAX_WEIGHTS, "weights")
        _require(layer.width, MAX_WIDTH, "neurons in a layer")
        _require(len(self._layers) + 1, MAX_LAYERS, "operations")
        if not layer.width:
            raise NetworkError("a tensor is empty")
        self._layers.append(layer)
        first = (len(self._layers) - 1) * MAX_WIDTH
        return Computed(np.arange(first, first + layer.width, dtype=np.int64).reshape(shape))

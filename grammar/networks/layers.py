"""A network as a list of layers: operations on whole vectors, with exact weights."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]


class NetworkError(ValueError):
    """A file is no network that can be read. The arguments are the cause, and perhaps a hint."""


@dataclass(frozen=True, eq=False)
class Layer:
    """A vector that is computed from earlier layers.

    op       value
    input    the network's input
    affine   bias + Σ weights[i]·sources[i], where a weight with one axis is a diagonal
    mul      the product of two sources, entry by entry
    other    that function of each entry of one source: relu, recip, or one of the language
    """

    op: str
    width: int
    sources: tuple[int, ...] = ()
    weights: tuple[Floats, ...] = ()
    bias: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Network:
    layers: tuple[Layer, ...]
    """The first is the input, and the last the output."""
    partial: tuple[int, ...]
    """The layers of recip, log or sqrt whose source is not known to suit them."""
    name: str
    """Of its file, for messages."""
    smoothed: bool = False
    """Whether the file has PyTorch's form of softplus."""

    @property
    def inputs(self) -> int:
        return self.layers[0].width

    @property
    def kinks(self) -> int:
        return sum(layer.width for layer in self.layers if layer.op == "relu")

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the operations and the weights, blind to names and to the file's layout."""
        digest = hashlib.sha256()
        for layer in self.layers:
            shapes = [weight.shape for weight in layer.weights]
            digest.update(f"{layer.op} {layer.width} {layer.sources} {shapes}\n".encode())
            for array in (*layer.weights, layer.bias):
                digest.update((array + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()

    def __str__(self) -> str:
        return self.digest


@dataclass(frozen=True)
class Neuron:
    """One entry of one layer, as a function of the network's input."""

    network: Network
    layer: int
    index: int

    def __str__(self) -> str:
        return f"{self.network} {self.layer} {self.index}"

"""A neuron, or a directional derivative of one, as an entry of the function table."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, Self, TypeVar

import numpy as np
from flint import arb

from clbf.compiler.symbolic.expr import ZERO, Expr, call, topological, total
from clbf.compiler.symbolic.functions import Function, Generated, Layered
from clbf.compiler.symbolic.networks import evaluation
from clbf.compiler.symbolic.networks.differentiation import Derivatives
from clbf.grammar.networks.layers import Floats, Layer, Neuron

T = TypeVar("T")
_POINTS = 2048
"""Are evaluated at once, which bounds the memory."""


class NetworkOperator(Generated):
    """Of order k, it takes a point and k directions, each as many numbers as the network does.

    At a kink of a relu, order 1 stands for the slopes of all the pieces that meet there, and a
    higher order has no bound. So enclosures obey the mean value theorem wherever they are finite.
    """

    neuron: Neuron
    order: int

    def __new__(cls, neuron: Neuron, order: int = 0) -> Self:
        self = super().__new__(
            cls, f"network_{neuron.network}_{neuron.layer}_{neuron.index}_{order}"
        )
        self.neuron, self.order = neuron, order
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkOperator, (self.neuron, self.order)

    @property
    def label(self) -> str:
        network, index = self.neuron.network, self.neuron.index + 1
        place = f"[{index}]" if network.layers[-1].width > 1 else ""
        if self.neuron.layer != len(network.layers) - 1:
            place = f"[layer {self.neuron.layer}, {index}]"
        return f'network["{network.name}"]{place}' + "'" * self.order

    @property
    def jumps(self) -> bool:
        return bool(self.order and self.neuron.network.kinks)

    @cached_property
    def layers(self) -> list[Layer]:
        """The inputs come first, and the last layer holds the neuron."""
        derivatives = Derivatives(self.neuron.network, self.order)
        layers, (root,) = derivatives.program(
            [derivatives.of(self.neuron.layer, range(1, self.order + 1))]
        )
        ones = np.ones(layers[root].width)
        return (
            layers
            if root == len(layers) - 1
            else [*layers, Layer("affine", len(ones), (root,), (ones,), 0 * ones)]
        )

    @cached_property
    def function(self) -> Function:
        arity = self.neuron.network.inputs * (1 + self.order)
        text = f"{self.symbol}({', '.join(f'{{{i}}}' for i in range(arity))})"
        return Function(
            arity=arity,
            derivative=self._derivative,
            on_floats=self._on_floats,
            on_balls=self._on_balls,
            enclosure=Layered(),
            python=text,
            c=text,
            smt=lambda f, *args: self.written_out(*args),
        )

    @property
    def symbol(self) -> str:
        """The name of its function in generated code."""
        return str(self).replace(self.neuron.network.digest, self.neuron.network.digest[:16])

    def blocks(self, args: Sequence[T]) -> list[list[T]]:
        """The point, then each direction."""
        n = self.neuron.network.inputs
        return [list(args[i : i + n]) for i in range(0, len(args), n)]

    def written_out(self, *args: Expr) -> Expr:
        return evaluation.written_out(self.layers, self.blocks(args))[self.neuron.index]

    def vanishes(self, args: Sequence[Any]) -> bool:
        return any(set(direction) == {ZERO} for direction in self.blocks(args)[1:])

    def _derivative(self, f: Any, y: Expr, args: Sequence[Expr], rates: Sequence[Expr]) -> Expr:
        n = self.neuron.network.inputs
        terms = [call(_operator(self.neuron, self.order + 1), *args, *rates[:n])]
        for i in range(n, len(args), n):
            terms.append(call(self, *args[:i], *rates[i : i + n], *args[i + n :]))
        return total(terms)

    def _on_floats(self, *args: Any) -> Any:
        stacked = np.array(np.broadcast_arrays(*args), dtype=float)
        points = stacked.reshape(1 + self.order, self.neuron.network.inputs, stacked[0].size)
        values: Floats = np.empty(points.shape[2])
        for i in range(0, len(values), _POINTS):
            last = evaluation.on_floats(self.layers, list(points[:, :, i : i + _POINTS]))
            values[i : i + _POINTS] = last[self.neuron.index]
        return values.reshape(stacked.shape[1:])[()]

    def _on_balls(self, *args: arb) -> arb:
        return evaluation.on_balls(self.layers, self.blocks(args))[self.neuron.index]


_operator = lru_cache(maxsize=256)(NetworkOperator)


def networks_in(roots: Sequence[Expr]) -> list[NetworkOperator]:
    """The operators under some expressions, each once. One on constants is just a number."""
    operations = dict.fromkeys(node.op for node in topological(roots, lambda node: node.variables))
    return [op for op in operations if isinstance(op, NetworkOperator)]

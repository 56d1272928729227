"""A neuron of a network, and its directional derivatives, as functions. Layers stay layers.

`step`, the slope of relu, is all of [0, 1] at 0. Its own slope, `impulse`, has no bound there. So
an enclosure holds every piece that meets at a kink, and if finite obeys the mean value theorem.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from flint import arb

from clbf.checker.arithmetic.expr import ONE, Expr, apply, fold, interned, total, variable
from clbf.checker.arithmetic.functions import FUNCTIONS, Function
from clbf.grammar.networks.layers import Floats, Layer, Neuron

_ONE = np.array([[arb(1)]])
_STEPS = {"relu": "step", "step": "impulse", "impulse": "impulse"}
_ON_BALLS: dict[str, Callable[..., arb]] = {
    "mul": lambda x, y: x * y,
    "relu": lambda x: x.max(arb(0)),
    "step": lambda x: arb(int(x > 0)) if x > 0 or x < 0 else arb(0.5, 0.5),
    "impulse": lambda x: arb(0) if x > 0 or x < 0 else arb.nan(),
}


def _sum(terms: Iterable[Expr], weights: Iterable[Any], bias: float = 0.0) -> Expr:
    layer = Layer("affine", 0, (), tuple(np.array(w, float, ndmin=1) for w in weights), np.r_[bias])
    return interned("affine", tuple(terms), layer)


def _slope(layer: Expr) -> Expr:
    """That of the function table, in which each weight is a float and each power a square."""
    if layer.op in _STEPS:
        return interned(_STEPS[layer.op], layer.args)
    given = {(x := variable("x")): layer.args[0], (y := variable("y")): layer}

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("sum", "one"):
            return _sum(args, map(node.terms.get, node.args), float(node is ONE))
        op, sources = ("mul", args * 2) if node.op == "pow" else (node.op, args)
        return given.get(node) or interned(op, tuple(sources))

    return fold([FUNCTIONS[layer.op].derivative(apply, y, [x], [ONE])], rule)[0]


def _rate(point: Expr, direction: Expr, node: Expr, rates: list[Expr | None]) -> Expr | None:
    """The derivative of a layer, from those of its sources. None is 0."""
    if not (moving := {k: rate for k, rate in enumerate(rates) if rate}):
        return direction if node is point else None
    if node.op == "affine":
        return _sum(moving.values(), (node.data.weights[k] for k in moving))
    factors = node.args[::-1] if node.op == "mul" else [_slope(node)]
    terms = [interned("mul", (factors[k], rate)) for k, rate in moving.items()]
    return _sum(terms, [1, 1]) if terms[1:] else terms[0]


def network_operator(neuron: Neuron, order: int = 0) -> "NetworkOperator":
    op = NetworkOperator(f"network {neuron} {order}")
    op.neuron, op.order = neuron, order
    return op


class NetworkOperator(str):
    """Of order k, it takes a point and k directions."""

    neuron: Neuron
    order: int

    @property
    def function(self) -> Function:
        n, jumps = self.neuron.network.inputs, bool(self.order and self.neuron.network.kinks)
        return Function(self._on_balls, self._derivative, block=n, jumps=jumps)

    def layers(self, args: Sequence[Any]) -> list[Expr]:
        """The neuron's layer as a graph of vectors, and its variables, which hold the arguments."""
        network, n = self.neuron.network, self.neuron.network.inputs
        inputs = [interned("var", (), (i, *args[i : i + n])) for i in range(0, len(args), n)]
        values = inputs[:1]
        for layer in network.layers[1 : self.neuron.layer + 1]:
            sources = tuple(values[i] for i in layer.sources)
            values.append(interned(layer.op, sources, layer if layer.op == "affine" else None))
        root = values[-1]
        for direction in inputs[1:]:
            root = fold([root], partial(_rate, inputs[0], direction))[0] or _sum([root], [0])
        return [root, *inputs]

    def _derivative(self, f: Any, y: Expr, args: Sequence[Expr], rates: Sequence[Expr]) -> Expr:
        n, higher = self.neuron.network.inputs, network_operator(self.neuron, self.order + 1)
        turned = ([*args[:i], *rates[i : i + n], *args[i + n :]] for i in range(n, len(args), n))
        return total([f(higher, *args, *rates[:n]), *(f(self, *others) for others in turned)])

    def _on_balls(self, *args: arb) -> arb:
        def rule(node: Expr, xs: list[Any]) -> Any:
            if node.op == "var":
                return np.array([[args[i]] for i in node.data[1:]])
            if node.op == "affine":
                return sum(map(times, node.data.weights, xs), times(node.data.bias, _ONE))
            f = np.frompyfunc(_ON_BALLS.get(node.op) or FUNCTIONS[node.op].on_balls, len(xs), 1)
            return np.where([[x.is_finite()] for (x,) in xs[0]], f(*xs), arb.nan())

        return fold(self.layers(range(len(args))), rule)[0][self.neuron.index, 0]


def times(weights: Floats, x: Any) -> Any:
    """For columns. Bounds on its rounding must hold in any order of the sums, fused or not."""
    return weights @ x if weights.ndim == 2 else weights[:, None] * x

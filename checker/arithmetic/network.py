"""A neuron of a network, and its directional derivatives, as functions. Layers stay layers.

`step`, the slope of relu, is all of [0, 1] at 0. Its own slope, `impulse`, has no bound there. So
an enclosure holds every piece that meets at a kink, and if finite obeys the mean value theorem.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np
from flint import arb, arb_mat

from clbf.checker.arithmetic.ball_arithmetic import PRECISION, ball
from clbf.checker.arithmetic.environment import working_precision
from clbf.checker.arithmetic.expr import Expr, fold, interned, total
from clbf.checker.arithmetic.functions import FUNCTIONS, Function
from clbf.grammar.networks.layers import Layer, Neuron

_ON_BALLS: dict[str, Callable[..., arb]] = {
    "mul": lambda x, y: x * y,
    "sech2": lambda x: 1 - x.tanh() * x.tanh(),
    "relu": lambda x: x if x >= 0 else x.max(arb(0)),
    "step": lambda x: arb(int(x > 0)) if x > 0 or x < 0 else arb(0.5, 0.5),
    "impulse": lambda x: arb(0) if x > 0 or x < 0 else arb.nan(),
}


def _call(op: str, *args: Expr) -> Expr:
    return interned(op, args)


def _sum(factor: float, *terms: Expr, offset: float = 0.0) -> Expr:
    weights = (np.array([factor]),) * len(terms)
    return interned("affine", terms, Layer("affine", 0, (), weights, np.array([offset])))


_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "tanh": lambda x, y: _call("sech2", x),
    "sech2": lambda x, y: _sum(-2, _call("mul", _call("tanh", x), y)),
    "softplus": lambda x, y: _sum(0.5, _call("tanh", _sum(0.5, x)), offset=0.5),
    "sin": lambda x, y: _call("cos", x),
    "cos": lambda x, y: _sum(-1, _call("sin", x)),
    "exp": lambda x, y: y,
    "log": lambda x, y: _call("recip", x),
    "sqrt": lambda x, y: _sum(0.5, _call("recip", y)),
    "recip": lambda x, y: _sum(-1, _call("mul", y, y)),
    "relu": lambda x, y: _call("step", x),
    **dict.fromkeys(("step", "impulse"), lambda x, y: _call("impulse", x)),
}


def _rate(point: Expr, direction: Expr, node: Expr, rates: list[Expr | None]) -> Expr | None:
    """The derivative of a layer, from those of its sources. None is 0."""
    if not (moving := {k: rate for k, rate in enumerate(rates) if rate}):
        return direction if node is point else None
    if node.op == "affine":
        layer = Layer("affine", 0, (), tuple(node.data.weights[k] for k in moving), np.zeros(1))
        return interned("affine", tuple(moving.values()), layer)
    if node.op == "mul":
        return _sum(1, *(_call("mul", node.args[1 - k], rate) for k, rate in moving.items()))
    return _call("mul", _SLOPES[node.op](node.args[0], node), moving[0])


class NetworkOperator(str):
    """Of order k, it takes a point and k directions."""

    neuron: Neuron
    order: int

    def __new__(cls, neuron: Neuron, order: int = 0) -> "NetworkOperator":
        self = super().__new__(cls, f"network {neuron} {order}")
        self.neuron, self.order = neuron, order
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkOperator, (self.neuron, self.order)

    @cached_property
    def function(self) -> Function:
        n, jumps = self.neuron.network.inputs, bool(self.order and self.neuron.network.kinks)
        return Function(self._on_balls, self._derivative, exact=self._exact, block=n, jumps=jumps)

    def layers(self, args: Sequence[Any]) -> Expr:
        """The neuron's layer, as a graph of vectors. Each `input` holds some of the arguments."""
        network, n = self.neuron.network, self.neuron.network.inputs
        blocks = ((i, tuple(args[i : i + n])) for i in range(0, len(args), n))
        point, *directions = (interned("input", (), block) for block in blocks)
        values = [point]
        for layer in network.layers[1 : self.neuron.layer + 1]:
            sources = tuple(values[i] for i in layer.sources)
            values.append(interned(layer.op, sources, layer if layer.op == "affine" else None))
        root = values[-1]
        for direction in directions:
            root = fold([root], partial(_rate, point, direction))[0] or _sum(0, root)
        return root

    def _derivative(self, f: Any, y: Expr, args: Sequence[Expr], rates: Sequence[Expr]) -> Expr:
        n = self.neuron.network.inputs
        turned = ([*args[:i], *rates[i : i + n], *args[i + n :]] for i in range(n, len(args), n))
        higher = NetworkOperator(self.neuron, self.order + 1)
        return total([f(higher, *args, *rates[:n]), *(f(self, *others) for others in turned)])

    def _on_balls(self, *args: arb) -> arb:
        def rule(node: Expr, xs: list[list[arb]]) -> list[arb]:
            if node.op == "input":
                return [args[i] for i in node.data[1]]
            if node.op == "affine":
                terms = map(_times, node.data.weights, xs)
                return list(sum(terms, np.array(list(map(arb, node.data.bias.tolist())))))
            f = _ON_BALLS.get(node.op) or FUNCTIONS[node.op].on_balls
            return [
                f(*x) if all(map(arb.is_finite, x)) else arb.nan() for x in zip(*xs, strict=True)
            ]

        return fold([self.layers(range(len(args)))], rule)[0][self.neuron.index]

    @working_precision(PRECISION)
    def _exact(self, *args: Fraction) -> Fraction | None:
        if (value := self._on_balls(*map(ball, args))).is_exact() and value.is_finite():
            mantissa, exponent = map(int, value.man_exp())
            return mantissa * Fraction(2) ** exponent if abs(exponent) < 4096 else None
        return None


def _times(weights: Any, x: list[arb]) -> Any:
    if weights.ndim == 1:
        return np.array(x) * weights.astype(object)
    return np.array((arb_mat(weights.tolist()) * arb_mat(len(x), 1, x)).entries())

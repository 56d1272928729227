"""Directional derivatives of a network, as further layers that carry a direction forwards.

Two operations arise only here. `step`, the slope of relu, stands at 0 for all between 0 and 1.
`impulse`, that of a step, is 0 but at 0, where nothing bounds it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clbf.compiler.symbolic.expr import ONE, Expr, call, fold, var
from clbf.compiler.symbolic.functions import FUNCTIONS
from clbf.grammar.networks.layers import Layer, Network

_STEPS = {"relu": "step", "step": "impulse", "impulse": "impulse"}


class Derivatives:
    """A network's layers, and more. Input 0 is the point, and the other inputs are directions."""

    def __init__(self, network: Network, directions: int) -> None:
        self._layers = list(network.layers)
        self._known: dict[tuple[object, ...], int] = {}
        self._inputs = [0, *(self._add(Layer("input", network.inputs)) for _ in range(directions))]
        self._rates: list[list[int | None]] = [[i] for i in self._inputs]
        """For each direction, the derivative of each layer so far. None is 0."""

    def of(self, layer: int, directions: Sequence[int]) -> int:
        """The layer that is its derivative along these inputs, one after the other."""
        for direction in directions:
            rates = self._rates[direction]
            while len(rates) <= layer:
                rates.append(self._rate(len(rates), rates))
            layer = rates[layer] or self._scaled(layer, 0, 0)
        return layer

    def program(self, roots: Sequence[int]) -> tuple[list[Layer], list[int]]:
        """The inputs, then the layers that the roots need; and the places of the roots."""
        used = set(roots)
        for i in range(max(roots), 0, -1):
            used.update(self._layers[i].sources if i in used else ())
        place = {old: new for new, old in enumerate(dict.fromkeys([*self._inputs, *sorted(used)]))}
        kept = (self._layers[i] for i in place)
        layers = [replace(x, sources=tuple(place[i] for i in x.sources)) for x in kept]
        return layers, [place[root] for root in roots]

    def _rate(self, i: int, rates: list[int | None]) -> int | None:
        layer = self._layers[i]
        moving = {k: rate for k, source in enumerate(layer.sources) if (rate := rates[source])}
        if not moving:
            return None
        if layer.op == "affine":
            weights = tuple(layer.weights[k] for k in moving)
            return self._add(
                Layer("affine", layer.width, (*moving.values(),), weights, 0 * layer.bias)
            )
        if layer.op != "mul":
            return self._call("mul", self._slope(i), moving[0])
        first, *second = (self._call("mul", layer.sources[1 - k], x) for k, x in moving.items())
        if second in ([], [first]):
            return self._scaled(first, 2, 0) if second else first
        ones = np.ones(layer.width)
        return self._add(Layer("affine", layer.width, (first, *second), (ones, ones), 0 * ones))

    def _slope(self, i: int) -> int:
        """That of the function table, in which each weight is a float and each power a square."""
        op, (source,) = self._layers[i].op, self._layers[i].sources
        if op in _STEPS:
            return self._call(_STEPS[op], source)

        def rule(node: Expr, args: list[int]) -> int:
            if node.op == "var":
                return source if node.data == "x" else i
            if node.op == "sum":
                offset, factor = map(float, node.data)
                return self._scaled(args[0], factor, offset)
            return (
                self._call("mul", *args, *args) if node.op == "pow" else self._call(node.op, *args)
            )

        return fold([FUNCTIONS[op].derivative(call, var("y"), [var("x")], [ONE])], rule)[0]

    def _scaled(self, x: int, factor: float, offset: float) -> int:
        ones, sources = np.ones(self._layers[x].width), (x,) if factor else ()
        layer = Layer("affine", len(ones), sources, (factor * ones,) * len(sources), offset * ones)
        return self._add(layer, (x, factor, offset))

    def _call(self, op: str, *sources: int) -> int:
        return self._add(Layer(op, self._layers[sources[0]].width, sources), (op, *sources))

    def _add(self, layer: Layer, key: tuple[object, ...] = ()) -> int:
        if not key or key not in self._known:
            self._known[key] = len(self._layers)
            self._layers.append(layer)
        return self._known[key]

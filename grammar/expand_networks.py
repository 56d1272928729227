"""A call of `network` as core expressions, one for each output."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from clbf.grammar.linear_algebra import Algebra
from clbf.grammar.networks.layers import Layer, Network, Neuron
from clbf.grammar.syntax import Node

MAX_WRITTEN_KINKS, MAX_WRITTEN_NEURONS = 4, 64
"""A network with so few is written out, so that each of its pieces can have a row of its own."""


def outputs(algebra: Algebra, network: Network, inputs: Sequence[Node]) -> list[Node]:
    layers = network.layers
    neurons = sum(layer.width for layer in layers)
    if len(layers) == 1 or (
        0 < network.kinks <= MAX_WRITTEN_KINKS and neurons <= MAX_WRITTEN_NEURONS
    ):
        values = [list(inputs)]
        for layer in layers[1:]:
            values.append([_written(algebra, layer, i, values) for i in range(layer.width)])
        return values[-1]

    def entries(layer: int) -> list[Node]:
        places = (Neuron(network, layer, i) for i in range(layers[layer].width))
        return [algebra.node("neuron", place, *inputs) for place in places]

    # A term 0·f(x) has no value of its own, but brings the conditions under which f is defined.
    conditions = [
        algebra.times(algebra.number(0), _call(algebra, layers[i].op, x))
        for i in network.partial
        for x in entries(layers[i].sources[0])
    ]
    found, signs = entries(len(layers) - 1), "+" * (1 + len(conditions))
    return [algebra.sum(signs, x, *conditions) for x in found] if conditions else found


def _call(algebra: Algebra, function: str, x: Node) -> Node:
    if function == "recip":
        return algebra.over(algebra.number(1), x)
    return (
        algebra.call("max", x, algebra.number(0))
        if function == "relu"
        else algebra.call(function, x)
    )


def _written(algebra: Algebra, layer: Layer, i: int, values: list[list[Node]]) -> Node:
    sources = [values[source] for source in layer.sources]
    if layer.op == "mul":
        return algebra.times(sources[0][i], sources[1][i])
    if layer.op != "affine":
        return _call(algebra, layer.op, sources[0][i])
    terms = [algebra.node("number", Fraction(layer.bias[i]))]
    for weights, source in zip(layer.weights, sources, strict=True):
        row = (weights if weights.ndim == 2 else np.diag(weights))[i]
        terms += (
            algebra.times(algebra.node("number", Fraction(weight)), x)
            for weight, x in zip(row, source, strict=True)
            if weight
        )
    return algebra.sum("+" * len(terms), *terms)

"""Layers on floats, on balls, and written out as scalar expressions."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from flint import arb, arb_mat

from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, call, combination
from clbf.compiler.symbolic.functions import FUNCTIONS
from clbf.grammar.networks.layers import Floats, Layer

_ON_FLOATS: dict[str, Callable[..., Any]] = {
    "mul": np.multiply,
    "relu": lambda x: np.maximum(x, 0.0),
    "step": lambda x: (1 + np.sign(x)) / 2,
    "impulse": lambda x: 0 * x,
}
_ON_BALLS: dict[str, Callable[..., arb]] = {
    "mul": lambda x, y: x * y,
    "relu": lambda x: x.max(arb(0)),
    "step": lambda x: arb(1) if x > 0 else arb(0) if x < 0 else arb(0.5, 0.5),
    "impulse": lambda x: arb(0) if x > 0 or x < 0 else arb.nan(),
}
_WRITTEN: dict[str, Callable[..., Expr]] = {
    "mul": lambda x, y: x * y,
    "relu": lambda x: call("max", x, ZERO),
    "step": lambda x: call("piece", x, ZERO, ONE),
    "impulse": lambda x: call("switch", x, ZERO, call("recip", ZERO), ZERO),
}


def on_floats(layers: Sequence[Layer], inputs: Sequence[Floats]) -> Floats:
    """The last layer. Each input, like the result, is (width, points)."""
    values = list(inputs)
    for layer in layers[len(inputs) :]:
        sources = [values[i] for i in layer.sources]
        if layer.op == "affine":
            value = layer.bias[:, None]
            for weights, x in zip(layer.weights, sources, strict=True):
                value = value + (weights @ x if weights.ndim == 2 else weights[:, None] * x)
        else:
            value = (_ON_FLOATS.get(layer.op) or FUNCTIONS[layer.op].on_floats)(*sources)
        values.append(value)
    return values[-1]


def on_balls(layers: Sequence[Layer], inputs: Sequence[list[arb]]) -> list[arb]:
    """The last layer, at Arb's present precision."""
    values = list(inputs)
    for layer in layers[len(inputs) :]:
        sources = [values[i] for i in layer.sources]
        if layer.op == "affine":
            value = list(map(arb, layer.bias.tolist()))
            for weights, x in zip(layer.weights, sources, strict=True):
                if weights.ndim == 2:
                    terms = (
                        _matrix(len(weights), weights.tobytes()) * arb_mat(len(x), 1, x)
                    ).entries()
                else:
                    terms = [w * entry for w, entry in zip(weights.tolist(), x, strict=True)]
                value = [a + b for a, b in zip(value, terms, strict=True)]
        else:
            value = list(map(_ON_BALLS.get(layer.op) or FUNCTIONS[layer.op].on_balls, *sources))
        if not all(entry.is_finite() for entry in value):
            return [arb.nan()] * layers[-1].width
        values.append(value)
    return values[-1]


@lru_cache(maxsize=64)
def _matrix(rows: int, data: bytes) -> arb_mat:
    entries = np.frombuffer(data).tolist()
    return arb_mat(rows, len(entries) // rows, entries)


def written_out(layers: Sequence[Layer], inputs: Sequence[list[Expr]]) -> list[Expr]:
    """The last layer, with a node for each neuron."""
    values = list(inputs)
    for layer in layers[len(inputs) :]:
        sources = [values[i] for i in layer.sources]
        if layer.op == "affine":
            terms = [[(Fraction(bias), ONE)] for bias in layer.bias]
            for weights, x in zip(layer.weights, sources, strict=True):
                for place in zip(*np.nonzero(weights), strict=True):
                    terms[place[0]].append((Fraction(weights[place]), x[place[-1]]))
            values.append(list(map(combination, terms)))
        elif layer.op in _WRITTEN:
            values.append(list(map(_WRITTEN[layer.op], *sources)))
        else:
            values.append([call(layer.op, x) for x in sources[0]])
    return values[-1]

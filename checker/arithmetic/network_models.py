"""Taylor models of a network's layers, by matrix products.

A neuron's deviation from its quadratic is a known multiple, the link, of each source's deviation,
plus an error of its own. So the errors can be summed backwards along the links, where paths cancel.
A layer is a model with three more fields: that error, and the links to its first and other sources.
"""

from typing import Any

import numpy as np

from clbf.checker.arithmetic.expr import Expr, subterms
from clbf.checker.arithmetic.functions import FUNCTIONS
from clbf.checker.arithmetic.intervals import EPS, TINY, Interval, above, outward, point, recip
from clbf.checker.arithmetic.network import NetworkOperator, times
from clbf.checker.arithmetic.taylor import CENTRE, ERROR, HI, LINEAR, LO, Models, span
from clbf.checker.certificate import Floats

_OWN, _LINK = -3, -2


class NetworkModels:
    """For one batch of boxes. The models hold where the function with the model `zero` is 0."""

    def __init__(self, over: Models, memory: Floats, zero: Floats) -> None:
        self._over, self._memory, self._zero = over, memory, zero[:, None]
        self._layers: dict[Expr, Floats] = {}

    def __call__(self, op: NetworkOperator, operands: list[int]) -> Floats:
        root, *inputs = op.layers(operands)
        layers, order = self._layers, subterms([root])
        layers.update((node, self._layer(node)) for node in order if node not in layers)
        count = sum(layers[x].shape[1] + len(x.args) for x in order)
        unit = np.eye(layers[root].shape[1], 1, -op.neuron.index)
        links, bound = {root: unit}, np.zeros(1)
        for node in reversed(order):
            # A link that is off by a rounding, or underflows, leaves that share of a deviation.
            layer, link = layers[node], links.pop(node)
            own = np.abs(link) * (layer[_OWN] + layer[ERROR] * (count * EPS))
            bound = bound + (own + layer[ERROR] * TINY).sum(0)
            for k, source in enumerate(node.args):
                onward = link * layer[_LINK + min(k, 1)]
                onward = times(node.data.weights[k].T, onward) if node.data else onward
                links[source] = links.get(source, 0) + onward
        model = layers[root][:_OWN, op.neuron.index].copy()
        model[ERROR] = np.fmin(model[ERROR], above(bound, count))
        if op.order == 1 and op.neuron.network.kinks and inputs[1] in order:
            ends = span(model) & self._by_gradient(order, unit, inputs[1])
            model[LO], model[HI] = ends.lo, ends.hi
        return self._over.apply("settle", None, model)

    def _by_gradient(self, order: list[Expr], unit: Floats, direction: Expr) -> Interval:
        """A first derivative as gradient·direction, with the gradient found backwards."""
        slopes = {order[-1]: point(unit)}
        for node in reversed(order):
            for k in (k for k, source in enumerate(node.args) if direction.names <= source.names):
                if node.op == "mul":
                    slope = slopes[node] * span(self._layers[node.args[1 - k]])
                else:
                    slope = _image(node.data.weights[k].T, slopes[node])
                slopes[node.args[k]] = slopes.get(node.args[k], point(0.0)) + slope
        return (slopes[direction] * span(self._layers[direction])).sum()

    def _layer(self, node: Expr) -> Floats:
        over, sources = self._over, [self._layers[x][:_OWN] for x in node.args]
        if node.op == "step":  # Its source less any multiple of 0 is the same, and may vary less.
            a, zero = np.broadcast_arrays(sources[0], self._zero)
            share = (a * zero)[LINEAR:][: over.n].sum(0) / (zero * zero)[LINEAR:][: over.n].sum(0)
            less = over.combine(point(np.stack([1 + 0 * share, -share])), np.stack([a, zero], 1))
            sources = [np.r_[np.clip([span(less).lo, span(less).hi], a[LO], a[HI]), a[ERROR:]]]
        if node.op == "var":
            found = self._memory[:, list(node.data[1:])][[*range(over.fields), ERROR, ERROR, ERROR]]
        elif node.op == "affine":
            found = _affine(node.data, sources, *self._memory.shape[::2])
        else:
            found = over.apply(node.op, None, *sources, by=_entrywise, more=3)
        # A model that gives way to its interval has no links.
        model = over.apply("settle", None, found[:_OWN].copy())
        kept = (model == found[:_OWN])[ERROR:].all(0)
        found[_OWN:] = np.where(kept, found[_OWN:], 0)
        found[:_OWN], found[_OWN] = model, np.where(kept, found[_OWN], model[ERROR])
        return found


def _image(weights: Floats, x: Interval) -> Interval:
    middle, count = times(weights, x.lo / 2 + x.hi / 2), weights.shape[-1] + 2
    radius = above(times(np.abs(weights), x.hi / 2 - x.lo / 2 + x.most * (count * EPS)), count)
    return outward(middle - radius, middle + radius)


def _affine(layer: Any, sources: list[Floats], fields: int, boxes: int) -> Floats:
    model = np.zeros((fields, len(layer.bias), boxes))
    bias = model[CENTRE] = layer.bias[:, None] + np.zeros(boxes)
    ends, size, carried, count = point(bias), np.abs(bias), 0 * bias, fields
    for weights, x in zip(layer.weights, sources, strict=True):
        model, ends = model + times(weights, x), ends + _image(weights, span(x))
        size = size + times(np.abs(weights), np.abs(x[CENTRE:]).sum(0))
        carried, count = carried + times(np.abs(weights), x[ERROR]), count + x.shape[1] + 1
    own = above(size * (count * EPS), count)
    model[:CENTRE] = ends.lo, ends.hi, above(own + carried, count)
    return np.concatenate([model, own[None], np.ones_like(model[:2])])


def _entrywise(n: int, op: str, _: None, a: Floats, *other: Floats) -> Floats:
    """k₀ + k₁·d + k₂·e + k₃·d·e ± more, where d and e are the sources less their centres."""
    over, b, c, x = Models(n), (*other, a)[0], point(a[CENTRE]), span(a)
    zero, more = point(np.zeros_like(c.lo)), np.zeros_like(c.lo)
    if op == "mul":
        k, values = [c * point(b[CENTRE]), point(b[CENTRE]), c, zero + point(1.0)], x * span(b)
    elif op == "relu":  # On [l, h] it is w·x + [0, max(-w·l, (1 - w)·h)], for any w in [0, 1].
        w = np.where(x.lo >= 0, 1, np.where(x.hi <= 0, 0, x.hi / (x.hi - x.lo)))
        values = Interval(*np.maximum(a[:ERROR], 0))
        more = above(np.maximum(w * np.maximum(-x.lo, 0), (1 - w) * values.hi), 2) / 2
        k = [c * point(w) + point(more), point(w), zero, zero]
    elif op in ("step", "impulse"):
        step = Interval(np.where(x.lo > 0, 1.0, 0.0), np.where(x.hi < 0, 0.0, 1.0))
        values = step if op == "step" else zero.where((x.lo > 0) | (x.hi < 0))
        k, more = [zero] * 4, more + np.inf
    else:  # For |d| ≤ ρ, the quadratic through d = 0 and ±0.866ρ errs by 0.2501·ρ³·max|f'''|/6.
        entry: Any = FUNCTIONS[op]
        f, reach = entry.on_intervals, point((x + -c).most)
        step, wide = point(reach.hi * 0.866), c + Interval(-reach.hi, reach.hi)
        left, middle, right, values = f(c + -step), f(c), f(c + step), f(x)
        bend = (left + right + middle * point(-2.0)) * recip(step * step * point(2.0))
        k = [middle, (right + -left) * recip(step + step), zero, bend]
        more = (point(entry.series(wide, f(wide))[2].most) * reach**3 * point(0.2501)).hi
    one, d, e = np.zeros_like(a), a.copy(), b.copy()
    one[CENTRE], d[CENTRE], e[CENTRE] = 1, 0, 0
    cross, d[ERROR], e[ERROR] = over.times(d, e), 0, 0
    weights = Interval(np.stack([w.lo for w in k]), np.stack([w.hi for w in k]))
    model = over.weighted(weights, np.stack([one, d, e, cross], 1))
    own = above(model[ERROR] + more + (k[1].hi - k[1].lo) * a[ERROR], 4)
    error = above(own + np.abs(k[1].lo) * a[ERROR] + np.abs(k[2].lo) * b[ERROR], 3)
    model[:CENTRE] = np.stack([values.lo, values.hi, error])
    return np.concatenate([model, np.stack([own, k[1].lo, k[2].lo])])

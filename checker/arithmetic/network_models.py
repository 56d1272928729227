"""Taylor models of a network's layers, by matrix products.

A neuron's deviation from its quadratic is a known multiple, the link, of each source's deviation,
plus an error of its own. So the errors can be summed backwards along the links, where paths cancel.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from clbf.checker.arithmetic.expr import Expr, fold, subterms
from clbf.checker.arithmetic.functions import FUNCTIONS
from clbf.checker.arithmetic.intervals import EPS, TINY, Interval, above, outward, point, recip
from clbf.checker.arithmetic.network import NetworkOperator
from clbf.checker.arithmetic.taylor import CENTRE, ERROR, HI, LO, Models, span
from clbf.checker.certificate import Floats

_NARROW = 4
"""A weighted sum of up to so many neurons gets its errors backwards before it is used."""


class _Layer(NamedTuple):
    model: Floats
    own: Floats
    carried: Floats
    """Bounds what the links carry."""
    links: Floats
    """One for each source. Those of a weighted sum are 1 or 0, and multiply its weights."""


class NetworkModels:
    """For one batch of boxes. Networks at the same point share their layers."""

    def __init__(self, over: Models, nodes: Floats) -> None:
        self._over, self._nodes = over, nodes
        self._layers: dict[Expr, _Layer] = {}

    def __call__(self, op: NetworkOperator, operands: list[int]) -> Floats:
        fold(
            [root := op.layers(operands)], self._add, lambda x: () if x in self._layers else x.args
        )
        return self._tightened(root, op.neuron.index)

    def _add(self, node: Expr, _: object) -> None:
        if node in self._layers:
            return
        over, sources = self._over, [self._layers[x].model for x in node.args]
        if node.op == "input":
            model = self._nodes[:, list(node.data[1])]
            own, carried, links = model[ERROR], 0 * model[CENTRE], model[:0]
        elif node.op == "affine":
            model, own, carried = _affine(node, sources, self._nodes.shape[::2])
            links = np.ones((len(sources), 1, 1))
        else:
            found = over.apply(node.op, None, *sources, by=_entrywise, more=4)
            model, (own, carried), links = found[:-4], found[-4:-2], found[-2:]
        # A model that gives way to its interval has no links.
        kept = ((settled := over.apply("settle", None, model.copy())) == model)[ERROR:].all(0)
        own, carried = np.where(kept, own, settled[ERROR]), np.where(kept, carried, 0)
        self._layers[node] = _Layer(settled, own, carried, np.where(kept, links, 0))
        if node.op == "affine" and len(own) <= _NARROW < max(
            (x.shape[1] for x in sources), default=0
        ):
            settled[:] = np.stack([self._tightened(node, i) for i in range(len(own))], 1)

    def _tightened(self, root: Expr, index: int) -> Floats:
        """A link that is off by a rounding, or underflows, leaves that share of a deviation."""
        order = subterms([root])
        count = sum(len(self._layers[x].own) + len(x.args) for x in order)
        model = self._layers[root].model[:, index].copy()
        links, bound = {root: np.eye(len(self._layers[root].own), 1, -index)}, 0 * model[CENTRE]
        for node in reversed(order):
            layer, link = self._layers[node], links.pop(node)
            own = np.abs(link) * (layer.own + layer.carried * (count * EPS))
            bound = bound + (own + layer.model[ERROR] * TINY).sum(0)
            for k, source in enumerate(node.args):
                onward = link * layer.links[k]
                onward = _times(node.data.weights[k].T, onward) if node.data else onward
                links[source] = links.get(source, 0) + onward
        model[ERROR] = np.fmin(model[ERROR], above(bound, count))
        return self._over.apply("settle", None, model)


def _times(weights: Floats, x: Floats) -> Floats:
    return weights @ x if weights.ndim == 2 else weights[:, None] * x


def _affine(node: Expr, sources: list[Floats], shape: tuple[int, ...]) -> tuple[Floats, ...]:
    """The bounds on rounding hold for sums in any order, with or without fused products."""
    bias, count = node.data.bias[:, None], sum(x.shape[1] + 1 for x in sources) + shape[0]
    model, sizes = np.zeros((shape[0], len(bias), shape[1])), np.zeros((3, len(bias), shape[1]))
    model[[LO, CENTRE]], sizes[0] = bias, np.abs(bias)
    for weights, x in zip(node.data.weights, sources, strict=True):
        x, radius = x.copy(), x[HI] / 2 - x[LO] / 2
        x[LO], size = x[LO] / 2 + x[HI] / 2, np.abs(x[CENTRE:]).sum(0) + span(x).most
        model = model + _times(weights, x)
        sizes = sizes + _times(np.abs(weights), np.stack([size, x[ERROR], radius]))
    own, carried = above(sizes[0] * (count * EPS), count), above(sizes[1], count)
    ends = outward(model[LO] - (radius := above(sizes[2] + own, count)), model[LO] + radius)
    model[:CENTRE] = ends.lo, ends.hi, above(own + carried, 1)
    return model, own, carried


def _entrywise(n: int, op: str, _: None, a: Floats, *other: Floats) -> Floats:
    """k₀ + k₁·d + k₂·e + k₃·d·e, with d and e the sources less their centres; then as `_Layer`."""
    over, b, c, x = Models(n), (*other, a)[0], point(a[CENTRE]), span(a)
    zero, more = point(np.zeros_like(c.lo)), np.zeros_like(c.lo)
    if op == "mul":
        k, values = [c * point(b[CENTRE]), point(b[CENTRE]), c, zero + point(1.0)], x * span(b)
    elif op == "relu":  # On [l, h] it is w·x + [0, max(-w·l, (1 - w)·h)], for any w in [0, 1].
        w = np.where(x.lo >= 0, 1, np.where(x.hi <= 0, 0, x.hi / (x.hi - x.lo)))
        more = above(np.maximum(w * np.maximum(-x.lo, 0), (1 - w) * np.maximum(x.hi, 0)), 2) / 2
        k, values = (
            [c * point(w) + point(more), point(w), zero, zero],
            Interval(*np.maximum(a[:2], 0)),
        )
    elif op in ("step", "impulse"):
        k, more, clear = [zero] * 4, more + np.inf, (x.lo > 0) | (x.hi < 0)
        step = Interval(np.where(x.lo > 0, 1.0, 0.0), np.where(x.hi < 0, 0.0, 1.0))
        values = step if op == "step" else zero.where(clear)
    else:  # For |d| ≤ ρ, the quadratic through d = 0 and ±0.866ρ errs by 0.2501·ρ³·max|f'''|/6.
        f, reach = partial(_smooth, op), point((x + -c).most)
        step = point(reach.hi * 0.866)
        left, middle, right = (f(c + side)[0] for side in (-step, zero, step))
        bend = (left + right + middle * point(-2.0)) * recip(step * step * point(2.0))
        k, values = [middle, (right + -left) * recip(step + step), zero, bend], f(x)[0]
        third = point(f(c + Interval(-reach.hi, reach.hi))[1].most)
        more = (third * reach * reach * reach * point(0.2501)).hi
    one, d, e = np.zeros_like(a), a.copy(), b.copy()
    one[CENTRE], d[CENTRE], e[CENTRE] = 1, 0, 0
    cross = over.times(d, e)
    d[ERROR], e[ERROR] = 0, 0
    weights = Interval(np.stack([w.lo for w in k]), np.stack([w.hi for w in k]))
    model = over.weighted(weights, np.stack([one, d, e, cross], 1))
    own = above(model[ERROR] + more + (k[1].hi - k[1].lo) * a[ERROR], 4)
    carried = above(np.abs(k[1].lo) * a[ERROR] + np.abs(k[2].lo) * b[ERROR], 2)
    model[:CENTRE] = np.stack([values.lo, values.hi, above(own + carried, 1)])
    return np.concatenate([model, np.stack([own, carried, k[1].lo, k[2].lo])])


def _smooth(op: str, x: Interval) -> tuple[Interval, Interval]:
    """The values, and a bound on f'''/6. That of sech² is 8·y·(2 - 3y²)·sech²/6, with y = tanh."""
    entry = FUNCTIONS["tanh" if op == "sech2" else op]
    assert entry.on_intervals
    assert entry.series
    slope, _, third = entry.series(x, y := entry.on_intervals(x))
    return (slope, slope * point(1.3334) & Interval(-0.682, 0.682)) if op == "sech2" else (y, third)

"""Taylor models of networks, a layer at a time, by matrix products over whole batches.

The quadratics go forwards. The errors then go backwards along their links, as a gradient does, so
that each is weighed by its true effect on the output, in which paths of either sign cancel.
"""

from collections.abc import Sequence

import numpy as np

from clbf.backends.native.arithmetic import taylor
from clbf.backends.native.arithmetic.intervals import PAD, Range, down, product, up
from clbf.backends.native.arithmetic.network_layers import (
    CENTRE,
    FLOOR,
    LINK,
    MIDDLE,
    OWN,
    RADIUS,
    REMAINDER,
    SIZE,
    ends,
    rules,
)
from clbf.compiler.symbolic.ball_arithmetic import float_bounds
from clbf.compiler.symbolic.expr import Expr, linear_form
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.networks.differentiation import Derivatives
from clbf.compiler.symbolic.networks.operator import NetworkOperator
from clbf.grammar.networks.layers import Layer

_FLOATS = 2_000_000
"""In the models of all layers at a time. With far more, each batch would map its memory anew."""


def family(node: Expr) -> tuple[object, ...]:
    """Nodes of one family are of one network at one point, and share most of their layers."""
    assert isinstance(node.op, NetworkOperator)
    return node.op.neuron.network.digest, *node.op.blocks(node.args)[0]


class Layered:
    """From the models of `operands` to those of some nodes of one family, where `zero` is 0."""

    def __init__(self, nodes: Sequence[Expr], over: taylor.TaylorModels, zero: Expr) -> None:
        ops = [node.op for node in nodes if isinstance(node.op, NetworkOperator)]
        blocks = [list(map(tuple, op.blocks(x.args))) for op, x in zip(ops, nodes, strict=True)]
        directions = list(dict.fromkeys(direction for own in blocks for direction in own[1:]))
        derivatives = Derivatives(ops[0].neuron.network, len(directions))
        self._layers, roots = derivatives.program(
            [
                derivatives.of(op.neuron.layer, sorted(1 + directions.index(x) for x in own[1:]))
                for op, own in zip(ops, blocks, strict=True)
            ]
        )
        self.operands = [x for block in (blocks[0][0], *directions) for x in block]
        self._roots = [(root, op.neuron.index) for root, op in zip(roots, ops, strict=True)]
        self._kinked = {
            k: 1 + directions.index(blocks[k][1])
            for k, op in enumerate(ops)
            if op.order == 1 and op.jumps
        }
        self._level: tuple[int, int, float, float] | None = None
        for weight, term in linear_form(zero)[1]:
            level = term - zero / weight
            if term in nodes and not ops[k := nodes.index(term)].order and not level.variables:
                self._level = (*self._roots[k], *float_bounds(level))
        self._over, self._rules = over, rules(over.n)
        self._sizes = [[np.abs(w) for w in layer.weights] for layer in self._layers]
        neurons = sum(layer.width * len(layer.sources) for layer in self._layers)
        self._pad = PAD * (1 + neurons / 32)
        """Covers any sum over neurons, in any order, with or without fused products."""
        widths = sum(layer.width for layer in self._layers)
        self._batch = max(8, _FLOATS // (widths * (CENTRE + over.terms)))

    def __call__(self, operands: Floats) -> Floats:
        out = self._over.like(len(self._roots), operands)
        for i in range(0, out.shape[2], self._batch):
            self._enclose(operands[:, :, i : i + self._batch], out[:, :, i : i + self._batch])
        return out

    def _enclose(self, operands: Floats, out: Floats) -> None:
        models: list[Floats] = []
        n = self._layers[0].width
        for i, layer in enumerate(self._layers):
            if layer.op == "input":
                models.append(self._input(operands[i * n : (i + 1) * n]))
            elif layer.op == "affine":
                models.append(self._affine(layer, self._sizes[i], models))
            elif layer.op == "step":
                models.append(self._apply("step", self._on_level(models[layer.sources[0]], models)))
            else:
                models.append(self._apply(layer.op, *(models[k] for k in layer.sources)))
        found = np.stack([models[root][:, index] for root, index in self._roots], 1)
        out[:, taylor.CENTRE :] = found[CENTRE:].swapaxes(0, 1)
        remainders = np.array([self._remainder(models, *root) for root in self._roots])
        lo, hi = ends(found)
        for k, direction in self._kinked.items():
            least, most = self._by_gradient(models, *self._roots[k], direction)
            lo[k], hi[k] = np.fmax(lo[k], least), np.fmin(hi[k], most)
        self._over.finish(out, lo, hi, remainders)

    def _on_level(self, a: Floats, models: list[Floats]) -> Floats:
        """With its ends where a neuron has its level, which often settles which piece is in force.

        Taking away any multiple of the neuron less its level changes nothing there.
        """
        if not self._level:
            return a
        layer, index, least, most = self._level
        b, linear = models[layer][:, index, None], slice(CENTRE + 1, CENTRE + 1 + self._over.n)
        share = (a[linear] * b[linear]).sum(0) / (b[linear] * b[linear]).sum(0)
        centre = a[CENTRE] - share * (b[CENTRE] - least)
        reach = np.abs(a[CENTRE + 1 :] - share * b[CENTRE + 1 :]).sum(0) + a[REMAINDER]
        reach += np.abs(share) * (b[REMAINDER] + (most - least))
        reach += (reach + a[SIZE] + np.abs(share) * (b[SIZE] + abs(least))) * self._over.pad + FLOOR
        lo, hi = ends(a)
        lo, hi = np.fmin(np.fmax(lo, centre - reach), hi), np.fmax(np.fmin(hi, centre + reach), lo)
        tighter, bounded = a.copy(), a[RADIUS] < np.inf
        tighter[MIDDLE] = np.where(bounded, lo / 2 + hi / 2, 0.0)
        tighter[RADIUS] = np.where(bounded, up(hi / 2 - lo / 2), np.inf)
        return tighter

    def _apply(self, op: str, *sources: Floats) -> Floats:
        flat = self._rules[op](*(x.reshape(len(x), -1) for x in sources))
        return flat.reshape(-1, *sources[0].shape[1:])

    def _input(self, models: Floats) -> Floats:
        lo, hi, error = (models[:, i] for i in (taylor.LO, taylor.HI, taylor.REMAINDER))
        middle = lo / 2 + hi / 2
        size = taylor.size(models)
        sums = [error, size, (hi - lo) / 2, middle, *models[:, taylor.CENTRE :].swapaxes(0, 1)]
        found = self._apply("affine", np.array(sums), np.full((1, *lo.shape), PAD))
        found[OWN] = found[REMAINDER]
        return found

    def _affine(self, layer: Layer, sizes: list[Floats], models: list[Floats]) -> Floats:
        sums = np.zeros((len(models[0]) - REMAINDER, layer.width, models[0].shape[2]))
        bounds, values = sums[: MIDDLE - REMAINDER], sums[MIDDLE - REMAINDER :]
        bounds[SIZE - REMAINDER], values[:2] = np.abs(layer.bias)[:, None], layer.bias[:, None]
        for weights, size, source in zip(layer.weights, sizes, layer.sources, strict=True):
            bounds += _times(size, models[source][REMAINDER:MIDDLE])
            values += _times(weights, models[source][MIDDLE:])
        return self._apply("affine", sums, np.full((1, *sums.shape[1:]), self._pad))

    def _remainder(self, models: list[Floats], root: int, index: int) -> Floats:
        """A bound on one neuron's deviation: Σ |its link to a neuron|·(that neuron's own error).

        A link that is off by a rounding leaves that share of the deviations behind.
        """
        links = {root: np.zeros(models[root].shape[1:])}
        links[root][index] = 1
        bound = np.zeros(models[root].shape[2])
        for i in range(root, -1, -1):
            if i not in links:
                continue
            layer, model, link = self._layers[i], models[i], links.pop(i)
            own = model[OWN] if layer.op == "affine" else model[OWN] + model[REMAINDER] * self._pad
            bound += (np.abs(link) * own + model[REMAINDER] * FLOOR).sum(0)
            for k, source in enumerate(layer.sources):
                onward = (
                    _times(layer.weights[k].T, link) if layer.weights else link * model[LINK + k]
                )
                links[source] = links[source] + onward if source in links else onward
        least: Floats = np.fmin(models[root][REMAINDER, index], bound * (1 + self._pad))
        return least

    def _by_gradient(self, models: list[Floats], root: int, index: int, direction: int) -> Range:
        """A first derivative as gradient·direction, in intervals. That keeps a sign, on boxes over
        which the direction varies so much that the doubt about the pieces swamps a model.
        """
        moves = {direction}
        for i, layer in enumerate(self._layers):
            moves.update([] if moves.isdisjoint(layer.sources) else [i])
        unit = np.zeros(models[root].shape[1:])
        unit[index] = 1
        slopes = {root: (unit, unit)}
        for i in range(root, direction, -1):
            layer = self._layers[i]
            for k, source in enumerate(layer.sources if i in slopes else ()):
                if source not in moves:
                    continue
                lo, hi = slopes[i]
                if layer.op == "mul":
                    lo, hi = product(lo, hi, *ends(models[layer.sources[1 - k]]))
                else:
                    middle = _times(layer.weights[k].T, lo / 2 + hi / 2)
                    spread = hi / 2 - lo / 2 + np.maximum(-lo, hi) * self._pad
                    radius = _times(self._sizes[i][k].T, spread) + FLOOR
                    lo, hi = middle - radius, middle + radius
                if source in slopes:
                    lo, hi = down(lo + slopes[source][0]), up(hi + slopes[source][1])
                slopes[source] = lo, hi
        lo, hi = slopes.get(direction, (unit[:1] * 0, unit[:1] * 0))
        terms = np.array(product(lo, hi, *ends(models[direction])))
        slack = np.abs(terms).sum(1) * self._pad + FLOOR
        return terms[0].sum(0) - slack[0], terms[1].sum(0) + slack[1]


def _times(weights: Floats, x: Floats) -> Floats:
    return weights @ x if weights.ndim == 2 else weights[:, None] * x

"""Expressions as a program on Taylor models. It holds plain data, so that it can be sent away."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from clbf.checker.arithmetic import kernel
from clbf.checker.arithmetic.ball_arithmetic import enclose
from clbf.checker.arithmetic.environment import require_ieee_floats
from clbf.checker.arithmetic.expr import ZERO, Expr, fold, number
from clbf.checker.arithmetic.functions import FUNCTIONS
from clbf.checker.arithmetic.intervals import from_balls
from clbf.checker.arithmetic.network import NetworkOperator
from clbf.checker.arithmetic.network_models import NetworkModels
from clbf.checker.arithmetic.taylor import LINEAR, Models, operate
from clbf.checker.certificate import Floats


class Program:
    """Its memory has the variables, the roots, a 0, two partial sums, and then all other models."""

    def __init__(
        self,
        roots: Sequence[Expr],
        variables: Sequence[str],
        models: Models,
        affine: bool = False,
        given: Expr = ZERO,
    ) -> None:
        """If the variables' models are `affine`, sums of them are too, and cost less.

        The models need hold only where `given` is 0.
        """
        self._models, self._roots, zero = models, len(roots), len(variables) + len(roots)
        self._calls: list[kernel.Call] = []
        constants: dict[Expr, int] = {}
        places, short = count(zero + 3), set(range(len(variables) * affine))

        def fields(*args: int) -> int | None:
            return LINEAR + models.n if short.issuperset(args) else None

        def call(op: str, detail: Any, result: int, *args: int) -> int:
            self._calls.append(((operate, models.n, op, detail), result, *args))
            return result

        def constant(value: Expr) -> int:
            short.add(at := constants.get(value) or constants.setdefault(value, next(places)))
            return at

        def place(node: Expr, args: list[int]) -> int:
            if not node.names:
                return constant(node)
            if node.op == "var":
                return variables.index(node.data)
            if node.op != "sum":
                return call(node.op, node.data, next(places), *args)
            total, terms, used = zero, constant(number(len(args))), fields(*args)
            weights = (constant(number(w)) for w in node.data.values())
            for k, (weight, arg) in enumerate(zip(weights, args, strict=True)):
                total = call("share", used, zero + 1 + k % 2, total, weight, arg, terms)
            short.update([at := next(places)] * bool(used))
            return call("settle", used, at, total)

        self._given, *found = fold([given, *roots], place, _operands)
        for i, root in enumerate(found):
            call("copy", fields(root), len(variables) + i, root)
        self._start = np.zeros((next(places), models.fields))
        self._start[[*constants.values()]] = models.constant(from_balls(enclose([*constants]))).T
        ops = {op for (_, _, op, _), *_ in self._calls if isinstance(op, NetworkOperator)}
        self._neurons = sum(layer.width for op in ops for layer in op.neuron.network.layers)
        # The kernel keeps little else for each box, and NumPy is seldom left with a large batch.
        self.floats_per_box = models.fields * (2 * zero + self._neurons) + self._start.size // 16

    def __call__(self, variables: Floats) -> Floats:
        """From the models of the variables to those of the roots, each (fields, nodes, boxes)."""
        require_ieee_floats()
        (fields, given, boxes), roots = variables.shape, self._roots
        if roots and not self._neurons and kernel.wanted(len(self._calls), fields * boxes):
            return kernel.run(self._calls, self._start, variables, roots, fields)
        nodes = np.repeat(self._start[..., None], boxes, 2).swapaxes(0, 1)
        nodes[:, :given] = variables
        network = NetworkModels(self._models, nodes, nodes[:, self._given])
        for (_, n, op, detail), result, *args in self._calls:
            if isinstance(op, NetworkOperator):
                nodes[:, result] = network(op, args)
            else:
                found = operate(n, op, detail, *(nodes[:, arg] for arg in args))
                nodes[: len(found), result] = found
        return nodes[:, given : given + roots]


def _operands(node: Expr) -> Sequence[Expr]:
    """A kink takes its pieces and their difference."""
    if node.names and node.op in FUNCTIONS and (pieces := FUNCTIONS[node.op].pieces):
        a, b = pieces(*node.args)
        return a, b, a - b
    return node.args if node.names else ()

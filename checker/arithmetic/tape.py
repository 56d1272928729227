"""Expressions as a program on Taylor models. It holds plain data, so that it can be sent away."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from clbf.checker.arithmetic import kernel
from clbf.checker.arithmetic.ball_arithmetic import ball, enclose
from clbf.checker.arithmetic.environment import require_ieee_floats
from clbf.checker.arithmetic.expr import Expr, fold, variable
from clbf.checker.arithmetic.functions import FUNCTIONS
from clbf.checker.arithmetic.intervals import Interval, from_balls
from clbf.checker.arithmetic.network import NetworkOperator
from clbf.checker.arithmetic.network_models import NetworkModels
from clbf.checker.arithmetic.taylor import Models, operate
from clbf.checker.certificate import Floats


class Program:
    """Nodes of one height and one operation make one step."""

    def __init__(self, roots: Sequence[Expr], variables: Sequence[str], models: Models) -> None:
        constants: list[Expr] = []
        steps: dict[tuple[int, str, int], list[Expr]] = defaultdict(list)

        def place(node: Expr, heights: list[int]) -> int:
            if not node.names:
                constants.append(node)
            elif heights:
                detail = node.data if node.op == "pow" else len(heights)
                steps[max(heights), node.op, detail].append(node)
            return 1 + max(heights, default=0)

        fold(roots, place, _operands)
        groups = [steps[key] for key in sorted(steps)]
        # The variables come first, then a copy of each root, and then the other nodes.
        inner, self._roots = [*constants, *chain(*groups)], len(variables) + np.arange(len(roots))
        index = {variable(name): i for i, name in enumerate(variables)}
        index |= {node: i for i, node in enumerate(inner, len(variables) + len(roots))}

        def places(nodes: Sequence[Expr]) -> list[int]:
            return [index[node] for node in nodes]

        self._models, self._count = models, len(variables) + len(roots) + len(inner)
        self._constants = places(constants), models.constant(from_balls(enclose(constants)))
        self._steps: list[tuple[str, Any, Any, Any]] = [
            (g[0].op, _detail(g), places(g), np.array([places(_operands(n)) for n in g]).T)
            for g in groups
        ]
        self._steps.append(("copy", None, self._roots, np.array([places(roots)], dtype=int)))
        widest = max(operands.size for *_, operands in self._steps)
        networks = (op.neuron.network for op, *_ in self._steps if isinstance(op, NetworkOperator))
        self._neurons = sum(layer.width for network in networks for layer in network.layers)
        self.floats_per_box = models.fields * (
            self._count + 4 * (widest + len(roots)) + self._neurons
        )

    def __call__(self, variables: Floats) -> Floats:
        """From the models of the variables to those of the roots, each (fields, nodes, boxes)."""
        require_ieee_floats()
        models, (fields, given, boxes) = self._models, variables.shape
        if (
            len(self._roots)
            and not self._neurons
            and kernel.wanted(self.floats_per_box * (boxes + 50) // 2)
        ):
            rows = variables.swapaxes(0, 1).reshape(given * fields, boxes)
            rows = self._routine(rows, len(self._roots) * fields)
            return rows.reshape(len(self._roots), fields, boxes).swapaxes(0, 1)
        nodes = np.empty((fields, self._count, boxes))
        nodes[:, :given], nodes[:, self._constants[0]] = variables, self._constants[1][..., None]
        network = NetworkModels(models, nodes)
        for op, detail, results, operands in self._steps:
            args = nodes.take(operands, 1)
            if isinstance(op, NetworkOperator):
                nodes[:, results] = np.stack([network(op, x) for x in operands.T.tolist()], 1)
            elif op == "sum":
                nodes[:, results] = models.combine(detail, args)
            else:
                nodes[:, results] = models.apply(op, detail, *args.swapaxes(0, 1))
        return nodes.take(self._roots, 1)

    @cached_property
    def _routine(self) -> kernel.Routine:
        """The steps, node by node. A sum starts at 0, and goes to and fro between two places."""
        n, size = self._models.n, self._models.fields
        memory = np.zeros((self._count + 3, size))
        memory[self._constants[0]] = self._constants[1].T
        routine, (zero, *spare) = (
            kernel.Routine(memory),
            range(size * self._count, memory.size, size),
        )
        for op, detail, results, operands in self._steps:
            for i, (result, args) in enumerate(zip(results, operands.T * size, strict=True)):
                total = zero
                for k, arg in enumerate(args if op == "sum" else ()):
                    weight = routine.constants(detail.lo[k, i, 0], detail.hi[k, i, 0], len(args))
                    key = operate, (n, "share", None), size, 3, size
                    routine.add(key, spare[k % 2], total, weight, arg)
                    total = spare[k % 2]
                name, args = (
                    ((n, "settle", None), [total]) if op == "sum" else ((n, op, detail), args)
                )
                routine.add((operate, name, *[size] * len(args)), result * size, *args)
        return routine


def _operands(node: Expr) -> Sequence[Expr]:
    """A kink takes its pieces and their difference."""
    if node.names and node.op in FUNCTIONS and (pieces := FUNCTIONS[node.op].pieces):
        a, b = pieces(*node.args)
        return a, b, a - b
    return node.args if node.names else ()


def _detail(group: list[Expr]) -> Any:
    """The weights of sums, as (terms, sums, 1), or the exponent of powers."""
    if group[0].op != "sum":
        return group[0].data
    weights = from_balls(ball(weight) for node in group for weight in node.data.values())
    return Interval(*(x.reshape(len(group), -1).T[..., None] for x in (weights.lo, weights.hi)))

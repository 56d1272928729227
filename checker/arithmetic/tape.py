"""Expressions as a program on Taylor models. It holds plain data, so that it can be sent away."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from clbf.checker.arithmetic.ball_arithmetic import ball, enclose
from clbf.checker.arithmetic.environment import require_ieee_floats
from clbf.checker.arithmetic.expr import Expr, fold, variable
from clbf.checker.arithmetic.functions import FUNCTIONS, SELECTIONS
from clbf.checker.arithmetic.intervals import Interval, from_balls
from clbf.checker.arithmetic.taylor import Models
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
        order = [*map(variable, variables), *constants, *(n for group in groups for n in group)]
        index = {node: i for i, node in enumerate(order)}
        self._models, self._count = models, len(order)
        self._roots = [index[root] for root in roots]
        self._constants = models.constant(from_balls(enclose(constants)))[..., None]
        self._steps = [
            (g[0].op, _detail(g), np.array([[index[a] for a in _operands(n)] for n in g]).T)
            for g in groups
        ]
        widest = max((operands.size for _, _, operands in self._steps), default=0)
        self.floats_per_box = models.fields * (len(order) + 4 * widest + 4 * len(roots))

    def __call__(self, variables: Floats) -> Floats:
        """From the models of the variables to those of the roots, each (fields, nodes, boxes)."""
        require_ieee_floats()
        models, start = self._models, variables.shape[1]
        nodes = np.empty((models.fields, self._count, variables.shape[2]))
        end = start + self._constants.shape[1]
        nodes[:, :start], nodes[:, start:end] = variables, self._constants
        for op, detail, operands in self._steps:
            args = nodes.take(operands, 1)
            start, end = end, end + operands.shape[1]
            if op == "sum":
                nodes[:, start:end] = models.combine(detail, args)
            elif op == "mul":
                nodes[:, start:end] = models.multiply(args[:, 0], args[:, 1])
            elif op in SELECTIONS:
                nodes[:, start:end] = models.select(args[:, 0], args[:, 1:])
            elif op != "pow" and FUNCTIONS[op].pieces:
                a, b, gap = args.swapaxes(0, 1)
                nodes[:, start:end] = models.larger(a, b, gap, FUNCTIONS[op].image[0])
            else:
                nodes[:, start:end] = models.compose(detail or op, args[:, 0])
        return nodes.take(self._roots, 1)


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

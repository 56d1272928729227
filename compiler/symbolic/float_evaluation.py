"""Floating-point evaluation, for search, simulation and pictures. It proves nothing."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from clbf.compiler.symbolic.ball_arithmetic import approximate_all
from clbf.compiler.symbolic.expr import Expr, topological
from clbf.compiler.symbolic.functions import FUNCTIONS

Floats: TypeAlias = NDArray[np.float64]


def nearest_float(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def floats(constants: Sequence[Expr]) -> Floats:
    return np.array(approximate_all(constants), dtype=float)


class Evaluator:
    """Evaluates expressions on arrays of points; NaN or an infinity marks an undefined value.

    `Evaluator(roots, names)(x)` takes x of shape (len(names), ...) and returns (len(roots), ...).
    """

    def __init__(self, roots: Sequence[Expr], names: Sequence[str]) -> None:
        nodes = topological(roots, lambda node: node.variables and node.op != "var")
        used = (*roots, *(arg for node in nodes for arg in node.args))
        constants = list(dict.fromkeys(node for node in used if not node.variables))
        keys: list[Expr | str] = [*names, *constants, *nodes]
        slots = {key: i for i, key in enumerate(keys)}

        def slot(node: Expr) -> int:
            return slots[node.data if node.op == "var" else node]

        self._constants = list(floats(constants))
        self._roots = [slot(root) for root in roots]
        self._steps = [
            (
                node.op,
                [slot(arg) for arg in node.args],
                [nearest_float(w) for w in node.data] if node.op == "sum" else node.data,
            )
            for node in nodes
        ]

    def __call__(self, points: ArrayLike) -> Floats:
        x = np.asarray(points, dtype=float)
        values: list[Any] = [*x, *self._constants]
        with np.errstate(all="ignore"):
            for op, args, data in self._steps:
                if op == "sum":
                    value = data[0]
                    for weight, arg in zip(data[1:], args, strict=True):
                        value = value + weight * values[arg]
                elif op == "mul":
                    value = values[args[0]] * values[args[1]]
                elif op == "pow":
                    value = values[args[0]] ** data
                else:
                    value = FUNCTIONS[op].on_floats(*[values[arg] for arg in args])
                values.append(value)
        result = np.empty((len(self._roots), *x.shape[1:]))
        for i, root in enumerate(self._roots):
            result[i] = values[root]
        return result

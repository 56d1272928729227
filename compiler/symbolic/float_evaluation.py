"""Floating-point evaluation, for search, simulation and pictures. It proves nothing."""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from clbf.compiler.symbolic.ball_arithmetic import approximate_all
from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, topological
from clbf.compiler.symbolic.functions import FUNCTIONS

Floats: TypeAlias = NDArray[np.float64]
_WORKING_FLOATS = 200_000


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
        used = (ZERO, ONE, *roots, *(arg for node in nodes for arg in node.args))
        constants = list(dict.fromkeys(node for node in used if not node.variables))
        # Nodes of one height and one operation make one step. So do sums of similar lengths.
        groups: dict[tuple[int, str, int], list[Expr]] = defaultdict(list)
        for node in nodes:
            detail = node.data if node.op == "pow" else len(node.args).bit_length()
            groups[node.height, node.op, detail].append(node)
        keys = [*names, *constants, *(node for group in groups.values() for node in group)]
        slots = {key: i for i, key in enumerate(keys)}

        def slot(node: Expr) -> int:
            return slots[node.data if node.op == "var" else node]

        self._slots, self._constants = len(keys), floats(constants)[:, None]
        self._roots = [slot(root) for root in roots]
        self._steps: list[tuple[str, NDArray[np.intp], Any]] = []
        for (_, op, detail), group in groups.items():
            args = [[*map(slot, node.args)] for node in group]
            data: Any = detail
            if op == "sum":
                length = max(map(len, args))
                weights = [[*map(nearest_float, n.data), *[0.0] * length] for n in group]
                args = [[slot(ONE), *own, *[slot(ZERO)] * (length - len(own))] for own in args]
                data = np.array([own[: 1 + length] for own in weights]).T[:, :, None]
            self._steps.append((op, np.array(args).T, data))
        widest = max((args.size for _, args, _ in self._steps), default=0)
        self._chunk = max(_WORKING_FLOATS // (len(keys) + widest), 64)

    def __call__(self, points: ArrayLike) -> Floats:
        x = np.asarray(points, dtype=float)
        count = math.prod(x.shape[1:])
        flat, result = x.reshape(len(x), count), np.empty((len(self._roots), count))
        with np.errstate(all="ignore"):
            for i in range(0, count, self._chunk):
                result[:, i : i + self._chunk] = self._values(flat[:, i : i + self._chunk])
        return result.reshape(len(self._roots), *x.shape[1:])

    def _values(self, x: Floats) -> Floats:
        values, end = np.empty((self._slots, x.shape[1])), len(x) + len(self._constants)
        values[: len(x)], values[len(x) : end] = x, self._constants
        for op, slots, data in self._steps:
            args, out = values.take(slots, 0), values[end : (end := end + slots.shape[1])]
            if op == "sum":
                args *= data
                args.sum(0, out=out)
            elif op == "mul":
                np.multiply(args[0], args[1], out=out)
            else:
                out[:] = args[0] ** data if op == "pow" else FUNCTIONS[op].on_floats(*args)
        return values.take(self._roots, 0)

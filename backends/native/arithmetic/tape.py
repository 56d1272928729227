"""Expressions as a flat program over Taylor models, with like operations done in one step."""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from clbf.backends.native.arithmetic import taylor
from clbf.backends.native.arithmetic.intervals import PAD, RULES, TINY, power
from clbf.compiler.symbolic.ball_arithmetic import float_bounds
from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, topological, var
from clbf.compiler.symbolic.float_evaluation import Floats, nearest_float


class Tape:
    """Encloses expressions over boxes of coordinates z, where the states are origin + frame·z."""

    def __init__(
        self, roots: Sequence[Expr], names: Sequence[str], origin: Sequence[Expr], frame: Floats
    ) -> None:
        nodes = topological(roots, lambda node: node.variables and node.op != "var")
        used = (ZERO, ONE, *roots, *(arg for node in nodes for arg in node.args))
        constants = list(dict.fromkeys(node for node in used if not node.variables))
        stages = _stages(nodes)
        order = [*constants, *map(var, names), *(node for stage in stages for node in stage)]
        register = {node: i for i, node in enumerate(order)}
        self._basis = taylor.basis(len(names))
        with np.errstate(all="ignore"):
            self._constants = taylor.constants(_bounds(constants), self._basis.terms)
        self._origin, self._frame = _bounds(origin)[:, :, None], frame
        self._steps = [(len(stage), *_step(stage, register)) for stage in stages]
        self._roots = [register[root] for root in roots]
        self._registers = len(order)

    @property
    def floats_per_box(self) -> int:
        return self._registers * (taylor.CENTRE + self._basis.terms)

    @np.errstate(all="ignore")
    def __call__(self, lo: Floats, hi: Floats) -> Floats:
        """The models of the roots on boxes whose corners have the shape (states, boxes)."""
        over = self._basis
        registers = over.empty(self._registers, lo.shape[1])
        start = len(self._constants)
        registers[:start] = self._constants
        self._set_states(lo, hi, registers[start : start + over.n])
        start += over.n
        for count, op, data, operands in self._steps:
            out = registers[start : start + count]
            start += count
            if op == "sum":
                data.apply(over, registers, out)
            elif op == "mul":
                over.multiply(registers[operands[0]], registers[operands[1]], out)
            else:
                over.compose(power(data) if op == "pow" else RULES[op], registers[operands[0]], out)
        return registers[self._roots]

    def _set_states(self, lo: Floats, hi: Floats, out: Floats) -> None:
        # ξ is defined by z = (lo + hi)/2 + ξ·(hi - lo)/2 in exact arithmetic.
        least, most = self._origin
        magnitude = np.abs(least) + np.abs(self._frame) @ (np.maximum(-lo, hi) + TINY)
        error = most - least + magnitude * (PAD * (1 + len(lo) / 32) / 4)
        centre = least + self._frame @ ((lo + hi) / 2)
        self._basis.affine(centre, self._frame[:, :, None] * ((hi - lo) / 2), error, out)


def _bounds(constants: Sequence[Expr]) -> Floats:
    return np.array([float_bounds(constant) for constant in constants]).T


def _stages(nodes: list[Expr]) -> list[list[Expr]]:
    """Groups of nodes of one operation, each of which needs only the groups before it."""
    depth: dict[Expr, int] = {}
    groups: dict[tuple[int, str, int], list[Expr]] = defaultdict(list)
    for node in nodes:
        # Sums and the other operations take turns, which brings more of each kind together.
        level = 1 + max(depth.get(arg, -1) for arg in node.args)
        level = depth[node] = level + ((level % 2 == 0) != (node.op == "sum"))
        detail = node.data if node.op == "pow" else len(node.args).bit_length() // 5
        groups[level, node.op, detail].append(node)
    return [groups[key] for key in sorted(groups)]


def _step(stage: list[Expr], register: dict[Expr, int]) -> tuple[str, Any, Any]:
    op = stage[0].op
    if op != "sum":
        return op, stage[0].data, np.array([[register[a] for a in node.args] for node in stage]).T
    sums = [
        [(_weight(w), register[arg]) for w, arg in zip(n.data, (ONE, *n.args), strict=True) if w]
        for n in stage
    ]
    return op, taylor.Combination(sums), None


def _weight(value: Fraction) -> float:
    """NaN, which proves nothing, for a weight that no float gives to full relative precision."""
    weight = nearest_float(value)
    return weight if 1e-307 < abs(weight) < math.inf else math.nan

"""Expressions as a flat program over Taylor models, with like operations done in one step."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.arithmetic import networks, taylor
from clbf.backends.native.arithmetic.intervals import PAD, RULES, TINY, power
from clbf.backends.native.arithmetic.kernel import Kernel
from clbf.backends.native.arithmetic.tracing import untraced
from clbf.compiler.symbolic.ball_arithmetic import float_bounds
from clbf.compiler.symbolic.environment import require_ieee_floats
from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, topological, var
from clbf.compiler.symbolic.float_evaluation import Floats, nearest_float
from clbf.compiler.symbolic.functions import FUNCTIONS, KINKS, SELECTIONS, Generated, Kink

_NETWORK = "network"
"""The step for a family of such nodes. It runs outside the kernel."""
_MAX_TRACED = 50_000
"""A program with more floats for each box takes seconds to trace, and NumPy suits it."""


class _Step(NamedTuple):
    op: str
    data: Any
    operands: NDArray[np.intp]
    """Their registers, with one column for each node."""
    results: slice


class Program:
    """From the models of the named variables to those of the roots, each (nodes, fields, boxes)."""

    def __init__(
        self,
        roots: Sequence[Expr],
        names: Sequence[str],
        basis: taylor.TaylorModels,
        zero: Expr = ZERO,
    ) -> None:
        """The models need hold only where `zero` is 0."""
        nodes = _in_order(roots)
        used = (ZERO, ONE, *roots, *(arg for node in nodes for arg in _operands(node)))
        constants = list(dict.fromkeys(node for node in used if not node.variables))
        stages = _stages(nodes)
        order = [*constants, *map(var, names), *(node for stage in stages for node in stage)]
        register = {node: i for i, node in enumerate(order)}
        self._basis, self._registers = basis, len(order)
        with np.errstate(all="ignore"):
            self._constants = taylor.constants(_bounds(constants), self._basis.terms)
        steps = [_step(stage, register, basis, zero) for stage in stages]
        runs = [list(run) for _, run in groupby(steps, lambda step: step.op == _NETWORK)] or [[]]
        small = self.floats_per_box <= _MAX_TRACED
        self.traceable = small and all(step.op != _NETWORK for step in steps)
        # Each run of steps takes the registers that are needed from there on, and passes them on.
        self._parts: list[Callable[[Floats], Floats]] = []
        wanted = [register[root] for root in roots]
        for run in reversed(runs):
            given = list(range(len(constants), len(constants) + len(names)))
            if run is not runs[0]:
                needed = set(wanted).union(*(step.operands.flat for step in run))
                given = sorted(r for r in needed if len(constants) <= r < run[0].results.start)
            part = partial(self._run, run, given, wanted)
            self._parts.insert(0, Kernel(part) if small and run and run[0].op != _NETWORK else part)
            wanted = given

    @property
    def floats_per_box(self) -> int:
        return self._registers * (taylor.CENTRE + self._basis.terms)

    @np.errstate(all="ignore")
    def __call__(self, variables: Floats) -> Floats:
        require_ieee_floats()
        for part in self._parts:
            variables = part(variables)
        return variables

    def _run(
        self, steps: list[_Step], given: list[int], wanted: list[int], models: Floats
    ) -> Floats:
        over = self._basis
        registers = over.like(self._registers, models)
        registers[: len(self._constants)], registers[given] = self._constants, models
        for op, data, operands, results in steps:
            out = registers[results]
            if op == "sum":
                data.apply(over, registers, out)
            elif op == "mul":
                over.multiply(registers[operands[0]], registers[operands[1]], out)
            elif op in KINKS:
                a, b, gap = registers[operands]
                over.larger(a, b, gap, FUNCTIONS[op].image[0], out)
            elif op in SELECTIONS:
                over.select(registers[operands[0]], list(registers[operands[1:]]), out)
            elif op == _NETWORK:
                out[...] = data(untraced(registers[operands]))
            else:
                over.compose(power(data) if op == "pow" else RULES[op], registers[operands[0]], out)
        return registers[wanted]


class Tape:
    """Encloses expressions over boxes of coordinates z, where the states are origin + frame·z."""

    def __init__(
        self,
        roots: Sequence[Expr],
        names: Sequence[str],
        origin: Sequence[Expr],
        frame: Floats,
        zero: Expr = ZERO,
    ) -> None:
        self._basis = taylor.basis(len(names))
        self._program = Program(roots, names, self._basis, zero)
        self._origin, self._frame = _bounds(origin)[:, :, None], frame
        self.floats_per_box, self.traceable = self._program.floats_per_box, self._program.traceable
        self._kernel = Kernel(self._models)

    def __call__(self, lo: Floats, hi: Floats) -> Floats:
        """The models of the roots on boxes whose corners have the shape (states, boxes)."""
        return self._kernel(lo, hi) if self.traceable else self._models(lo, hi)

    def _models(self, lo: Floats, hi: Floats) -> Floats:
        return self._program(self._states(lo, hi))

    @np.errstate(all="ignore")
    def _states(self, lo: Floats, hi: Floats) -> Floats:
        require_ieee_floats()
        # ξ is defined by z = (lo + hi)/2 + ξ·(hi - lo)/2 in exact arithmetic.
        least, most = self._origin
        magnitude = np.abs(least) + np.abs(self._frame) @ (np.maximum(-lo, hi) + TINY)
        error = most - least + magnitude * (PAD * (1 + len(lo) / 32) / 4)
        centre = least + self._frame @ ((lo + hi) / 2)
        out = self._basis.like(len(lo), lo)
        self._basis.affine(centre, self._frame[:, :, None] * ((hi - lo) / 2), error, out)
        return out


def _bounds(constants: Sequence[Expr]) -> Floats:
    return np.array([float_bounds(constant) for constant in constants]).T


def _operands(node: Expr) -> Sequence[Expr]:
    """A kink takes its pieces and their difference, in which common terms have cancelled."""
    if node.op in FUNCTIONS and isinstance(kink := FUNCTIONS[node.op].enclosure, Kink):
        a, b = kink.pieces(*node.args)
        return a, b, a - b
    return node.args


def _in_order(roots: Sequence[Expr]) -> list[Expr]:
    """The nodes that must be computed, each after its operands."""

    def varies(node: Expr) -> bool:
        return bool(node.variables) and node.op != "var"

    extra = [x for node in topological(roots, varies) if node.op in KINKS for x in _operands(node)]
    nodes = topological([*roots, *extra], varies)
    return sorted(nodes, key=lambda node: (node.height, node.op in KINKS))


def _stages(nodes: list[Expr]) -> list[list[Expr]]:
    """Groups of nodes of one operation, each of which needs only the groups before it."""
    families = {node: networks.family(node) for node in nodes if isinstance(node.op, Generated)}
    depth = _depths(nodes, {})
    # A network's value waits for the directions of its derivatives, so that they share its layers.
    latest = {families[node]: depth[node] for node in sorted(families, key=depth.__getitem__)}
    if latest:
        depth = _depths(nodes, {node: latest[family] for node, family in families.items()})
    groups: dict[tuple[int, str, int], list[Expr]] = defaultdict(list)
    for node in nodes:
        if node in families:
            groups[depth[node], _NETWORK, list(latest).index(families[node])].append(node)
        else:
            detail = node.data if node.op == "pow" else len(node.args).bit_length() // 5
            groups[depth[node], node.op, detail].append(node)
    return [groups[key] for key in sorted(groups)]


def _depths(nodes: list[Expr], least: dict[Expr, int]) -> dict[Expr, int]:
    depth: dict[Expr, int] = {}
    for node in nodes:
        # Sums and the other operations take turns, which brings more of each kind together.
        level = max(least.get(node, 0), 1 + max(depth.get(arg, -1) for arg in _operands(node)))
        depth[node] = level + ((level % 2 == 0) != (node.op == "sum"))
    return depth


def _step(
    stage: list[Expr], register: dict[Expr, int], basis: taylor.TaylorModels, zero: Expr
) -> _Step:
    op, results = stage[0].op, slice(register[stage[0]], register[stage[-1]] + 1)
    if isinstance(op, Generated):
        layered = networks.Layered(stage, basis, zero)
        return _Step(_NETWORK, layered, np.array([register[x] for x in layered.operands]), results)
    if op != "sum":
        operands = np.array([[register[a] for a in _operands(n)] for n in stage]).T
        return _Step(op, stage[0].data, operands, results)
    sums = [
        [(_weight(w), register[arg]) for w, arg in zip(n.data, (ONE, *n.args), strict=True) if w]
        for n in stage
    ]
    combination = taylor.Combination(sums)
    return _Step(op, combination, combination.used, results)


def _weight(value: Fraction) -> float:
    """NaN, which proves nothing, for a weight that no float gives to full relative precision."""
    weight = nearest_float(value)
    return weight if 1e-307 < abs(weight) < math.inf else math.nan

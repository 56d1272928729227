"""The rules `cover` and `tree`: the leaves cover the domain, and each gets the rule of its kind."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from clbf.checker.arithmetic.ball_arithmetic import enclose, is_below_zero
from clbf.checker.arithmetic.expr import number, weighted
from clbf.checker.certificate import (
    ARRAYS,
    EQUILIBRIUM,
    EXCLUDED,
    WITNESSED,
    Floats,
    Invalid,
    Tree,
    require,
)
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.normal_form import free_inputs
from clbf.checker.obligations import Goal
from clbf.checker.rules import equilibrium
from clbf.checker.rules.leaves import Excluded, Leaves, Witnessed

Task = Callable[[], Invalid | None]
"""Work that is still to be done, here or in another process."""
_MAX_DEPTH, _CHUNK = 20_000, 2**14
_CAUSES = {
    "excluded": "no premise is shown to fail on all of the box",
    "admissible": "the input is not shown to lie in the input set",
    "witness": "the rows are not shown to be negative under this input",
}


def check(system: System, goal: Goal, tree: Tree) -> Iterator[Task]:
    """The goal holds if this ends, and no task returns a failure."""
    free, nodes = free_inputs(goal.inputs), tree.nodes
    _check_shapes(goal, len(free.names), tree)
    _check_root(system, goal, tree)
    judges: dict[int, Leaves] = {}
    if EXCLUDED in nodes:
        judges[EXCLUDED] = Excluded(goal, system.rest, tree.frame)
    if WITNESSED in nodes:
        judges[WITNESSED] = Witnessed(goal, system.rest, tree.frame, free)
    ranks, radii = np.cumsum(nodes == WITNESSED) - 1, np.zeros(len(goal.domain))
    origin = np.array([float(x) for x in enclose([system.rest[x] for x in goal.states])])
    place = partial(_place, goal.name, goal.states, origin, tree.frame)
    for ids, lo, hi in _leaves(tree):
        radii = np.maximum(radii, np.maximum(-lo, hi)[nodes[ids] == EQUILIBRIUM].max(0, initial=0))
        for kind, judge in judges.items():
            chosen = np.flatnonzero(nodes[ids] == kind)
            for part in (chosen[i : i + judge.batch] for i in range(0, len(chosen), judge.batch)):
                witness = np.zeros((len(part), 0, 1 + len(radii))), np.zeros((len(part), 0, 0))
                if kind == WITNESSED:
                    witness = tree.inputs[ranks[ids[part]]], tree.multipliers[ranks[ids[part]]]
                yield partial(_judge, judge, place, ids[part], lo[part], hi[part], *witness)
    if EQUILIBRIUM in nodes:
        equilibrium.check(system, goal, free, tree, radii)


def _check_shapes(goal: Goal, inputs: int, tree: Tree) -> None:
    n, nodes = len(goal.domain), tree.nodes
    splits, witnessed = int((nodes >= 0).sum()), int((nodes == WITNESSED).sum())
    require(((nodes >= EQUILIBRIUM) & (nodes < n)).all(), "tree", "a node is of no known kind")
    cause = f"{splits:,} splits make {splits + 1:,} leaves, but there are {len(nodes) - splits:,}"
    require(len(nodes) == 2 * splits + 1, "cover", cause)
    # Split number k has the halves 2k + 1 and 2k + 2. They come after it, so all hang on node 0.
    ordered = np.flatnonzero(nodes >= 0) <= 2 * np.arange(splits)
    require(ordered.all(), "cover", "the nodes are not one tree")
    shapes = {"frame": (n, n), "root": (2, n), "cuts": (splits,)}
    shapes |= {"inputs": (witnessed, inputs, 1 + n)}
    shapes |= {"multipliers": (witnessed, len(goal.rows), len(goal.premises))}
    for name in ARRAYS:
        array = getattr(tree, name)
        require(array.shape == shapes.get(name, array.shape), "tree", f"`{name}` has a wrong shape")
        require(np.isfinite(array).all(), "tree", f"`{name}` holds a NaN or an infinity")
    signed = tree.multipliers[:, :, [p.relation != "==" for p in goal.premises]]
    for leaf in np.flatnonzero(nodes == WITNESSED)[(signed < 0).any((1, 2))]:
        raise Invalid(
            "witness", "an inequality has a negative multiplier", f"{goal.name}, node {leaf}"
        )


def _check_root(system: System, goal: Goal, tree: Tree) -> None:
    """Each z = frame⁻¹·(x - x*) is linear in x, and so is extreme at a corner of the domain."""
    frame = fmpq_mat([[fmpq(*x.as_integer_ratio()) for x in row] for row in tree.frame.tolist()])
    require(frame.det() != 0, "cover", "the frame is singular")
    offsets = [[end - system.rest[f.names[0]] for end in f.ends or ()] for f in goal.domain]
    for row, lo, hi in zip(frame.inv().tolist(), *tree.root.tolist(), strict=True):
        terms = list(zip((Fraction(int(w.p), int(w.q)) for w in row), offsets, strict=True))
        least, most = (weighted((w, ends[(w > 0) == up]) for w, ends in terms) for up in (0, 1))
        covered = is_below_zero(number(lo) - least) and is_below_zero(most - number(hi))
        require(covered, "cover", "the root box does not hold the domain")


def _leaves(tree: Tree) -> Iterator[tuple[NDArray[np.intp], Floats, Floats]]:
    """The number and the corners of every leaf, in chunks of bounded size."""
    ranks = np.cumsum(tree.nodes >= 0) - 1
    stack = [(0, np.zeros(1, dtype=np.intp), tree.root[:1], tree.root[1:])]
    found, count = [], 0
    while stack:
        depth, ids, lo, hi = stack.pop()
        require(depth <= _MAX_DEPTH, "tree", f"it is more than {_MAX_DEPTH:,} levels deep")
        split = tree.nodes[ids] >= 0
        found.append((ids[~split], lo[~split], hi[~split]))
        count += len(found[-1][0])
        ids, lo, hi = ids[split], lo[split], hi[split]
        cuts, on_axis = tree.cuts[ranks[ids], None], tree.nodes[ids, None] == np.arange(lo.shape[1])
        for node in ids[(on_axis & ((cuts < lo) | (cuts > hi))).any(1)]:
            raise Invalid("cover", f"the cut of node {node} lies outside its box")
        ids = np.concatenate([2 * ranks[ids] + 1, 2 * ranks[ids] + 2])
        lo, hi = np.r_[lo, np.where(on_axis, cuts, lo)], np.r_[np.where(on_axis, cuts, hi), hi]
        for i in range(0, len(ids), _CHUNK):
            stack.append((depth + 1, ids[i : i + _CHUNK], lo[i : i + _CHUNK], hi[i : i + _CHUNK]))
        if count >= _CHUNK or not stack:
            ids, lo, hi = (np.concatenate(column) for column in zip(*found, strict=True))
            yield ids, lo, hi
            found, count = [], 0


def _judge(
    judge: Leaves, place: Callable[[int, Floats], str], ids: NDArray[np.intp], *leaves: Floats
) -> Invalid | None:
    if (failure := judge.first_failure(*leaves)) is None:
        return None
    i, rule = failure
    return Invalid(rule, _CAUSES[rule], place(ids[i], leaves[0][i] / 2 + leaves[1][i] / 2))


@np.errstate(all="ignore")
def _place(
    goal: str, states: list[str], origin: Floats, frame: Floats, node: int, z: Floats
) -> str:
    state = zip(states, origin + frame @ z, strict=True)
    return f"{goal}, node {node} (around {', '.join(f'{x} = {v:.6g}' for x, v in state)})"

"""The rule `cover`: the nodes are one tree, and its leaves cover the domain."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from clbf.checker.arithmetic.ball_arithmetic import is_below_zero
from clbf.checker.arithmetic.expr import number, weighted
from clbf.checker.certificate import EQUILIBRIUM, WITNESSED, Floats, Invalid, Tree, require
from clbf.checker.obligations import Goal

_MAX_DEPTH, _CHUNK = 20_000, 2**14


def check_shapes(tree: Tree, n: int, inputs: tuple[int, int], multipliers: tuple[int, int]) -> None:
    """For boxes of n coordinates, whose witnessed leaves hold arrays of these shapes."""
    nodes = tree.nodes
    splits, witnessed = int((nodes >= 0).sum()), int((nodes == WITNESSED).sum())
    require(((nodes >= EQUILIBRIUM) & (nodes < n)).all(), "tree", "a node is of no known kind")
    cause = f"{splits:,} splits make {splits + 1:,} leaves, but there are {len(nodes) - splits:,}"
    require(len(nodes) == 2 * splits + 1, "cover", cause)
    # Split number k has the halves 2k + 1 and 2k + 2. They come after it, so all hang on node 0.
    ordered = np.flatnonzero(nodes >= 0) <= 2 * np.arange(splits)
    require(ordered.all(), "cover", "the nodes are not one tree")
    shapes = {"frame": (n, n), "root": (2, n), "cuts": (splits,)}
    if witnessed:
        shapes |= {"inputs": (witnessed, *inputs), "multipliers": (witnessed, *multipliers)}
    for name, shape in (shapes | {"gain": tree.gain.shape}).items():
        array = getattr(tree, name)
        require(array.shape == shape, "tree", f"`{name}` has a wrong shape")
        require(np.isfinite(array).all(), "tree", f"`{name}` holds a NaN or an infinity")


def check_domain(goal: Goal, tree: Tree, inputs: int, multipliers: tuple[int, int]) -> None:
    """Each z = frame⁻¹·(x - x*) is linear in x, and so is extreme at a corner of the domain."""
    check_shapes(tree, len(goal.domain), (inputs, 1 + len(goal.domain)), multipliers)
    frame = fmpq_mat([[fmpq(*x.as_integer_ratio()) for x in row] for row in tree.frame.tolist()])
    require(frame.det() != 0, "cover", "the frame is singular")
    offsets = [[end - goal.rest[f.names[0]] for end in f.ends or ()] for f in goal.domain]
    for row, lo, hi in zip(frame.inv().tolist(), *tree.root.tolist(), strict=True):
        terms = list(zip((Fraction(int(w.p), int(w.q)) for w in row), offsets, strict=True))
        least, most = (weighted((w, ends[(w > 0) == up]) for w, ends in terms) for up in (0, 1))
        covered = is_below_zero(number(lo) - least) and is_below_zero(most - number(hi))
        require(covered, "cover", "the root box does not hold the domain")


def leaves(tree: Tree) -> Iterator[tuple[NDArray[np.intp], Floats, Floats]]:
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

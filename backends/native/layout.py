"""A goal laid out in one frame: its search, the argument at the equilibrium, its first boxes."""

import math

import numpy as np

from clbf.backends.evidence import EQUILIBRIUM
from clbf.backends.native.branch_and_bound import BranchAndBound
from clbf.backends.native.equilibrium import Local, analyse
from clbf.backends.native.heuristics.coordinates import Frame
from clbf.backends.native.normal_form import NormalForm
from clbf.backends.native.proof_tree import ID, Boxes, Forest, peel

_SHELL = 4.0
"""The ratio of the nested boxes around the equilibrium."""


class Layout:
    def __init__(self, normal: NormalForm, frame: Frame) -> None:
        if not np.isfinite(frame.root).all():
            raise OverflowError("the domain has no bounds in floating point")
        self.frame, self.search = frame, BranchAndBound(normal, frame)
        self.local = analyse(normal.goal, frame) if normal.goal.puncture else Local(None)
        self.forest = Forest(1)
        root = Boxes(np.zeros(1, dtype=ID), frame.root[0][:, None], frame.root[1][:, None])
        slabs, box = peel(self.forest, root, *frame.core)
        punctured = normal.goal.puncture and ((box.lo <= 0) & (box.hi >= 0)).all()
        self.seeds = self._shells(box) + slabs if punctured else slabs + box
        """Slabs around the core, and nested shells around the equilibrium."""

    def _shells(self, box: Boxes) -> Boxes:
        slabs, radii = box[:0], self.local.radii
        units = (self.frame.core[1] - self.frame.core[0]) / 2
        inner = units * 2.0**-20 if radii is None else radii
        for level in range(math.ceil(math.log((units / inner).max(), _SHELL) - 0.5))[::-1]:
            shell, box = peel(self.forest, box, -inner * _SHELL**level, inner * _SHELL**level)
            slabs = shell + slabs
        if radii is None or (np.maximum(-box.lo, box.hi)[:, 0] > radii).any():
            return slabs if self.local.reason else slabs + box
        self.forest.closed.append((box.ids, EQUILIBRIUM))
        return slabs

"""States of C next to its boundary, in floating point. They only guide the search."""

import numpy as np

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.sampled.tubes import Flags
from clbf.compiler.ir.hold import HeldBounds
from clbf.compiler.symbolic.calculus import jacobian
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats

_DEPTH = 1e-7
"""How far inside a state is put, as a share of the region's size."""


class Boundary:
    """`shape` maps the cube [-1, 1]ⁿ to a box of about C's size, and so says what is near."""

    def __init__(self, bounds: HeldBounds, shape: Floats) -> None:
        self.shape, self._barriers = shape, len(bounds.barriers)
        self.levels = Evaluator(bounds.premises, bounds.states)
        slopes = [e for row in jacobian(bounds.premises, bounds.states) for e in row]
        self._slopes = Evaluator(slopes, bounds.states)
        lo, hi = (floats([getattr(i, end) for i in bounds.domain]) for end in ("lo", "hi"))
        self._ends = (lo + (hi - lo) * _DEPTH)[:, None], (hi - (hi - lo) * _DEPTH)[:, None]

    def nearest(self, x: Floats) -> tuple[Floats, Flags]:
        """Newton's steps from each column to the nearest barrier, and whether they end in C."""
        every = np.arange(x.shape[1])
        for _ in range(8):
            x = np.clip(x, *self._ends)
            slopes = self._slopes(x).reshape(-1, *x.shape)
            slopes = np.einsum("pib,ij->pjb", slopes, self.shape)
            lengths = np.linalg.norm(slopes, axis=1) + TINY
            distances = self.levels(x) / lengths
            outside = (distances > 0).any(0)
            which = np.where(outside, distances.argmax(0), distances[: self._barriers].argmax(0))
            step = np.clip(distances[which, every] + _DEPTH, -0.25, 0.25) / lengths[which, every]
            x = x - np.nan_to_num(self.shape @ (slopes[which, :, every].T * step))
        x = np.clip(x, *self._ends)
        return x, np.asarray((self.levels(x) < 0).all(0))

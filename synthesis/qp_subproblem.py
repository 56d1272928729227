"""The quadratic program of one step of sequential quadratic programming (SQP)."""

import numpy as np
from scipy.optimize import nnls

from clbf.compiler.symbolic.float_evaluation import Floats

_FAR = 0.25
_ROUNDS, _BATCH, _TOLERANCE = 12, 160, 1e-5


class Subproblem:
    """A step s with a large gain·s and excess + s·slopes ≤ 0. Its length is √(s·metric·s)."""

    def __init__(
        self, metric: Floats, gain: Floats, slopes: Floats, excess: Floats, softness: float = 1e-4
    ) -> None:
        """The constraints are penalties of that softness, so a step exists if they conflict."""
        self._metric, self._softness = metric, softness
        units = np.sqrt(np.diag(metric)) + 1e-150
        values, vectors = np.linalg.eigh(metric / np.outer(units, units))
        self._whiten = vectors / np.sqrt(np.maximum(values, 1e-9)) / units[:, None]
        self._gain, slopes = self._whiten.T @ gain, self._whiten.T @ slopes
        lengths = np.linalg.norm(slopes, axis=0) + 1e-9
        self._normals, self._excess = slopes / lengths, (excess / lengths).clip(-1, _FAR)
        self.violation = float(self._excess.max(initial=0))
        """How long a step the worst constraint alone calls for."""
        self._binding = np.zeros(len(excess), dtype=bool)

    def pressure(self) -> Floats:
        """How hard each constraint holds a long step back."""
        return self._multipliers(_FAR / 2 / (float(np.linalg.norm(self._gain)) + 1e-12))

    def _multipliers(self, step_size: float) -> Floats:
        """The dual is a problem of non-negative least squares. Constraints join it when broken."""
        wish, root = step_size * self._gain, self._softness**0.5
        multipliers, chosen = np.zeros(len(self._excess)), np.flatnonzero(self._binding)
        for turn in range(_ROUNDS):
            if turn or not len(chosen):
                excess = self._excess + (wish - self._normals @ multipliers) @ self._normals
                excess[chosen] = 0
                broken = np.argsort(-excess)[:_BATCH]
                if not len(broken := broken[excess[broken] > _TOLERANCE]):
                    break
                chosen = np.r_[np.flatnonzero(multipliers), broken]
            matrix = np.r_[self._normals[:, chosen], root * np.eye(len(chosen))]
            target = np.r_[wish, self._excess[chosen] / root]
            multipliers[:] = 0
            multipliers[chosen] = nnls(matrix, target, maxiter=30 * len(chosen))[0]
        self._binding = multipliers > 0
        return multipliers

    def step(self, step_size: float, radius: float) -> Floats:
        """The step nearest to step_size·gain that meets the constraints, cut to a radius."""
        step = step_size * self._gain - self._normals @ self._multipliers(step_size)
        step *= min(1, radius / (float(np.linalg.norm(step)) + 1e-300))
        change: Floats = self._whiten @ step
        return change

    def length(self, step: Floats) -> float:
        return float(np.sqrt(abs(step @ self._metric @ step)))

    def cosine(self, a: Floats, b: Floats) -> float:
        return float(a @ self._metric @ b) / (self.length(a) * self.length(b) + 1e-300)

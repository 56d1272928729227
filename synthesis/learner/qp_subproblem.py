"""One step of the fit: the volume and the samples' peaks, linearized in the parameters."""

import numpy as np
from scipy.optimize import nnls

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.learner.falsifier import Falsifier, Margins, Samples
from clbf.synthesis.sublevel_set import SublevelSet
from clbf.synthesis.template import Form, Jet, Template

_SOFTNESS = 1e-4
"""Constraints are penalties of this compliance, so that a step exists even where they conflict."""
_FAR = 0.25


class Linearization:
    """Works in coordinates where a unit step reshapes C and V by about their own size."""

    def __init__(
        self, template: Template, margins: Margins, region: SublevelSet, samples: Samples
    ) -> None:
        falsifier = Falsifier(template, region, margins)
        self._metric = _metric(template, region, falsifier.v_unit)
        units = np.sqrt(np.diag(self._metric)) + 1e-150
        values, vectors = np.linalg.eigh(self._metric / np.outer(units, units))
        self._whiten = vectors / np.sqrt(np.maximum(values, 1e-9)) / units[:, None]

        self._growth, steepening = _shape_slopes(falsifier.rim, region)
        gain = self._growth - margins.steepness_penalty * steepening * (
            template.form is Form.SOFTMAX
        )
        self._gain = self._whiten.T @ gain

        slopes, excess = falsifier.sensitivities(samples), samples.value + margins.margin
        if template.form is Form.SOFTMAX:
            # The band must keep clear of the equilibrium, where no input can lower V.
            centre = template.at(template.basis.plant.origin)
            slopes = np.c_[slopes, centre.by_value(1, 0)]
            slopes[:, -1] += 1.5 * margins.band * template.by_temperature
            excess = np.r_[excess, centre.h + 1.5 * margins.band * template.temperature]
        slopes = self._whiten.T @ slopes
        lengths = np.linalg.norm(slopes, axis=0) + 1e-9
        self._normals, self._excess = slopes / lengths, (excess / lengths).clip(-1, _FAR)
        self.violation = float(self._excess.max(initial=0))
        """How long a step the worst sample alone calls for."""

    def pressure(self) -> Floats:
        """How hard each constraint holds a long step back. The samples come first."""
        return self._multipliers(_FAR / 2 / (float(np.linalg.norm(self._gain)) + 1e-12))

    def _multipliers(self, step_size: float) -> Floats:
        """The dual of the step is a problem of non-negative least squares."""
        count, root = len(self._excess), _SOFTNESS**0.5
        matrix = np.r_[self._normals, root * np.eye(count)]
        target = np.r_[step_size * self._gain, self._excess / root]
        multipliers: Floats = nnls(matrix, target, maxiter=30 * count)[0]
        return multipliers

    def step(self, step_size: float, radius: float) -> Floats:
        """The step nearest to step_size·gain that meets the constraints, cut to a radius."""
        step = step_size * self._gain - self._normals @ self._multipliers(step_size)
        step *= min(1, radius / (float(np.linalg.norm(step)) + 1e-300))
        change: Floats = self._whiten @ step
        return change

    def growth(self, step: Floats) -> float:
        """The share by which a step enlarges C."""
        return float(self._growth @ step)

    def length(self, step: Floats) -> float:
        return float(np.sqrt(abs(step @ self._metric @ step)))

    def cosine(self, a: Floats, b: Floats) -> float:
        return float(a @ self._metric @ b) / (self.length(a) * self.length(b) + 1e-300)


def _shape_slopes(rim: Jet, region: SublevelSet) -> tuple[Floats, Floats]:
    """The slopes by the parameters of the logarithms of C's volume and of H's steepness."""
    normal = region.frame.T @ rim.h_slope
    steepness = np.linalg.norm(normal, axis=0)
    radial = np.maximum(np.abs((normal * region.z).sum(0)), 0.1 * steepness)
    cones = np.abs(region.cones) / region.volume
    growth = rim.by_value(-len(normal) * cones / radial, 0)
    steepening = rim.by_rate(region.frame @ normal, cones / steepness**2, 0)
    return np.nan_to_num(growth).sum(1), np.nan_to_num(steepening).sum(1)


def _metric(template: Template, region: SublevelSet, v_unit: float) -> Floats:
    """How far a change of the parameters moves and turns each term, where that term matters."""
    rows, columns, sums = template.entries
    origin, last = template.basis.plant.origin, len(template.weights) - 1
    x = region.points[:, :: max(1, region.points.shape[1] // 250) | 1]
    rim = template.at(x)
    steepness = np.linalg.norm(region.frame.T @ rim.h_slope, axis=0) + 1e-9
    for_terms = (rim.shares + 0.1 * rim.shares**0.25 + 0.002) / steepness**2
    weights = np.r_[for_terms, np.full((1, x.shape[1]), 0.25 / v_unit**2)]
    metric = np.zeros((len(rows), len(rows)))
    for points, weight, chosen in (
        (x, weights[rows], rows <= last),
        ((x + origin) / 2, np.array([[1 / v_unit**2]]), rows == last),
    ):
        jets = template.basis.jets(points)[columns[chosen]]
        jets[:, 1:] = 0.3 * region.frame.T @ jets[:, 1:]
        jets = (jets * np.sqrt(weight)[:, None]).reshape(len(jets), x.size + x.shape[1])
        same = rows[chosen, None] == rows[chosen]
        metric[np.ix_(chosen, chosen)] += jets @ jets.T * same / x.shape[1]
    relative = template.by_temperature / template.temperature
    result: Floats = sums @ metric @ sums.T + 0.2 * np.outer(relative, relative)
    return result

"""One step of the fit: the volume and the samples' peaks, linearized in the parameters."""

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.qp_subproblem import Subproblem
from clbf.synthesis.stabilization.falsifier import Falsifier, Margins, Samples
from clbf.synthesis.stabilization.sublevel_set import SublevelSet
from clbf.synthesis.stabilization.template import Form, Jet, Template

_PULL, _CLEARANCE = 100.0, 0.04
"""The weight of the initial set against the volume, and its wanted distance from C's edge."""


class Linearization(Subproblem):
    """Works in coordinates where a unit step reshapes C and V by about their own size."""

    def __init__(
        self, template: Template, margins: Margins, region: SublevelSet, samples: Samples
    ) -> None:
        falsifier = Falsifier(template, region, margins)
        self._growth, steepening = _shape_slopes(falsifier.rim, region)
        gain = self._growth - margins.steepness_penalty * steepening * (
            template.form is Form.SOFTMAX
        )
        gain -= shortfall(template, region)[1]
        slopes, excess = falsifier.sensitivities(samples), samples.value + margins.margin
        if template.form is Form.SOFTMAX:
            # The band must keep clear of the equilibrium, where no input can lower V.
            centre = template.at(template.basis.plant.origin)
            slopes = np.c_[slopes, centre.by_value(1, 0)]
            slopes[:, -1] += 1.5 * margins.band * template.by_temperature
            excess = np.r_[excess, centre.h + 1.5 * margins.band * template.temperature]
        super().__init__(_metric(template, region, falsifier.v_unit), gain, slopes, excess)

    def growth(self, step: Floats) -> float:
        """The share by which a step enlarges C."""
        return float(self._growth @ step)


def shortfall(template: Template, region: SublevelSet) -> tuple[float, Floats]:
    """A penalty on initial points that are not well inside C, and its slope by the parameters."""
    initial = template.basis.plant.initial
    if not initial.size:
        return 0.0, np.zeros(template.freedom)
    jet = template.at(initial[:, np.argsort(-template.level(initial))[:16]])
    steepness = np.linalg.norm(region.frame.T @ jet.h_slope, axis=0) + 1e-9
    gaps = np.maximum(jet.h / steepness + _CLEARANCE, 0)
    size = float(np.sqrt(np.mean(gaps**2) + _CLEARANCE**2))
    slope = jet.by_value(gaps / steepness / size, 0).mean(1)
    return _PULL * (size - _CLEARANCE), _PULL * np.nan_to_num(slope)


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

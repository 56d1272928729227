"""A barrier certificate for one backup controller, by linear programming on sample points.

With the input fixed, dot(h) ≤ -λ·h is linear in the coefficients of h. That asks for more than a
barrier needs, but the problem is convex, so no start can trap it beside a saddle.
"""

import numpy as np
from scipy.optimize import linprog

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.safety.backup import Backup
from clbf.synthesis.safety.setting import Setting
from clbf.synthesis.safety.template import Part

_DECAYS = (0.3, 1.0, 3.0)
"""The values of λ, in units of the plant's usual rate."""
_LEAST_MARGIN = 1e-3


def certificate(
    setting: Setting, backup: Backup, held: Floats, kept: Floats, lost: Floats, richness: int
) -> Part | None:
    """A barrier that is negative at the `held` points, and positive at those whose runs are `lost`.

    Its zeros then lie among the points whose runs are `kept` safe, so it need fall only there.
    """
    plant, scales = setting.plant, setting.scales
    part = setting.fitted(None, richness, {})
    monomials = setting.template([part]).monomials
    columns = [monomials.index[m] for m in part.coefficients]
    u = plant.saturated(kept, backup.offset[:, None] + backup.gain @ kept)
    velocities = np.nan_to_num(plant.velocities(kept, u))[
        :, :: max(plant.scenarios.shape[1] // 4, 1)
    ]
    values, slopes = (array[columns] for array in monomials.jets(kept))
    units = np.abs(values).max(1, keepdims=True) + 1e-300
    values, rates = values / units, np.einsum("fsp,sdp->dfp", slopes, velocities) / units
    static = np.c_[monomials.values(held), -monomials.values(lost)][columns] / units
    bounded = np.c_[values[:, ::4], -values[:, ::4], -static[:, ::4]]

    best, margin = None, _LEAST_MARGIN
    for decay in np.array(_DECAYS) * np.sqrt(scales.fastest * scales.slowest):
        decay = min(decay, plant.rate)
        strict = np.hstack([static, *(rates / decay + values)])
        matrix = np.c_[np.c_[strict, bounded].T, np.r_[np.ones(strict.shape[1]), 0 * bounded[0]]]
        limits, cost = 1 - matrix[:, -1], np.r_[np.zeros(len(columns)), -1]
        solution = linprog(cost, matrix, limits, bounds=(-1e3, 1e3), options={"maxiter": 3000})
        if solution.success and solution.x[-1] > margin:
            best, margin = solution.x[:-1] / units[:, 0], solution.x[-1]
    if best is None:
        return None
    return Part(dict(zip(part.coefficients, best.tolist(), strict=True)), None, richness)

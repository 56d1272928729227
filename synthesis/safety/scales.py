"""The plant's own speeds and sizes, so that no default depends on the units of a spec."""

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.affine_model import AffineModel

_DECAY = 16.0
"""Without a `rate`, γ is this many times the rate at which the fastest state crosses its range."""
_REACH = 10.0
"""How far an unbounded input goes, in units of what moves the state as fast as the drift does."""


class Scales:
    def __init__(self, plant: AffineModel, points: Floats) -> None:
        self.plant = plant
        field, widths = plant.field(points), plant.widths
        drift = _typical(field[:, 0] + (field[:, 1:] * plant.controls.rest).sum(1))
        effects = _typical(field[:, 1:])
        pace = float((drift / widths).max()) or (0.02 / plant.period if plant.period else 1.0)
        strongest = (effects / widths[:, None]).max(0, initial=0)
        natural = pace / np.where(strongest > 0, strongest, pace)
        extents = np.fmin(plant.controls.scale[:, 0], plant.moving_extents(points))
        self.inputs: Floats = np.where(np.isfinite(extents), extents, natural)
        """The size of each input."""
        held = 0.2 / (pace * plant.period) if plant.period else np.inf
        reaches = np.where(np.isfinite(extents), 3 * extents, natural * min(_REACH, held))
        plant.reach = float(reaches[np.isinf(plant.controls.scale[:, 0])].max(initial=0)) or 1.0
        speeds = np.sqrt(drift**2 + ((effects * self.inputs) ** 2).sum(1) / 2)
        self.fastest = float((speeds / widths).max()) or 1.0
        self.speeds: Floats = np.maximum(speeds, 1e-3 * self.fastest * widths)
        self.slowest = float((self.speeds / widths).min())
        """These two are the rates at which a state moves by half its range."""
        self.decay = min(_DECAY * self.fastest, plant.rate, 1 / (plant.period or 1e-300))
        """γ."""


def _typical(values: Floats) -> Floats:
    """The size along the last axis. It is the root mean square of a sine, and ignores poles."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    typical: Floats = 0.8 * np.quantile(sizes, 0.75, axis=-1)
    return np.where(typical > 0, typical, sizes.mean(-1))

"""Rest points in floating point, and regulators about them."""

import warnings

import numpy as np
from scipy import linalg

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.affine_model import AffineModel


def numeric_rest_point(plant: AffineModel, near: Floats) -> tuple[Floats, Floats] | None:
    """A state near this one, and an input well inside its set that holds it, by Gauss-Newton."""
    x, u = near, plant.controls.rest[:, 0]
    extents = plant.controls.scale[:, 0]
    units = np.r_[plant.widths, np.where(np.isfinite(extents), extents, plant.reach)]
    for _ in range(30):
        field, slopes = plant.field(x[:, None])[..., 0], np.hstack(plant.linearized(x, u)) * units
        sizes = np.linalg.norm(slopes, axis=1) + 1e-300
        residual = (field[:, 0] + field[:, 1:] @ u) / sizes
        if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
            return None
        if np.abs(residual).max() < 1e-11:
            rest = plant.controls.rest
            inside = plant.controls.step_share(rest, 1.02 * (u[:, None] - rest))[0] >= 1
            return (x, u) if inside else None
        step = -np.linalg.lstsq(slopes / sizes[:, None], residual, rcond=1e-9)[0]
        step *= units / max(np.abs(step).max() / 0.5, 1)
        x, u = x + step[: len(x)], u + step[len(x) :]
    return None


def riccati(a: Floats, b: Floats, q: Floats, r: Floats) -> Floats | None:
    """P for diagonal weights, if it exists and is positive definite."""
    if not len(r):
        b, r = np.zeros((len(a), 1)), np.ones(1)
    try:
        with warnings.catch_warnings(action="ignore"):
            p: Floats = linalg.solve_continuous_are(a, b, np.diag(q), np.diag(r))
        np.linalg.cholesky(p)
    except ValueError:
        return None
    return p

"""An ellipsoid around C, as a term of the softmax that is negligible on C.

The prover works along the axes of an ellipsoidal term if it finds one, and otherwise along the
states. Without it, a thin and slanted C in four states takes tens of times as many boxes.
"""

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.stabilization.template import FunctionBasis

_STEEPNESS, _ROOM = 25.0, 1.6
"""The term is steepness·(q - 1), with q ≤ 1/room on C: there its share is below 1e-4."""
_SLANTED = 0.2
"""In three states axes matter if the determinant of their correlations on C's outline is less."""


def bounding_ellipsoid(basis: FunctionBasis, outline: Floats) -> Floats | None:
    """The term's coefficients. None where the states serve as axes, as they do in a plane."""
    if len(outline) < 3 or basis.plant.periodic:
        return None
    if not 0 < np.linalg.det(np.corrcoef(outline)) < (_SLANTED if len(outline) == 3 else np.inf):
        return None
    mean = outline.mean(1, keepdims=True)
    shape, centre = np.linalg.inv(np.cov(outline)), (mean - basis.plant.origin)[:, 0]
    shape /= _ROOM * ((outline - mean) * (shape @ (outline - mean))).sum(0).max()
    term = basis.quadratic(shape.astype(float))
    term[basis.of_degree(0, 1)] = centre @ shape @ centre - 1, *(-2 * shape @ centre)
    return _STEEPNESS * term

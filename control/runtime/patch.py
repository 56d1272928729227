"""The patched function W = (1 - b)·αV + b·h. Exported Python holds this module as it stands."""

from typing import Any

import numpy as np


def patch(h: Any, v: Any, band: float) -> tuple[Any, Any]:
    """The weights b and c of W = (1 - b)·v + b·h and ∇W = (1 - b)·∇v + c·∇h, where v is αV.

    They are numbers or arrays, as h and v are. With d = 1 - h, the bump b is
    exp(-d²/(ε²(ε² - d²))) inside the band. It is computed from t = d/ε, which is kept short of 1:
    b and its slope then reach 0 by underflow, however narrow the band, and never as 0·∞.
    """
    t = np.minimum(np.maximum((1 - h) / band, 0.0), 1 - 2.0**-53)
    rest = (1 - t) * (1 + t)
    b = np.exp(-(t / band) * (t / band) / rest)
    slope = 2 * b * t / rest / rest / band / band / band
    return b, b + blend(slope, h - v, 0.0, 0.0)


def blend(first_weight: Any, first: Any, second_weight: Any, second: Any) -> Any:
    """A weighted sum in which a term of weight 0 may be undefined.

    Nothing is proved about V outside C, or about the gradient of h below the band.
    """
    if isinstance(first_weight, np.ndarray):
        first, second = np.where(first_weight, first, 0.0), np.where(second_weight, second, 0.0)
        return first_weight * first + second_weight * second
    return (first_weight * first if first_weight else 0.0) + (
        second_weight * second if second_weight else 0.0
    )

"""Where to halve a piece of a leaf whose enclosures are too wide. Any axis is sound."""

import numpy as np
from numpy.typing import NDArray


def steepest(slopes: NDArray[np.float64], radius: NDArray[np.float64]) -> NDArray[np.intp]:
    """The axis along which the models change most, unless another is far longer.

    `slopes` is (axes, models, pieces), and `radius` is (pieces, axes).
    """
    shares = np.nan_to_num(np.abs(slopes) / np.abs(slopes).sum(0)).mean(1).T
    axes: NDArray[np.intp] = (shares * radius + radius / radius.shape[1]).argmax(1)
    return axes

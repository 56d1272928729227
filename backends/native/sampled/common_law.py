"""One affine law for most of C. Where it serves, boxes need no law of their own and stay large."""

import numpy as np

from clbf.backends.native.arithmetic.intervals import TINY
from clbf.backends.native.sampled.quadratics import Quadratics, minimax
from clbf.backends.native.sampled.tubes import Flags
from clbf.compiler.symbolic.float_evaluation import Floats

_MARGIN, _ROOM = 0.25, 0.08
"""What the law aims for: this share of the best margin, and of the room within each limit."""


def fit_common_law(rows: Quadratics, costs: int, z: Floats) -> tuple[Floats, Flags]:
    """K, for v = K·(1, z) at these states of the boundary; and the states at which it fails.

    It is a least-squares fit of all that the rows lack of their aims, by Gauss–Newton steps.
    """
    terms = np.r_[np.ones((1, z.shape[1])), z]
    best = minimax(rows, costs)
    aims = np.abs(rows.c) * _ROOM + TINY
    aims[:costs] = np.abs(rows(best)[:costs].max(0)) * _MARGIN + TINY

    def lacks(law: Floats) -> Floats:
        return np.maximum(rows(law @ terms) / aims + 1, 0)

    law = np.zeros((len(best), len(terms)))
    for _ in range(30):
        lacking = lacks(law)
        row, state = np.nonzero(lacking)
        slopes = (rows.b + (rows.q * (law @ terms)).sum(2))[row, :, state] / aims[row, state, None]
        jacobian = (slopes[:, :, None] * terms.T[state, None]).reshape(len(row), law.size)
        if not len(row) or not np.isfinite(jacobian).all():
            break
        step = np.linalg.lstsq(jacobian, lacking[row, state])[0].reshape(law.shape)
        trials = [law - share * step for share in (0, 1, 0.5, 0.2, 0.05)]
        if not (better := int(np.argmin([(lacks(trial) ** 2).sum() for trial in trials]))):
            break
        law = trials[better]
    return law, np.asarray(~(lacks(law) < 0.7).all(0))

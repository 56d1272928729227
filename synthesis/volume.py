"""The volumes of C and of the safe set, by scrambled Sobol points."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats

_CLOUDS = 16
_STUDENT = 2.95
"""The two-sided 99% point of Student's t for that many independent clouds."""


@dataclass(frozen=True)
class Volume:
    value: float
    error: float
    """Half the width of a 99% confidence interval."""
    safe: float
    """Of the states of the domain that meet every `safe`."""


def measure(model: Model, frame: Floats, outline: Floats, count: int) -> Volume:
    """From the spec's own h, with `count` points to a cloud.

    C may be a speck in the domain, so a box around its `outline`, in the coordinates of `frame`,
    gets points of its own. The domain's points count outside that box: a poor outline costs
    precision, but adds no bias.
    """
    assert model.barrier
    values = Evaluator([model.barrier.value.expr, *(c.term.expr for c in model.safe)], model.states)
    lo = floats([interval.lo for interval in model.domain])[:, None]
    hi = floats([interval.hi for interval in model.domain])[:, None]
    inverse = np.linalg.inv(frame)
    z = inverse @ outline
    width = 1.1 * np.ptp(z, axis=1, keepdims=True)
    corner = z.min(1, keepdims=True) - width / 22
    box, domain = abs(np.linalg.det(frame)) * width.prod(), (hi - lo).prod()
    inside, rest = [], []
    for seed in range(_CLOUDS):
        cloud = qmc.Sobol(len(lo), seed=seed).random(count).T
        x = lo + (hi - lo) * cloud
        h, *gaps = values(x)
        rest.append(domain * (~(h <= 1) & np.less_equal(gaps, 0).all(0)).mean())
        if not box < domain / 2:
            inside.append(domain * (h <= 1).mean())
            continue
        beyond = (np.abs(inverse @ x - corner - width / 2) > width / 2).any(0)
        near = frame @ (corner + width * cloud)
        hits = (values(near)[0] <= 1) & ((lo <= near) & (near <= hi)).all(0)
        inside.append(domain * ((h <= 1) & beyond).mean() + box * hits.mean())
    value, error = float(np.mean(inside)), _STUDENT * float(np.std(inside, ddof=1)) / _CLOUDS**0.5
    return Volume(value, error, value + float(np.mean(rest)))

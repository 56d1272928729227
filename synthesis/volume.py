"""The volumes of C and of the safe set, by scrambled Sobol points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats
from clbf.synthesis import constraints

_CLOUDS = 16
_STUDENT = 2.95
"""The two-sided 99% point of Student's t for that many independent clouds."""


@dataclass(frozen=True)
class Volume:
    value: float
    error: float
    """Half the width of a 99% confidence interval."""
    safe: float
    """Of the states of the domain that meet the assumptions, every `safe` and no `unsafe`."""


def measure(
    model: Model,
    frame: Floats,
    outline: Floats,
    count: int,
    tick: Callable[[], None] = lambda: None,
) -> Volume:
    """From the spec's own h, with `count` points to a cloud.

    C may be a speck in the domain, so a box around its `outline`, in the coordinates of `frame`,
    gets points of its own. The domain's points count outside that box: a poor outline costs
    precision, but adds no bias.
    """
    assert model.barrier
    groups = [[model.barrier.value.expr - 1], [c.term.expr for c in model.safe]]
    groups += [constraints.assumptions(model), *map(constraints.inequalities, model.unsafe)]
    evaluators = [Evaluator(group, model.states) for group in groups]

    def members(x: Floats) -> tuple[Any, Any]:
        """Of C, and of the safe set."""
        held, safe, assumed, *unsafe = ((values(x) <= 0).all(0) for values in evaluators)
        return held & assumed, safe & assumed & ~np.any(unsafe, axis=0)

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
        tick()
        held, safe = members(x)
        rest.append(domain * (safe & ~held).mean())
        if not box < domain / 2:
            inside.append(domain * held.mean())
            continue
        beyond = (np.abs(inverse @ x - corner - width / 2) > width / 2).any(0)
        near = frame @ (corner + width * cloud)
        hits = members(near)[0] & ((lo <= near) & (near <= hi)).all(0)
        inside.append(domain * (held & beyond).mean() + box * hits.mean())
    value, error = float(np.mean(inside)), _STUDENT * float(np.std(inside, ddof=1)) / _CLOUDS**0.5
    return Volume(value, error, value + float(np.mean(rest)))

"""The filter and the laws in closed form. Exported Python holds this module as it stands."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from clbf.control.runtime.laws import KEPT, least_change
from clbf.control.runtime.projection import Admissible, Vector, along, inner


class OneRow(NamedTuple):
    """The `Solver` for one smooth barrier, with no disturbance and a fixed input set."""

    inputs: Admissible
    law: Callable[[Admissible, float, Vector], Vector] | None
    futile: float

    def admit(self, x: Any, u: Vector) -> Vector:
        return self.inputs.nearest(u, 0.0, self.inputs.rest)

    def protect(
        self, x: Any, rates: Callable[[Vector], Vector], nominal: Vector, rate: float
    ) -> Vector:
        h, _, a, *q = rates(())
        allowed = rate * (1 - h)
        bound = allowed - a + inner(q, self.inputs.rest)
        if not steerable(bound, q):
            return self.admit(x, nominal)
        # A finite price keeps the input continuous where q passes through 0 inside C. It grows
        # without bound towards the boundary, which is where the condition is proved feasible.
        size = self.inputs.size + math.hypot(*nominal)
        price = size * size / self.futile / allowed if allowed > 0 else math.inf
        return least_change(self.inputs, nominal, q, bound, price)

    def steer(
        self, x: Any, rates: Callable[[Vector], Vector], preferred: Vector | None, pace: float
    ) -> Vector:
        rest = self.inputs.rest
        _, _, a, *q = rates(())
        if not (self.law and steerable(a, q)):
            return rest if preferred is None else self.admit(x, preferred)
        u = self.law(self.inputs, a, q)
        fall = -a - inner(q, along(u, -1.0, rest))
        if preferred is None or not fall > 0:
            return u
        bound = -min(KEPT * fall, pace) - a + inner(q, rest)
        return least_change(self.inputs, preferred, q, bound, math.inf)


def steerable(a: float, q: Vector) -> bool:
    return math.isfinite(a) and 0 < math.hypot(*q) < math.inf

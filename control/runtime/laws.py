"""Feedback laws and the safety filter for one row. Exported Python holds this module as it stands.

A law takes dot(W) = a + q·(u - rest) with q ≠ 0. It returns an admissible u that makes dot(W)
negative if any does, and otherwise one that makes it least.
"""

import math
from collections.abc import Callable

from clbf.control.runtime.projection import Admissible, Vector, along, inner, magnitude

FARTHEST = 1e100
"""The longest pull on an input. Its square is still a float."""
KEPT = 0.2
"""The law `lqr` need keep no more than this share of the fall of W under a universal formula."""


def sontag_length(ratio: float, norm: float) -> float:
    """(a + √(a² + ‖q‖⁴))/‖q‖, from a/‖q‖ and ‖q‖, with no cancellation for a < 0."""
    root = math.hypot(ratio, norm)
    return min(ratio + root if ratio >= 0 else norm * (norm / (root - ratio)), FARTHEST)


def downhill(q: Vector) -> tuple[float, Vector]:
    """‖q‖, and the unit vector against q."""
    norm = math.hypot(*q)
    return norm, [-c / norm for c in q]


def sontag(inputs: Admissible, a: float, q: Vector) -> Vector:
    """Sontag's universal formula (1989), for unbounded inputs."""
    norm, direction = downhill(q)
    return along(inputs.rest, sontag_length(a / norm, norm), direction)


def lin_sontag(inputs: Admissible, a: float, q: Vector) -> Vector:
    """Lin and Sontag's formula (1991), for a ball of radius `size` about the resting input."""
    norm, direction = downhill(q)
    reach = norm * inputs.size
    share = sontag_length(a / norm / inputs.size, reach) / (1 + math.hypot(1.0, reach))
    return inputs.nearest(inputs.rest, inputs.size * min(share, 1.0), direction)


def box(inputs: Admissible, a: float, q: Vector) -> Vector:
    """After Leyva, Solís-Daun and Suárez (2013): each input goes part of the way to a bound."""
    bounds = list(zip(inputs.lower, inputs.upper, strict=True))
    ways = [
        (lo if c > 0 else hi) - u for c, (lo, hi), u in zip(q, bounds, inputs.rest, strict=True)
    ]
    effects = [abs(c * way) for c, way in zip(q, ways, strict=True)]
    total = sum(effects)
    if not total:
        return inputs.rest
    need = max(a, 0.0) / total
    moves = [way if effect else 0.0 for way, effect in zip(ways, effects, strict=True)]
    if need < 1:
        urgency = sum(lo < hi for lo, hi in bounds) * math.log1p(-need) / (1 - need)
        for j, effect in enumerate(effects):
            weight = effect / total
            moves[j] *= -math.expm1(math.log1p(-need * weight) + (urgency - effect) * weight)
    return inputs.nearest(inputs.rest, 1.0, moves)


def projected_sontag(inputs: Admissible, a: float, q: Vector) -> Vector:
    """The admissible u = rest + v that maximizes -(a + q·v)/(‖v‖² + ‖q‖²), for any input set.

    Without bounds the maximizer is Sontag's formula. With them it is the projection of a longer
    step against q, whose length Dinkelbach's iteration finds.
    """
    norm, direction = downhill(q)
    length = sontag_length(a / norm, norm)
    best = None
    for _ in range(200):
        u = inputs.nearest(inputs.rest, length, direction)
        v = along(u, -1.0, inputs.rest)
        fall = inner(direction, v) - a / norm
        if fall > 0:
            better = min((inner(v, v) + norm * norm) / (2 * fall), FARTHEST)
            if best is not None and better >= length * (1 - 1e-14):
                return u
            best, length = u, better
        elif best is None and length < FARTHEST:
            length = min(max(16 * length, 1 / FARTHEST), FARTHEST)
        else:
            break
    return u if best is None else best


def least_change(
    inputs: Admissible, nominal: Vector, q: Vector, bound: float, price: float
) -> Vector:
    """The admissible u nearest to `nominal` with q·u <= bound, if its multiplier is below `price`.

    That is the projection of nominal - λq for the least λ that meets the bound. If none up to
    `price` does, λ is `price`.
    """
    norm, direction = downhill(q)
    level, reach = bound / norm, min(price * norm, FARTHEST)

    def attempt(length: float) -> tuple[Vector, float]:
        u = inputs.nearest(nominal, length, direction)
        excess = -inner(direction, u) - level
        return u, excess if abs(excess) > 1e-15 * magnitude(direction, u) else 0.0

    return least_pull(attempt, reach)


def least_pull(attempt: Callable[[float], tuple[Vector, float]], reach: float) -> Vector:
    """The point of the least pull up to `reach` that leaves no excess, or else that of `reach`.

    `attempt` gives a pull's point and its excess, which falls by no more than the pull grows.
    """
    u, over = attempt(0.0)
    if not over > 0:
        return u
    short, long = 0.0, min(over, reach)
    u, under = attempt(long)
    while under > 0 and long < reach:
        short, over, long = long, under, min(16 * long, reach)
        u, under = attempt(long)
    # Regula falsi, with the Illinois rule: an end that stays twice has its value halved.
    side = 0
    for _ in range(200):
        if not under < 0 or long - short <= 1e-15 * long:
            break
        middle = short + (long - short) * (over / (over - under))
        candidate, excess = attempt(middle)
        if excess > 0:
            short, over, under, side = middle, excess, under / 2 if side > 0 else under, 1
        else:
            long, under, over, side = middle, excess, over / 2 if side < 0 else over, -1
            u = candidate
    return u

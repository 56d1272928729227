"""Seeded states of C and of its boundary."""

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats
from clbf.control.numeric_model import NumericModel

_DRAWS = 20_000
_WALKERS = 200
_SWEEPS = 40
_NEARLY_ONE = 1 - 1e-6


def sample(plant: NumericModel, count: int, seed: int = 0) -> Floats:
    """States spread evenly over C, however little of the domain it fills; none if none is found."""
    random = np.random.default_rng(seed)
    draws = random.uniform(plant.lower, plant.upper, (_DRAWS + 4 * count, len(plant.lower)))
    found: Floats = draws[plant.contains(draws)]
    if len(found) >= count:
        return found[:count]
    if not len(found):
        found = _deepest(plant, draws)
    if not len(found):
        return found
    walkers = found[np.arange(max(count, _WALKERS)) % len(found)]
    for sweep in range(_SWEEPS):
        directions = random.normal(size=walkers.shape) * (plant.upper - plant.lower)
        if sweep >= _SWEEPS // 4:
            # Differences of walkers follow the shape of C, which may be long and thin.
            directions = 4 * (random.permutation(walkers) - random.permutation(walkers))
        walkers = _hit_and_run(plant, walkers, directions, random)
    return walkers[:count]


def starts(plant: NumericModel, count: int, seed: int = 0) -> Floats:
    """States of C, of which the first and then every other one is on its boundary."""
    states = sample(plant, count, seed)
    random, inner = np.random.default_rng([seed, 1]), states[::2]
    directions = random.normal(size=inner.shape) * (plant.upper - plant.lower)
    ends = to_boundary(plant, inner, directions)
    if (missed := plant.h(ends) < _NEARLY_ONE).any():
        # These lines end at a seam or at an assumption. One to a state with h > 1 crosses h = 1.
        draws = random.uniform(plant.lower, plant.upper, (_DRAWS, len(plant.lower)))
        if len(beyond := draws[plant.h(draws) > 1]):
            ends[missed] = _bisect(plant, inner[missed], random.choice(beyond, missed.sum()))
    states[::2] = ends
    return states


def scattered(plant: NumericModel, count: int, seed: int = 0) -> Floats:
    """States of C for a picture, each far from the equilibrium and from those before it."""
    states = starts(plant, 200 + 4 * count, seed)
    if not len(states):
        return states
    scaled = (states - plant.equilibrium) / (np.ptp(states, axis=0) + np.finfo(float).tiny)
    gaps, chosen = np.linalg.norm(scaled, axis=-1), []
    for _ in range(count):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(scaled - scaled[chosen[-1]], axis=-1))
    return states[chosen]


def sampled_scale(plant: NumericModel, band: float) -> float:
    """An α from samples, to look at a spec whose `scale` is not verified. It proves nothing."""
    assert plant.model.lyapunov
    v = Evaluator([plant.model.lyapunov.value.expr], plant.model.states)(starts(plant, 2000).T)
    largest = v[np.isfinite(v)].max(initial=0.0)
    return float((1 - band) / largest) if largest > 0 else 1.0


def to_boundary(plant: NumericModel, states: Floats, directions: Floats) -> Floats:
    """For each state of C, a last state of C along its direction, by bisection."""
    spans = np.abs(directions / (plant.upper - plant.lower)).max(axis=-1, keepdims=True)
    return _bisect(plant, states, states + 2 * directions / spans)


def _bisect(plant: NumericModel, inside: Floats, outside: Floats) -> Floats:
    for _ in range(80):
        middle = (inside + outside) / 2
        within = plant.contains(middle)[:, None]
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    return inside


def _deepest(plant: NumericModel, draws: Floats) -> Floats:
    """The equilibrium if it is in C, or else the local minima of h that are."""
    if plant.contains(plant.equilibrium):
        return plant.equilibrium[None]
    from scipy.optimize import minimize  # Slow to import, and most specs do without.

    bounds = list(zip(plant.lower, plant.upper, strict=True))
    options = {"xatol": 1e-12, "fatol": 1e-15}
    with np.errstate(all="ignore"):
        minima = np.array(
            [
                minimize(plant.h, start, method="Nelder-Mead", bounds=bounds, options=options).x
                for start in draws[np.argsort(plant.h(draws))[:4]]
            ]
        )
    inside: Floats = minima[plant.contains(minima)]
    return inside


def _hit_and_run(
    plant: NumericModel, states: Floats, directions: Floats, random: np.random.Generator
) -> Floats:
    """One step of slice sampling along each line: a miss shrinks the range towards the state."""
    states, waiting = states.copy(), np.arange(len(states))
    lo = -random.random(len(states))
    hi = lo + 1
    for _ in range(60):
        step = random.uniform(lo, hi)
        trial = states[waiting] + step[:, None] * directions[waiting]
        hit = plant.contains(trial)
        states[waiting[hit]] = trial[hit]
        lo, hi = np.where(step < 0, step, lo)[~hit], np.where(step < 0, hi, step)[~hit]
        waiting = waiting[~hit]
        if not len(waiting):
            break
    return states

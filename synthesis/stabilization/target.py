"""A small target, for a plant whose disturbance leaves it no rest point."""

from collections.abc import Iterator

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.stabilization.emit_spec import with_target
from clbf.synthesis.stabilization.initial_guesses import quadratics
from clbf.synthesis.stabilization.sublevel_set import directions
from clbf.synthesis.stabilization.template import FunctionBasis, Template

_LEVELS = np.geomspace(0.002, 1, 60)
"""The radii that are tested, as shares of the largest within the domain."""
_SMALLEST, _ROOM = 0.05, 1.5
"""Its radius is at least this share of that of C, and this many times the least that would do."""


def with_targets(basis: FunctionBasis, random: np.random.Generator) -> Iterator[str]:
    """The spec with a level set of a quadratic V as its target: a small one, then larger ones.

    That V falls, for all that some points show, between two of its level sets.
    """
    shells = [
        shell
        for v, frame in quadratics(basis, random)
        if (shell := _shell(basis, v, frame, random))
    ]
    if shells:
        _, v, outline, room = max(shells, key=lambda shell: shell[0])
        for size in (1, 1.5, 2.5, 4):
            if size < room:
                origin = basis.plant.origin
                yield with_target(basis, v / size**2, origin + size * outline)


def _shell(
    basis: FunctionBasis, v: Floats, frame: Floats, random: np.random.Generator
) -> tuple[float, Floats, Floats, float] | None:
    """Its merit, a V that is 1 on the target, offsets of such points, and how far C is beyond."""
    plant, n = basis.plant, len(frame)
    rays = frame @ directions(n, min(256 * n, 1024), random)
    radii, template = _LEVELS * plant.exits(rays).min(), Template.level_set(basis, v)
    points = (plant.origin + radius * rays for radius in radii)
    good = np.array(
        [
            (plant.least_rate(template.at(x).v_slope, x) < 0).all() and (plant.gaps(x) < 0).all()
            for x in points
        ]
    )
    if not good.any():
        return None
    last = int(np.flatnonzero(good)[-1])
    first = int(np.flatnonzero(~np.r_[False, good[:last]])[-1])
    outer = radii[last]
    inner = min(
        max(_ROOM * radii[first], _SMALLEST * outer),
        np.sqrt(radii[first] * outer) if radii[first] > _SMALLEST * outer else np.inf,
    )
    merit = np.linalg.slogdet(frame * outer)[1] / 4 + n * np.log(outer / inner)
    return float(merit), v / inner**2, inner * rays, float(outer / inner)

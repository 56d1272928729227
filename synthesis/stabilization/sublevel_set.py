"""The set C of a design, as rays from the equilibrium see it. It need not be star-shaped."""

import math
from dataclasses import dataclass

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.stabilization.template import Template

_NEAR = np.linspace(0, 2.1, 15)
"""Where a ray is tested, in units of the frame. A few more places follow up to the domain's end."""


def directions(dimension: int, count: int, random: np.random.Generator) -> Floats:
    """Unit vectors, spread more evenly than independent ones would be."""
    if dimension == 1:
        return np.resize([1.0, -1.0], (1, count))
    grid = (np.arange(count) + random.random()) / count
    if dimension == 2:
        return np.array([np.cos(2 * np.pi * grid), np.sin(2 * np.pi * grid)])
    if dimension == 3:
        height, angle = 2 * grid - 1, np.pi * (3 - 5**0.5) * np.arange(count)
        ring = np.sqrt(1 - height**2)
        spiral = np.array([ring * np.cos(angle), ring * np.sin(angle), height])
        turned: Floats = np.linalg.qr(random.standard_normal((3, 3)))[0] @ spiral
        return turned
    half = random.standard_normal((dimension, count // 2))
    half /= np.linalg.norm(half, axis=0)
    return np.hstack([half, -half])


@dataclass(frozen=True)
class SublevelSet:
    frame: Floats
    """The offset from the equilibrium is frame·z, and C is about the unit ball in z."""
    points: Floats
    """Where the rays cross the boundary."""
    z: Floats
    cones: Floats
    """The volume that each crossing stands for: negative where a ray enters C."""

    @property
    def volume(self) -> float:
        return float(self.cones.sum())

    def rounder_frame(self) -> Floats:
        """The frame in which C has the second moments of the unit ball."""
        moments = (self.z * self.cones) @ self.z.T * len(self.z) / self.volume
        values, vectors = np.linalg.eigh(moments)
        frame: Floats = self.frame @ (vectors * np.sqrt(np.maximum(values, 1e-6))) @ vectors.T
        return frame


def cast_rays(template: Template, frame: Floats, rays: Floats) -> SublevelSet:
    plant, (n, count) = template.basis.plant, rays.shape
    steps = frame @ rays
    ends = plant.exits(steps)
    # Where C can outgrow the domain, the fit must see by how much.
    ends *= 2 if template.can_stray else 1 + 1e-9
    near = _NEAR[:, None] * np.minimum(1, ends / _NEAR[-1])
    radii = np.r_[near, near[-1] * (ends / near[-1]) ** np.linspace(0.25, 1, 4)[:, None]]
    x = plant.origin[:, None] + steps[:, None] * radii
    levels = template.level(x.reshape(n, -1)).reshape(radii.shape)
    inside = levels <= 0
    inside[0], inside[-1] = True, False
    place, ray = np.nonzero(inside[:-1] != inside[1:])
    leaves = inside[place, ray]
    inner, outer = radii[place + ~leaves, ray], radii[place + leaves, ray]
    below, above = levels[place + ~leaves, ray], levels[place + leaves, ray]
    for _ in range(6):
        middle = (inner + outer) / 2
        level = template.level(plant.origin + steps[:, ray] * middle)
        within = level <= 0
        inner, below = np.where(within, middle, inner), np.where(within, level, below)
        outer, above = np.where(within, outer, middle), np.where(within, above, level)
    radius = inner + (outer - inner) * np.nan_to_num(below / (below - above)).clip(0, 1)
    ball = math.pi ** (n / 2) / math.gamma(n / 2 + 1) * abs(np.linalg.det(frame))
    cones = np.where(leaves, 1, -1) * radius**n * ball / count
    return SublevelSet(frame, plant.origin + steps[:, ray] * radius, rays[:, ray] * radius, cones)

"""The input set and the disturbances in floating point, as the runtime takes them."""

import math
from collections.abc import Sequence

import numpy as np

from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.polyhedra import half_spaces
from clbf.compiler.ir.sets import Ball, Factor, InputSet, Interval, Polyhedron, split_moving_faces
from clbf.compiler.symbolic.ball_arithmetic import approximate, float_bounds
from clbf.compiler.symbolic.calculus import affine_parts, jacobian
from clbf.compiler.symbolic.expr import Expr, topological
from clbf.compiler.symbolic.float_evaluation import Floats, floats
from clbf.compiler.symbolic.functions import SELECTIONS
from clbf.control.runtime.projection import Admissible, Faces, Sphere, Vector
from clbf.control.runtime.quadratic_program import project
from clbf.control.runtime.worst_case import Disturbances

_INSIDE = 1 - 2.0**-50
"""A ball's radius times this, so that the rounded norm of a saturated input is within it."""


def admissible(model: Model) -> Admissible:
    """With a period the bounds are rounded inward, as the guarantee is then for the floats."""
    rest = floats(model.equilibrium.input).tolist()
    lower, upper = [-math.inf] * len(rest), [math.inf] * len(rest)
    spheres, polyhedra, sizes = [], [], []
    stop = 0
    for factor in split_moving_faces(model.input_set)[0].factors:
        start, stop = stop, stop + len(factor.names)
        if isinstance(factor, Interval):
            lower[start], upper[start] = approximate(factor.lo), approximate(factor.hi)
            inward = float_bounds(factor.lo)[1], float_bounds(factor.hi)[0]
            if model.period and inward[0] <= inward[1]:
                lower[start], upper[start] = inward
            sizes.append((upper[start] - lower[start]) / 2)
        elif isinstance(factor, Ball):
            spheres.append(Sphere(start, stop, approximate(factor.radius) * _INSIDE))
            sizes.append(approximate(factor.radius))
        else:
            faces = Faces(start, stop, *_unit_faces(factor))
            sizes.append(max(map(abs, faces.offsets), default=0.0) or 1.0)
            if faces.offsets:
                polyhedra.append(faces)
                # With no rest point to prove, the equilibrium's input need not be admissible.
                planes = [[*n, b] for n, b in zip(faces.normals, faces.offsets, strict=True)]
                rest[start:stop] = project(rest[start:stop], planes)
    inputs = Admissible(rest, lower, upper, spheres, polyhedra, max(sizes, default=0.0) or 1.0)
    return inputs._replace(rest=inputs.nearest(rest, 0.0, rest))


def _unit_faces(polyhedron: Polyhedron) -> tuple[list[list[float]], list[float]]:
    normals, constants = half_spaces(polyhedron.constraints, polyhedron.names)
    lengths = np.array([math.hypot(*normal) for normal in normals])
    real = lengths > 0
    return (normals[real] / lengths[real, None]).tolist(), (
        0 - constants[real] / lengths[real]
    ).tolist()


def fixed_planes(inputs: Admissible) -> list[Vector]:
    """The bounds and the faces, each as a normal over all the inputs and then an offset."""
    axes, planes = np.eye(len(inputs.rest)), []
    for axis, lo, hi in zip(axes, inputs.lower, inputs.upper, strict=True):
        planes += [np.r_[axis, hi], np.r_[0 - axis, -lo]]
    for start, stop, normals, offsets in inputs.polyhedra:
        planes += [np.r_[n @ axes[start:stop], b] for n, b in zip(normals, offsets, strict=True)]
    return [plane.tolist() for plane in planes if plane[-1] < math.inf]


def bounding_box(inputs: Admissible) -> tuple[Floats, Floats]:
    """The least and the largest value of each input. Faces that depend on the state are ignored."""
    lower, upper = np.array(inputs.lower), np.array(inputs.upper)
    for start, stop, radius in inputs.spheres:
        lower[start:stop], upper[start:stop] = -radius, radius
    for start, stop, normals, offsets in inputs.polyhedra:
        from scipy.optimize import linprog  # Slow to import, and most specs do without.

        for i, axis in enumerate(np.eye(stop - start), start):
            for ends, sign in (lower, 1), (upper, -1):
                if (found := linprog(sign * axis, normals, offsets, bounds=(None, None))).success:
                    ends[i] = found.x[i - start]
    return lower, upper


def moving_faces(input_set: InputSet) -> list[Expr]:
    """The faces that depend on the state, one after another in that form."""
    entries = []
    for face in split_moving_faces(input_set)[1]:
        offset, normal = affine_parts(face, input_set.names)
        entries += [*normal, -offset]
    return entries


def split_affine(
    disturbances: InputSet, rates: Sequence[Expr]
) -> tuple[list[Factor], list[Factor]]:
    """The factors in which the rates are jointly affine, and the others that they hold."""
    affine: list[Factor] = []
    others: list[Factor] = []
    for factor in disturbances.factors:
        if any(not rate.variables.isdisjoint(factor.names) for rate in rates):
            names = InputSet((*affine, factor)).names
            slopes = (slope for row in jacobian(rates, names) for slope in row)
            flat = all(slope.variables.isdisjoint(names) for slope in slopes)
            (affine if flat and not _jumps_in(rates, factor.names) else others).append(factor)
    return affine, others


def _jumps_in(rates: Sequence[Expr], names: Sequence[str]) -> bool:
    """Derivatives go branch by branch, so they do not show a jump."""
    nodes = topological(rates, lambda node: not node.variables.isdisjoint(names))
    return any(n.op in SELECTIONS and not n.args[0].variables.isdisjoint(names) for n in nodes)


def searched(factors: Sequence[Factor]) -> Disturbances:
    """Intervals and balls, on the coarsest grid that has their extreme points."""
    lower: list[float] = []
    upper: list[float] = []
    spheres, counts = [], []
    for factor in factors:
        if isinstance(factor, Ball):
            radius, count = approximate(factor.radius), len(factor.names)
            spheres.append(Sphere(len(lower), len(lower) + count, radius))
            lower, upper = lower + [-radius] * count, upper + [radius] * count
            counts += [5] * count
        else:
            assert isinstance(factor, Interval)
            lower, upper = [*lower, approximate(factor.lo)], [*upper, approximate(factor.hi)]
            counts.append(2)
    return Disturbances([], lower, upper, spheres, counts)


def clamp(disturbances: Disturbances, points: Floats) -> Floats:
    """Points, along the last axis, moved into the set of the searched disturbances."""
    inside: Floats = np.clip(points, disturbances.lower, disturbances.upper)
    for start, stop, radius in disturbances.spheres:
        lengths = np.linalg.norm(inside[..., start:stop], axis=-1, keepdims=True)
        inside[..., start:stop] *= radius / np.maximum(lengths, radius)
    return inside

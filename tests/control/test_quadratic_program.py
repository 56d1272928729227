"""The projection on to half-spaces and balls, against its conditions of optimality."""

import numpy as np
import pytest
from scipy.optimize import nnls

from clbf.control.runtime.projection import Sphere
from clbf.control.runtime.quadratic_program import project, project_within


def random_planes(random, size):
    """They all hold one point. Some go through it, some are repeated, and their scales differ."""
    normals = random.normal(size=(random.integers(1, 12), size))
    normals = np.r_[normals, 3 * normals[:1]] * 10 ** random.uniform(-6, 6, (len(normals) + 1, 1))
    room = random.random(len(normals)) * (random.random(len(normals)) > 0.3)
    inside = random.uniform(-0.3, 0.3, size)
    return np.c_[normals, normals @ inside + room * np.linalg.norm(normals, axis=1)]


def assert_nearest(u, point, planes, spheres=()):
    """u is feasible, and point - u is a non-negative mix of the active normals."""
    units = planes / np.linalg.norm(planes[:, :-1], axis=1, keepdims=True)
    normals, excess = list(units[:, :-1]), list(units[:, :-1] @ u - units[:, -1])
    for start, stop, radius in spheres:
        normals.append(np.r_[np.zeros(start), u[start:stop], np.zeros(len(u) - stop)])
        excess.append(np.linalg.norm(u[start:stop]) - radius)
    assert max(excess) <= 1e-9
    active = np.array([0 * u, *(n for n, e in zip(normals, excess, strict=True) if e > -1e-8)])
    assert nnls(active.T, point - u)[1] <= 1e-7 * np.linalg.norm(point)


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_the_projection_on_a_polyhedron_is_nearest(size):
    random = np.random.default_rng(size)
    for _ in range(100):
        planes, point = random_planes(random, size), random.normal(size=size) * 10
        assert_nearest(np.array(project(point.tolist(), planes.tolist())), point, planes)


@pytest.mark.parametrize("spheres", [[Sphere(0, 3, 1.0)], [Sphere(0, 2, 1.0), Sphere(2, 4, 0.7)]])
def test_the_projection_within_balls_is_nearest(spheres):
    random = np.random.default_rng(0)
    for _ in range(15):
        planes, point = random_planes(random, 4)[:3], random.normal(size=4) * 3
        u = np.array(project_within(spheres, point.tolist(), planes.tolist()))
        assert_nearest(u, point, planes, spheres)


def test_planes_that_contradict_or_are_undefined_are_passed_over():
    assert project([5.0], [[1.0, 1.0], [-1.0, -2.0], [np.nan, 0.0], [0.0, -1.0]]) == [1.0]

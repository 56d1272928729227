"""Volumes against closed forms, and the ellipsoid that gives the prover its axes."""

import math

import numpy as np
import pytest

import clbf
from clbf.backends.native.heuristics.coordinates import choose_frame
from clbf.backends.native.normal_form import normalize
from clbf.compiler.obligations import obligation
from clbf.synthesis.stabilization.bounding_ellipsoid import bounding_ellipsoid
from clbf.synthesis.stabilization.emit_spec import completed
from clbf.synthesis.stabilization.plant import Plant
from clbf.synthesis.stabilization.sublevel_set import cast_rays, directions
from clbf.synthesis.stabilization.template import FunctionBasis, Template
from clbf.synthesis.stabilization.template_refinements import with_gentle_walls
from clbf.synthesis.volume import measure

PLANE = "state x, y in [-2, 2]\nx' = -x\ny' = -y\n"
SPACE = PLANE + "state z in [-2, 2]\nz' = -z\n"


def sphere(dimension):
    return directions(dimension, 400, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("text", "outline", "volume", "safe"),
    [
        (PLANE + "barrier x^2 + y^2 <= 1\nsafe x + y <= 2", sphere(2), math.pi, 14),
        (PLANE + "barrier x^2 + y^2 <= 1e-8", sphere(2) / 1e4, math.pi / 1e8, 16),
        (PLANE + "barrier x^2 + y^2 <= 1", sphere(2) / 3, math.pi, 16),
        (PLANE + "barrier (x^2 + y^2 - 2)^2 <= 1", sphere(2) * 3**0.5, 2 * math.pi, 16),
        (SPACE + "barrier x^2 + y^2 + z^2 <= 1\nsafe z <= 1", sphere(3), 4 * math.pi / 3, 48),
    ],
    ids=["disc", "speck", "poor outline", "ring", "ball"],
)
def test_the_volume_is_right_within_its_error(text, outline, volume, safe):
    found = measure(clbf.loads(text)._model, np.eye(len(outline)), outline, 2**12)
    assert abs(found.value - volume) <= found.error < volume / 100
    assert found.safe == pytest.approx(safe, rel=2e-3)


def test_a_slanted_set_gets_a_cut_that_takes_nothing_from_it_and_turns_the_axes():
    basis = FunctionBasis(Plant(clbf.loads(SPACE)._model), 2)
    slab = 20 * np.ones((3, 3)) + np.eye(3) / 100  # The domain alone ends it.
    template = Template.level_set(basis, basis.quadratic(slab)).softened(4, 1)
    outline = cast_rays(template, np.eye(3), sphere(3)).points
    assert (bounding_ellipsoid(basis, outline) @ basis.values(outline)).max() < math.log(1e-4)
    model = clbf.loads(completed(template, 0.1, outline, 1e-5))._model
    assert len(model.cuts) == 2
    assert choose_frame(normalize(obligation(model, "cbf", None, None).goals[0])).rotated


def test_only_flat_constraints_in_large_units_get_gentle_walls():
    text = PLANE + "state z in [-90, 110]\nz' = -z\nsafe x^2 <= 500\nequilibrium z = 0"
    basis = FunctionBasis(Plant(clbf.loads(text)._model), 2)
    template = with_gentle_walls(
        Template.level_set(basis, basis.quadratic(np.eye(3))).softened(4, 2)
    )
    walls = template.weights[[cut for cut in template.cuts if cut not in template.free_cuts]]
    assert not walls[:, 1:3].any()
    assert sorted(-walls[:, 0] / walls[:, 3]) == pytest.approx([-0.93 * 90, 0.93 * 110])
    assert np.abs(walls[:, 3]).max() < template.temperature / 10


def test_a_round_set_gets_no_such_cut():
    assert bounding_ellipsoid(FunctionBasis(Plant(clbf.loads(SPACE)._model), 2), sphere(3)) is None


@pytest.mark.parametrize(
    ("constraint", "excess"),
    [
        ("x^2 + y <= 1", "x^2 + y - 1"),
        ("1 - x^2 - y >= 0", "-(1 - x^2 - y)"),
        ("x^2 + y - 1 <= 0", "x^2 + y - 1"),
        ("x^2 <= 1 - y", "x^2 - (1 - y)"),
    ],
)
def test_a_weighted_constraint_is_written_in_the_words_of_the_spec(constraint, excess):
    basis = FunctionBasis(Plant(clbf.loads(f"{PLANE}safe {constraint}")._model), 2)
    template = Template.level_set(basis, basis.quadratic(np.eye(2))).softened(4, 1)
    template = template.with_cut(8 * np.eye(basis.size)[basis.constraints[0]], [])
    text = completed(template, 0.1, sphere(2), 1e-4)
    assert f"let excess = {excess}\n" in text
    assert "cut 2*excess <= 0\n" in text

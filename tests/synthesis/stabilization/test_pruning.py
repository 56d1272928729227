"""Which cuts the search drops."""

import numpy as np

import clbf
from clbf.synthesis.stabilization.falsifier import Margins
from clbf.synthesis.stabilization.grow_set import pruned
from clbf.synthesis.stabilization.plant import Plant
from clbf.synthesis.stabilization.sqp import Fitter
from clbf.synthesis.stabilization.template import FunctionBasis, Template


def cuts_left(dynamics, *cuts):
    """Of a softmax on [-2, 2] with a wide band. A cut is the coefficients of 1, x and x²."""
    model = clbf.loads(f"state x in [-2, 2]\nx' = {dynamics}")._model
    basis, fitter = (
        FunctionBasis(Plant(model), 2),
        Fitter(1, np.random.default_rng(0), lambda: None),
    )
    template = Template.level_set(basis, basis.quadratic(np.eye(1))).softened(4, 2)
    template = template.without(list(template.cuts))
    for cut in cuts:
        template = template.with_cut(np.pad(cut, (0, basis.size - 3)), [0, 1, 2])
    with np.errstate(all="ignore"):
        iterate = fitter.examine(template, Margins(1, 0.02, 0.5), np.eye(1))
        return len(pruned(fitter, iterate).template.cuts)


def test_a_cut_that_matters_nowhere_is_dropped():
    assert cuts_left("-x", [-50.0, 1, 0]) == 0


def test_a_cut_that_bounds_the_set_stays():
    assert cuts_left("x^3 - x", [-8.0, 0, 10], [-50.0, 1, 0]) == 1


def test_a_cut_that_only_seems_idle_stays(monkeypatch):
    monkeypatch.setattr("clbf.synthesis.stabilization.template_refinements._IDLE", 2)
    assert cuts_left("x^3 - x", [-8.0, 0, 10]) == 1

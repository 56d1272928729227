"""The learner's derivatives against differences, and its search against known violations."""

import numpy as np
import pytest
from spec_texts import ROOT

import clbf
from clbf.synthesis.safety import template_refinements
from clbf.synthesis.safety.setting import Setting
from clbf.synthesis.safety.sqp import Fitter

CART = "state x, v in [-2, 2]\ninput a in [-1, 1]\nx' = v\nv' = a\n"
ONE, X, V, VV = (), (0,), (1,), (1, 1)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def examined(text, *polynomials):
    random = np.random.default_rng(0)
    setting = Setting(clbf.loads(text)._model, random)
    parts = [setting.fitted(None, 0, polynomial) for polynomial in polynomials]
    fitter = Fitter(setting, random, lambda: None)
    template = setting.template([*parts, *setting.walls.parts])
    return setting, fitter, fitter.examine(template, 0.02, setting.cloud, effort=2)


def test_the_gradients_of_a_rich_barrier_are_those_of_its_values():
    random = np.random.default_rng(0)
    setting = Setting(clbf.load(ROOT / "examples/bare/dubins.clbf")._model, random)
    template = setting.template([setting.fitted(wall, 4, {}) for wall in (0, 1)])
    template = template.moved(random.standard_normal(template.freedom))
    x, step = setting.allowed[:, :20], 1e-6 * np.eye(3)[:, :, None]
    differences = (
        np.stack([template.values(x + s) - template.values(x - s) for s in step], 1) / 2e-6
    )
    assert template.at(x).slopes == pytest.approx(differences, rel=1e-4, abs=1e-2)
    by_monomials = np.tensordot(template.weights, template.monomials.jets(x).slopes, 1)
    assert by_monomials == pytest.approx(differences, rel=1e-4, abs=1e-2)


def test_a_corner_is_found_at_which_each_barrier_alone_could_be_kept():
    text = "state x, v in [-2, 2] assumed\ninput u in [-9, 9]\nx' = 1\nv' = u\n"
    _, _, iterate = examined(text, {X: 1, V: 1, ONE: -1}, {X: 1, V: -1, ONE: -1})
    assert iterate.worst > 0
    assert iterate.samples.x[:, 0] == pytest.approx([1, 0], abs=1e-3)
    assert iterate.falsifier.blame(iterate.samples[:1])[:, 0] == pytest.approx([0.5, 0.5], abs=0.02)


def test_the_sensitivities_foretell_the_height_of_a_peak():
    text = CART.replace("2]\n", "2] assumed\n", 1)
    _, fitter, iterate = examined(text, {X: 1, V: 0.3, VV: 0.2, ONE: -1})
    step = 1e-3 * np.random.default_rng(1).standard_normal(iterate.template.freedom)
    foretold = step @ iterate.falsifier.sensitivities(iterate.samples[:1])[:, 0]
    moved = fitter.revise(iterate, iterate.template.moved(step), effort=2)
    assert moved.worst - iterate.worst == pytest.approx(foretold, rel=0.15)


def test_pruning_drops_a_slight_term_and_a_barrier_that_bounds_nothing():
    setting, _, iterate = examined(CART, {X: 1, V: 1e-4, VV: 0.6, ONE: -1}, {X: 1, ONE: -9})
    (kept,) = (
        p for p in template_refinements.pruned(setting, iterate, 2e-3).parts if p.richness == 0
    )
    assert set(kept.coefficients) == {ONE, X, VV}

"""Ways to give a design more freedom. Each gives None where it has nothing to add."""

import math
from dataclasses import replace

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.learner.falsifier import COMPAT
from clbf.synthesis.learner.sqp import Draft
from clbf.synthesis.template import Basis, Design, Form

_MOST_CUTS = 12
_MOST_MONOMIALS = 70
_HIGHEST_DEGREE = 6
_THINNEST = 2e-4
_TILT = 0.2
"""By this angle a new cut turns from the boundary, so that the flow crosses it inward."""
_SETBACK = 1.0
"""A new term starts this far below H at its probe."""
_FAR_OFF, _GENTLE = 6, 2.5
"""Depths at the equilibrium, in units of the least: of a far constraint, and of its cut."""
_INSET = 0.93
_IDLE = 0.01
"""A term matters nowhere if its share of the softmax stays below this."""


def thinner_margin(draft: Draft) -> Draft | None:
    demands = draft.demands
    thinner = replace(demands, margin=demands.margin / 3, bluntness=demands.bluntness / 3)
    return replace(draft, demands=thinner) if thinner.margin > _THINNEST else None


def with_gentle_walls(design: Design) -> Design:
    """A softmax, with a cut of little weight just inside each flat constraint that lies far off.

    One τ serves all constraints, in whatever units they have, so those in large units make sharp
    corners. Such cuts round them off, and stay fixed.
    """
    basis, plant = design.basis, design.basis.plant
    jets = basis.jets(plant.origin)[basis.constraints, :, 0]
    for jet, depth, curved in zip(jets, plant.depths, plant.curved, strict=True):
        if not curved and depth > _FAR_OFF * plant.depth:
            weights = np.zeros(basis.size)
            weights[basis.of_degree(0, 1)] = _INSET * jet[0], *jet[1:]
            weights *= design.temperature * _GENTLE * plant.depth / depth
            design = design.with_cut(weights, [])
    return design


def half_spaces(draft: Draft) -> Draft | None:
    design = draft.design
    for x, tilt in _bottlenecks(draft):
        jet, weights = draft.design.at(x), np.zeros(design.basis.size)
        weights[design.basis.of_degree(1, 1)] = jet.h_slope[:, 0] + tilt
        design = _with_cut_through(design, weights, x, float(jet.h[0]), [])
    return _if_freer(draft, design)


def constraint_weights(draft: Draft) -> Draft | None:
    """Where a curved constraint bounds C, a cut that is a tilted multiple of it."""
    design, basis = draft.design, draft.design.basis
    for x, tilt in _bottlenecks(draft):
        jet, weights = draft.design.at(x), np.zeros(basis.size)
        shares = jet.shares[: design.first_cut, 0] * basis.plant.curved
        if shares.max() > 0.2:
            column = basis.constraints[shares.argmax()]
            weights[[column, *basis.of_degree(1, 1)]] = design.temperature, *tilt
            design = _with_cut_through(design, weights, x, float(jet.h[0]), [column])
    return _if_freer(draft, design)


def _bottlenecks(draft: Draft) -> list[tuple[Floats, Floats]]:
    """The states that hold C's growth back the most, each with a change of slope that eases it."""
    design, probes, frame = draft.design, draft.probes, draft.region.frame
    room = min(_MOST_CUTS - len(design.cuts), max(2, len(frame)))
    if design.form is not Form.SOFTMAX or room <= 0:
        return []
    pressure = draft.linearized.pressure()[: len(probes)] * (probes.kind == COMPAT)
    pressed = replace(probes, value=pressure)[pressure > 0.1 * pressure.max()]
    adversary = draft.adversary
    pressed = adversary.worst(pressed, room, 0.4)
    flows = np.linalg.solve(frame, adversary.velocities(pressed))
    steepness = np.linalg.norm(frame.T @ design.at(pressed.x).h_slope, axis=0)
    turns = np.nan_to_num(-_TILT * steepness * flows / np.linalg.norm(flows, axis=0))
    return list(zip(pressed.x.T[:, :, None], np.linalg.solve(frame.T, turns).T, strict=True))


def _with_cut_through(
    design: Design, weights: Floats, x: Floats, level: float, free: list[int]
) -> Design:
    weights[0] = level - _SETBACK - weights @ design.basis.values(x)[:, 0]
    return design.with_cut(weights, [*design.basis.of_degree(0, 1), *free])


def quadrics(draft: Draft) -> Draft | None:
    design = draft.design
    for cut in design.free_cuts:
        design = design.freed(design.basis.of_degree(2, 2), [cut])
    return _if_freer(draft, design)


def higher_degree(draft: Draft) -> Draft | None:
    """Two more degrees for V, and for the term of our own that bounds the most of C."""
    design = draft.design
    plant, degree = design.basis.plant, design.basis.degree + 2
    if degree > _HIGHEST_DEGREE or math.comb(len(plant.a) + degree, degree) > _MOST_MONOMIALS:
        return None
    shares = design.at(draft.region.points).shares.mean(1)
    design = design.over(basis := Basis(plant, degree))
    if not plant.model.lyapunov:
        rows = [0, -1] if design.form is Form.LEVEL else [-1]
        design = design.freed(basis.of_degree(2, degree), rows)
    if design.free_cuts or design.form is Form.POLYNOMIAL:
        row = max(design.free_cuts, key=lambda cut: shares[cut], default=0)
        design = design.freed(basis.of_degree(1, degree), [row])
    return _if_freer(draft, design)


def _if_freer(draft: Draft, design: Design) -> Draft | None:
    return replace(draft, design=design) if design.freedom > draft.design.freedom else None


def without_idle_cuts(draft: Draft) -> Design:
    design, probes = draft.design, draft.probes
    shares = design.at(np.c_[draft.region.points, probes.x[:, probes.on_level]]).shares
    return design.without([cut for cut in design.cuts if shares[cut].max() < _IDLE])

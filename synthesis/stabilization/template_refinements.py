"""Ways to give a design more freedom. Each gives None where it has nothing to add."""

from dataclasses import replace

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.stabilization.falsifier import COMPAT
from clbf.synthesis.stabilization.sqp import Iterate
from clbf.synthesis.stabilization.template import Form, FunctionBasis, Template, has_mixed_terms

_MOST_CUTS = 12
_HIGHEST_DEGREE = 6
_THINNEST = 2e-4
_TILT = 0.2
"""By this angle a new cut turns from the boundary, so that the flow crosses it inward."""
_SETBACK = 1.0
"""A new term starts this far below H at its sample."""
_FAR_OFF, _GENTLE = 6, 2.5
"""Depths at the equilibrium, in units of the least: of a far constraint, and of its cut."""
_INSET = 0.93
_IDLE = 0.01
"""A term matters nowhere if its share of the softmax stays below this."""


def thinner_margin(iterate: Iterate) -> Iterate | None:
    margins = iterate.margins
    thinner = replace(
        margins, margin=margins.margin / 3, steepness_penalty=margins.steepness_penalty / 3
    )
    return replace(iterate, margins=thinner) if thinner.margin > _THINNEST else None


def with_margin(iterate: Iterate, factor: float) -> Iterate:
    return replace(
        iterate, margins=replace(iterate.margins, margin=iterate.margins.margin * factor)
    )


def with_gentle_walls(template: Template) -> Template:
    """A softmax, with a cut of little weight just inside each flat constraint that lies far off.

    One τ serves all constraints, in whatever units they have, so those in large units make sharp
    corners. Such cuts round them off, and stay fixed.
    """
    basis, plant = template.basis, template.basis.plant
    jets = basis.jets(plant.origin)[basis.constraints, :, 0]
    for jet, depth, curved in zip(jets, plant.depths, plant.curved, strict=True):
        if not curved and depth > _FAR_OFF * plant.depth:
            weights = np.zeros(basis.size)
            weights[basis.of_degree(0, 1)] = _INSET * jet[0], *jet[1:]
            weights *= template.temperature * _GENTLE * plant.depth / depth
            template = template.with_cut(weights, [])
    return template


def half_spaces(iterate: Iterate) -> Iterate | None:
    template = iterate.template
    for x, tilt in _bottlenecks(iterate):
        jet, weights = iterate.template.at(x), np.zeros(template.basis.size)
        weights[template.basis.of_degree(1, 1)] = jet.h_slope[:, 0] + tilt
        template = _with_cut_through(template, weights, x, float(jet.h[0]), [])
    return _if_freer(iterate, template)


def constraint_weights(iterate: Iterate) -> Iterate | None:
    """Where a curved constraint bounds C, a cut that is a tilted multiple of it."""
    template, basis = iterate.template, iterate.template.basis
    for x, tilt in _bottlenecks(iterate):
        jet, weights = iterate.template.at(x), np.zeros(basis.size)
        shares = jet.shares[: template.first_cut, 0] * basis.plant.curved
        if shares.max() > 0.2:
            column = basis.constraints[shares.argmax()]
            weights[[column, *basis.of_degree(1, 1)]] = template.temperature, *tilt
            template = _with_cut_through(template, weights, x, float(jet.h[0]), [column])
    return _if_freer(iterate, template)


def _bottlenecks(iterate: Iterate) -> list[tuple[Floats, Floats]]:
    """The states that hold C's growth back the most, each with a change of slope that eases it."""
    template, samples, frame = iterate.template, iterate.samples, iterate.region.frame
    room = min(_MOST_CUTS - len(template.cuts), max(2, len(frame)))
    if template.form is not Form.SOFTMAX or room <= 0:
        return []
    pressure = iterate.linearized.pressure()[: len(samples)] * (samples.kind == COMPAT)
    pressed = replace(samples, value=pressure)[pressure > 0.1 * pressure.max()]
    falsifier = iterate.falsifier
    pressed = falsifier.worst(pressed, room, 0.4)
    flows = np.linalg.solve(frame, falsifier.velocities(pressed))
    steepness = np.linalg.norm(frame.T @ template.at(pressed.x).h_slope, axis=0)
    turns = np.nan_to_num(-_TILT * steepness * flows / np.linalg.norm(flows, axis=0))
    return list(zip(pressed.x.T[:, :, None], np.linalg.solve(frame.T, turns).T, strict=True))


def _with_cut_through(
    template: Template, weights: Floats, x: Floats, level: float, free: list[int]
) -> Template:
    weights[0] = level - _SETBACK - weights @ template.basis.values(x)[:, 0]
    return template.with_cut(weights, [*template.basis.of_degree(0, 1), *free])


def quadrics(iterate: Iterate) -> Iterate | None:
    template = iterate.template
    for cut in template.free_cuts:
        template = template.freed(template.basis.of_degree(2, 2), [cut])
    return _if_freer(iterate, template)


def higher_degree(iterate: Iterate) -> Iterate | None:
    """Two more degrees for V, and for the term of our own that bounds the most of C."""
    template = iterate.template
    plant, degree = template.basis.plant, template.basis.degree + 2
    mixed = has_mixed_terms(len(plant.a), degree)
    if degree > _HIGHEST_DEGREE or not (mixed or template.form is Form.POLYNOMIAL):
        return None
    shares = template.at(iterate.region.points).shares.mean(1)
    template = template.over(basis := FunctionBasis(plant, degree))
    if mixed and not plant.model.lyapunov:
        rows = [0, -1] if template.form is Form.LEVEL else [-1]
        template = template.freed(basis.of_degree(2, degree), rows)
    if template.free_cuts or template.form is Form.POLYNOMIAL:
        row = max(template.free_cuts, key=lambda cut: shares[cut], default=0)
        template = template.freed(basis.of_degree(1, degree), [row])
    return _if_freer(iterate, template)


def _if_freer(iterate: Iterate, template: Template) -> Iterate | None:
    return (
        replace(iterate, template=template) if template.freedom > iterate.template.freedom else None
    )


def without_idle_cuts(iterate: Iterate) -> Template:
    template, samples = iterate.template, iterate.samples
    shares = template.at(np.c_[iterate.region.points, samples.x[:, samples.on_level]]).shares
    return template.without([cut for cut in template.cuts if shares[cut].max() < _IDLE])

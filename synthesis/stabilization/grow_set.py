"""Grows C for a spec without a barrier: from a level set, through ever freer designs."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from clbf.synthesis.cegis import CegisLoop
from clbf.synthesis.spec_writer import short
from clbf.synthesis.stabilization import template_refinements
from clbf.synthesis.stabilization.initial_guesses import Start
from clbf.synthesis.stabilization.repair import Proposal, Repairs, written
from clbf.synthesis.stabilization.sqp import Fitter, Iterate
from clbf.synthesis.stabilization.template import Template

_BAND, _WIDE = 0.1, 0.3
"""The band that is fitted for: this share of the depth at the equilibrium, up to this width."""
_THICKER, _FLATTER = 3, 15
"""Factors on the margin and the steepness penalty of a softmax whose proof must be kept small."""
_SOFTMAX_STATES = 4
_RETREATS, _LEAP = 3, 0.1
"""A design that gains this share gets so many tries at a proof that fits the allowance."""
_STEPS, _HELD_STEPS = 120, 16
_ROUNDS, _TURNS = 6, 3
"""The moves take turns for so many rounds, and each may fail so often."""
_MOVES: dict[str, Callable[[Iterate], Iterate | None]] = {
    "thinner margin": template_refinements.thinner_margin,
    "half-space cuts": template_refinements.half_spaces,
    "constraint weights": template_refinements.constraint_weights,
    "quadric cuts": template_refinements.quadrics,
    "higher degree": template_refinements.higher_degree,
}
_DEAR = (template_refinements.thinner_margin, template_refinements.higher_degree)
"""These enlarge a proof the most."""


class Growth:
    def __init__(self, fitter: Fitter, cegis: CegisLoop) -> None:
        self._fitter, self._cegis, self._repairs = fitter, cegis, Repairs(cegis, fitter)

    def run(self, starts: list[Start]) -> Proposal | None:
        """The last design, which is not verified if it lacks part of the initial set."""
        candidate = next(filter(None, map(self._level_set, starts[:3])), None)
        if candidate:
            candidate = self._improve(candidate, candidate.iterate, "fitted level set") or candidate
            return self._take_turns(self._reshape(candidate))
        return None

    def _level_set(self, start: Start) -> Proposal | None:
        """Lowers the level below each counterexample, until the prover has none."""
        cegis, share = self._cegis, 0.98
        margins = start.margins(self._fitter)
        for attempt in range(12):
            iterate = self._fitter.examine(start.template(share), margins, start.frame(share))
            candidate = written(iterate, 0.3 ** min(attempt + 1, 6))
            if not iterate.holds_initial or cegis.prove(candidate, start.name):
                return candidate
            found = cegis.counterexample
            level = float(iterate.template.at(found[1]).v[0]) if found else 0.3
            share *= min(max(level, 0.05), 1) * 0.9 ** (attempt + 1)
        return None

    def _reshape(self, level: Proposal) -> Proposal:
        """Frees the barrier from V: as a softmax, or failing that as a quadric of its own."""
        iterates = _softmaxes(level.iterate)
        candidate = next(filter(None, (self._improve(None, d, "softmax") for d in iterates)), None)
        if candidate is not self._cegis.best:
            many = len(level.frame) > _SOFTMAX_STATES
            quadric = _recast(
                level.iterate, level.iterate.template.untied(), _BAND if many else _WIDE
            )
            if many:
                quadric = template_refinements.with_margin(quadric, 2)
            candidate = (
                self._improve(None if many else level, quadric, "quadric barrier") or candidate
            )
            if (
                many
                and candidate
                and (quartic := template_refinements.higher_degree(candidate.iterate))
            ):
                candidate = self._improve(candidate, quartic, "higher degree") or candidate
        return candidate or level

    def _take_turns(self, candidate: Proposal) -> Proposal:
        """A move that fails gets another turn once the design has changed."""
        failures: dict[str, list[Proposal]] = {step: [] for step in _MOVES}
        for _ in range(_ROUNDS):
            for step, move in _MOVES.items():
                spent = len(failures[step]) >= _TURNS or candidate in failures[step]
                spent |= move in _DEAR and self._cegis.strained
                if self._cegis.has_spent(1) or spent or not (freer := move(candidate.iterate)):
                    continue
                if better := self._improve(candidate, freer, step):
                    candidate = better
                else:
                    failures[step].append(candidate)
        return candidate

    def _improve(self, candidate: Proposal | None, iterate: Iterate, step: str) -> Proposal | None:
        """A design that grows from the iterate, if it beats the candidate by enough."""
        fitter, template = self._fitter, iterate.template
        least_gain = max(_worthwhile(candidate, template) / 3 if candidate else 2e-3, 1e-4)
        if candidate and (new := template.cuts[len(candidate.iterate.template.cuts) :]):
            # Until the rest of the design leans on a new cut, growth would only push it away.
            held = fitter.revise(iterate, template.holding(new))
            iterate = fitter.grow(held, _HELD_STEPS, least_gain)
            template = replace(iterate.template, ties=template.ties)
        iterate = fitter.grow(fitter.revise(iterate, template), _STEPS, least_gain)
        iterate = pruned(fitter, iterate)
        least = (
            candidate.volume.value * (1 + _worthwhile(candidate, iterate.template))
            if candidate
            else 0.0
        )
        if candidate and iterate.shortfall < 0.9 * candidate.iterate.shortfall:
            least = 0.0
        best = self._cegis.best
        for _ in range(_RETREATS):
            proposal = self._repairs.submit(iterate, step, least)
            worth = best and iterate.region.volume > (1 + _LEAP) * best.volume.value
            if proposal or self._cegis.last_result or not worth:
                break
            # The proof was too large. A thicker margin gives up some of the gain for a smaller one.
            thicker = fitter.revise(template_refinements.with_margin(iterate, 2))
            iterate = fitter.grow(thicker, _STEPS // 2, least_gain)
        return proposal


def pruned(fitter: Fitter, iterate: Iterate) -> Iterate:
    """Without the cuts that seem idle, unless a close look shows that they are not."""
    template = template_refinements.without_idle_cuts(iterate)
    if len(template.cuts) == len(iterate.template.cuts):
        return iterate
    leaner = fitter.revise(iterate, template, effort=3)
    whole = fitter.revise(replace(iterate, samples=iterate.samples + leaner.samples))
    return leaner if leaner.worst < whole.worst + iterate.margins.margin else whole


def _recast(level: Iterate, template: Template, band: float) -> Iterate:
    band = template.basis.plant.band or float(short(band))
    return replace(level, template=template, margins=replace(level.margins, band=band))


def _softmaxes(level: Iterate) -> Iterator[Iterate]:
    """A sharp one, then a blunt one.

    A proof grows about as the barrier's steepness to the power of the boundary's dimension, so
    with four states only the blunt one is worth a try, and with more a polynomial does better.
    A held input needs blunt corners too.
    """
    plant = level.template.basis.plant
    if not plant.smooth or len(plant.a) > _SOFTMAX_STATES or (plant.band or 0) >= 0.6 * plant.depth:
        return
    template = level.template.softened(
        (2 + np.log(len(plant.constraints))) / plant.depth, plant.depth
    )
    sharp = _recast(level, template, min(_BAND * plant.depth, _WIDE))
    if len(plant.a) <= 3 and not plant.period:
        yield sharp
    margin, steepness_penalty = (
        sharp.margins.margin * _THICKER,
        sharp.margins.steepness_penalty * _FLATTER,
    )
    margins = replace(sharp.margins, margin=margin, steepness_penalty=steepness_penalty)
    yield replace(sharp, template=template_refinements.with_gentle_walls(template), margins=margins)


def _worthwhile(candidate: Proposal, template: Template) -> float:
    """The share by which C must grow: less as the safe set fills, more for many new numbers."""
    added = template.freedom - candidate.iterate.template.freedom
    room = candidate.volume.safe / candidate.volume.value - 1
    return max(min(0.005, room / 20), 2e-4) + 5e-4 * max(added - 20, 0)

"""Grows C for a spec without a barrier: from a level set, through ever freer designs."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from clbf.synthesis.cegis import Entry, Ledger, counterexamples
from clbf.synthesis.emit_spec import short
from clbf.synthesis.learner import template_refinements
from clbf.synthesis.learner.initial_guesses import Start
from clbf.synthesis.learner.sqp import Draft, Fitter
from clbf.synthesis.template import Design

_BAND, _WIDE = 0.1, 0.3
"""The band that is fitted for: this share of the depth at the equilibrium, up to this width."""
_THICKER, _BLUNTER = 3, 15
"""Factors on the margin and the bluntness of a softmax whose proof must be kept small."""
_STEPS, _HELD_STEPS = 120, 16
_ROUNDS, _TURNS = 6, 3
"""The moves take turns for so many rounds, and each may fail so often."""
_MOVES: dict[str, Callable[[Draft], Draft | None]] = {
    "thinner margin": template_refinements.thinner_margin,
    "half-space cuts": template_refinements.half_spaces,
    "constraint weights": template_refinements.constraint_weights,
    "quadric cuts": template_refinements.quadrics,
    "higher degree": template_refinements.higher_degree,
}
_DEAR = (template_refinements.thinner_margin, template_refinements.higher_degree)
"""These enlarge a proof the most."""


class Search:
    def __init__(self, fitter: Fitter, ledger: Ledger) -> None:
        self._fitter, self._ledger = fitter, ledger

    def run(self, starts: list[Start]) -> None:
        entry = next(filter(None, map(self._level_set, starts[:3])), None)
        if entry:
            entry = self._improve(entry, entry.draft, "fitted level set") or entry
            self._take_turns(self._reshape(entry))

    def _level_set(self, start: Start) -> Entry | None:
        """Lowers the level below each counterexample, until the prover has none."""
        ledger, share = self._ledger, 0.98
        demands = start.demands(self._fitter)
        for attempt in range(12):
            draft = self._fitter.examine(start.design(share), demands, start.frame(share))
            entry = ledger.written(draft, 0.3 ** min(attempt + 1, 6))
            if ledger.prove(entry, start.name):
                return entry
            found = counterexamples(ledger.objection) if ledger.objection else []
            levels = [float(draft.design.at(x).v[0]) for _, x in found]
            share *= min(max(min(levels, default=0.3), 0.05), 1) * 0.9 ** (attempt + 1)
        return None

    def _reshape(self, level: Entry) -> Entry:
        """Frees the barrier from V: as a softmax, or failing that as a quadric of its own."""
        drafts = _softmaxes(level.draft)
        entry = next(filter(None, (self._improve(None, d, "softmax") for d in drafts)), None)
        if entry is not self._ledger.best:
            quadric = _recast(level.draft, level.draft.design.untied(), _WIDE)
            entry = self._improve(level, quadric, "quadric barrier") or entry
        return entry or level

    def _take_turns(self, entry: Entry) -> None:
        """A move that fails gets another turn once the design has changed."""
        failures: dict[str, list[Entry]] = {step: [] for step in _MOVES}
        for _ in range(_ROUNDS):
            for step, move in _MOVES.items():
                spent = len(failures[step]) >= _TURNS or entry in failures[step]
                spent |= move in _DEAR and self._ledger.strained
                if self._ledger.exhausted or spent or not (freer := move(entry.draft)):
                    continue
                if better := self._improve(entry, freer, step):
                    entry = better
                else:
                    failures[step].append(entry)

    def _improve(self, entry: Entry | None, draft: Draft, step: str) -> Entry | None:
        """A design that grows from the draft, if it beats the entry by enough."""
        fitter, design = self._fitter, draft.design
        least_gain = max(_worthwhile(entry, design) / 3 if entry else 2e-3, 1e-4)
        if entry and (new := design.cuts[len(entry.draft.design.cuts) :]):
            # Until the rest of the design leans on a new cut, growth would only push it away.
            held = fitter.revise(draft, design.holding(new))
            draft = fitter.grow(held, _HELD_STEPS, least_gain)
            design = replace(draft.design, ties=design.ties)
        draft = fitter.grow(fitter.revise(draft, design), _STEPS, least_gain)
        draft = pruned(fitter, draft)
        least = entry.volume.value * (1 + _worthwhile(entry, draft.design)) if entry else 0.0
        return self._ledger.submit(draft, step, least)


def pruned(fitter: Fitter, draft: Draft) -> Draft:
    """Without the cuts that seem idle, unless a close look shows that they are not."""
    design = template_refinements.without_idle_cuts(draft)
    if len(design.cuts) == len(draft.design.cuts):
        return draft
    leaner = fitter.revise(draft, design, effort=3)
    whole = fitter.revise(replace(draft, probes=draft.probes + leaner.probes))
    return leaner if leaner.worst < whole.worst + draft.demands.margin else whole


def _recast(level: Draft, design: Design, band: float) -> Draft:
    band = design.basis.plant.band or float(short(band))
    return replace(level, design=design, demands=replace(level.demands, band=band))


def _softmaxes(level: Draft) -> Iterator[Draft]:
    """A sharp one, then a blunt one.

    A proof grows about as the barrier's steepness to the power of the boundary's dimension, so
    beyond three states only the blunt one is worth a try.
    """
    plant = level.design.basis.plant
    if not plant.smooth or (plant.band or 0) >= 0.6 * plant.depth:
        return
    design = level.design.softened((2 + np.log(len(plant.constraints))) / plant.depth, plant.depth)
    sharp = _recast(level, design, min(_BAND * plant.depth, _WIDE))
    if len(plant.a) <= 3:
        yield sharp
    margin, bluntness = sharp.demands.margin * _THICKER, sharp.demands.bluntness * _BLUNTER
    demands = replace(sharp.demands, margin=margin, bluntness=bluntness)
    yield replace(sharp, design=template_refinements.with_gentle_walls(design), demands=demands)


def _worthwhile(entry: Entry, design: Design) -> float:
    """The share by which C must grow: less as the safe set fills, more for many new numbers."""
    added = design.freedom - entry.draft.design.freedom
    room = entry.volume.safe / entry.volume.value - 1
    return max(min(0.005, room / 20), 2e-4) + 5e-4 * max(added - 20, 0)

"""For a set C that stays as it is: a V that suits it, and a wide band."""

from dataclasses import replace

import numpy as np

from clbf.synthesis.cegis import Entry, Ledger
from clbf.synthesis.emit_spec import short
from clbf.synthesis.learner import template_refinements
from clbf.synthesis.learner.falsifier import Demands
from clbf.synthesis.learner.initial_guesses import MARGIN, Start
from clbf.synthesis.learner.sqp import WIDEST, Draft, Fitter
from clbf.synthesis.template import Basis, Design, Form

_EASES = (1, 0.1, 0.01)
"""The shares of the usual margin and band that are tried."""
_RUNG = 1.35
"""The ratio of each band that is tried to the one before."""


class Completion:
    def __init__(self, fitter: Fitter, ledger: Ledger) -> None:
        self._fitter, self._ledger = fitter, ledger

    def adopt(self, basis: Basis, band: float) -> None:
        """For a spec that has both functions, and is verified with this band."""
        design = Design.given_barrier(basis, np.eye(basis.size)[basis.lyapunov])
        entry = self._ledger.written(self._surveyed(design, Demands(1, MARGIN, band)))
        self._ledger.prove(entry, "as given" if basis.plant.band else "widest band")

    def find_lyapunov(self, start: Start) -> Entry | None:
        """Asks less of the margin and the band, and allows V more, until one is found."""
        fitter, given = self._fitter, start.basis.plant.band
        design = Design.given_barrier(start.basis, start.v)
        usual = replace(start.demands(fitter), band=min(_depth(design), 1) / 10, decay=0)
        draft: Draft | None = self._surveyed(design, usual)
        while draft:
            for ease in _EASES:
                band = given or float(short(usual.band * ease))
                demands = replace(usual, margin=usual.margin * ease, band=band)
                landed = fitter.land(fitter.revise(replace(draft, demands=demands)), 60)
                if landed and (entry := self._ledger.submit(landed, "fitted V", 0)):
                    return entry
            draft = template_refinements.higher_degree(draft)
        return None

    def widen_band(self, entry: Entry) -> None:
        """Refits V for ever wider bands. The widest that is proved stands."""
        draft, wider, fitter = entry.draft, [], self._fitter
        design, margin = draft.design, draft.demands.margin / 2
        if design.form is Form.LEVEL:
            return
        draft = replace(draft, design=design.holding(range(len(design.weights) - 1)))
        widest = min(WIDEST, float(short(0.6 * _depth(design))))
        ladder = {float(short(widest / _RUNG**i)) for i in range(40)}
        for band in sorted(band for band in ladder if band > 1.1 * entry.band):
            demands = replace(draft.demands, band=band, margin=margin)
            if not (landed := fitter.land(fitter.revise(replace(draft, demands=demands)))):
                break
            wider.append(draft := landed)
        tries = wider[::-2][:3]
        if self._ledger.strained:
            # One proof, at a band that is likely to fit the allowance, and only for a real gain.
            tries = [d for d in wider[len(wider) // 2 :] if d.band > 1.5 * entry.band][:1]
        for draft in tries:
            if self._ledger.submit(draft, "widest band", 0, supersedes=True):
                return

    def _surveyed(self, design: Design, demands: Demands) -> Draft:
        """A first look at a set whose shape is not known."""
        frame = np.diag(design.basis.plant.state_units)
        for _ in range(6):
            frame = self._fitter.examine(design, demands, frame).region.rounder_frame()
        return self._fitter.examine(design, demands, frame)


def _depth(design: Design) -> float:
    """How far below 1 h is at the equilibrium."""
    return -float(design.level(design.basis.plant.origin)[0]) / design.temperature

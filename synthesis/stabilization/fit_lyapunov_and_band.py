"""For a set C that stays as it is: a V that suits it, and a wide band."""

from dataclasses import replace

import numpy as np

from clbf.synthesis.cegis import CegisLoop
from clbf.synthesis.spec_writer import short
from clbf.synthesis.stabilization import template_refinements
from clbf.synthesis.stabilization.falsifier import Margins
from clbf.synthesis.stabilization.initial_guesses import MARGIN, Start
from clbf.synthesis.stabilization.repair import Proposal, Repairs, written
from clbf.synthesis.stabilization.sqp import WIDEST, Fitter, Iterate
from clbf.synthesis.stabilization.template import Form, FunctionBasis, Template

_EASES = (1, 0.1, 0.01)
"""The shares of the usual margin and band that are tried."""
_RUNG = 1.35
"""The ratio of each band that is tried to the one before."""


class Completion:
    def __init__(self, fitter: Fitter, cegis: CegisLoop) -> None:
        self._fitter, self._cegis, self._repairs = fitter, cegis, Repairs(cegis, fitter)

    def adopt(self, basis: FunctionBasis, band: float) -> None:
        """For a spec that has both functions, and is verified with this band."""
        template = Template.given_barrier(basis, np.eye(basis.size)[basis.lyapunov])
        candidate = written(self._surveyed(template, Margins(1, MARGIN, band)))
        self._cegis.prove(candidate, "as given" if basis.plant.band else "widest band")

    def find_lyapunov(self, start: Start) -> Proposal | None:
        """Asks less of the margin and the band, and allows V more, until one is found."""
        fitter, given = self._fitter, start.basis.plant.band
        template = Template.given_barrier(start.basis, start.v)
        usual = replace(start.margins(fitter), band=min(_depth(template), 1) / 10, decay=0)
        iterate: Iterate | None = self._surveyed(template, usual)
        while iterate:
            for ease in _EASES:
                band = given or float(short(usual.band * ease))
                margins = replace(usual, margin=usual.margin * ease, band=band)
                feasible = fitter.restore_feasibility(
                    fitter.revise(replace(iterate, margins=margins)), 60
                )
                if feasible and (candidate := self._repairs.submit(feasible, "fitted V", 0)):
                    return candidate
            iterate = template_refinements.higher_degree(iterate)
        return None

    def widen_band(self, candidate: Proposal) -> None:
        """Refits V for ever wider bands. The widest that is proved stands."""
        iterate, wider, fitter = candidate.iterate, [], self._fitter
        present = candidate.band or 0
        template, margin = iterate.template, iterate.margins.margin / 2
        if template.form is Form.LEVEL:
            return
        iterate = replace(iterate, template=template.holding(range(len(template.weights) - 1)))
        widest = min(WIDEST, float(short(0.6 * _depth(template))))
        ladder = {float(short(widest / _RUNG**i)) for i in range(40)}
        for band in sorted(band for band in ladder if band > 1.1 * present):
            margins = replace(iterate.margins, band=band, margin=margin)
            if not (
                feasible := fitter.restore_feasibility(
                    fitter.revise(replace(iterate, margins=margins))
                )
            ):
                break
            wider.append(iterate := feasible)
        tries = wider[::-2][:3]
        if self._cegis.strained:
            # One proof, at a band that is likely to fit the allowance, and only for a real gain.
            tries = [d for d in wider[len(wider) // 2 :] if d.band > 1.5 * present][:1]
        for iterate in tries:
            if self._repairs.submit(iterate, "widest band", 0, supersedes=True):
                return

    def _surveyed(self, template: Template, margins: Margins) -> Iterate:
        """A first look at a set whose shape is not known."""
        frame = np.diag(template.basis.plant.state_units)
        for _ in range(6):
            frame = self._fitter.examine(template, margins, frame).region.rounder_frame()
        return self._fitter.examine(template, margins, frame)


def _depth(template: Template) -> float:
    """How far below 1 h is at the equilibrium."""
    return -float(template.level(template.basis.plant.origin)[0]) / template.temperature

"""Takes iterates to the prover, and mends them at its counterexamples."""

from dataclasses import dataclass, replace

from clbf.problem import loads
from clbf.synthesis.cegis import Candidate, CegisLoop
from clbf.synthesis.stabilization.emit_spec import completed
from clbf.synthesis.stabilization.falsifier import CLF, COMPAT, CONTAINED, POSITIVE, RATE
from clbf.synthesis.stabilization.sqp import Fitter, Iterate
from clbf.synthesis.stabilization.template_refinements import with_margin

_KINDS = dict.fromkeys(("cbf", "compat", "sampled"), COMPAT)
_KINDS |= {"contained": CONTAINED, "positive": POSITIVE, "clf": CLF, "rate": RATE}
"""The kind of sample that a counterexample to each obligation calls for."""
_REPAIRS = 5
_THICKER = 2.5


@dataclass(frozen=True, eq=False)
class Proposal(Candidate):
    iterate: Iterate


def written(iterate: Iterate, precision: float = 1.0) -> Proposal:
    """With coefficients that are rounded to a small part of the margin."""
    region, tolerance = iterate.region, iterate.margins.margin / 30 * precision
    text = completed(iterate.template, iterate.band, region.points, tolerance)
    problem = loads(text, iterate.template.basis.plant.model.spec.source.name)
    return Proposal(problem, region.frame, region.points, iterate)


class Repairs:
    def __init__(self, cegis: CegisLoop, fitter: Fitter) -> None:
        self._cegis, self._fitter = cegis, fitter

    def submit(
        self, iterate: Iterate, step: str, least: float, supersedes: bool = False
    ) -> Proposal | None:
        """A design near the iterate with more than the `least` volume, if one is found.

        It is verified, unless it can only be a stepping stone: it lacks part of the initial set,
        or it is smaller than the best and does not supersede it.
        """
        cegis = self._cegis
        for attempt in range(_REPAIRS):
            if not (feasible := self._fitter.restore_feasibility(iterate)):
                break
            proposal, best = written(feasible, 0.3**attempt), cegis.best
            if not proposal.volume.value > least:
                break
            behind = best and not supersedes and proposal.volume.value <= best.volume.value
            if behind or not feasible.holds_initial or cegis.prove(proposal, step, supersedes):
                return proposal
            if (found := cegis.counterexample) and found[0] in _KINDS:
                sample = feasible.falsifier.at_counterexample(found[1], _KINDS[found[0]])
                feasible = replace(feasible, samples=feasible.samples + sample)
            elif cegis.verifier.obligation != "sampled" or cegis.has_spent(2):
                break
            if cegis.verifier.obligation == "sampled":
                # The prover's bound on a held input is cruder than the falsifier's estimate.
                feasible = with_margin(feasible, _THICKER)
            iterate = self._fitter.revise(feasible, effort=2)
        return None

"""A proof by sums of squares counts only once the checker's rule has accepted it."""

from dataclasses import replace
from fractions import Fraction
from functools import cached_property

from clbf.backends.evidence import IdentityProof, TreeProof
from clbf.backends.protocol import Outcome, Verdict
from clbf.checker import obligations
from clbf.checker.arithmetic.expr import number
from clbf.checker.certificate import Identities, Invalid
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.rules.identities import check, check_identities
from clbf.compiler.frontend.model import Model


class Confirmation:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._goals: dict[tuple[Fraction, Fraction], dict[str, obligations.Goal]] = {}

    @cached_property
    def _system(self) -> System:
        return System(self._model.spec, {str(k): m for k, m in self._model.matrices.items()})

    def __call__(
        self, name: str, outcome: Outcome, band: Fraction | None, scale: Fraction | None
    ) -> Outcome:
        """The same outcome, or `unknown`. A tree beside the identities is the prover's business."""
        proof = outcome.evidence
        assert isinstance(proof, IdentityProof)
        try:
            goal = self._goal(name, band or Fraction(0), scale or Fraction(0))
            if isinstance(proof.outside, TreeProof):
                check_identities(goal, _twin(replace(proof, outside=None)))
            else:
                list(check(goal, _twin(proof)))
        except (Invalid, OverflowError) as failure:
            cause = failure.cause if isinstance(failure, Invalid) else failure
            reason = f"the checker does not accept the sums of squares that were found: {cause}"
            return Outcome(Verdict.UNKNOWN, outcome.backend, reason=reason)
        return outcome

    def _goal(self, name: str, band: Fraction, scale: Fraction) -> obligations.Goal:
        if (band, scale) not in self._goals:
            system = self._system
            required = obligations.obligations(system, system.band or number(band), number(scale))
            goals = (goal for one in required.values() for goal in (*one.goals, *one.guards))
            self._goals[band, scale] = {goal.name: goal for goal in goals}
        return self._goals[band, scale][name]


def _twin(proof: IdentityProof) -> Identities:
    outside = _twin(proof.outside) if isinstance(proof.outside, IdentityProof) else None
    return replace(Identities(**vars(proof)), outside=outside)

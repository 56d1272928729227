"""Sums of squares beside the boxes: when they get a turn, and for how long.

Work is counted in nominal seconds and not by the clock, so every run ends in the same proof.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from clbf.backends.evidence import IdentityProof, TreeProof
from clbf.backends.protocol import Outcome, Request, Verdict
from clbf.compiler.ir.goal import Feature, Goal

if TYPE_CHECKING:
    from clbf.backends.sos.attempts import Attempts

_NAME = "sos"
MANY = 13
"""From so many states on, the first program comes before the first box."""
_PIECE, _NEAR = 0.04, 6.0
"""The seconds that a piece of the search takes besides its boxes, and those that are no concern."""
_SHARE, _SHARE_AMONG_MANY = 0.1, 4.0
"""What identities get for each second of a long search."""
_BLOCKED, _LAST = 1.0, 20.0
"""What they get once boxes can give no proof, and once boxes have given up."""
_FEW, _FAILURE = 4, 10
"""Boxes suit so few states. While they get on, a failure counts as all the solves it may take."""
_HALVINGS = (1, 3, 6)
"""The sizes of the neighbourhoods that are tried."""


class Identities:
    """`boxes` decides a goal without any help. `thorough` allows long programs at the end."""

    def __init__(
        self, goal: Goal, request: Request, boxes: Callable[[Goal], Outcome], thorough: bool
    ) -> None:
        self._goal, self._request, self._boxes, self._thorough = goal, request, boxes, thorough
        self._attempts: dict[int, Attempts] = {}
        """By the halvings of the neighbourhood. Those for the whole goal have none."""
        self._spent = self._allowance = self._surcharge = 0.0
        # With few states, the search first gets its chance to change the frame.
        self._pieces, self._next_review = 0, 2 if len(goal.domain) < MANY - 2 else 1
        self._closed = False

    def before_boxes(self) -> Outcome | None:
        n = len(self._goal.domain)
        if n < MANY or self._goal.negated:
            return None
        return self._spend(min(self._of(0).next_cost or 0, n / 5), False)

    def ahead_of(self, seconds: float) -> Outcome | None:
        """Their share of a first piece that would take so long."""
        return self._spend(min(_SHARE_AMONG_MANY * seconds, _LAST), False)

    def after_piece(
        self, blocked: bool, spent: float, left: Callable[[float], float]
    ) -> Outcome | None:
        """The boxes have had `spent` seconds. `left` estimates those to come, up to a limit."""
        self._pieces += 1
        spent += _PIECE * self._pieces
        if blocked:
            return self._spend(self._allowance + _BLOCKED + _SHARE * spent, True)
        if self._pieces == self._next_review and self._allowance < _LAST:
            self._next_review, ahead = 2 * self._pieces, left(4 * _LAST)
            self._allowance = max(self._allowance, min(ahead / 4, _LAST) * (ahead > _NEAR))
        # With no allowance, the end of the search has always seemed near. That may be wrong.
        if not self._allowance and spent < _LAST:
            return None
        share = _SHARE if len(self._goal.domain) < MANY else _SHARE_AMONG_MANY
        return self._spend(self._allowance + share * spent, False)

    def at_last(self) -> Outcome | None:
        return self._spend(self._spent + (_LAST if self._thorough else _BLOCKED), True)

    @property
    def reason(self) -> str:
        """A remark for the report, if there is anything to say."""
        if not self._attempts:
            return ""
        return f"; for sums of squares, {self._of(0).reason(self._request.remaining <= 0)}"

    def _of(self, halvings: int) -> "Attempts":
        from clbf.backends.sos.attempts import Attempts

        if halvings not in self._attempts:
            self._attempts[halvings] = Attempts(self._goal, halvings)
        return self._attempts[halvings]

    def _spend(self, budget: float, blocked: bool) -> Outcome | None:
        """Makes the cheapest attempts, until all so far have cost the budget."""
        while self._request.remaining > 0 and Feature.NETWORKS not in self._goal.features:
            near = blocked and self._spent and self._goal.puncture and not self._closed
            costs = {k: self._of(k).next_cost for k in (0, *(_HALVINGS if near else ()))}
            ranked = [(cost * (1 + k), k, cost) for k, cost in costs.items() if cost is not None]
            if not ranked and not self._spent and blocked:
                self._spent = 1e-9
                continue
            charged = self._spent + (0 if blocked else self._surcharge)
            if not ranked or charged + min(ranked)[2] > budget:
                return None
            _, halvings, cost = min(ranked)
            self._spent += cost
            proof = self._of(halvings).try_next(self._request.deadline)
            if not (proof or blocked) and len(self._goal.domain) <= _FEW:
                self._surcharge += (_FAILURE - 1) * cost
            if proof and not halvings:
                return Outcome(Verdict.VERIFIED, _NAME, proof)
            if proof and (outcome := self._with_the_rest(proof)):
                return outcome
        return None

    def _with_the_rest(self, proof: IdentityProof) -> Outcome | None:
        """Boxes take what lies outside the neighbourhood. A smaller one would not help them."""
        from clbf.backends.sos.neighbourhoods import beyond

        self._closed = True
        outcome = self._boxes(beyond(self._goal, proof.radii))
        if isinstance(outcome.evidence, TreeProof):
            whole = replace(proof, outside=outcome.evidence)
            return replace(outcome, backend=f"{outcome.backend}+{_NAME}", evidence=whole)
        return outcome if outcome.verdict == Verdict.REFUTED else None

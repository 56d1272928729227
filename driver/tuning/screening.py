"""Follows a counterexample from one value of a `let` to another, in floating point.

That is far quicker than a verification. It only steers the search: no value rests on its word.
"""

from dataclasses import replace

import numpy as np

from clbf.backends.evidence import Counterexample, Escape
from clbf.backends.native.heuristics.coordinates import choose_frame
from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.backends.native.normal_form import normalize
from clbf.backends.protocol import Verdict
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.goal import Goal
from clbf.compiler.obligations import obligation, on_boundary
from clbf.compiler.symbolic.ball_arithmetic import approximate
from clbf.compiler.symbolic.expr import ONE, const
from clbf.compiler.symbolic.float_evaluation import floats
from clbf.results import ObligationResult
from clbf.verification.band_and_scale import FALLBACK_BAND

_STEP, _ROUNDS, _KEPT = 0.05, 14, 3


class Screen:
    """Made from one failure, it tells whether another model seems to fail in the same way."""

    def __init__(self, failure: ObligationResult) -> None:
        self._obligation = failure.name
        part = next((p for p in failure._parts if p.verdict == failure.verdict), None)
        self._goal = part.goal if part else None
        self._witness = part.outcome.evidence if part else None
        self._states = np.zeros((0, 0))
        if self._goal and isinstance(self._witness, Counterexample):
            self._states = floats(self._witness.point(self._goal))[:, None]
        self.is_sharp = failure.verdict == Verdict.REFUTED and bool(self._states.size)
        """Whether it can tell where the failure ends."""

    @np.errstate(all="ignore")
    def fails(self, model: Model) -> bool:
        if not self._goal or not (self.is_sharp or self._goal.hold):
            return False
        required = obligation(model, self._obligation, model.band or const(FALLBACK_BAND), ONE)
        goal = next((goal for goal in required.goals if goal.name == self._goal.name), None)
        if goal is None or goal.states != self._goal.states:
            return False
        if goal.hold:
            return self._is_longer(goal)
        try:
            return self._is_violated((None if model.band else on_boundary(goal)) or goal)
        except (OverflowError, np.linalg.LinAlgError):
            return False

    def _is_longer(self, goal: Goal) -> bool:
        """The same goal, with a period at least as long as one that has failed."""
        assert self._goal
        assert self._goal.hold
        assert goal.hold
        period = approximate(self._goal.hold.period)
        if isinstance(self._witness, Escape):
            period = self._witness.tree.inputs[:, 0, 0].max(initial=0)
        is_same = (
            replace(goal, hold=replace(goal.hold, period=self._goal.hold.period)) == self._goal
        )
        return is_same and approximate(goal.hold.period) >= period

    def _is_violated(self, goal: Goal) -> bool:
        normal = normalize(goal)
        landscape = Falsifier(normal, choose_frame(normal).shape)
        states, scores = landscape.climb(self._states, _STEP, _ROUNDS, enough=0.0)
        if scores[0] > 0 or (scores[0] == 0 and all(row.relation == "<" for row in goal.rows)):
            self._states = np.c_[states[:, :1], self._states][:, :_KEPT]
            return True
        return False

"""The values that a spec leaves open: the band and the scale α.

The native prover chooses them, whatever the backend. Nothing rests on the choice: the obligations
are then decided for those values.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from clbf.backends.evidence import Counterexample, TreeProof
from clbf.backends.native.heuristics import many_states
from clbf.backends.native.heuristics.coordinates import choose_frame
from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.backends.native.heuristics.hunt import confirm
from clbf.backends.native.normal_form import normalize
from clbf.backends.native.prover import Native
from clbf.backends.protocol import Outcome, Request, Verdict
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.goal import Goal
from clbf.compiler.obligations import obligation, on_boundary
from clbf.compiler.symbolic.expr import ONE, Expr, const
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats

FALLBACK_BAND = Fraction(1, 100)
"""The band in which a failure is reported, if none is found."""
_WIDEST, _NARROWEST = 0.9, 1e-9
_CLOSE_ENOUGH = 1.2
"""The band search stops when the band that fails is at most this many times the one that holds."""
_ASCENT = 200
"""The most steps along the gradient, where random steps would not find the largest V."""
_SHAVE = 1 - 3e-4
"""The share of the largest α that is taken. The rest is the margin that its proof lives on."""


@dataclass(frozen=True)
class Choice:
    value: Fraction | None
    outcomes: dict[Goal, Outcome] = field(default_factory=dict)
    """What the native prover decided on the way, for the goals with this value."""
    reason: str = ""
    """Why no good value was found."""


def choose(model: Model, timeout: float) -> tuple[Expr | None, Expr | None]:
    """The band and α, as far as the spec needs them and they can be found."""
    if not model.lyapunov:
        return model.band, None
    band = model.band or const(choose_band(model, Request(time.monotonic() + timeout)).value or 0)
    scale = choose_scale(model, band, Request(time.monotonic() + timeout)).value
    return band, None if scale is None else const(scale)


def _round_down(value: float, digits: int) -> Fraction:
    step = Fraction(10) ** (math.floor(math.log10(value)) + 1 - digits)
    return math.floor(Fraction(value) / step + Fraction(1, 10**9)) * step


def _depth(model: Model, state: Sequence[Expr]) -> float:
    """1 - h, taken as one expression, since h may be in tiny units."""
    assert model.barrier
    return float(Evaluator([1 - model.barrier.value.expr], model.states)(floats(state))[0])


def choose_band(model: Model, request: Request) -> Choice:
    """A wide band on which `compat` holds. If none is found, a narrow one to report it on."""
    depth = _depth(model, model.equilibrium.state)
    depth = 1 if model.target and depth > FALLBACK_BAND else depth
    widest = _WIDEST * (min(depth, 1) if depth > 1e-280 else 1)
    narrow = min(FALLBACK_BAND, _round_down(widest, 1))
    (goal,) = obligation(model, "compat", const(narrow)).goals
    # Every band holds the boundary of C, and by compactness some band holds if the boundary does.
    boundary = on_boundary(goal)
    assert boundary
    outcome = Native().decide(boundary, request)
    if isinstance(outcome.evidence, Counterexample):
        reason = "it fails on the boundary of C, so no band would do"
        return Choice(narrow, {boundary: outcome}, reason)
    if outcome.verdict == Verdict.UNKNOWN:
        return Choice(narrow, {boundary: outcome}, f"no band was found: {outcome.reason}")
    leaves = outcome.evidence.leaves if isinstance(outcome.evidence, TreeProof) else 0
    prover = Native(max_boxes=30_000 + 20 * leaves)
    best, trial, fails = Choice(None), widest, widest
    floor = _NARROWEST * widest
    while trial > floor and request.remaining > 0:
        band = _round_down(trial, 2)
        outcomes, limit = _try_band(model, band, prover, request)
        if limit is None:
            best = Choice(band, outcomes)
        else:
            # With a target, it takes a counterexample to show how deep C is.
            floor = _NARROWEST * limit if fails == widest else floor
            fails = limit
        if best.value and fails <= best.value * _CLOSE_ENOUGH:
            break
        trial = math.sqrt(best.value * fails) if best.value else fails / 2.5
    return best if best.value else Choice(narrow, {boundary: outcome}, "no band was found")


def _try_band(
    model: Model, band: Fraction, prover: Native, request: Request
) -> tuple[dict[Goal, Outcome], float | None]:
    """The proofs for a band, or else a band that is known not to work."""
    compat = obligation(model, "compat", const(band))
    outcomes = {}
    for goal in (*(g for g in compat.guards if g.in_band), *compat.goals):
        outcome = outcomes[goal] = prover.decide(goal, request)
        if isinstance(outcome.evidence, Counterexample):
            depth = _depth(model, outcome.evidence.point(goal))
            return {}, depth if 0 < depth < band else float(band)
        if outcome.verdict == Verdict.UNKNOWN:
            return {}, float(band)
    return outcomes, None


def choose_scale(model: Model, band: Expr, request: Request) -> Choice:
    """α from the largest V on C that a search finds. A counterexample restarts the search."""
    normal = normalize(obligation(model, "scale", band, ONE).goals[0])
    assert model.lyapunov
    normal = replace(normal, rows=((model.lyapunov.value.expr,),))
    landscape = Falsifier(normal, choose_frame(normal).shape)
    starts = np.c_[landscape.origin, landscape.samples(1024)]
    if len(model.states) >= many_states.MANY_STATES:
        starts = np.c_[many_states.suspects(normal.goal, landscape, math.inf, _ASCENT), starts]
    starts, scores = landscape.score(starts)
    starts = starts[:, np.argsort(-scores, kind="stable")[:6]]
    room, reason = float(floats([1 - band])[0]), "time ran out"
    while request.remaining > 0:
        peaks, heights = landscape.climb(starts, 0.1, 40)
        if not room > 1e-300:
            return Choice(None, reason="no α was found: the band is too near 1")
        if heights[0] > 0 and 1e-300 < room / heights[0] < 1e300:
            scale = _round_down(room / heights[0] * _SHAVE, 5)
        elif model.target:  # V is not positive outside the target, so any α serves.
            scale = Fraction(1)
        else:
            return Choice(None, reason="no largest α was found: V is not positive anywhere on C")
        holds, *tight = obligation(model, "scale", band, const(scale)).goals
        outcome = Native().decide(holds, request)
        if not isinstance(outcome.evidence, Counterexample):
            return Choice(scale, {holds: outcome} | _tightness(tight, peaks[:, 0]))
        higher = floats(outcome.evidence.point(holds))[:, None]
        if not landscape.score(higher)[1][0] > heights[0]:
            reason = "the largest V on C cannot be located in floating point"
            break
        starts = higher
    return Choice(None, reason=f"no α was found: {reason}")


def _tightness(goals: Sequence[Goal], peak: Floats) -> dict[Goal, Outcome]:
    found = {goal: confirm(goal, list(peak)) for goal in goals}
    return {goal: Outcome(Verdict.REFUTED, Native().name, w) for goal, w in found.items() if w}

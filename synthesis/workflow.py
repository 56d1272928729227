"""From a problem to a verified spec: the checks, the search, and the measure of what it found."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from clbf.backends.protocol import Verdict
from clbf.compiler.frontend.model import Model
from clbf.errors import UsageError
from clbf.grammar.diagnostics import printable
from clbf.problem import Problem
from clbf.reporting.text import render
from clbf.results import Findings
from clbf.synthesis import DEFAULT_TIMEOUT
from clbf.synthesis.stabilization import preconditions
from clbf.synthesis.stabilization.plant import Plant
from clbf.synthesis.cegis import OBLIGATIONS, Candidate, CegisLoop
from clbf.synthesis.stabilization.fit_lyapunov_and_band import Completion
from clbf.synthesis.stabilization.grow_set import Search
from clbf.synthesis.stabilization.initial_guesses import level_sets
from clbf.synthesis.stabilization.sqp import Fitter
from clbf.synthesis.stabilization.template import FunctionBasis
from clbf.synthesis.verifier import OutOfTime, Verifier

_BOXES_PER_SECOND, _FEWEST_BOXES = 2000, 100_000
"""The allowance of a proof follows the time-out, and not the clock, so that runs repeat."""
_POINTS = 2**16


class SynthesisError(Exception):
    """Nothing verified was found. `verdict` is `refuted` if a part of the spec is at fault."""

    def __init__(self, message: str, verdict: Verdict = Verdict.UNKNOWN) -> None:
        super().__init__(message)
        self.verdict = verdict


@dataclass(frozen=True)
class Synthesis:
    """A complete spec that the native prover has verified."""

    problem: Problem
    volume: float
    """Of C, by sampling."""
    volume_error: float
    """Half the width of a 99% confidence interval."""
    safe_volume: float
    """Of the states of the domain that meet every `safe`."""
    band: float
    stopped: str
    """Why the search ended: `converged`, `timeout` or `interrupted`."""
    _steps: tuple[tuple[str, float], ...] = field(repr=False)

    @property
    def share(self) -> float:
        """Of the safe set that C fills."""
        return self.volume / self.safe_volume if self.safe_volume else math.nan

    def __str__(self) -> str:
        lead = math.floor(math.log10(self.volume)) if self.volume else 0
        last = math.floor(math.log10(self.volume_error)) if self.volume_error else lead - 3
        volume = f"{self.volume:.{min(max(lead - last + 1, 2), 6)}g} ± {self.volume_error:.1g}"
        return (
            f"C has volume {volume}, {100 * self.share:.3g}% of the safe set; band {self.band:.6g}"
        )

    def to_dict(self) -> dict[str, Any]:
        """What `clbf synthesize --json` prints."""
        figures = ("volume", "volume_error", "safe_volume", "share", "band")
        return {
            "spec": self.problem.name,
            "verdict": str(Verdict.VERIFIED),
            **{name: v if math.isfinite(v := getattr(self, name)) else None for name in figures},
            "stopped": self.stopped,
            "steps": [{"step": step, "volume": volume} for step, volume in self._steps],
        }


def synthesize(problem: Problem, *, timeout: float = DEFAULT_TIMEOUT, seed: int = 0) -> Synthesis:
    """Finds the barrier, V and band that the problem lacks, for a large certified set C.

    After `timeout` seconds, or at Ctrl-C, it returns the best that is verified. Raises `SpecError`
    for a plant that no template could serve, and `SynthesisError` if none is found.
    """
    if not isinstance(problem, Problem):
        raise TypeError("synthesize takes a Problem: use synthesize(load(path))")
    return run(problem._model, timeout, seed, lambda _: None, lambda *_: None)


@np.errstate(all="ignore")
def run(
    model: Model,
    timeout: float,
    seed: int,
    show: Callable[[str], None],
    report: Callable[[str, Candidate], None],
) -> Synthesis:
    """`show` is told what is going on, and `report` each design that is the best so far."""
    if not timeout > 0:
        raise UsageError("the time-out must be a positive number of seconds")
    if not isinstance(seed, Integral) or seed < 0:
        raise UsageError("the seed must be a whole number from 0")
    steps: list[tuple[str, Candidate]] = []

    def keep(step: str, candidate: Candidate) -> None:
        steps.append((step, candidate))
        report(step, candidate)

    verifier, stopped, volume = Verifier(min(timeout, 1e6), show), "converged", None
    try:
        _search(model, seed, verifier, max(_BOXES_PER_SECOND * timeout, _FEWEST_BOXES), keep)
        volume = steps[-1][1].measured(_POINTS)
    except OutOfTime:
        stopped = "timeout"
        if not steps:
            message = "time ran out before any design was verified; allow a longer time-out"
            if model.barrier and not model.lyapunov:
                message += ", or leave the barrier out: no V suits a set with a hole in it"
            raise SynthesisError(message) from None
    except KeyboardInterrupt:
        stopped = "interrupted"
        if not steps:
            raise
    best = steps[-1][1]
    volume = volume or best.volume
    history = tuple((step, candidate.volume.value) for step, candidate in steps)
    return Synthesis(
        best.problem, volume.value, volume.error, volume.safe, best.band, stopped, history
    )


def _search(
    model: Model,
    seed: int,
    verifier: Verifier,
    boxes: float,
    report: Callable[[str, Candidate], None],
) -> None:
    stand_in = preconditions.stand_in(model)
    preconditions.check_clearance(model)
    plant = Plant(model)
    if not (model.barrier and model.lyapunov):
        preconditions.check_stabilizable(plant)
        if model.lyapunov:
            preconditions.check_lyapunov(plant)
    given = _verify_given(model, stand_in, verifier)
    random, basis = np.random.default_rng(seed), FunctionBasis(plant, 2)
    fitter = Fitter(len(model.states), random, verifier.tick)
    cegis = CegisLoop(verifier, fitter, boxes, report)
    completion = Completion(fitter, cegis)
    if not model.barrier:
        Search(fitter, cegis).run(level_sets(basis, fitter, random))
    elif not model.lyapunov:
        any(map(completion.find_lyapunov, level_sets(basis, fitter, random)[:2]))
    elif given and given.band:
        completion.adopt(basis, given.band)
    if not cegis.best:
        raise SynthesisError(_failure(model, cegis.last_result))
    if not (model.band or (model.barrier and model.lyapunov)):
        completion.widen_band(cegis.best)


def _verify_given(model: Model, stand_in: Model, verifier: Verifier) -> Findings | None:
    """Decides the obligations that no choice can change. Raises `SynthesisError` if one fails."""
    names = [claim.name for claim in model.claims]
    if model.barrier:
        names += OBLIGATIONS if model.lyapunov else ("contained", "cbf")
    result = verifier.decide(stand_in, names) if names else None
    if result and result.verdict != Verdict.VERIFIED:
        message = f"what the spec gives does not verify, and is kept as it is\n\n{render(result)}"
        raise SynthesisError(message, result.verdict)
    return result


def _failure(model: Model, last_result: Findings | None) -> str:
    message = "no level set around the equilibrium could be verified"
    if model.barrier:
        message = "no V was found for this barrier; leave the barrier out to have both found"
    failed = (
        [o for o in last_result.obligations if o.verdict != Verdict.VERIFIED] if last_result else []
    )
    reasons = [f"on the last candidate {o.name} was {o.verdict}: {o.reason}" for o in failed[:1]]
    return "\n".join(map(printable, (message, *reasons)))

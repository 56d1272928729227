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
from clbf.grammar.diagnostics import error, printable
from clbf.problem import Problem, loads
from clbf.reporting.text import render
from clbf.results import Findings
from clbf.synthesis import DEFAULT_TIMEOUT, constraints
from clbf.synthesis.cegis import Candidate, CegisLoop, obligations_on_set
from clbf.synthesis.safety.search import SafetySearch
from clbf.synthesis.spec_writer import with_placeholders
from clbf.synthesis.stabilization.preconditions import rests_inside
from clbf.synthesis.stabilization.search import StabilizationSearch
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
    """Of the states of the domain that meet the assumptions, every `safe` and no `unsafe`."""
    band: float | None
    """None for a barrier alone."""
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
        digits = min(max(lead - last + 1, 2), 6)
        volume = f"{float(f'{self.volume:.{digits}g}'):g} ± {float(f'{self.volume_error:.1g}'):g}"
        band = f"; band {self.band:.6g}" if self.band else "; no V was sought"
        return f"C has volume {volume}, {100 * self.share:.3g}% of the safe set{band}"

    def to_dict(self) -> dict[str, Any]:
        """What `clbf synthesize --json` prints."""
        figures = ("volume", "volume_error", "safe_volume", "share", "band")
        return {
            "spec": self.problem.name,
            "verdict": str(Verdict.VERIFIED),
            **{name: _finite(getattr(self, name)) for name in figures},
            "safety_only": self.band is None,
            "stopped": self.stopped,
            "steps": [{"step": step, "volume": volume} for step, volume in self._steps],
        }


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def synthesize(
    problem: Problem, *, timeout: float = DEFAULT_TIMEOUT, seed: int = 0, safety_only: bool = False
) -> Synthesis:
    """Finds the barrier, V and band that a problem lacks, for a large certified set C.

    Parameters
    ----------
    problem : Problem
        What it gives is kept.
    timeout : float, optional
        Seconds for the whole search. Then, or at Ctrl-C, the best that is verified is returned.
    seed : int, optional
        Of the search.
    safety_only : bool, optional
        Finds barriers and no V. That is also done where the problem has no rest point to reach.

    Returns
    -------
    Synthesis
        Its `problem` is the completed spec, and `volume` that of C.

    Raises
    ------
    SpecError
        For a plant that no design could serve.
    SynthesisError
        If nothing is found. It says what stood in the way.

    Examples
    --------
    >>> plant = clbf.loads("state x in [-5, 5]\\ninput u in [-1, 2]\\nx' = x + u")
    >>> found = clbf.synthesize(plant, safety_only=True)
    >>> 2.8 < found.volume < 3  # No input brings back a state outside (-2, 1).
    True
    >>> print(clbf.verify(found.problem).verdict)
    verified
    """
    if not isinstance(problem, Problem):
        raise TypeError("synthesize takes a Problem: use synthesize(load(path))")
    return run(problem._model, timeout, seed, lambda _: None, lambda *_: None, safety_only)


@np.errstate(all="ignore")
def run(
    model: Model,
    timeout: float,
    seed: int,
    show: Callable[[str], None],
    report: Callable[[str, Candidate], None],
    safety_only: bool = False,
) -> Synthesis:
    """`show` is told what is going on, and `report` each design that is the best so far."""
    if not timeout > 0:
        raise UsageError("the time-out must be a positive number of seconds")
    if not isinstance(seed, Integral) or seed < 0:
        raise UsageError("the seed must be a whole number from 0")
    steps: list[tuple[str, Candidate]] = []

    def keep(step: str, candidate: Candidate) -> None:
        _ = candidate.volume  # An interrupt must not find a best that is yet to be measured.
        steps.append((step, candidate))
        report(step, candidate)

    def progress(activity: str) -> None:
        show(f"volume {steps[-1][1].volume.value:.4g} so far; {activity}" if steps else activity)

    verifier, stopped, volume = Verifier(min(timeout, 1e6), progress), "converged", None
    cegis = CegisLoop(verifier, max(_BOXES_PER_SECOND * timeout, _FEWEST_BOXES), keep)
    try:
        stable = not safety_only and (_asks_for_stability(model) or rests_inside(model))
        search = _find_all if stable else _find_barriers
        obstacle = search(model, cegis, seed)
        if not steps and stable and not _asks_for_stability(model):
            if model.initial and not model.barrier:
                # The initial set is asked for, and stability was only presumed.
                obstacle = _find_barriers(model, cegis, seed)
            else:
                obstacle += "\n`--safety-only` seeks no V, and may still give a result"
        if not steps:
            lines = (*obstacle.splitlines(), cegis.obstacle)
            raise SynthesisError("\n".join(printable(line) for line in lines if line))
        volume = steps[-1][1].measured(_POINTS, lambda: verifier.tick("measuring"))
    except OutOfTime:
        stopped = "timeout"
        if not steps:
            message = "time ran out before any design was verified; allow a longer time-out"
            if model.barrier and not (model.lyapunov or safety_only):
                message += ", or leave the barrier out: no V suits a set with a hole in it"
            raise SynthesisError(f"{message}\n{printable(cegis.obstacle)}".strip()) from None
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


def _asks_for_stability(model: Model) -> bool:
    return bool(model.spec.of_kind("equilibrium", "lyapunov", "target"))


def _find_barriers(model: Model, cegis: CegisLoop, seed: int) -> str:
    """Like `_find_all`, it says what stood in the way, in case nothing is found."""
    for line in model.spec.of_kind("lyapunov", "target"):
        message = f"`--safety-only` seeks no stability, and cannot honour `{line.kind}`"
        raise error(line.span, message, "leave out this line, or the option")
    stand_in = loads(with_placeholders(model, "barrier 0 <= 1"), model.spec.source.name)
    _verify_given(model, stand_in._model, cegis.verifier)
    if not model.barrier:
        return SafetySearch(model, cegis, seed).run()
    cegis.accept(Candidate(stand_in, *constraints.outline(model)), "as given")
    return ""


def _find_all(model: Model, cegis: CegisLoop, seed: int) -> str:
    search = StabilizationSearch(model, cegis, seed)
    given = _verify_given(model, search.stand_in, cegis.verifier)
    return search.run(given.band if given else None)


def _verify_given(model: Model, stand_in: Model, verifier: Verifier) -> Findings | None:
    """Decides the obligations that no choice can change. Raises `SynthesisError` if one fails."""
    names = [claim.name for claim in model.claims]
    if model.barrier:
        own = sorted(obligations_on_set(stand_in), key=lambda n: (n != "defined", n == "compat"))
        of_v = ("defined", "positive", "clf", "compat", "scale")
        complete = not stand_in.lyapunov or (
            model.lyapunov and bool(model.target) == bool(stand_in.target)
        )
        names += [name for name in own if name != "scale" and (complete or name not in of_v)]
    result = verifier.decide(stand_in, names) if names else None
    if result and result.verdict != Verdict.VERIFIED:
        message = f"what the spec gives does not verify, and is kept as it is\n\n{render(result)}"
        raise SynthesisError(message, result.verdict)
    return result

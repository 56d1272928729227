"""The controller of a verified spec, as a callable."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from clbf.backends.protocol import Verdict
from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control import sampling
from clbf.control.controller_design import TITLES, ControllerDesign
from clbf.control.export import EXPORTERS
from clbf.control.numeric_model import NumericModel
from clbf.control.runtime.feedback import vectors
from clbf.errors import UsageError
from clbf.grammar.diagnostics import printable
from clbf.results import Findings
from clbf.version import __version__

if TYPE_CHECKING:
    from clbf.control.simulation import Nominal, Run

_BAND_OF_NO_PROOF = 0.1
"""For a spec that gives no band and for which the search found none."""


def require_barrier(model: Model) -> None:
    if not model.barrier:
        name = printable(model.spec.source.name)
        raise UsageError(f"{name} has no `barrier`, and a controller needs one")


def shortfall(result: Findings) -> str:
    """Why a result is no proof of its spec; empty if it is one."""
    faults = [
        f"{o.name} is {o.verdict}" for o in result.obligations if o.verdict != Verdict.VERIFIED
    ]
    if not result.complete:
        faults.append("only some obligations were decided")
    return f"{printable(result.spec)} is not verified: {', '.join(faults)}" if faults else ""


def _positive(value: float, role: str) -> float:
    if not 0 < value < math.inf:
        raise UsageError(f"{role} must be positive and finite, not {value}")
    return float(value)


class Controller:
    """`controller(x)` is the feedback. Get one from `Result.controller`.

    States and inputs lie along the last axis of an array, in the order of their declaration.
    At every state, also outside C, an input is finite and admissible.
    """

    def __init__(
        self, result: Findings, *, gain: float = 1.0, rate: float = 1.0, unverified: bool = False
    ) -> None:
        model = result._model
        require_barrier(model)
        if not unverified and (reason := shortfall(result)):
            raise UsageError(f"{reason}; `unverified=True` gives a controller with no guarantee")
        plant, band = NumericModel(model), result.band or _BAND_OF_NO_PROOF
        scale = (result.scale or sampling.sampled_scale(plant, band)) if model.lyapunov else None
        self._result = result
        self._design = ControllerDesign(
            plant, band, scale, _positive(gain, "the gain"), _positive(rate, "the rate")
        )

    @property
    def states(self) -> tuple[str, ...]:
        return self._design.model.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._design.model.inputs

    @property
    def law(self) -> str:
        """`lin_sontag`, `box`, `sontag`, `projected_sontag`, `filter` or `none`."""
        return self._design.law

    def __call__(self, x: ArrayLike) -> Floats:
        u: Floats = self._design.feedback.control(x)
        return u

    def filter(self, x: ArrayLike, nominal: ArrayLike) -> Floats:
        """The admissible input nearest to `nominal` with dot(h) <= rate·(1 - h)."""
        u: Floats = self._design.feedback.filter(x, nominal)
        return u

    def value(self, x: ArrayLike) -> Any:
        """W, which is at most 1 exactly on C. It is infinite where it is undefined."""
        return self._design.feedback.value(x)

    def gradient(self, x: ArrayLike) -> Floats:
        """∇W; 0 where it is undefined."""
        return self._design.gradient(x)

    def barrier(self, x: ArrayLike) -> Any:
        """h. It is infinite where it is undefined."""
        return self._design.feedback.barrier(x)

    def sample(self, count: int, *, seed: int = 0) -> Floats:
        """States of C, one a row. The first and then every other one is on its boundary."""
        if count < 0 or seed < 0:
            raise UsageError("the count and the seed cannot be negative")
        states = sampling.starts(self._design.plant, count, seed)
        if len(states) < count:
            raise UsageError("no state of C was found to start from")
        return states

    def simulate(
        self,
        start: ArrayLike,
        *,
        duration: float | None = None,
        nominal: "Nominal | ArrayLike | None" = None,
    ) -> "Run":
        """One run of the feedback or, given `nominal`, of the safety filter on that input.

        `nominal` is a constant or a function of (t, x).
        """
        from clbf.control.simulation import simulate  # SciPy's integrators are slow to import.

        state = vectors(start, len(self.states), "the start")
        if state.ndim != 1 or not np.isfinite(state).all():
            raise UsageError("the start must be one state, of finite numbers")
        if duration is not None:
            duration = _positive(duration, "the duration")
        wish = nominal if nominal is None or callable(nominal) else lambda t, x: nominal
        return simulate(self._design, state, duration, wish)

    def export(self, language: str) -> str:
        """The source of a stand-alone controller, in `"python"` or `"c"`."""
        result = self._result
        if language not in EXPORTERS:
            raise UsageError(f"the language must be {' or '.join(EXPORTERS)}, not {language!r}")
        if reason := shortfall(result):
            raise UsageError(reason)
        backends = ", ".join(dict.fromkeys(o.backend for o in result.obligations))
        origin = (
            f"From {Path(result.spec).name}, verified by clbf {__version__} (backend: {backends}). "
            f"The spec's fingerprint is {result._model.spec.fingerprint()}."
        )
        return EXPORTERS[language](self._design, origin)

    def __reduce__(self) -> tuple[Any, ...]:
        feedback = self._design.feedback
        return _rebuilt, (self._result, feedback.gain, feedback.rate)

    def __repr__(self) -> str:
        status = "not verified" if shortfall(self._result) else "verified"
        return f"Controller({self._result.spec!r}, {status}, {TITLES[self._design.law]})"


def _rebuilt(result: Findings, gain: float, rate: float) -> Controller:
    """Compiled programs cannot be pickled, so another process compiles its own."""
    return Controller(result, gain=gain, rate=rate, unverified=True)

"""The controller of a verified spec, as a callable."""

import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from clbf.backends.evidence import WITNESSED, TubeProof
from clbf.backends.protocol import Verdict
from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.expr import const
from clbf.compiler.symbolic.float_evaluation import Floats, floats
from clbf.control import sampling
from clbf.control.controller_design import TITLES, ControllerDesign, Guard, Tuning
from clbf.control.export.c import PREFIX, to_c, to_header
from clbf.control.export.python import to_python
from clbf.control.hostile import WORST, HostileInput
from clbf.control.numeric_model import NumericModel
from clbf.control.runtime.feedback import vectors
from clbf.errors import UsageError
from clbf.grammar.diagnostics import printable
from clbf.results import Findings
from clbf.version import __version__

if TYPE_CHECKING:
    from clbf.control.disturbing import Disturbance
    from clbf.control.simulation import Nominal, Run, Stop

LANGUAGES = ("python", "c")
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


def _guard(result: Findings) -> Guard | None:
    """The run-time test of held inputs, from the proof of `sampled`."""
    parts = (part for obligation in result.obligations for part in obligation._parts)
    for goal, proof in ((part.goal, part.outcome.evidence) for part in parts):
        if isinstance(proof, TubeProof):
            from clbf.backends.native.sampled.search import held_bounds
            from clbf.control.sampled.fallback_table import ProvedLaws
            from clbf.control.sampled.guard import HeldInputGuard

            tree, origin = proof.tree, floats(goal.equilibrium.state)
            nodes = tree.nodes, tree.cuts, tree.nodes == WITNESSED
            laws = ProvedLaws(origin, tree.frame, *nodes, tree.inputs, proof.tolerance)
            return HeldInputGuard(held_bounds(goal), goal.input_set.names, laws)
    return None


class Controller:
    """`controller(x)` is the feedback. Get one from `Result.controller`.

    States and inputs lie along the last axis of an array, in the order of their declaration.
    At every state, also outside C, an input is finite and admissible.
    """

    def __init__(
        self,
        result: Findings,
        *,
        gain: float = 1.0,
        rate: float | None = None,
        law: str | None = None,
        unverified: bool = False,
    ) -> None:
        model = result._model
        require_barrier(model)
        if not unverified and (reason := shortfall(result)):
            raise UsageError(f"{reason}; `unverified=True` gives a controller with no guarantee")
        rate = None if rate is None else _positive(rate, "the rate")
        tuning = Tuning(_positive(gain, "the gain"), rate, law)
        plant, scale = NumericModel(model), None
        band = model.band or const(result._band or _BAND_OF_NO_PROOF)
        if result.scale is not None and result._scale:
            scale = const(result._scale)
        elif model.lyapunov:
            scale = const(sampling.sampled_scale(plant, result.band or 0.0))
        self._result = result
        self._design = ControllerDesign(plant, band, scale, tuning, _guard(result))
        if not unverified:
            self._require_guarantee()

    def _require_guarantee(self) -> None:
        design, name = self._design, printable(self._result.spec)
        if reason := shortfall(self._result):
            raise UsageError(reason)
        if role := design.lost_constant:
            raise UsageError(
                f"{name} is verified, but {role} is beyond the range of floating point, so a "
                "controller would not be the one that was proved; use sizes from 1e-307 to 1e308"
            )
        if design.model.period and not design.guard:
            raise UsageError(f"the proof of {name} gives no run-time test for its `period`")

    @property
    def states(self) -> tuple[str, ...]:
        return self._design.model.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._design.model.inputs

    @property
    def disturbances(self) -> tuple[str, ...]:
        return self._design.model.disturbances.names

    @property
    def period(self) -> float | None:
        """The longest time for which an input may be held. None for continuous feedback."""
        return self._design.plant.period

    @cached_property
    def time_scale(self) -> float:
        """About the time that it takes to cross C under the feedback."""
        from clbf.control.simulation import time_scale

        return time_scale(self._design)

    @property
    def law(self) -> str:
        """The name of the feedback law, such as `lin_sontag` or `lqr`. docs/control.md has all."""
        return self._design.law

    def __call__(self, x: ArrayLike) -> Floats:
        """The feedback law.

        Parameters
        ----------
        x : array_like
            A state, or many along the first axes.

        Returns
        -------
        ndarray
            An admissible input for each state.

        Examples
        --------
        >>> controller([[1, 2], [0, 1], [-1, 0]]).shape
        (3, 1)
        """
        u: Floats = self._design.feedback.control(x)
        return u

    def filter(self, x: ArrayLike, nominal: ArrayLike) -> Floats:
        """The safety filter: changes a wanted input as little as it takes to keep C.

        Parameters
        ----------
        x : array_like
            A state, or many along the first axes.
        nominal : array_like
            The input that is wanted.

        Returns
        -------
        ndarray
            The admissible input nearest to `nominal` with dot(h) <= rate·(1 - h). With a `period`
            it is `nominal` itself if that is shown safe to hold, and else one nearby.

        Examples
        --------
        >>> controller.filter([0, 0], [0.01])
        array([0.01])
        """
        u: Floats = self._design.feedback.filter(x, nominal)
        return u

    def covers(self, x: ArrayLike) -> Any:
        """Whether the guarantee covers a state: it is in C, and meets every assumption.

        Parameters
        ----------
        x : array_like
            A state, or many along the first axes.

        Returns
        -------
        bool or ndarray

        Examples
        --------
        >>> controller.covers([[0, 0], [0, 9]]).tolist()
        [True, False]
        """
        return self._design.feedback.covers(x)

    def value(self, x: ArrayLike) -> Any:
        """The Lyapunov-barrier function W, which is at most 1 exactly on C.

        Parameters
        ----------
        x : array_like
            A state, or many along the first axes.

        Returns
        -------
        float or ndarray
            Infinite where W is undefined.

        Examples
        --------
        >>> bool(controller.value([1, 2]) < 1 < controller.value([0, 9]))
        True
        """
        return self._design.feedback.value(x)

    def gradient(self, x: ArrayLike) -> Floats:
        """∇W.

        Parameters
        ----------
        x : array_like
            A state, or many along the first axes.

        Returns
        -------
        ndarray
            Of the shape of `x`, and 0 where it is undefined.

        Examples
        --------
        >>> controller.gradient([1, 2]).shape
        (2,)
        """
        return self._design.gradient(x)

    def barrier(self, x: ArrayLike) -> Any:
        """h, or the largest of every h and every 1 - ψ.

        Parameters
        ----------
        x : array_like
            A state, or many along the first axes.

        Returns
        -------
        float or ndarray
            At most 1 exactly on C, and infinite where it is undefined.

        Examples
        --------
        >>> bool(controller.barrier([1, 2]) <= 1)
        True
        """
        return self._design.feedback.barrier(x)

    def sample(self, count: int, *, seed: int = 0) -> Floats:
        """States of C. The first and then every other one is on its boundary.

        Parameters
        ----------
        count : int
            How many.
        seed : int, optional
            The same seed gives the same states.

        Returns
        -------
        ndarray
            One state a row.

        Examples
        --------
        >>> controller.barrier(controller.sample(4))[::2].round(3)
        array([1., 1.])
        """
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
        nominal: "Nominal | ArrayLike | str | None" = None,
        period: float | None = None,
        disturbance: "Disturbance" = "worst",
        seed: int = 0,
    ) -> "Run":
        """One run of the feedback or, given `nominal`, of the safety filter on that input.

        Parameters
        ----------
        start : array_like
            One state.
        duration : float, optional
            In seconds. By default the law runs until it has arrived.
        nominal : "worst", array_like or function of (t, x), optional
            The input that is wanted. "worst" pushes out of C as hard as it can.
        period : float, optional
            The input is held this long. By default it is the spec's.
        disturbance : "worst", "random", array_like or function of (t, x), optional
            "worst" seeks the boundary of C.
        seed : int, optional
            For "random".

        Returns
        -------
        Run

        Examples
        --------
        >>> controller.simulate([2, 3]).ending
        'converged'
        >>> bool(controller.simulate([0, 0], duration=5, nominal=[1]).barrier.max() <= 1)
        True
        """
        return self._simulate(start, duration, self._nominal(nominal), period, disturbance, seed)

    def _nominal(self, given: "Nominal | ArrayLike | str | None") -> "Nominal | None":
        if isinstance(given, str):
            if given != WORST:
                raise UsageError(f"the nominal input must be worst or numbers, not {given!r}")
            return HostileInput(self._design.plant, self._design.states)
        return given if given is None or callable(given) else lambda t, x: given

    def _simulate(
        self,
        start: ArrayLike,
        duration: float | None,
        nominal: "Nominal | None",
        period: float | None,
        disturbance: "Disturbance",
        seed: int,
        stop: "Stop | None" = None,
    ) -> "Run":
        from clbf.control.disturbing import disturber
        from clbf.control.simulation import simulate  # SciPy's integrators are slow to import.

        state = vectors(start, len(self.states), "the start")
        if state.ndim != 1 or not np.isfinite(state).all():
            raise UsageError("the start must be one state, of finite numbers")
        if duration is not None:
            duration = _positive(duration, "the duration")
        period = self.period if period is None else _positive(period, "the period")
        driven = disturber(self._design.plant, disturbance, seed)
        return simulate(self._design, state, duration, nominal, period, driven, stop)

    def export(self, language: str, *, prefix: str | None = None) -> str:
        """The source of a stand-alone controller.

        Parameters
        ----------
        language : {"python", "c"}
            The Python needs only NumPy, and the C only its standard library.
        prefix : str, optional
            Replaces `clbf` in `clbf_control` and the other names of the C functions.

        Returns
        -------
        str

        Examples
        --------
        >>> "cart_filter" in controller.export("c", prefix="cart")
        True
        """
        if language not in LANGUAGES:
            raise UsageError(f"the language must be {' or '.join(LANGUAGES)}, not {language!r}")
        if language == "c":
            return to_c(self._design, self._origin(), PREFIX if prefix is None else prefix)
        if prefix is not None:
            raise UsageError("a prefix is for C; a Python file has a name space of its own")
        return to_python(self._design, self._origin())

    def header(self, *, prefix: str | None = None) -> str:
        """A header that declares the functions of `export("c")`, for C and C++.

        Parameters
        ----------
        prefix : str, optional
            Replaces `clbf` in `clbf_control` and the other names of the C functions.

        Returns
        -------
        str

        Examples
        --------
        >>> "clbf_control" in controller.header()
        True
        """
        return to_header(self._design, self._origin(), PREFIX if prefix is None else prefix)

    def _origin(self) -> str:
        self._require_guarantee()
        result = self._result
        backends = ", ".join(dict.fromkeys(o.backend for o in result.obligations))
        return (
            f"From {Path(result.spec).name}, verified by clbf {__version__} (backend: {backends}). "
            f"The spec's fingerprint is {result._model.spec.fingerprint()}."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._result, self._design.tuning)

    def __repr__(self) -> str:
        status = "not verified" if shortfall(self._result) else "verified"
        return f"Controller({self._result.spec!r}, {status}, {TITLES[self._design.law]})"


def _rebuilt(result: Findings, tuning: Tuning) -> Controller:
    """Compiled programs cannot be pickled, so another process compiles its own."""
    return Controller(result, **vars(tuning), unverified=True)

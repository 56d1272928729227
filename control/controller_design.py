"""Makes the controller of a model from its band ε and its scale α."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.sets import Ball, Interval, Polyhedron
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import gradient
from clbf.compiler.symbolic.expr import ZERO, Expr, call, const
from clbf.compiler.symbolic.float_evaluation import Floats, floats
from clbf.compiler.symbolic.networks.operator import NetworkOperator
from clbf.control.codegen import Program, compiled
from clbf.control.float_sets import fixed_planes, moving_faces
from clbf.control.numeric_model import NumericModel, largest
from clbf.control.rate_tables import RateTables
from clbf.control.regulator import Regulator, regulator
from clbf.control.runtime import laws
from clbf.control.runtime.feedback import Feedback, Stabilizer, evaluate
from clbf.control.runtime.many_rows import ROUNDS, ManyRows
from clbf.control.runtime.one_row import OneRow
from clbf.control.runtime.patch import blend, patch
from clbf.control.runtime.projection import Admissible, Vector
from clbf.control.sampling import sample
from clbf.errors import UsageError

Law: TypeAlias = Literal[
    "sontag", "lin_sontag", "box", "projected_sontag", "min_norm", "lqr", "filter", "none"
]
TITLES: dict[Law, str] = {
    "sontag": "Sontag's formula",
    "lin_sontag": "the Lin-Sontag formula",
    "box": "the box law after Leyva et al.",
    "projected_sontag": "Sontag's formula over the input set",
    "min_norm": "the pointwise min-norm law",
    "lqr": "LQR, changed as little as it takes for W to fall",
    "filter": "the safety filter on the resting input",
    "none": "no feedback, as no input is free",
}
CHOICES = ("lqr", "sontag")
"""What a user may ask for. `sontag` is the universal formula that suits the spec."""

_FUTILE, _PROVED = 1e-4, 1e-12
"""The filter eases off where a large input changes dot(h) by less than this share of its bound.
The second is for a rate at which the obligation `rate` shows that it never has to."""
_RESOLVABLE = 1e-3
_FADE = 0.25
"""The law has faded out at this share of the depth of the target."""


class Guard(Protocol):
    """Vouches for inputs that are held for a period. See `Feedback.guard`."""

    networks: list[NetworkOperator]
    """Its source uses their weights, by the names of `network_code`."""

    def __call__(self, x: Any, wanted: Vector, /) -> Vector | None: ...

    def python_source(self) -> str:
        """Definitions that use nothing of the runtime. `guard(x, wanted)` is this function."""

    def c_source(self) -> str:
        """Likewise `static int guard(const double *x, const double *wanted, double *u)`."""


@dataclass(frozen=True)
class Tuning:
    """What a user chooses. None leaves a choice to the spec."""

    gain: float = 1.0
    rate: float | None = None
    law: str | None = None


def choose_law(model: Model) -> Law:
    """The formula for one row."""
    free = [f for f in model.input_set.factors if not (isinstance(f, Interval) and f.is_point)]
    rest = dict(zip(model.inputs, model.equilibrium.input, strict=True))
    if not free:
        return "none"
    if not model.lyapunov:
        return "filter"
    match free:
        case [Ball(names, _)] if all(ball_arithmetic.sign(rest[name]) == 0 for name in names):
            return "lin_sontag"
        case [Interval(name, lo, hi)] if ball_arithmetic.sign(lo + hi - 2 * rest[name]) == 0:
            return "lin_sontag"
    if all(isinstance(factor, Interval) for factor in free):
        return "box"
    if all(isinstance(factor, Polyhedron) and not factor.constraints for factor in free):
        return "sontag"
    return "projected_sontag"


def check_law(model: Model, law: str | None) -> None:
    if law not in (None, *CHOICES):
        raise UsageError(f"the law must be {' or '.join(CHOICES)}, not {law!r}")
    if law and not model.lyapunov:
        raise UsageError(f"the law `{law}` needs a `lyapunov`; a barrier alone gives the filter")


class ControllerDesign:
    """The controller of a model that has a barrier. Without a V, W is h, and α is None."""

    def __init__(
        self,
        plant: NumericModel,
        band: Expr,
        scale: Expr | None,
        tuning: Tuning,
        guard: Guard | None = None,
    ) -> None:
        model = plant.model
        check_law(model, tuning.law)
        self.model, self.plant, self.tuning, self.guard = model, plant, tuning, guard
        self.scale, self._band = scale and ball_arithmetic.approximate(scale), band
        self.band = max(ball_arithmetic.approximate(band), sys.float_info.min)
        self._v = scale * model.lyapunov.value.expr if model.lyapunov and scale else None
        self.tables = tables = RateTables(plant, self._v, self.states)
        h, v = largest(plant.heights), self._v or ZERO
        if model.target:  # `scale` is not owed in the target, and W must stay below 1 there.
            v = -call("max", -v, band - 1)
        self.programs = {
            "levels": plant.program(h, v),
            "breach": plant.program(plant.breach),
            "barrier_rates": tables.of_barriers(),
        }
        """Under the names that they have in exports."""
        if faces := moving_faces(model.input_set):
            self.programs["moving_faces"] = plant.program(*faces)
        self.law = self.formula = choose_law(model)
        several = max(tables.barrier_cases, tables.law_cases) > 1
        self._one_row = not (several or faces or any(tables.disturbances))
        if model.lyapunov:
            self.programs["lyapunov_rates"] = tables.of_law(h, v)
            self._design_law()
        self.feedback = self._assemble()

    @cached_property
    def states(self) -> Floats:
        """Samples of C, which set the scales of the design; of the domain, if none is found."""
        plant = self.plant
        if len(found := sample(plant, 200)):
            return found
        return np.random.default_rng(0).uniform(plant.lower, plant.upper, (200, len(plant.lower)))

    @cached_property
    def resolvable(self) -> "ControllerDesign":
        """The design with a band that a solver can follow.

        W turns within a few ε² of the boundary, and a run slides along that layer. How thin the
        layer is does not change the slide, so a wider one moves the run by no more than its depth.
        """
        if not self.scale or self.band >= _RESOLVABLE:
            return self
        room = min((1 - 10 * _RESOLVABLE**2) / (1 - self.band), 1.0)  # αV stays below h there.
        band, scale = const(_RESOLVABLE), const(room * self.scale)
        return ControllerDesign(self.plant, band, scale, self.tuning, self.guard)

    def _design_law(self) -> None:
        model, asked, lqr = self.model, self.tuning.law, None
        if self.formula != "none":
            if not self._one_row:
                self.law = self.formula = "min_norm"
            if asked == "lqr" or (model.period and not asked):
                lqr = regulator(self.plant, self.states)
                if asked and not lqr:
                    raise UsageError(
                        "the law `lqr` needs a gain that stabilizes the linearization at the "
                        "equilibrium, and there is none; the law `sontag` needs no such gain"
                    )
        if lqr:
            self.law = "lqr"
        if lqr or model.target:
            preferred, pace = lqr or Regulator(list(map(const, self.plant.inputs.rest)), ZERO)
            pace *= const(self.tuning.gain)
            self.programs["aim"] = self.plant.program(self._depth(), pace, *preferred)

    def _depth(self) -> Expr:
        """Positive in the target, and at least 1 well inside it."""
        if not self.model.target:
            return ZERO
        depth = -self.model.target.term.expr
        values = self.plant.function(depth)(np.r_[self.states, self.plant.equilibrium[None]])
        values = values[np.isfinite(values)]
        deepest = values.max(initial=0.0) or 1e-3 * np.abs(values).max(initial=0.0) or 1.0
        return depth / const(float(f"{_FADE * deepest:.1g}"))

    def _assemble(self) -> Feedback:
        model, plant, tables = self.model, self.plant, self.tables
        code = {name: compiled(program, name) for name, program in self.programs.items()}
        proved = ball_arithmetic.approximate(model.rate) if model.rate else math.inf
        rate = self.tuning.rate or (proved if model.rate else 1.0)
        inputs = self._sized(code["barrier_rates"], rate)
        futile = _PROVED if rate >= proved else _FUTILE
        solver: OneRow | ManyRows = OneRow(inputs, getattr(laws, self.formula, None), futile)
        if not self._one_row:
            planes, cases = fixed_planes(inputs), max(tables.barrier_cases, tables.law_cases)
            cuts = ROUNDS * min(cases, len(inputs.rest) + 1) if any(tables.disturbances) else 0
            capacity = len(planes) + self.moving_faces + 1 + cases + cuts
            faces = code.get("moving_faces")
            solver = ManyRows(inputs, planes, faces, tables.disturbances, capacity, futile)
        stabilizer = None
        if model.lyapunov:
            stabilizer = Stabilizer(
                code["lyapunov_rates"],
                tables.row_length,
                code.get("aim"),
                self.law == "lqr",
                self.band,
                self.tuning.gain,
            )
        return Feedback(
            code["levels"],
            code["breach"],
            code["barrier_rates"],
            plant.lower.tolist(),
            plant.upper.tolist(),
            plant.periodic,
            solver,
            stabilizer,
            rate,
            bool(self.tuning.rate or model.rate),
            self.guard,
        )

    @property
    def moving_faces(self) -> int:
        faces = self.programs.get("moving_faces", Program((), ()))
        return len(faces.results) // (len(self.model.inputs) + 1)

    def _sized(self, rates: Callable[[Any], Sequence[Any]], rate: float) -> Admissible:
        """A set that may be unbounded is as large as an input that typically matters to dot(h)."""
        inputs, centre = self.plant.inputs, self.tables.disturbances.centre
        if not any(isinstance(factor, Polyhedron) for factor in self.model.input_set.factors):
            return inputs
        cases = evaluate(rates, np.c_[self.states, np.tile(centre, (len(self.states), 1))])
        h, _, a, *q = cases.reshape(-1, 2 + self.tables.row_length).T[: 3 + len(inputs.rest)]
        with np.errstate(all="ignore"):
            sizes = (np.abs(a) + rate * (1 - h)) / np.linalg.norm(q, axis=0)
        sizes = sizes[np.isfinite(sizes)]
        typical = float(f"{np.median(sizes):.1g}") if len(sizes) else 0.0
        return inputs._replace(size=max(inputs.size, typical))

    @cached_property
    def networks(self) -> tuple[list[NetworkOperator], list[NetworkOperator]]:
        """Those that the programs call, and those that the guard encloses."""
        called = dict.fromkeys(op for program in self.programs.values() for op in program.networks)
        return list(called), self.guard.networks if self.guard else []

    @cached_property
    def lost_constant(self) -> str:
        """What, if anything, has a size that no float has. The code would have another value."""
        model = self.model
        limits: list[Expr] = []
        for factor in (*model.input_set.factors, *model.disturbances.factors):
            if isinstance(factor, Polyhedron):
                limits += Program((), factor.constraints).constants
            else:
                limits += [factor.radius] if isinstance(factor, Ball) else [factor.lo, factor.hi]
        roles = {
            "the band": [self._band] if model.lyapunov else [],
            "the rate": [model.rate] if model.rate else [],
            "the period": [model.period] if model.period else [],
            "a limit of the inputs or the disturbances": limits,
            "a coefficient": [c for program in self.programs.values() for c in program.constants],
        }
        return next((role for role, values in roles.items() if _any_lost(values)), "")

    @cached_property
    def _slopes(self) -> Callable[[Floats], Floats]:
        plant, names = self.plant, self.model.states
        if self._v is None and len(plant.heights) > 1:
            of_h = gradient(largest(plant.heights), names)
        else:
            of_h = plant.barriers[0].chain(lambda term: gradient(term, names))
        of_v = gradient(self._v, names) if self._v else of_h
        return plant.function(*self.programs["levels"].results, *of_h, *of_v)

    def gradient(self, x: Any) -> Floats:
        """∇W; 0 where it is undefined."""
        values = self._slopes(self.feedback.wrapped(x))
        h, v, slopes, of_v = np.split(values, [1, 2, 2 + len(self.model.states)], axis=-1)
        if self._v:
            with np.errstate(all="ignore"):
                b, c = patch(h, v, self.band)
                slopes = blend(1 - b, of_v, c, slopes)
        return np.where(np.isfinite(slopes).all(axis=-1, keepdims=True), slopes, 0.0)


def _any_lost(constants: Sequence[Expr]) -> bool:
    distinct = list(dict.fromkeys(constants))
    sizes = np.abs(floats(distinct))
    odd = (sizes < sys.float_info.min) | np.isinf(sizes)
    return any(ball_arithmetic.sign(distinct[i]) for i in np.flatnonzero(odd))

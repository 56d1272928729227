"""The rates of h and V as the programs that the runtime takes: by case, input and disturbance."""

import math

import numpy as np

from clbf.compiler.ir.sets import Ball, InputSet, Interval
from clbf.compiler.symbolic.ball_arithmetic import approximate
from clbf.compiler.symbolic.calculus import gradient, lie_derivative
from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, call, const, substitute, total
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.codegen import Program
from clbf.control.float_sets import searched, split_affine
from clbf.control.nearby_cases import Splitter
from clbf.control.numeric_model import Barrier, NumericModel
from clbf.control.regulator import offsets
from clbf.control.runtime.worst_case import Disturbances

_FINEST = 2049
_LARGEST_GRID = 4225
_RESOLVED = 0.02
"""A grid is fine enough once its chords follow the dynamics to this share of their range."""


class RateTables:
    """`v` is αV, if there is one. `states` are samples of C."""

    def __init__(self, plant: NumericModel, v: Expr | None, states: Floats) -> None:
        self._plant, self._states, splitter = plant, states, Splitter(plant, states)
        self._field = dict(zip(plant.model.states, plant.model.dynamics, strict=True))
        self._of_h = [(h, case) for h in plant.barriers for case in splitter.split(self._rate(h))]
        self._of_w = []
        if v:
            self._of_w = splitter.split(self._rate(plant.barriers[0]), self._rate(Barrier(v)))
        self.barrier_cases, self.law_cases = len(self._of_h), len(self._of_w)
        self.complete = splitter.complete
        """Whether every nearby case is heeded."""
        cases = (*(case for _, case in self._of_h), *self._of_w)
        rates = [rate for case in cases for rate in case.rates]
        self._affine, others = split_affine(plant.model.disturbances, rates)
        self._searched = InputSet(tuple(others)).names
        groups = [len(factor.names) for factor in self._affine]
        self.disturbances = self._refined(searched(others))._replace(groups=groups)
        self.row_length = (1 + sum(groups)) * (1 + len(plant.inputs.rest))

    def _rate(self, function: Barrier) -> Expr:
        return function.chain(lambda term: [lie_derivative(term, self._field)])[0]

    def of_barriers(self) -> Program:
        """See `Feedback.rates`."""
        results = (
            e for h, case in self._of_h for e in (h.value, case.gap, *self._rows(*case.rates))
        )
        return self._plant.program(*results, further=self._searched)

    def of_law(self, h: Expr, v: Expr) -> Program:
        """See `Stabilizer.rates`."""
        results, distance = [h, v], ONE
        if not self._plant.model.target and self.law_cases > 1:
            # Kinks of V meet at the equilibrium, so what counts as near must shrink towards it.
            extents = (const(float(f"{e:.1g}") or 1) for e in np.ptp(self._states, axis=0) / 4)
            steps = zip(offsets(self._plant), extents, strict=True)
            distance = -call("max", -ONE, -call("sqrt", total((x / e) ** 2 for x, e in steps)))
        for case in self._of_w:
            results += [case.gap / distance, *self._rows(case.rates[0]), *self._rows(case.rates[1])]
        return self._plant.program(*results, further=self._searched)

    def _rows(self, rate: Expr) -> list[Expr]:
        """The rate with the affine disturbances at their centres, and its slope in each."""
        centres, radii = {}, {}
        for factor in self._affine:
            if isinstance(factor, Interval):
                centres[factor.name] = (factor.lo + factor.hi) / 2
                radii[factor.name] = (factor.hi - factor.lo) / 2
            elif isinstance(factor, Ball):
                centres |= dict.fromkeys(factor.names, ZERO)
                radii |= dict.fromkeys(factor.names, factor.radius)
        slopes = zip(radii.values(), gradient(rate, list(radii)), strict=True)
        parts = [*substitute([rate], centres), *(radius * slope for radius, slope in slopes)]
        return [entry for part in parts for entry in self._row(part)]

    def _row(self, rate: Expr) -> list[Expr]:
        """a and q of rate = a + q·(u - rest). An input that is fixed has q = 0."""
        model, inputs = self._plant.model, self._plant.inputs
        # The exact input of a rest point lets its terms cancel before they are rounded.
        rest = (
            exact if math.isclose(approximate(exact), u, rel_tol=1e-14) else const(u)
            for exact, u in zip(model.equilibrium.input, inputs.rest, strict=True)
        )
        slopes = zip(gradient(rate, model.inputs), inputs.lower, inputs.upper, strict=True)
        return [
            *substitute([rate], dict(zip(model.inputs, rest, strict=True))),
            *(slope if lo < hi else ZERO for slope, lo, hi in slopes),
        ]

    def _refined(self, coarse: Disturbances) -> Disturbances:
        """With a grid that resolves the dynamics, so that each peak of a rate shows on it."""
        counts = [self._count(*pair) for pair in zip(self._searched, coarse.counts, strict=True)]
        while math.prod(counts) > _LARGEST_GRID and max(counts) > 2:
            counts[counts.index(max(counts))] = (max(counts) + 1) // 2
        return coarse._replace(counts=counts)

    def _count(self, name: str, count: int) -> int:
        plant, random = self._plant, np.random.default_rng(0)
        x, sets = self._states[:16, None], plant.disturbances
        k = plant.model.disturbances.names.index(name)
        u = plant.inputs.size * random.normal(size=(len(x), 1, len(plant.inputs.rest)))
        d = random.uniform(sets.lower, sets.upper, (len(x), 1, len(sets.lower))).repeat(_FINEST, 1)
        d[..., k] = np.linspace(sets.lower[k], sets.upper[k], _FINEST)
        velocities = np.nan_to_num(plant.velocity(x, u, d), posinf=0, neginf=0)
        curves = np.moveaxis(velocities, 1, -1).reshape(-1, _FINEST)
        while count < _FINEST and not _follows(curves, count):
            count = 2 * count - 1
        return count


def _follows(curves: Floats, count: int) -> bool:
    fine, step = np.arange(_FINEST), (_FINEST - 1) // (count - 1)
    return all(
        np.abs(np.interp(fine, fine[::step], curve[::step]) - curve).max()
        <= _RESOLVED * np.ptp(curve) + 1e-12 * np.abs(curve).max()
        for curve in curves
    )

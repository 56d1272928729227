"""The functions of the state in which the barriers are polynomials.

A constraint c ≤ 0 that the input cannot keep by itself gets a barrier c + φ, where φ is like a
braking distance. φ is a polynomial in c's derivatives along the drift, as in a high-order barrier,
or in the states that bear on c. A periodic state stands in it by its cosine and sine.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from clbf.compiler.ir.sets import Interval
from clbf.compiler.symbolic.calculus import affine_parts, gradient, lie_derivative
from clbf.compiler.symbolic.expr import ZERO, Expr, call, const, factored, substitute, var
from clbf.compiler.symbolic.float_evaluation import Evaluator, floats
from clbf.synthesis.affine_model import AffineModel, disturbance_centre, turn_rate
from clbf.synthesis.constraints import Constraint
from clbf.synthesis.safety.template import Monomial, Polynomial
from clbf.synthesis.spec_writer import is_writable, rounded

RICHEST = 5
_MOST_TERMS = (15, 21, 36, 56, 84, 130)
"""For each richness, a bound on the monomials that it adds."""


@dataclass(frozen=True)
class Factor:
    expr: Expr
    name: str
    """What it would like to be called."""
    constraint: Constraint | None = None


class Features:
    def __init__(self, plant: AffineModel) -> None:
        self._plant, self._states = plant, plant.model.states
        self.factors: list[Factor] = []
        self._sines: set[int] = set()
        self.centres = np.zeros(len(self._states))
        """A state is counted from here, which is 0 unless its range lies far from that."""
        self.of_state = {x.name: self._add_state(i, x) for i, x in enumerate(plant.model.domain)}
        centre = disturbance_centre(plant.model)
        self._rates = dict(zip(self._states, substitute(plant.rates, centre), strict=True))

    def _add(self, expr: Expr, name: str, constraint: Constraint | None = None) -> int:
        known = [factor.expr for factor in self.factors]
        if expr not in known:
            self.factors.append(Factor(expr, name, constraint))
        return known.index(expr) if expr in known else len(known)

    def _add_state(self, axis: int, interval: Interval) -> list[int]:
        x, width = var(interval.name), self._plant.widths[axis]
        if interval.name in self._plant.model.periodic:
            angle = turn_rate(interval) * x
            cosine, sine = (
                self._add(call(f, angle), f"{f}_{interval.name}") for f in ("cos", "sin")
            )
            self._sines.add(sine)
            return [cosine, sine]
        middle = self._plant.lower[axis] + width
        if abs(middle) > 1.5 * width:
            self.centres[axis] = centre = rounded(middle, width)
            x -= const(centre)
        return [self._add(x, f"d_{interval.name}")]

    def polynomial(self, constraint: Constraint) -> Polynomial:
        """The constraint itself. One that is affine is written in the states."""
        slopes = gradient(constraint.expr, self._states)
        plain = constraint.expr.variables.isdisjoint(self._plant.model.periodic)
        if not plain or any(slope.variables for slope in slopes):
            return {(): 0.0, (self._add(constraint.expr, "excess", constraint),): 1.0}
        offset = float(Evaluator([constraint.expr], self._states)(self.centres)[0])
        weights = zip(self._states, floats(slopes).tolist(), strict=True)
        return {(): offset} | {(self.of_state[x][0],): weight for x, weight in weights if weight}

    def monomials(self, constraint: Constraint | None, richness: int) -> list[Monomial]:
        """Those of the barrier that keeps C from a constraint, or of one that stands alone."""
        everything = self._factors_of(self._states)
        if constraint is None:
            sets = [(everything, degree) for degree in (2, 3, 4, 4, 6, 6)]
            own: Iterable[Monomial] = ()
            limits: Sequence[int] = (10**4, *_MOST_TERMS[2:], _MOST_TERMS[-1])
        else:
            own, limits = self.polynomial(constraint), _MOST_TERMS
            chart, across = self._chart(constraint)
            along = [factor for factor in chart if factor != across]
            others = [factor for factor in everything if factor != across]
            sets = [(along, 2), (along, 4)]
            if across in everything:
                sets += [(others, 4), (others, 6), (everything, 3), (everything, 4)]
            else:
                sets += [(chart, 4), (chart, 6), (everything, 4), (everything, 6)]
        terms = dict.fromkeys(own)
        for (factors, degree), most in list(zip(sets, limits, strict=True))[: richness + 1]:
            terms |= dict.fromkeys(self._powers(factors, degree, most))
        if constraint and across not in everything:
            # High powers of c itself would put folds and holes far from the constraint.
            return [m for m in terms if sum(factor == across for factor in m) <= 2]
        return list(terms)

    def _powers(self, factors: Sequence[int], degree: int, most: int) -> list[Monomial]:
        """Up to that degree, or a lower one if they would be too many. sin² is 1 - cos²."""
        terms: list[Monomial] = []
        for k in range(degree + 1):
            layer = combinations_with_replacement(sorted(factors), k)
            more = [m for m in layer if all(m.count(sine) < 2 for sine in self._sines)]
            if len(terms) + len(more) > most and k > 1:
                break
            terms += more
        return terms

    def _factors_of(self, states: Iterable[str]) -> list[int]:
        return [factor for x in states for factor in self.of_state[x]]

    def _chart(self, constraint: Constraint) -> tuple[list[int], int | None]:
        """The fewest factors that tell how c goes on, and the one for which c itself can stand."""
        bearing = set(constraint.expr.variables)
        for _ in self._states:
            bearing |= {y for x in bearing for y in self._rates[x].variables if y in self._rates}
        states = self._factors_of(x for x in self._states if x in bearing)
        own = [m[0] for m in self.polynomial(constraint) if m]
        chain = self._derivatives(constraint.expr)
        writable = all(is_writable(expr) for expr, _ in chain)
        if len(own) == 1 and chain and writable and 1 + len(chain) < len(states):
            return [*own, *(self._add(expr, name) for expr, name in chain)], own[0]
        # A state on which no rate depends, such as a position, enters a braking distance alone.
        driving = {x for rate in self._rates.values() for x in rate.variables}
        idle = [f for f in own if self.factors[f].expr.variables.isdisjoint(driving)]
        return states, next((f for f in (*idle, *own) if f in states), None)

    def _derivatives(self, expr: Expr) -> list[tuple[Expr, str]]:
        """Of c along the drift, up to one that an input moves; then a sole input's gain on it.

        Where one input alone moves c, as the speed of a unicycle does, its gain is the first.
        """
        chain: list[tuple[Expr, str]] = []
        for _ in self._states:
            drift, gains = affine_parts(lie_derivative(expr, self._rates), self._plant.free.names)
            varying = [gain for gain in gains if self._varies(gain)]
            if any(gain is not ZERO for gain in gains):
                if len(varying) != 1 or (drift.variables and not chain):
                    break
                if chain:
                    return [*chain, (factored(varying[0])[1], "leverage")]
                drift = varying[0]
            if not drift.variables:
                break
            chain.append((expr := factored(drift)[1], "approach"))
        return chain

    def _varies(self, expr: Expr) -> bool:
        """By its values, since cos² + sin² has variables too."""
        lo, hi = self._plant.lo, self._plant.hi
        points = np.random.default_rng(0).uniform(lo, hi, (len(lo), 16))
        values = Evaluator([expr], self._states)(points)[0]
        return bool(expr.variables) and not np.allclose(values, values[0], rtol=1e-9, atol=0)

"""Turns a state at which a goal seems to fail into a counterexample that the rule accepts."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import product

import numpy as np

from clbf.backends.evidence import Coordinate, Counterexample
from clbf.backends.native.heuristics.falsification import Falsifier
from clbf.backends.native.normal_form import NormalForm
from clbf.backends.native.rules.counterexample import FarkasCondition
from clbf.compiler.ir.goal import Goal
from clbf.compiler.ir.polyhedra import half_spaces
from clbf.compiler.ir.sets import Polyhedron
from clbf.compiler.passes.prepare.clear_softmax import clear_softmax
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import affine_parts, jacobian
from clbf.compiler.symbolic.expr import Expr, const, substitute
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats, nearest_float


def _coefficients(goal: Goal) -> Evaluator:
    parts = [affine_parts(row.expr, goal.input_set.names) for row in goal.rows]
    return Evaluator([e for a, b in parts for e in (a, *b)], goal.states)


class Rounding:
    """For a goal with no conditions and no disturbances."""

    def __init__(self, normal: NormalForm, landscape: Falsifier) -> None:
        goal = self._goal = normal.goal
        self._normal, self._landscape = normal, landscape
        self._rules = [FarkasCondition(goal)]
        if not all(isinstance(factor, Polyhedron) for factor in goal.input_set.factors):
            self._rules.append(FarkasCondition(goal, unbounded=True))
        self._both = _coefficients(goal), _coefficients(clear_softmax(goal))
        self._failed: set[tuple[Coordinate, ...]] = set()
        """Where the margin is zero, a search comes back to the same short numbers."""

    @cached_property
    def _typical(self) -> Floats:
        """A millionth of the size of each row."""
        view = self._landscape
        sizes = (
            np.abs(view.coefficients(view.samples(16))) * np.r_[[[1]], self._normal.controls.units]
        )
        # The median, without the slow import of masked arrays that `np.median` brings.
        typical: Floats = np.sort(np.nan_to_num(sizes.sum(1), posinf=0), 1)[:, 8] * 1e-6
        return typical

    @np.errstate(all="ignore")
    def near(self, state: Sequence[Fraction | float]) -> Counterexample | None:
        x = np.array([nearest_float(v) if isinstance(v, Fraction) else v for v in state])
        if not np.isfinite(x).all():
            return None
        moved = self._landscape.project(x[:, None], steps=20)[0][:, 0]
        own = tuple(Fraction(value) for value in state)
        candidates = list(dict.fromkeys([*self._roundings(x), own, *self._roundings(moved)]))
        candidates = [c for c in candidates if c not in self._failed]
        if not candidates:
            return None
        points = np.array([floats(Counterexample(c, ()).point(self._goal)) for c in candidates]).T
        plausible = [i for i, point in enumerate(points.T) if self._is_plausible(point[:, None])]
        for rule, i in product(self._rules, plausible):
            for witness in self._witnesses(rule, candidates[i], points[:, i]):
                with suppress(OverflowError):
                    if rule.holds(witness):
                        return witness
        self._failed.update(candidates)
        return None

    def _roundings(self, x: Floats) -> Iterator[tuple[Coordinate, ...]]:
        """Short numbers first: they read well, and a violation with no margin lies on one."""
        view = self._landscape
        lo, hi, rest = view.lo[:, 0], view.hi[:, 0], view.origin[:, 0]
        size = float((np.abs(x - rest) / (hi - lo + 1e-300)).max()) if self._goal.puncture else 1.0
        for digits in (2, 3, 4, 6, 9, 12, 15):
            grid = 10.0 ** (np.floor(np.log10((hi - lo) * size + 1e-290)) - digits)
            named = {"lo": lo, "hi": hi, "equilibrium": rest}
            rounded: list[Coordinate] = []
            simple: list[Coordinate] = []
            for i, value in enumerate(x):
                near = [n for n, at in named.items() if abs(value - at[i]) <= grid[i] / 2]
                step = Fraction(f"{grid[i]:.0e}")
                rounded.append(near[0] if near else round(Fraction(value) / step) * step)  # type: ignore[arg-type]
                simple.append(rounded[i] if near else Fraction(value).limit_denominator(10**4))
            yield tuple(rounded)
            if digits == 6:
                yield tuple(simple)
        yield tuple(map(Fraction, x))

    def _is_plausible(self, point: Floats) -> bool:
        """A quick screen, which lets through whatever rounding or a short move could mend."""
        view = self._landscape
        moved, error = view.project(point)
        if not error[0] < 1e-8:
            return False
        if not self._normal.controls.bounded:
            return True
        _, weights, value = view.game(moved)
        sizes = (
            np.abs(view.coefficients(moved)[:, :, 0]) * np.r_[1, self._normal.controls.scale[:, 0]]
        )
        return bool(
            value[0] >= -1e-9 * (weights[:, 0] @ sizes.sum(1) + self._typical @ weights[:, 0])
        )

    def _witnesses(
        self, rule: FarkasCondition, state: tuple[Coordinate, ...], x: Floats
    ) -> Iterator[Counterexample]:
        weights, faces = np.zeros(len(self._goal.rows)), self._conflict(x)
        if faces is None:
            weights = self._weights(x)
            if not np.isfinite(weights).all():
                return
            faces = self._face_weights(x, weights)
        tried = []
        for limit in (10**3, 10**6, None):
            of_rows, of_faces = (
                tuple(
                    Fraction(w).limit_denominator(limit) if limit else Fraction(f"{w:.16e}")
                    for w in ws
                )
                for ws in (weights, faces)
            )
            witness = Counterexample(state, of_rows, of_faces, unbounded=rule.unbounded)
            if witness not in tried:
                tried.append(witness)
                yield witness
        # A multiplier that is next to nothing may be rounding, or what a tiny coefficient needs.
        finer = self._face_weights(x, weights, rounds=3) if weights.any() else faces
        refined = replace(witness, face_multipliers=tuple(Fraction(f"{w:.16e}") for w in finer))
        for start in dict.fromkeys([witness, refined]):
            yield from [start] * (start not in tried)
            if rule.open_equalities(rule.point(start)):
                for pinned in dict.fromkeys(
                    self._pinned(rule, start, named) for named in (True, False)
                ):
                    if solved := self._solve(rule, start, pinned):
                        yield solved

    def _weights(self, x: Floats) -> Floats:
        """The multipliers of the goal's own rows, which the normal form scaled and merged."""
        view, row_of = self._landscape, list(self._normal.row_of[: len(self._goal.rows)])
        point = view.project(x[:, None])[0]
        weights = view.game(point)[1][row_of, 0] * [
            row_of.index(r) == i for i, r in enumerate(row_of)
        ]
        own, cleared = (np.abs(rows(point)).reshape(len(row_of), -1).sum(1) for rows in self._both)
        weights = weights * np.where(own > 0, cleared / own, 1)
        result: Floats = weights / weights.max()
        return result

    def _faces(self, factor: Polyhedron, x: Floats) -> tuple[Floats, Floats]:
        state = dict(zip(self._goal.states, map(const, x), strict=True))
        normals, offsets = half_spaces(substitute(factor.constraints, state), factor.names)
        return np.nan_to_num(normals), np.nan_to_num(offsets)

    def _conflict(self, x: Floats) -> Floats | None:
        """Multipliers of the faces which show that there is no input at all, if there is none."""
        polyhedra = [f for f in self._goal.input_set.factors if isinstance(f, Polyhedron)]
        for factor in (f for f in polyhedra if f.moves):
            from scipy.optimize import linprog  # Slow to import.

            normals, offsets = self._faces(factor, x)
            matrix = np.r_[normals.T, np.ones((1, len(offsets)))]
            best = linprog(-offsets, A_eq=matrix, b_eq=np.eye(len(matrix))[-1])
            if best.success and best.fun < 0:
                own = np.maximum(best.x, 0) / best.x.max()
                return np.concatenate(
                    [own if f is factor else [0] * len(f.constraints) for f in polyhedra]
                )
        return None

    def _face_weights(self, x: Floats, weights: Floats, rounds: int = 1) -> Floats:
        """The ν ≥ 0 with q + Σ ν·n = 0 that makes Σ ν·c largest, or comes nearest to that.

        Each further round makes up for what the tolerance of the one before has left of q.
        """
        inputs, controls = self._goal.input_set, self._normal.controls
        slopes = weights @ self._both[0](x).reshape(len(weights), -1)[:, 1:]
        units = dict(zip(controls.names, controls.units[:, 0], strict=True))
        found: list[float] = []
        for factor in inputs.factors:
            if isinstance(factor, Polyhedron) and factor.constraints:
                from scipy.optimize import linprog, nnls  # Slow to import.

                normals, offsets = self._faces(factor, x)
                own = np.array([units.get(name, 1.0) for name in factor.names])
                lengths = np.abs(normals * own).max(1) + 1e-300
                matrix, costs = (normals * own / lengths[:, None]).T, -offsets / lengths
                q = np.nan_to_num(slopes[[inputs.names.index(name) for name in factor.names]]) * own
                nu = np.zeros(len(costs))
                for done in range(rounds):
                    left = q + matrix @ nu
                    left *= np.abs(left) > 1e-14 * (np.abs(q) + np.abs(matrix) @ nu)
                    if scale := np.abs(left).max():
                        floors = [(max(-value / scale, -1e6), None) for value in nu]
                        best = linprog(costs, A_eq=matrix, b_eq=-left / scale, bounds=floors)
                        if best.success or not done:
                            nu += (
                                best.x if best.success else nnls(matrix, -left / scale)[0]
                            ) * scale
                found += list(nu / lengths)
        return np.array([max(weight, 0.0) for weight in found])

    def _pinned(
        self, rule: FarkasCondition, witness: Counterexample, all_named: bool
    ) -> frozenset[str]:
        """The coordinates to leave alone, which sit exactly where a condition needs them."""
        goal, point = self._goal, rule.point(witness)
        kinds = ("lo", "hi", "equilibrium") if all_named else ("lo", "hi")
        pinned = {x for x, value in zip(goal.states, witness.state, strict=True) if value in kinds}
        for premise in goal.premises:
            simple = all_named or len(premise.expr.variables) == 1
            if simple and ball_arithmetic.sign(substitute([premise.expr], point)[0]) == 0:
                pinned |= premise.expr.variables
        multipliers = {name: point[name].data for name in rule.names[len(goal.states) :]}
        scaled = rule.weights if any(witness.multipliers) else rule.faces
        largest = max(scaled, key=multipliers.__getitem__)
        return frozenset({*pinned, largest, *(name for name, w in multipliers.items() if not w)})

    def _solve(
        self, rule: FarkasCondition, witness: Counterexample, pinned: frozenset[str]
    ) -> Counterexample | None:
        """Newton's method on the equalities, and a parallelotope around its answer."""
        n = len(self._goal.states)
        point = rule.point(witness)
        equalities = rule.open_equalities({name: point[name] for name in pinned})
        names = [name for name in rule.names if any(name in e.variables for e in equalities)]
        if len(names) < len(equalities):
            return None
        y = floats([point[name] for name in names])
        widths = dict(
            zip(self._goal.states, (self._landscape.hi - self._landscape.lo)[:, 0], strict=True)
        )
        units = np.array(
            [widths.get(name, abs(value)) for name, value in zip(names, y, strict=True)]
        )
        slopes: list[Expr] = [e for row in jacobian(equalities, names) for e in row]
        evaluate = Evaluator([*equalities, *slopes], names)
        for _ in range(12):
            values = evaluate(y)
            matrix = values[len(equalities) :].reshape(len(equalities), -1) * units
            lengths = np.linalg.norm(matrix, axis=1)
            if not (
                np.isfinite(values).all()
                and np.isfinite(1 / lengths).all()
                and np.isfinite(lengths).all()
            ):
                return None
            inverse = units[:, None] * np.linalg.pinv(matrix / lengths[:, None])
            y = y - inverse @ (values[: len(equalities)] / lengths)
        if not np.isfinite(y).all():
            return None
        solved = dict(zip(names, map(Fraction, y), strict=True))
        residuals = ball_arithmetic.enclose(
            equalities, {k: ball_arithmetic.ball(v) for k, v in solved.items()}
        )
        reach = (
            8 * max(abs(float(r.mid())) / s for r, s in zip(residuals, lengths, strict=True))
            + 1e-18
        )
        if not reach < 1e-6:
            return None
        old = (*witness.state, *witness.multipliers, *witness.face_multipliers)
        new = [solved.get(name, value) for name, value in zip(rule.names, old, strict=True)]
        multipliers = [value for value in new[n:] if isinstance(value, Fraction)]
        moves = [
            dict(zip(names, map(Fraction, column), strict=True)) for column in (inverse * reach).T
        ]
        return replace(
            witness,
            state=tuple(new[:n]),
            multipliers=tuple(multipliers[: len(rule.weights)]),
            face_multipliers=tuple(multipliers[len(rule.weights) :]),
            directions=tuple(tuple(m.get(k, Fraction(0)) for k in rule.names) for m in moves),
        )

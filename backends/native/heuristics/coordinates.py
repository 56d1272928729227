"""The coordinates z of a proof, with x = equilibrium + frame·z. Any invertible frame is sound."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import arb_mat

from clbf.backends.native.heuristics.region import Ellipsoid, cast_rays, derivatives, ellipsoid
from clbf.backends.native.normal_form import NormalForm
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.environment import working_precision
from clbf.compiler.symbolic.expr import (
    ZERO,
    Expr,
    const,
    inner,
    linear_form,
    substitute,
    topological,
)
from clbf.compiler.symbolic.float_evaluation import Floats, floats, nearest_float

_NEGLIGIBLE = 1e-5
"""The share of a state's variation below which a coordinate is left out of it."""


@dataclass(frozen=True)
class Frame:
    matrix: Floats
    root: Floats
    """The corners of a box that covers the domain, (2, n)."""
    core: Floats
    """The corners of the part of it in which the premises can hold, as far as is known."""

    @property
    def shape(self) -> Floats:
        """The matrix that maps the cube [-1, 1]ⁿ to a box of the core's size, in the states."""
        scaled: Floats = self.matrix * (self.core[1] - self.core[0]) / 2
        return scaled

    @property
    def rotated(self) -> bool:
        return not np.array_equal(self.matrix, np.eye(len(self.matrix)))


@np.errstate(all="ignore")
def choose_frame(normal: NormalForm) -> Frame:
    """Coordinates in which an ellipsoidal premise is the unit ball, if there is one."""
    return next(Frames(normal).all())


class Frames:
    """Coordinates that may suit a goal."""

    def __init__(self, normal: NormalForm) -> None:
        self._normal, goal = normal, normal.goal
        self._offsets = [
            (interval.lo - rest, interval.hi - rest)
            for interval, rest in zip(goal.domain, goal.equilibrium.state, strict=True)
        ]
        bounds = ball_arithmetic.float_bounds
        self._box = np.array([(bounds(lo)[0], bounds(hi)[1]) for lo, hi in self._offsets]).T
        self._origin, self._widths = floats(goal.equilibrium.state), self._box[1] - self._box[0]

    def all(self) -> Iterator[Frame]:
        """The most promising first. Each is worked out only when it is asked for."""
        plain = Frame(np.eye(len(self._widths)), self._box, self._box)
        if len(self._widths) == 1 or not np.isfinite(self._widths).all() or not self._widths.all():
            yield plain
            return
        region = ellipsoid(self._normal, self._origin, self._widths)
        if region:
            yield from list(self._placed(region, self._principal_axes(region.matrix).T)) or [plain]
        else:
            yield plain
            lo, hi = self._origin + self._box
            starts = lo + (hi - lo) * np.random.default_rng(0).uniform(size=(256, len(lo)))
            region = cast_rays(self._normal, np.c_[self._origin, starts.T], lo, hi)
            if region:
                yield from self._placed(region, self._principal_axes(region.matrix).T)
        region = region or Ellipsoid(np.diag(self._widths) * len(self._widths), self._origin)
        for forms in self._forms:
            yield from self._placed(region, self._along(forms, region.matrix))
        yield from self._placed(
            region, region.matrix / np.linalg.norm(region.matrix, axis=1)[:, None]
        )

    def _placed(self, region: Ellipsoid, axes: Floats) -> Iterator[Frame]:
        """The frame whose coordinates are these forms, of length 1, in those of the ellipsoid."""
        if not np.linalg.cond(axes) < 1e6:
            return
        matrix = region.matrix @ np.linalg.inv(axes)
        matrix *= np.abs(matrix) > _NEGLIGIBLE * np.abs(matrix).max(1, keepdims=True)
        if not np.linalg.cond(matrix / self._widths[:, None]) < 1e9:
            return
        with working_precision(ball_arithmetic.PRECISION):
            domain = [[a.union(b)] for a, b in map(ball_arithmetic.enclose, self._offsets)]
            image = (arb_mat(matrix.tolist()).inv() * arb_mat(domain)).entries()
        root = np.array([(float(z.lower()), float(z.upper())) for z in image]).T
        root += np.array([[-1], [1]]) * np.abs(root).max(0) / 1024
        centre = np.linalg.solve(matrix, region.centre - self._origin)
        core = centre + np.array([[-1.0], [1.0]]) * (1 + 2.0**-6)
        if region.outline is not None:
            z = np.linalg.solve(matrix, region.outline - self._origin[:, None])
            core = np.array([z.min(1), z.max(1)]) + np.array([[-1], [1]]) * np.ptp(z, axis=1) / 16
        core = np.clip(core, *root)
        if (core[0] < core[1]).all():
            yield Frame(matrix, root, core)

    @cached_property
    def _forms(self) -> list[Floats]:
        """The linear forms that stand in functions and so cause remainders; and in the premises."""
        normal, states = self._normal, self._normal.goal.states
        atoms = [atom.expr for atom in (*normal.premises, *normal.conditions)]
        arguments = [
            arg
            for node in topological(normal.roots)
            if node.op not in ("sum", "mul", "pow")
            for arg in node.args
        ]
        operands = [x for node in topological(atoms) if node.op != "sum" for x in node.args]
        found = []
        for exprs in (arguments, [*atoms, *operands]):
            counts = Counter(form for expr in exprs if (form := _linear_part(expr, states)))
            forms = sorted(
                counts, key=lambda form: (np.count_nonzero(form) > 1) == (exprs is arguments)
            )
            found += [np.array(forms)] * bool(forms)
        return found

    def _along(self, forms: Floats, matrix: Floats) -> Floats:
        """As many of the forms as are independent, and then axes at right angles to those."""
        n, forms = len(matrix), forms @ matrix
        forms /= np.linalg.norm(forms, axis=1)[:, None]
        basis, kept = np.zeros((n, 0)), []
        for form in forms:
            if (wider := _extend(basis, form[None], 0.2)).shape > basis.shape:
                basis = wider
                kept.append(form)
        others = self._principal_axes(matrix, basis)[:, len(kept) :].T
        return np.vstack([*kept, others])

    def _principal_axes(self, matrix: Floats, first: Floats | None = None) -> Floats:
        """A rotation whose next axes are those on which the inputs act on the first row.

        The others diagonalize that row, so that completing their squares loses nothing.
        """
        normal, n = self._normal, len(matrix)
        drift, *effects = substitute(normal.rows[0], dict.fromkeys(normal.disturbances, ZERO))
        resting = drift + inner(effects, map(const, normal.controls.rest[:, 0]))
        _, slopes, hessians = derivatives(
            [resting, *effects], normal.goal.states, self._origin, matrix
        )
        normals, form = (np.nan_to_num(a, posinf=0, neginf=0) for a in (slopes[1:], hessians[0]))
        steered = _extend(np.zeros((n, 0)) if first is None else first, normals, 1e-3)
        free = _extend(steered, np.eye(n), 0.5 / n**0.5)[:, steered.shape[1] :]
        block = free.T @ form @ free
        # Turning the axes mixes subsystems and widens the remainders, so it has to be worth that.
        if (np.abs(block).sum(1) > 2 * np.abs(np.diag(block))).any():
            free = free @ np.linalg.eigh(block)[1]
        return np.hstack([steered, free])


def _linear_part(expr: Expr, states: tuple[str, ...]) -> tuple[float, ...]:
    """Its weights for the states, with the first at 1. Empty if it has none."""
    weights = {term.data: w for w, term in linear_form(expr)[1] if term.op == "var"}
    first = next((weights[x] for x in states if x in weights), None)
    return tuple(nearest_float(weights.get(x, 0) / first) for x in states) if first else ()


def _extend(axes: Floats, vectors: Floats, least: float) -> Floats:
    """Gram–Schmidt, on those vectors of which more than the share `least` is new."""
    for vector in vectors:
        new = vector - axes @ (axes.T @ vector)
        if np.linalg.norm(new) > least * np.linalg.norm(vector):
            axes = np.c_[axes, new / np.linalg.norm(new)]
    return axes

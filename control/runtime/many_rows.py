"""The filter and the laws as quadratic programs. Exported Python holds this module as it stands."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from clbf.control.runtime.laws import KEPT
from clbf.control.runtime.projection import Admissible, Vector, along, inner, magnitude
from clbf.control.runtime.quadratic_program import project, project_within
from clbf.control.runtime.worst_case import Disturbances

ROUNDS = 40
"""The program is solved at most this often, each time with the rows that its solution breaks."""
REMOTE = 1e4
"""A wanted input is brought to within this many sizes of the input set, for the digits' sake."""
YIELDING = 100.0
"""In a law, the slack of a nearby case grows this much faster than the fall of W is given up."""


class Limit(NamedTuple):
    """The rate of a case is at most bound + give·t, under every disturbance."""

    case: int
    bound: float
    give: float


class Rows:
    """The cases at one state. Each is h, its gap, and its rows as `Disturbances` has them.

    The gap is 0 where the case is in force, and reaches 1 where it is too far off to matter.
    """

    def __init__(self, solver: "ManyRows", rates: Callable[[Vector], Vector]) -> None:
        self._rates, self._disturbances = rates, solver.disturbances
        self._width = 2 + (1 + sum(solver.disturbances.groups)) * (1 + len(solver.inputs.rest))
        centre = solver.disturbances.centre
        values = rates(centre)
        self._known = {tuple(centre): values}
        self.cases = [values[i : i + self._width] for i in range(0, len(values), self._width)]

    def worst(self, case: int, v: Vector) -> Vector:
        def rows(d: Vector) -> Vector:
            if (key := tuple(d)) not in self._known:
                self._known[key] = self._rates(d)
            return self._known[key][case * self._width + 2 : (case + 1) * self._width]

        return self._disturbances.worst(rows, v)


class ManyRows(NamedTuple):
    """The `Solver` for several barriers, kinks, jumps, disturbances, or faces that move."""

    inputs: Admissible
    planes: Sequence[Vector]
    """The bounds and the fixed faces of the input set, each as (*normal, offset)."""
    faces: Callable[[Any], Sequence[Any]] | None
    """From a state to the faces that depend on it, one after another in that form."""
    disturbances: Disturbances
    capacity: int
    """The most planes of a program."""
    futile: float

    def planes_at(self, x: Any) -> list[Vector]:
        moving, width = list(map(float, self.faces(x))) if self.faces else [], len(self.inputs.rest)
        return [
            *self.planes,
            *(moving[i : i + width + 1] for i in range(0, len(moving), width + 1)),
        ]

    def admit(self, x: Any, u: Vector) -> Vector:
        return self.within(self.planes_at(x), u)

    def within(self, planes: Sequence[Vector], u: Vector) -> Vector:
        return self.inputs.nearest(project(u, planes) if self.faces else u, 0.0, self.inputs.rest)

    def protect(
        self, x: Any, rates: Callable[[Vector], Vector], nominal: Vector, rate: float
    ) -> Vector:
        """Where the rows conflict, t raises the rate. That gives nothing to a row with h = 1."""
        rows, limits = Rows(self, rates), []
        for case, (h, gap, *_) in enumerate(rows.cases):
            if gap < 1:
                slack = gap / (1 - gap)
                limits.append(Limit(case, rate * (1 - h + slack), rate * (abs(1 - h) + slack)))
        return self.solve(x, rows, nominal, limits, math.inf, 1 / self.futile)[0]

    def steer(
        self, x: Any, rates: Callable[[Vector], Vector], preferred: Vector | None, pace: float
    ) -> Vector:
        """The least input under which W falls as under Sontag's formula, or else the most."""
        rest, rows = self.inputs.rest, Rows(self, rates)
        still = [0.0] * len(rest)
        near = [(case, gap) for case, (_, gap, *_) in enumerate(rows.cases) if gap < 1]
        drifts = [rows.worst(case, still)[0] for case, _ in near]
        norms = [math.hypot(*case[3 : 3 + len(rest)]) for case in rows.cases]
        norm = max(filter(math.isfinite, norms), default=0.0)
        urge = norm * min(norm, self.inputs.size / 2)
        best, price, narrowing = None, 1e4, 1.0
        # A thin margin takes a higher price, and pieces that conflict nearby a narrower view.
        for _ in range(3):
            slacks, a = [], -math.inf
            for (case, gap), drift in zip(near, drifts, strict=True):
                if (gap := gap * narrowing) < 1 and math.isfinite(drift):
                    slacks.append((case, math.hypot(drift, urge) * gap / (1 - gap)))
                    a = max(a, drift - slacks[-1][1])
            fall = math.hypot(a, urge)
            if not 0 < fall < math.inf:
                break
            unit = fall / norm if norm > 0 else math.inf
            limits = [Limit(case, slack - fall, fall + YIELDING * slack) for case, slack in slacks]
            u, t = self.solve(x, rows, rest, limits, unit, price)
            if t < 1 - 10 / price:
                if preferred is None:
                    return u
                fall = min(KEPT * fall * (1 - t), pace)
                limits = [Limit(c, s * (1 + YIELDING * t) - fall, fall) for c, s in slacks]
                return self.solve(x, rows, preferred, limits, math.inf, 1e12)[0]
            best, price, narrowing = u if best is None else best, 1e4 * price, 100 * narrowing
        return self.admit(x, rest if preferred is None else preferred) if best is None else best

    def solve(
        self, x: Any, rows: Rows, wanted: Vector, limits: Sequence[Limit], unit: float, price: float
    ) -> tuple[Vector, float]:
        """The admissible u and the t >= 0 within the limits that make this least:

        ‖u - wanted‖²/2 + price·s²·t + (s·t)²/2, where s is `unit` or, if less, the inputs' size.
        That is a projection in the coordinates (u, s·t). Rows join it as they are found broken.
        """
        rest, faces = self.inputs.rest, self.planes_at(x)
        u, t = self.within(faces, wanted), 0.0
        size, away = self.inputs.size + math.hypot(*u), along(wanted, -1.0, u)
        if (distance := math.hypot(*away)) > REMOTE * size:
            wanted, distance = along(u, REMOTE * size / distance, away), REMOTE * size
        unit = min(unit, size + distance)
        planes = [[*face[:-1], 0.0, face[-1]] for face in faces]
        planes.append([*[0.0] * len(rest), -1.0, 0.0])
        for _ in range(ROUNDS):
            count, v = len(planes), along(u, -1.0, rest)
            for case, bound, give in limits:
                a, *q = rows.worst(case, v)
                terms = abs(a) + abs(bound) + give * t + magnitude(q, u)
                broken = a + inner(q, v) - bound - give * t > 1e-13 * terms
                if broken and len(planes) < self.capacity:
                    planes.append([*q, -give / unit, bound - a + inner(q, rest)])
            if len(planes) == count:
                break
            *found, height = project_within(self.inputs.spheres, [*wanted, -price * unit], planes)
            before, (u, t) = (u, t), (self.within(faces, found), height / unit)
            if (u, t) == before:
                break
        return u, t

"""A held input, and the expressions that bound a barrier while it is held."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from clbf.compiler.ir.sets import Ball, InputSet, Interval
from clbf.compiler.symbolic.calculus import affine_parts, lie_derivative
from clbf.compiler.symbolic.expr import Expr, call, fold, rebuild, substitute, topological, var
from clbf.compiler.symbolic.functions import SELECTIONS
from clbf.compiler.symbolic.piecewise import as_pieces

_MAX_SURFACES = 4
"""With more, a rate is not split into its cases, and is enclosed by their hull."""


@dataclass(frozen=True)
class Hold:
    """What a goal demands in the place of its rows: that the input, held, keeps the state in C."""

    period: Expr
    dynamics: tuple[Expr, ...]
    barriers: int
    """So many of the goal's first premises are h - 1 <= 0, and must go on holding."""
    assumptions: tuple[Expr, ...] = ()
    """Nothing is owed once one of these is positive."""
    seams: tuple[Interval, ...] = ()
    """The periodic states at whose ends an expression must be wrapped."""


class Case(NamedTuple):
    when: tuple[Expr, ...]
    """It applies where none of these is positive."""
    rate: Expr


class BarrierBounds(NamedTuple):
    """Those that are taken over a tube are wrapped at the seams."""

    level: Expr
    """h - 1."""
    rate: Expr
    """dot(h), at the start."""
    curvature: Expr
    """The derivative of dot(h), for any two disturbances."""
    surfaces: tuple[Expr, ...]
    """dot(h) may jump where one of these is 0."""
    cases: tuple[Case, ...]


class HeldBounds:
    """The expressions of the rule `tube`, in the states, the inputs and the disturbances.

    A fixed input keeps its name in the dynamics. Deployed code rounds it, so nothing may cancel it.
    A disturbance has two more names. Each stands for a value of its own, since d changes with time.
    """

    def __init__(
        self,
        hold: Hold,
        domain: Sequence[Interval],
        premises: Sequence[Expr],
        free: InputSet,
        fixed: Mapping[str, Expr],
        disturbances: InputSet,
    ) -> None:
        self.period, self.domain, self.premises = hold.period, tuple(domain), tuple(premises)
        self.free, self.fixed, self.disturbances = free, dict(fixed), disturbances
        self.states = tuple(interval.name for interval in domain)
        self.inputs, self._seams = (*free.names, *fixed), hold.seams
        names = disturbances.names
        self.earlier, self.later = ([f"{d} {when}" for d in names] for when in ("earlier", "later"))
        self._field = dict(zip(self.states, hold.dynamics, strict=True))
        self.flow = self._renamed(list(map(self.wrapped, self._field.values())), self.earlier)
        self._starts = starts = [f"{x} start" for x in self.states]
        self.step = [var(x) + var("a time") * f for x, f in zip(starts, self.flow, strict=True)]
        """Where a run is after a time, if `flow` is taken over a tube that holds it until then."""
        self.barriers = [self._barrier(level) for level in premises[: hold.barriers]]
        self.assumptions = list(map(self.wrapped, hold.assumptions))
        self.wraps = [face - (s.hi - s.lo) for s in hold.seams for face in s.constraints]
        """While none is positive, a state is within one turn of its range."""
        self.limits = [*map(self.wrapped, free.constraints), *self.wraps]
        """None may be positive on a tube."""

    def flow_names(self, inputs: Sequence[str]) -> list[str]:
        return [*self.states, *inputs, *self.earlier]

    def step_names(self, inputs: Sequence[str]) -> list[str]:
        return [*self.flow_names(inputs), *self._starts, "a time"]

    @property
    def ranges(self) -> list[tuple[Expr, Expr]]:
        """The least box that holds the disturbances."""
        factors = self.disturbances.factors
        ranges = {f.name: (f.lo, f.hi) for f in factors if isinstance(f, Interval)}
        ranges |= {
            d: (-f.radius, f.radius) for f in factors if isinstance(f, Ball) for d in f.names
        }
        return [ranges[name] for name in self.disturbances.names]

    @property
    def balls(self) -> list[Expr]:
        factors = self.disturbances.factors
        return [f.constraints[0] for f in factors if not isinstance(f, Interval)]

    @property
    def weights(self) -> list[list[Expr]]:
        """Each fixed input is its row times (1, the free inputs)."""
        parts = (affine_parts(value, self.free.names) for value in self.fixed.values())
        return [[offset, *slopes] for offset, slopes in parts]

    def wrapped(self, expr: Expr) -> Expr:
        """A seam is a kink, so either side of it meets each case of a jump that lies on it."""
        for seam in self._seams:
            x, turn = var(seam.name), seam.hi - seam.lo
            below, above = (substitute([expr], {seam.name: x + step})[0] for step in (turn, -turn))
            expr = call("piece", x - seam.lo, below, call("piece", x - seam.hi, expr, above))
        return expr

    def _renamed(self, roots: Sequence[Expr], names: Sequence[str]) -> list[Expr]:
        return substitute(roots, dict(zip(self.disturbances.names, map(var, names), strict=True)))

    def _barrier(self, level: Expr) -> BarrierBounds:
        rate = lie_derivative(as_pieces(level), self._field)
        on_tube = self.wrapped(rate)
        jumps = _jumps(on_tube)
        field = dict(zip(self.states, self.flow, strict=True))
        curvature = lie_derivative(self._renamed([on_tube], self.later)[0], field)
        cases = _cases(Case((), on_tube)) if len(jumps) <= _MAX_SURFACES else [Case((), on_tube)]
        surfaces = tuple(dict.fromkeys(surface for _, surface in jumps))
        return BarrierBounds(self.wrapped(level), rate, curvature, surfaces, tuple(cases))


def _jumps(expr: Expr) -> list[tuple[str, Expr]]:
    """The operation and the surface of each selection, the innermost first."""
    nodes = (node for node in topological([expr]) if node.op in SELECTIONS)
    return list(dict.fromkeys((node.op, node.args[0]) for node in nodes))


def _cases(case: Case) -> list[Case]:
    """A kink and a jump on one surface are split apart: each piece can meet each case."""
    for op, surface in _jumps(case.rate)[:1]:
        sides = [(surface,), (surface, -surface), (-surface,)]
        found: dict[Expr, tuple[Expr, ...]] = {}
        for branch in (1, -1, 2) if op == "switch" else (1, -1):
            rate = _on_branch(case.rate, op, surface, branch)
            if rate in found and branch == -1:
                found[rate] = ()
            found.setdefault(rate, sides[branch - (branch > 0)])
        return [c for rate, when in found.items() for c in _cases(Case(case.when + when, rate))]
    return [case]


def _on_branch(expr: Expr, op: str, surface: Expr, branch: int) -> Expr:
    def rule(node: Expr, args: list[Expr]) -> Expr:
        taken = node.op == op and node.args[0] is surface
        return args[branch] if taken else rebuild(node, args)

    return fold([expr], rule)[0]

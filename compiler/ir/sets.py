"""Sets of inputs and of disturbances: a product of intervals, balls, polyhedra and whole lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from clbf.compiler.symbolic.calculus import gradient
from clbf.compiler.symbolic.expr import Expr, total, var
from clbf.compiler.symbolic.printing import show


@dataclass(frozen=True)
class Interval:
    """One variable between two constants, which may be equal. States have these too."""

    name: str
    lo: Expr
    hi: Expr

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def is_point(self) -> bool:
        return self.lo is self.hi

    @property
    def constraints(self) -> tuple[Expr, ...]:
        return var(self.name) - self.hi, self.lo - var(self.name)

    def __str__(self) -> str:
        return f"{self.name} in [{show(self.lo)}, {show(self.hi)}]"


@dataclass(frozen=True)
class Ball:
    """Inputs whose 2-norm is at most a positive constant."""

    names: tuple[str, ...]
    radius: Expr

    @property
    def constraints(self) -> tuple[Expr, ...]:
        return (total(var(name) ** 2 for name in self.names) - self.radius**2,)

    def __str__(self) -> str:
        return f"{', '.join(self.names)} in ball({show(self.radius)})"


@dataclass(frozen=True)
class Polyhedron:
    """Inputs at which each constraint, affine in them, is at most 0.

    It may be unbounded or flat; with no constraint it is the whole space. Only if its constraints
    hold states may it be empty, and at such a state a goal with this input set fails.
    """

    names: tuple[str, ...]
    constraints: tuple[Expr, ...] = ()

    @property
    def moves(self) -> bool:
        """Whether it depends on the state."""
        return any(not face.variables <= {*self.names} for face in self.constraints)

    def __str__(self) -> str:
        faces = " and ".join(f"{show(face)} <= 0" for face in self.constraints)
        return ", ".join(self.names) + (f" where {faces}" if faces else "")


Factor: TypeAlias = Interval | Ball | Polyhedron


@dataclass(frozen=True)
class InputSet:
    factors: tuple[Factor, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for factor in self.factors for name in factor.names)

    @property
    def constraints(self) -> tuple[Expr, ...]:
        """Expressions that are all at most 0 exactly on the set."""
        return tuple(c for factor in self.factors for c in factor.constraints)

    @property
    def moves(self) -> bool:
        """Whether it depends on the state."""
        return any(isinstance(factor, Polyhedron) and factor.moves for factor in self.factors)

    def __str__(self) -> str:
        return "; ".join(map(str, self.factors))


def turns(face: Expr, inputs: Sequence[str]) -> bool:
    """Whether its normal depends on the state. A face that moves may also just shift."""
    return any(slope.variables for slope in gradient(face, inputs))


def split_moving_faces(input_set: InputSet) -> tuple[InputSet, list[Expr]]:
    """The set without the faces that depend on the state, and those faces."""
    factors: list[Factor] = []
    moving: list[Expr] = []
    for factor in input_set.factors:
        if isinstance(factor, Polyhedron):
            own = [face for face in factor.constraints if face.variables <= {*factor.names}]
            moving += [face for face in factor.constraints if face not in own]
            factor = Polyhedron(factor.names, tuple(own))
        factors.append(factor)
    return InputSet(tuple(factors)), moving

"""What a verdict on a goal rests on. Certificates are written from these."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from clbf.compiler.ir.goal import Goal
from clbf.compiler.symbolic.expr import Expr, const
from clbf.compiler.symbolic.float_evaluation import Floats

EXCLUDED, WITNESSED, EQUILIBRIUM = -1, -2, -3
"""The kinds of leaf in `TreeProof.nodes`."""

Coordinate: TypeAlias = Fraction | Literal["lo", "hi", "equilibrium"]
"""A number, or a constant of the spec that need not be rational."""
Grid: TypeAlias = tuple[tuple[Fraction, ...], ...]
"""For each disturbance in which the rows are not affine, where its range, as [-1, 1], is cut."""


@dataclass(frozen=True)
class ExactProof:
    """The goal holds by exact arithmetic over its whole domain, with no splitting."""

    inputs: tuple[tuple[Fraction, ...], ...] = ()
    """If the rows need one, the input: u = inputs·(1, x)."""


@dataclass(frozen=True, eq=False)
class TreeProof:
    """A subdivision of a box of coordinates z, with x = equilibrium + frame·z, and its leaves."""

    frame: Floats
    root: Floats
    """The lower and the upper corner, shape (2, states)."""
    nodes: NDArray[np.int8]
    """In breadth-first order: the axis of a split, or the kind of a leaf."""
    cuts: Floats
    """Where each split cuts its axis. The lower half comes first."""
    inputs: Floats
    """For each witnessed leaf (free inputs, 1 + states): u = inputs·(1, ξ), with ξ in [-1, 1]ⁿ."""
    multipliers: Floats
    """For each witnessed leaf (rows, premises + conditions): row - Σ multiplier·premise < 0."""
    gain: Floats | None
    """For an equilibrium leaf of a goal with dynamics (free inputs, states): u = u* + gain·z."""
    grid: Grid = ()

    @property
    def leaves(self) -> int:
        return len(self.nodes) - len(self.cuts)


@dataclass(frozen=True)
class Counterexample:
    """A state at which the premises hold and Farkas multipliers show that no input will do.

    Equalities seldom hold at a rational point. Then the state and the multipliers are the centre
    of a tiny parallelotope, spanned by `directions`, that provably holds a solution of the
    equalities and on all of which the inequalities hold.
    """

    state: tuple[Coordinate, ...]
    multipliers: tuple[Fraction, ...]
    """One for each row, under each of `disturbances` in turn. The rows that count apply."""
    face_multipliers: tuple[Fraction, ...] = ()
    """One for each constraint of each polyhedron of the input set."""
    directions: tuple[tuple[Fraction, ...], ...] = ()
    """Each has an entry for every state, multiplier and face multiplier."""
    unbounded: bool = False
    """Whether it holds even with the inputs of the intervals and the balls set free."""
    disturbances: tuple[tuple[Coordinate, ...], ...] = ()
    """Values of all the disturbances. For each input, one of these makes a row fail."""

    def values(self, goal: Goal) -> list[dict[str, Expr]]:
        """The disturbances, as constants."""
        owners = [(name, factor) for factor in goal.disturbances.factors for name in factor.names]
        return [
            {
                name: const(value) if isinstance(value, Fraction) else getattr(factor, value)
                for (name, factor), value in zip(owners, draw, strict=True)
            }
            for draw in self.disturbances
        ]

    def point(self, goal: Goal) -> list[Expr]:
        """The state, as constants."""
        return [
            const(value)
            if isinstance(value, Fraction)
            else {"lo": interval.lo, "hi": interval.hi, "equilibrium": rest}[value]
            for value, interval, rest in zip(
                self.state, goal.domain, goal.equilibrium.state, strict=True
            )
        ]


@dataclass(frozen=True, eq=False)
class TubeProof:
    """From each witnessed leaf, u = inputs·(1, x), held for a period, keeps every h below 1."""

    tree: TreeProof
    """Its `multipliers` have three rows for each barrier."""
    tolerance: Floats
    """Each state may be so far from the point of the leaf, and from the x of the law."""
    halvings: int
    """The range of each disturbance is cut into 2 to the power of so many cells."""


@dataclass(frozen=True, eq=False)
class Escape:
    """A state of C from which every admissible input, held, lets some run leave C in time."""

    state: tuple[Fraction, ...]
    tree: TreeProof
    """Of the free inputs. The `inputs` of a leaf are a duration and a constant disturbance."""
    steps: int


Coefficients: TypeAlias = tuple[tuple[Fraction, tuple[int, ...]], ...]
"""A polynomial: each weight with its monomial, which names a variable once for each power."""


class Term(NamedTuple):
    """zᵀGz times some facts. If one of those is an equation: the sum of z times the facts."""

    facts: tuple[str, ...]
    basis: tuple[Coefficients, ...]
    gram: tuple[tuple[Fraction, ...], ...]
    """The lower triangle of G, by rows."""


class Lift(NamedTuple):
    """A variable for a function's value or, with an order, for the rest of its Taylor series."""

    function: str
    arguments: tuple[Coefficients, ...]
    order: int
    lo: Fraction | None
    hi: Fraction | None


@dataclass(frozen=True, eq=False)
class IdentityProof:
    """Sums of terms that expand to 0, though they would be positive where the goal failed.

    The variables are each state less its equilibrium, the disturbances, the lifts, and then those
    that an identity needs for itself.
    """

    premises: tuple[int, ...]
    """Those that are used. The balls of the disturbances count as the last ones."""
    ranges: tuple[tuple[int, Fraction, Fraction], ...]
    """Of those states and disturbances whose ends are needed, each after its number."""
    lifts: tuple[Lift, ...]
    lemmas: tuple[tuple[Coefficients, tuple[Term, ...]], ...]
    """Polynomials that are not negative under the premises, each with its identity."""
    witness: tuple[Coefficients, ...]
    """The input's denominator, then its numerators. Farkas multipliers need none."""
    identities: tuple[tuple[Term, ...], ...]
    radii: tuple[Fraction, ...] = ()
    """The identities may speak only of this box around the equilibrium."""
    outside: "TreeProof | IdentityProof | None" = None
    """Beyond the ellipsoid of those radii: a tree for the goal, or proof of no state at all."""


@dataclass(frozen=True)
class SolverAnswer:
    """An external solver said `unsat` to each query. That is its word, and no proof."""

    solver: str
    version: str
    encoding: str
    queries: tuple[str, ...]
    """The SHA-256 of each query."""


Evidence: TypeAlias = (
    ExactProof | TreeProof | Counterexample | SolverAnswer | TubeProof | Escape | IdentityProof
)

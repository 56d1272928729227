"""What a certificate holds. None of it is believed, so whatever reads it need not be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = tuple[tuple[Fraction, ...], ...]

EXCLUDED, WITNESSED, EQUILIBRIUM = -1, -2, -3


class Invalid(Exception):
    """A certificate does not show what it says."""

    def __init__(self, rule: str, cause: str, place: str = "") -> None:
        super().__init__(rule, cause, place)
        self.rule, self.cause, self.place = rule, cause, place


def require(condition: object, rule: str, cause: str, place: str = "") -> None:
    if not condition:
        raise Invalid(rule, cause, place)


@dataclass(frozen=True)
class Exact:
    inputs: Matrix = ()


@dataclass(frozen=True, eq=False)
class Tree:
    frame: Floats
    root: Floats
    nodes: NDArray[np.int8]
    cuts: Floats
    inputs: Floats
    multipliers: Floats
    gain: Floats
    grid: Matrix = ()


@dataclass(frozen=True)
class Counterexample:
    state: tuple[Fraction | str, ...]
    multipliers: tuple[Fraction, ...]
    face_multipliers: tuple[Fraction, ...]
    directions: Matrix
    unbounded: bool
    disturbances: tuple[tuple[Fraction | str, ...], ...] = ()


@dataclass(frozen=True)
class Solver:
    solver: str
    version: str
    encoding: str
    queries: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Tubes:
    tree: Tree
    tolerance: Floats
    halvings: int


@dataclass(frozen=True, eq=False)
class Escape:
    state: tuple[Fraction, ...]
    tree: Tree
    steps: int


End: TypeAlias = Fraction | None
Polynomial: TypeAlias = tuple[tuple[Fraction, tuple[int, ...]], ...]
Identity: TypeAlias = tuple[tuple[tuple[str, ...], tuple[Polynomial, ...], Matrix], ...]


@dataclass(frozen=True, eq=False)
class Identities:
    premises: tuple[int, ...]
    ranges: tuple[tuple[int, Fraction, Fraction], ...]
    lifts: tuple[tuple[str, tuple[Polynomial, ...], int, End, End], ...]
    lemmas: tuple[tuple[Polynomial, Identity], ...]
    witness: tuple[Polynomial, ...]
    identities: tuple[Identity, ...]
    radii: tuple[Fraction, ...]
    outside: "Tree | Identities | None"


Evidence: TypeAlias = Exact | Tree | Counterexample | Solver | Tubes | Escape | Identities


@dataclass(frozen=True)
class Certificate:
    fingerprint: str
    parameters: Mapping[str, str]
    lqr: Mapping[str, Matrix]
    band: Fraction | None
    scale: Fraction | None
    obligations: Mapping[str, str]
    goals: Mapping[str, Evidence]

"""The intermediate representation: goals, their sets, and the queries that they compile to."""

from clbf.compiler.ir.goal import (
    Atom,
    Equilibrium,
    Feature,
    Goal,
    GoalKind,
    Obligation,
    Puncture,
    Relation,
)

__all__ = [
    "Atom",
    "Equilibrium",
    "Feature",
    "Goal",
    "GoalKind",
    "Obligation",
    "Puncture",
    "Relation",
]

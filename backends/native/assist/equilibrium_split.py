"""Native help at the equilibrium, for solvers that need a margin."""

from clbf.backends.native.equilibrium import neighbourhood
from clbf.compiler.ir.goal import Goal
from clbf.compiler.passes.prepare.split_at_equilibrium import split_at_equilibrium
from clbf.compiler.pipeline import Dialect, is_algebraic

NATIVE_HELPED = "native proved the part around the equilibrium"


def split(goal: Goal, dialect: Dialect | None = None) -> tuple[Goal, Goal] | None:
    """The outer part of a goal, and a local part that the native argument has proved.

    None if a solver of this dialect can take the goal whole, or if that argument fails.
    """
    if not goal.puncture or (dialect and not dialect.floating and is_algebraic(goal)):
        return None
    radii = neighbourhood(goal)
    return None if radii is None else split_at_equilibrium(goal, list(radii))

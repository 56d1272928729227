"""Takes each face that depends on the state out of the input set, and makes it a weak row.

What is left of the set has vertices that are constants. Where the whole is empty, these rows
conflict among themselves, and so the goal fails.
"""

from dataclasses import replace

from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import Factor, InputSet, Polyhedron


def faces_to_rows(goal: Goal) -> Goal:
    factors: list[Factor] = []
    rows = list(goal.rows)
    for factor in goal.input_set.factors:
        if isinstance(factor, Polyhedron):
            fixed = tuple(c for c in factor.constraints if c.variables <= {*factor.names})
            rows += [Atom(face, "<=") for face in factor.constraints if face not in fixed]
            factor = Polyhedron(factor.names, fixed)
        factors.append(factor)
    return replace(goal, input_set=InputSet(tuple(factors)), rows=tuple(rows))

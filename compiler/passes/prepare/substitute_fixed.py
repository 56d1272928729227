"""Puts in the value of each input and state whose interval is one point.

A fixed input leaves the input set with no interior, which `normalize_farkas` cannot bear.
"""

from dataclasses import replace

from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.sets import InputSet, Interval
from clbf.compiler.symbolic.expr import substitute


def substitute_fixed(goal: Goal) -> Goal:
    factors = goal.input_set.factors
    fixed = [f for f in (*goal.domain, *factors) if isinstance(f, Interval) and f.is_point]
    values = {interval.name: interval.lo for interval in fixed}

    def put(atoms: tuple[Atom, ...]) -> tuple[Atom, ...]:
        return tuple(
            replace(atom, expr=substitute([atom.expr], values)[0], when=put(atom.when))
            for atom in atoms
        )

    input_set = InputSet(tuple(factor for factor in factors if factor not in fixed))
    return replace(goal, premises=put(goal.premises), input_set=input_set, rows=put(goal.rows))

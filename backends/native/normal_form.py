"""A goal in the form that proof trees speak of."""

from dataclasses import dataclass

from clbf.backends.native.input_set import FloatInputSet, eliminate_fixed_inputs
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.passes.prepare.clear_softmax import clear_softmax
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import Expr, substitute
from clbf.compiler.symbolic.float_evaluation import floats


@dataclass(frozen=True)
class NormalForm:
    """The softmax is cleared and only free inputs are left."""

    goal: Goal
    premises: tuple[Atom, ...]
    rows: tuple[tuple[Expr, ...], ...]
    """(a, b_1, ..., b_m) of each distinct row a + b·u."""
    row_of: tuple[int, ...]
    """For each row of the goal, its place in `rows`."""
    controls: FloatInputSet

    @property
    def roots(self) -> list[Expr]:
        return [*(atom.expr for atom in self.premises), *(e for row in self.rows for e in row)]


def normalize(goal: Goal, clear: bool = True) -> NormalForm:
    cleared = clear_softmax(goal) if clear else goal
    free, values = eliminate_fixed_inputs(goal.input_set)
    rows = substitute([row.expr for row in cleared.rows], values)
    distinct = list(dict.fromkeys(rows))
    parts = [affine_parts(row, free.names) for row in distinct]
    rest = dict(zip(goal.input_set.names, goal.equilibrium.input, strict=False))
    return NormalForm(
        goal,
        cleared.premises,
        tuple((a, *b) for a, b in parts),
        tuple(map(distinct.index, rows)),
        FloatInputSet(free, floats([rest[name] for name in free.names])),
    )

"""The rule `tree`: each leaf of a cover gets the rule of its kind."""

from collections.abc import Callable, Generator, Iterator, Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from clbf.checker.arithmetic.ball_arithmetic import enclose
from clbf.checker.certificate import EQUILIBRIUM, EXCLUDED, WITNESSED, Floats, Invalid, Tree
from clbf.checker.normal_form import demands, free_inputs
from clbf.checker.obligations import Goal
from clbf.checker.rules import cover, equilibrium
from clbf.checker.rules.leaves import Excluded, Leaves, Witnessed

Task = Callable[[], Invalid | None]
"""Work that is still to be done, here or in another process."""
_CAUSES = {
    "excluded": "no premise is shown to fail on all of the box",
    "admissible": "the input is not shown to lie in the input set",
    "witness": "the rows are not shown to be negative under this input",
    "tube": "the held input is not shown to be admissible and to keep h below 1 for a period",
}


def check(goal: Goal, tree: Tree) -> Iterator[Task]:
    """The goal holds if this ends, and no task returns a failure."""
    free, nodes = free_inputs(goal.inputs), tree.nodes
    rows, cell = demands(goal, free, tree.grid)
    width = len(goal.premises) + max((len(row.when) for row in rows), default=0)
    cover.check_domain(goal, tree, len(free.names), (len(rows), width))
    judges: dict[int, Leaves] = {}
    if EXCLUDED in nodes:
        judges[EXCLUDED] = Excluded(goal, tree.frame)
    if WITNESSED in nodes:
        least = np.full((len(rows), width), -np.inf)
        for i, row in enumerate(rows):
            least[i, np.flatnonzero([p.relation != "==" for p in (*goal.premises, *row.when)])] = 0
        check_multipliers(goal, tree, least, "witness")
        judges[WITNESSED] = Witnessed(goal, tree.frame, free, rows, cell)
    radii = yield from judge_leaves(goal, tree, judges)
    if EQUILIBRIUM in nodes:
        equilibrium.check(goal, free, tree, radii)


def judge_leaves(
    goal: Goal, tree: Tree, judges: Mapping[int, Leaves]
) -> Generator[Task, None, Floats]:
    """For the kinds that have a judge. Returns the radii of a box around the equilibrium's."""
    nodes, radii = tree.nodes, np.zeros(len(goal.domain))
    ranks = np.cumsum(nodes == WITNESSED) - 1
    frame = np.c_[[float(x) for x in enclose([goal.rest[x] for x in goal.states])], tree.frame]
    place = f"{goal.name}, node {{}} (around {', '.join(x + ' = {:.6g}' for x in goal.states)})"
    for ids, lo, hi in cover.leaves(tree):
        radii = np.maximum(radii, np.maximum(-lo, hi)[nodes[ids] == EQUILIBRIUM].max(0, initial=0))
        for kind, judge in judges.items():
            chosen = np.flatnonzero(nodes[ids] == kind)
            for part in (chosen[i : i + judge.batch] for i in range(0, len(chosen), judge.batch)):
                witness = np.zeros((len(part), 0, 1 + len(radii))), np.zeros((len(part), 0, 0))
                if kind == WITNESSED:
                    witness = tree.inputs[ranks[ids[part]]], tree.multipliers[ranks[ids[part]]]
                yield partial(_judge, judge, place, frame, ids[part], lo[part], hi[part], *witness)
    return radii


def check_multipliers(goal: Goal, tree: Tree, least: Floats, rule: str) -> None:
    witnessed = np.flatnonzero(tree.nodes == WITNESSED)
    for node in witnessed[(tree.multipliers < least).any((1, 2))] if len(witnessed) else ():
        raise Invalid(rule, "a multiplier is too far below 0", f"{goal.name}, node {node}")


@np.errstate(all="ignore")
def _judge(
    judge: Leaves, place: str, frame: Floats, ids: NDArray[np.intp], *leaves: Floats
) -> Invalid | None:
    if (failure := judge.first_failure(*leaves)) is None:
        return None
    i, rule = failure
    state = frame @ np.r_[1, leaves[0][i] / 2 + leaves[1][i] / 2]
    return Invalid(rule, _CAUSES[rule], place.format(ids[i], *state))

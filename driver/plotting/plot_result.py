"""What the picture of a result shows: which planes, runs, counterexamples and proof."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from clbf.backends.evidence import TreeProof
from clbf.compiler.ir.goal import GoalKind
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.numeric_model import NumericModel
from clbf.control.sampling import sample, scattered
from clbf.control.simulation import Run
from clbf.controller import Controller
from clbf.errors import UsageError
from clbf.plotting.draw import Picture, Scene, draw
from clbf.plotting.slices import framed
from clbf.results import Findings

RUNS = 8


def plot(
    result: Findings,
    planes: Sequence[Sequence[str]],
    at: Mapping[str, float] | None,
    boxes: str | None,
    runs: Sequence[Run] | None,
    controller: Controller | None,
    flow: bool = True,
) -> Picture:
    """See `Result.plot`."""
    model = result._model
    if model.barrier and not controller:
        controller = Controller(result, unverified=True)
    plant = controller._design.plant if controller else NumericModel(model)
    counterexamples = {
        o.name: np.array([o.counterexample.state[name] for name in model.states])
        for o in result.obligations
        if o.counterexample
    }
    through = next(iter(counterexamples.values()), _centre(plant)).copy()
    for name, value in (at or {}).items():
        through[_index(model.states, name)] = value
    if not np.isfinite(through).all():
        raise UsageError("a slice must be at finite values")
    axes, proof = axes_of(model.states, planes), _proof(result, boxes) if boxes else None
    if runs is None:
        runs = (
            [controller.simulate(x) for x in scattered(plant, RUNS)]
            if controller and not proof
            else []
        )
    marked = [*counterexamples.values(), *[plant.equilibrium] * bool(model.lyapunov)]
    marks = np.array([through, *marked, *(run.states[0] for run in runs)])
    title = f"{Path(result.spec).name}: {result.verdict}"
    title += "" if result.complete else " in part"
    title += f"; the proof of {boxes} has {proof.leaves:,} boxes" if proof else ""
    views = [framed(plant, pair, through, marks) for pair in axes]
    design = controller._design if controller else None
    return draw(Scene(title, plant, design, views, runs, counterexamples, proof, flow))


def _centre(plant: NumericModel) -> Floats:
    """A state at which slices show the most: the equilibrium, or else one deep in C."""
    if plant.model.barrier and not plant.model.lyapunov and len(states := sample(plant, 500)):
        deepest: Floats = states[plant.h(states).argmin()]
        return deepest
    within = (plant.lower <= plant.equilibrium) & (plant.equilibrium <= plant.upper)
    return np.where(within, plant.equilibrium, (plant.lower + plant.upper) / 2)


def _index(states: Sequence[str], name: str) -> int:
    if name not in states:
        raise UsageError(f"there is no state {name!r}; the states are {', '.join(states)}")
    return states.index(name)


def axes_of(states: Sequence[str], planes: Sequence[Sequence[str]]) -> list[tuple[int, ...]]:
    for pair in planes:
        if isinstance(pair, str) or len(pair) != 2 or pair[0] == pair[1]:
            raise UsageError(f"a plane is two different states, such as x,y; not {pair!r}")
    count = len(states)
    if planes:
        return [tuple(_index(states, name) for name in pair) for pair in planes]
    if count <= 3:
        return list(combinations(range(count), min(count, 2)))
    return [(min(i, count - 2), min(i, count - 2) + 1) for i in range(0, min(count, 6), 2)]


def _proof(result: Findings, name: str) -> TreeProof:
    """The largest tree among the obligation's own goals."""
    trees: dict[str, list[TreeProof]] = {}
    for obligation in result.obligations:
        for part in obligation._parts:
            own = obligation.name == "defined" or part.goal.kind != GoalKind.DEFINED
            if own and isinstance(part.outcome.evidence, TreeProof):
                trees.setdefault(obligation.name, []).append(part.outcome.evidence)
    if name not in trees:
        others = f"these have one: {', '.join(trees)}" if trees else "no obligation has one"
        raise UsageError(f"there is no proof by boxes of {name!r}; {others}")
    return max(trees[name], key=lambda tree: tree.leaves)

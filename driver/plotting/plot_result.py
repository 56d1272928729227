"""What the picture of a result shows: which planes, runs, counterexamples and proof."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from clbf.backends.evidence import TreeProof
from clbf.compiler.ir.goal import GoalKind
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.numeric_model import NumericModel
from clbf.control.sampling import sample
from clbf.controller import Controller
from clbf.errors import UsageError
from clbf.plotting.choose_planes import axes_of, index
from clbf.plotting.draw import Picture, draw
from clbf.plotting.runs import RUNS, Runs, choose_starts, default_nominal, simulate
from clbf.plotting.scene import Scene
from clbf.plotting.slices import framed
from clbf.results import Findings

VIEWS = ("projection", "slice")


def check_view(view: str | None, is_held: bool) -> None:
    """`is_held` tells whether a state is held at a value, or boxes are cut."""
    if view not in (None, *VIEWS):
        raise UsageError(f"the view must be {' or '.join(VIEWS)}, not {view!r}")
    if view == "projection" and is_held:
        raise UsageError("a projection holds no state at a value and shows no boxes; take a slice")


def plot(
    result: Findings,
    planes: Sequence[Sequence[str]],
    at: Mapping[str, float] | None,
    boxes: str | None,
    runs: Runs | None,
    controller: Controller | None,
    view: str | None = None,
) -> Picture:
    """See `Result.plot`."""
    model = result._model
    check_view(view, bool(at or boxes))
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
        through[index(model.states, name)] = value
    if not np.isfinite(through).all():
        raise UsageError("a slice must be at finite values")
    axes, proof = axes_of(model, planes), _proof(result, boxes) if boxes else None
    if runs is None and controller and not proof:
        nominal = default_nominal(controller)
        runs = simulate(controller, list(choose_starts(plant, RUNS, 0, bool(nominal))), nominal)
    runs = runs or Runs()
    # A counterexample is understood in its own slice, where it lies on the edge that it is about.
    projected = (
        view == "projection" if view else not (at or boxes or counterexamples or not controller)
    )
    marked = [*counterexamples.values(), *[plant.equilibrium] * bool(model.lyapunov)]
    marks = np.array([through, *marked, *(run.states[0] for run in runs.done)])
    if projected and controller:
        marks = np.concatenate([marks, controller._design.states, *(r.states for r in runs.done)])
    title = f"{Path(result.spec).name}: {result.verdict}"
    title += "" if result.complete else " in part"
    title += f"; the proof of {boxes} has {proof.leaves:,} boxes" if proof else ""
    views = [framed(plant, pair, through, marks) for pair in axes]
    design = controller._design if controller else None
    return draw(Scene(title, plant, design, views, projected, runs, counterexamples, proof))


def _centre(plant: NumericModel) -> Floats:
    """A state at which slices show the most: the equilibrium, or else one deep in C."""
    if plant.model.barrier and not plant.model.lyapunov and len(states := sample(plant, 500)):
        deepest: Floats = states[plant.h(states).argmin()]
        return deepest
    within = (plant.lower <= plant.equilibrium) & (plant.equilibrium <= plant.upper)
    return np.where(within, plant.equilibrium, (plant.lower + plant.upper) / 2)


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

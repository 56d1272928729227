"""All that a figure shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clbf.backends.evidence import TreeProof
from clbf.compiler.frontend.model import Comparison, Model
from clbf.compiler.symbolic.expr import Expr, call
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.controller_design import ControllerDesign
from clbf.control.numeric_model import NumericModel, largest
from clbf.control.sampling import starts
from clbf.plotting.runs import Runs
from clbf.plotting.slices import Plane


@dataclass(frozen=True, eq=False)
class Scene:
    title: str
    plant: NumericModel
    design: ControllerDesign | None
    """None for a spec without a barrier."""
    planes: Sequence[Plane]
    projected: bool
    """Whether a plane shows all states, whatever the others are. If not, it is a slice."""
    runs: Runs
    counterexamples: Mapping[str, Floats]
    """By obligation."""
    proof: TreeProof | None

    @cached_property
    def samples(self) -> Floats:
        """States of C and of the runs, from which a projection is searched."""
        paths = (run.states[:: 1 + len(run.time) // 100] for run in self.runs.done)
        found = [starts(self.plant, 1000)] if self.design else []
        return np.concatenate([self.plant.equilibrium[None], *found, *paths])


def excess(comparisons: Sequence[Comparison]) -> Expr:
    """At most 0 where they all hold."""
    return largest(
        call("abs", c.term.expr) if c.relation == "==" else c.term.expr for c in comparisons
    )


def dangers(model: Model) -> list[Expr]:
    """A state is unsafe where one of these is positive."""
    regions = (-excess(region.comparisons) for region in model.unsafe)
    return [*(safe.term.expr for safe in model.safe), *regions]


def unwrapped(plant: NumericModel, states: Floats, *columns: Floats) -> list[Floats]:
    """The columns, with a gap wherever the run passes through a seam."""
    widths = (plant.upper - plant.lower)[plant.periodic]
    jumps = np.abs(np.diff(states[:, plant.periodic], axis=0)) > widths / 2
    return [np.insert(column, 1 + np.flatnonzero(jumps.any(axis=1)), np.nan) for column in columns]

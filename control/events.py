"""When a run first breaks a `safe` constraint, or leaves an assumption."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clbf.compiler.frontend.model import Comparison
from clbf.compiler.symbolic.expr import Expr, call
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.numeric_model import NumericModel, largest

NOISE = 1e-7
"""An excess this small, beside a term's typical size on C, may be the solver's error."""


class Event(NamedTuple):
    """The first time at which a run fails a condition, and that condition."""

    time: float
    text: str


class Conditions:
    """Terms that should stay at most 0, each with its text. `states` are samples of C."""

    def __init__(
        self, plant: NumericModel, terms: Sequence[tuple[str, Expr]], states: Floats
    ) -> None:
        self._texts = [text for text, _ in terms]
        if terms:
            self._values = plant.function(*(term for _, term in terms))
            sizes = np.abs(np.nan_to_num(self._values(states), posinf=0, neginf=0))
            self._noise = NOISE * np.median(sizes, axis=0)

    def fail(self, x: Floats) -> bool:
        return bool(self._texts and (self._values(x) > self._noise).any())

    def first_failure(self, times: Floats, path: Floats) -> Event | None:
        if not self.fail(path):
            return None
        excess = self._values(path) - self._noise
        step, which = np.argwhere(excess > 0)[0]
        time, before, after = times[step], excess[step - 1, which], excess[step, which]
        if step and np.isfinite([before, after]).all():
            time -= (time - times[step - 1]) * after / (after - before)
        return Event(float(time), self._texts[which])


def _excess(comparison: Comparison) -> Expr:
    term = comparison.term.expr
    return call("abs", term) if comparison.relation == "==" else term


def safety(plant: NumericModel, states: Floats) -> Conditions:
    model = plant.model
    terms = [(f"safe {safe.label}", safe.term.expr) for safe in model.safe]
    for region in model.unsafe:
        terms.append((f"unsafe {region.label}", -largest(map(_excess, region.comparisons))))
    return Conditions(plant, terms, states)


def assumptions(plant: NumericModel, states: Floats) -> Conditions:
    model = plant.model
    ranges = (interval for interval in model.domain if interval.name in model.assumed)
    terms = [(str(interval), face) for interval in ranges for face in interval.constraints]
    return Conditions(plant, terms + [(c.label, _excess(c)) for c in model.assumptions], states)

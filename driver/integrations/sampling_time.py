"""Whether a proof covers the clock of another library's loop."""

from clbf.controller import Controller


def uncovered_sampling(controller: Controller, step: float | None) -> str:
    """Why it does not cover inputs that are held for `step`, if that is known; empty if it does."""
    if controller.period is None:
        line = "a `period`" if step is None else f"`period {step:g}`"
        return f"the proof is for continuous feedback, not for held inputs; add {line} to the spec"
    if step is not None and step > controller.period * (1 + 1e-12):
        return f"inputs are held for {step:g}, but the spec's `period` is {controller.period:g}"
    return ""

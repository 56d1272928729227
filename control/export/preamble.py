"""The comment at the head of an export. A spec's text gets into comments only."""

import re
import textwrap
from collections.abc import Iterator

from clbf.compiler.symbolic.printing import show
from clbf.control.controller_design import TITLES, ControllerDesign


def preamble(design: ControllerDesign, origin: str, usage: str) -> list[str]:
    """Lines that are safe in a comment of either language."""
    model = design.model
    kinds = dict.fromkeys(model.assumed, " assumed") | dict.fromkeys(model.periodic, " periodic")
    lines = [
        "A controller written by clbf.",
        *(line for text in (origin, *_promise(design)) for line in ("", *textwrap.wrap(text, 96))),
        "",
        *(f"x[{i}]  {state}{kinds.get(state.name, '')}" for i, state in enumerate(model.domain)),
        *(f"u[{j}]  {name}" for j, name in enumerate(model.inputs)),
        *(f"input {factor}" for factor in model.input_set.factors),
        *(f"disturbance {factor}" for factor in model.disturbances.factors),
        "",
        *usage.splitlines(),
    ]
    return list(map(_inert, lines))


def caveats(design: ControllerDesign) -> Iterator[str]:
    """What a user of the code must know and may not expect."""
    if not design.model.period:
        yield (
            "the proof is for continuous feedback, and an input that is held between samples can "
            "leave C; add `period T` to the spec, with your longest time between samples"
        )
    if not design.tables.complete and not design.guard:
        yield (
            "there are too many kinks or jumps to heed every nearby piece, so the state can slide "
            "out of C along one"
        )


def _promise(design: ControllerDesign) -> Iterator[str]:
    model, feedback = design.model, design.feedback
    proved = "on the boundary of C, some admissible input makes h fall. No state is stabilized"
    settings = "W = h, "
    if model.lyapunov:
        place = "in the target" if model.target else "at the equilibrium"
        proved = f"at every state of C, some admissible input makes W fall, except {place}"
        settings = f"band={design.band!r}, alpha={design.scale!r}, gain={design.tuning.gain!r}, "
    yield (
        "Proved: C, the states of the domain with h <= 1, meets every safe constraint, and "
        f"{proved}."
    )
    if model.period:
        goal = "Reaching the target" if model.target else "Convergence"
        yield (
            f"Compute the input at least every {show(model.period)}, and hold it in between. From "
            "a state of C, each input that this code returns then keeps the state in C until the "
            "next, with the code's own rounding accounted for. "
            + f"{goal} is proved for continuous feedback only. " * bool(model.lyapunov)
            + "Delay, noise and model error are not covered."
        )
    else:
        yield (
            "The proof is about the model in continuous time and exact arithmetic. It does not "
            "cover the sampled loop, this code's floating point, delay, noise or model error."
        )
    if model.disturbances.factors:
        yield "The guarantee holds for every disturbance within the bounds below."
    if design.tables.disturbances.counts and not design.guard:
        yield "This code finds the worst disturbance by a search, which is not proved to succeed."
    if any(design.networks):
        yield "The proof takes each network in exact arithmetic on the weights below."
    if model.assumption_texts:
        texts = "; ".join(model.assumption_texts)
        yield f"Assumed, and not enforced: {texts}. The guarantee ends when an assumption fails."
    yield from (f"Warning: {text}." for text in caveats(design))
    yield (
        "Outside C nothing is proved. The input is still finite and admissible, and lowers h "
        "where it can if h > 1. Where the formulas are undefined, as for a state with NaN, the "
        "feedback gives the resting input, and the filter the admissible input nearest to the "
        "nominal one. The function `covers` tells whether a state has the guarantee."
    )
    yield f"Feedback: {TITLES[design.law]}; {settings}rate={feedback.rate!r}."


def _inert(line: str) -> str:
    """With no line break, control character, backslash, trigraph or comment mark."""
    line = re.sub(r"[^\w +\-*/^()\[\]<=>.,:;'`]", lambda found: f"<U+{ord(found[0]):04X}>", line)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)", " ", line)

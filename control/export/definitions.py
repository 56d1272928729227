"""The runtime's source, from which an export takes the definitions that it uses."""

from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple


class Definition(NamedTuple):
    name: str | None
    """None for text that is kept in any case."""
    uses: set[str]
    text: str


def needed(definitions: Sequence[Definition]) -> list[str]:
    """Without the definitions that nothing uses."""
    uses = {definition.name: definition.uses for definition in definitions}
    pending = [used for name, own, _ in definitions if name is None for used in own]
    reached: set[str | None] = {None}
    while pending:
        if (name := pending.pop()) not in reached:
            reached.add(name)
            pending += uses.get(name, ())
    return [definition.text for definition in definitions if definition.name in reached]


def runtime_source(suffix: str, solver: str) -> str:
    """The runtime in one language, each module after those that it uses."""
    modules = "projection", "laws", "quadratic_program", "worst_case", "patch", solver, "feedback"
    folder = resources.files("clbf.control.runtime")
    return "\n".join(folder.joinpath(f"{name}.{suffix}").read_text("utf-8") for name in modules)

"""Loading specs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path

from clbf.compiler.frontend.elaborate_statements import all_errors, build_model
from clbf.compiler.frontend.model import Model
from clbf.grammar.parser import BrokenStatements, override, parse, parse_file
from clbf.grammar.syntax import Spec
from clbf.grammar.unparse import spec_text

HTML_BLOCK = '<div class="tex2jax_ignore mathjax_ignore">'
"""Opens a notebook's output. The classes keep MathJax from reading a `$` in a file's name."""


@dataclass(frozen=True)
class Problem:
    """A spec that has been read and checked. Get one from `load` or `loads`."""

    _model: Model

    @property
    def name(self) -> str:
        return self._model.spec.source.name

    @property
    def states(self) -> tuple[str, ...]:
        return self._model.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._model.inputs

    def to_clbf(self) -> str:
        """The text of a `.clbf` file with this meaning, overridden parameters included."""
        return spec_text(self._model.spec)

    def _repr_html_(self) -> str:
        return f"{HTML_BLOCK}<b>{escape(self.name)}</b><pre>{escape(self.to_clbf())}</pre></div>"

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, states={self.states}, inputs={self.inputs})"


def load(path: str | Path, *, parameters: Mapping[str, object] | None = None) -> Problem:
    """Reads a `.clbf` file. `parameters` override its `let` statements. Raises `SpecError`."""
    return _problem(lambda: parse_file(path), parameters)


def loads(
    text: str, name: str = "<string>", *, parameters: Mapping[str, object] | None = None
) -> Problem:
    """As `load`, from the text itself."""
    return _problem(lambda: parse(text, name), parameters)


def _problem(read: Callable[[], Spec], parameters: Mapping[str, object] | None) -> Problem:
    texts = {name: str(value) for name, value in (parameters or {}).items()}
    try:
        return Problem(build_model(override(read(), texts)))
    except BrokenStatements as broken:
        raise all_errors(broken) from None

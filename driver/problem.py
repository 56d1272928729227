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
    """A spec that has been read and checked. Get one from `load`, `loads` or `define`.

    Attributes
    ----------
    name : str
        What messages call it.
    states, inputs : tuple of str
        In the order of their declaration, which is that of every array.
    """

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
        """The text of a `.clbf` file with this meaning.

        Returns
        -------
        str
            With the comments kept, and overridden parameters in place.

        Examples
        --------
        >>> problem = clbf.loads("let a = 1\\nstate x in [-a, a]\\nx' = -x", parameters={"a": 3})
        >>> problem.to_clbf().splitlines()[0]
        'let a = 3'
        """
        return spec_text(self._model.spec)

    def _repr_html_(self) -> str:
        return f"{HTML_BLOCK}<b>{escape(self.name)}</b><pre>{escape(self.to_clbf())}</pre></div>"

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, states={self.states}, inputs={self.inputs})"


def load(path: str | Path, *, parameters: Mapping[str, object] | None = None) -> Problem:
    """Reads a `.clbf` file.

    Parameters
    ----------
    path : str or Path
        The file.
    parameters : dict, optional
        From the name of a `let` to its new value: a number, an array or an expression's text.

    Returns
    -------
    Problem

    Raises
    ------
    SpecError
        If the file cannot be read or the spec is faulty.

    Examples
    --------
    >>> clbf.load("examples/toy.clbf").states
    ('x1', 'x2')
    """
    return _problem(lambda: parse_file(path), parameters)


def loads(
    text: str, name: str = "<string>", *, parameters: Mapping[str, object] | None = None
) -> Problem:
    """Reads a spec from its text.

    Parameters
    ----------
    text : str
        As in a `.clbf` file.
    name : str, optional
        What messages call it. The files of networks are looked for in its folder.
    parameters : dict, optional
        As for `load`.

    Returns
    -------
    Problem

    Raises
    ------
    SpecError
        If the spec is faulty.

    Examples
    --------
    >>> clbf.loads("state x in [-2, 2]\\ninput u\\nx' = x + u").inputs
    ('u',)
    """
    return _problem(lambda: parse(text, name), parameters)


def _text(value: object) -> str:
    """An array or a matrix is written by rows."""
    is_array = getattr(value, "shape", ()) != () and hasattr(value, "tolist")
    return str(value.tolist() if is_array else value)  # type: ignore[attr-defined]


def _problem(read: Callable[[], Spec], parameters: Mapping[str, object] | None) -> Problem:
    texts = {name: _text(value) for name, value in (parameters or {}).items()}
    try:
        return Problem(build_model(override(read(), texts)))
    except BrokenStatements as broken:
        raise all_errors(broken) from None

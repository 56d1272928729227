"""A problem as the text of a `.clbf` file."""

import os
from contextlib import suppress
from pathlib import Path

from clbf.grammar import lexer
from clbf.grammar.diagnostics import Source
from clbf.grammar.syntax import Spec


def spec_text(spec: Spec) -> str:
    """The text as it was read, comments and all, with each overridden `let` in its place."""
    text = spec.source.text
    if any(statement.span.source is not spec.source for statement in spec.statements):
        pairs = zip(lexer.statements(spec.source), spec.statements, strict=True)
        for tokens, new in reversed(list(pairs)):
            if new.span.source is not spec.source:
                text = text[: tokens[0].start_pos] + new.span.text + text[tokens[-1].end_pos :]
    return text if text.endswith("\n") else text + "\n"


def moved(text: str, old: str | Path, new: str | Path) -> str:
    """A spec for a new path, from which the paths of its networks lead to the same files."""
    source, target = Path(old).parent.resolve(), Path(new).parent.resolve()
    tokens = [token for line in lexer.statements(Source("", text)) for token in line]
    for token in reversed(tokens if source != target else []):
        if (
            token.type == "FILE"
            and not (path := Path(token[1:-1].replace("\\", "/"))).is_absolute()
        ):
            path = source / path
            with suppress(ValueError):  # On Windows no relative path leads to another drive.
                path = Path(os.path.relpath(path.parent.resolve() / path.name, target))
            text = f'{text[: token.start_pos]}"{path.as_posix()}"{text[token.end_pos :]}'
    return text

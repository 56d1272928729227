"""A problem as the text of a `.clbf` file."""

from clbf.grammar.parser import parse
from clbf.grammar.syntax import Spec


def spec_text(spec: Spec) -> str:
    """The text as it was read, comments and all, with each overridden `let` in its place."""
    text = spec.source.text
    if any(statement.span.source is not spec.source for statement in spec.statements):
        pairs = zip(parse(text).statements, spec.statements, strict=True)
        for old, new in reversed(list(pairs)):
            if new.span.source is not spec.source:
                text = text[: old.span.start] + new.span.text + text[old.span.end :]
    return text if text.endswith("\n") else text + "\n"

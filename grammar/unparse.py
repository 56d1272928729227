"""A problem as the text of a `.clbf` file."""

from clbf.grammar import lexer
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

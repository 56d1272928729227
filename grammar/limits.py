"""Limits on the text of a spec. They bound the time and memory that reading it can take."""

from collections.abc import Iterator, Sequence

from clbf.grammar.diagnostics import Diagnostic
from clbf.grammar.syntax import DISTURBANCE_KINDS, INPUT_KINDS, Node

MAX_FILE_SIZE = 2_000_000
"""In bytes for a file, in characters for a string."""
MAX_TOKENS = 300_000
MAX_STATEMENTS = 10_000
MAX_NESTING = 1000
MAX_NAME_LENGTH = 100
MAX_DIGITS = 1000
"""With `MAX_EXPONENT`, this keeps a literal within the 4,300 digits that Python will print."""
MAX_EXPONENT = 1000
"""Of a power, and of ten in a literal."""
MAX_STATES = 100
"""A proof tree stores an axis in a signed byte."""
MAX_INPUTS = 100
MAX_DISTURBANCES = 100
MAX_BARRIERS = 100
MAX_FACES = 1000
MAX_CONSTRAINTS = 2000
MAX_CLAIMS = 1000
MAX_PREMISES = 100
MAX_ROWS = 100
MAX_NETWORKS = 20
MAX_EXPANSION = 600_000
"""The operands that matrices and the like may add to a spec, once they are written out."""


def excesses(statements: Sequence[Node]) -> Iterator[Diagnostic]:
    """A diagnostic for each kind of thing that the core statements have too many of."""

    def parts(position: int, *kinds: str) -> list[Node]:
        return [statement.children[position] for statement in statements if statement.kind in kinds]

    def names(lists: list[Node]) -> list[Node]:
        return [name for node in lists for name in node.children]

    def links(conjunctions: list[Node]) -> list[Node]:
        return [left for node in conjunctions for left, _, _ in node.links()]

    equilibria = [statement for statement in statements if statement.kind == "equilibrium"]
    counts = [
        ("a spec", MAX_STATES, "states", names(parts(0, "state"))),
        ("a spec", MAX_INPUTS, "inputs", names(parts(0, *INPUT_KINDS))),
        ("a spec", MAX_DISTURBANCES, "disturbances", names(parts(0, *DISTURBANCE_KINDS))),
        ("a spec", MAX_BARRIERS, "barriers, with each ψ", parts(0, "barrier", "lower_barrier")),
        ("a spec", MAX_PREMISES, "assumptions", links(parts(0, "assume"))),
        ("a spec", MAX_CONSTRAINTS, "`initial` comparisons", links(parts(0, "initial"))),
        ("a spec", MAX_CONSTRAINTS, "`unsafe` comparisons", links(parts(0, "unsafe"))),
        ("a spec", MAX_FACES, "comparisons on inputs", links(parts(1, "polyhedral_input"))),
        ("a spec", MAX_CONSTRAINTS, "`safe` and `cut` comparisons", links(parts(0, "safe", "cut"))),
        ("an equilibrium", MAX_STATES + MAX_INPUTS, "coordinates", names(equilibria)),
        ("a spec", MAX_CLAIMS, "claims", parts(0, "claim")),
        *(("a claim", MAX_PREMISES, "premises", links([node])) for node in parts(1, "claim")),
        *(("a claim", MAX_ROWS, "rows", links([node])) for node in parts(2, "claim")),
    ]
    for owner, limit, things, found in counts:
        if len(found) > limit:
            message = f"{owner} may have at most {limit:,} {things}, and this has {len(found):,}"
            yield Diagnostic(found[limit].span, message)

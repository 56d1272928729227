"""The syntax tree. Nodes compare by identity, and nothing here recurses, so depth is harmless.

The parser gives the *written* tree, of which the fingerprint is taken. `expansion.expand` turns it
into the *core* tree, which the compiler and the checker elaborate, and whose nodes certificates
number. In the core tree:

- Every expression is a number. A `vector` stands only as a range, or as an argument of `lqr`.
- A `call` is of one of `CORE_FUNCTIONS`, with that many arguments, or of `lqr`, or of an unknown
  function, which a frontend must refuse. The arguments of `if` are a conjunction and two
  expressions. `lqr` has none, or Q and R: each is a vector of expressions, which is a diagonal, or
  a square vector of such vectors, which are the rows.
- No node stands twice. What is used twice has a `let`, with a name that no user can write.
- Each span is the user's text from which the node came.

Names, signs, the sizes and symmetry of weights, and what may depend on what are left to a frontend.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from clbf.grammar.diagnostics import Source, Span
from clbf.grammar.networks.layers import Network, Neuron

Kind = Literal[
    # Expressions.
    "number",  # value: the exact rational
    "name",  # value: the name
    "sum",  # value: "+" or "-" for each child; a negation is a sum of one child
    "product",  # value: "*" or "/" for each child
    "power",  # children: base, exponent
    "call",  # value: the function; children: its arguments
    "neuron",  # only in the core tree; value: a `Neuron`; children: its network's inputs
    "vector",  # children: the entries
    # Parts of statements.
    "names",  # children: names
    "binding",  # children: name, expression
    "comparison",  # value: the relations, spaced; children: the sides, one more than those
    "conjunction",  # children: comparisons
    # Statements, with their children.
    "let",  # name, expression
    "state",  # names, vector of the two bounds; value: "", "assumed" or "periodic"
    "free_input",  # names
    "box_input",  # names, vector of the two bounds
    "ball_input",  # names, radius
    "polyhedral_input",  # names, conjunction
    "box_disturbance",  # names, vector of the two bounds
    "ball_disturbance",  # names, radius
    "dynamics",  # name, expression
    "equilibrium",  # bindings
    "safe",  # conjunction
    "cut",  # conjunction
    "assume",  # conjunction
    "initial",  # conjunction
    "unsafe",  # conjunction
    "barrier",  # comparison, of two sides in the core tree; value: see "lower_barrier"
    "softmax",  # temperature
    "lyapunov",  # expression
    "band",  # expression
    "rate",  # expression
    "period",  # expression
    "target",  # comparison of two sides
    "claim",  # name, conjunction of premises (may be empty), conjunction of rows
    # Only in the core tree. `barrier A <= B gains [K1, ..., Kn]` becomes a "lower_barrier" for each
    # of ψ0 ... ψ(n-1), and then a "barrier" for ψn. The value of each is its order, "0" to "n";
    # that of a plain barrier is "". The comparison is `0 <= ψ` (or `ψ >= 0`), with the relation and
    # the spans of `A <= B`. The gain is that of the next ψ, and must be a positive constant.
    "lower_barrier",  # comparison of two sides, gain
    # Only in the written tree.
    "network",  # value: the `Network`; children: its arguments
    "index",  # children: a matrix, then one or two indices
    "vector_dynamics",  # vector of names, expression
    "high_order_barrier",  # comparison, gains
]
Value = str | Fraction | Network | Neuron
INPUT_KINDS: tuple[Kind, ...] = ("free_input", "box_input", "ball_input", "polyhedral_input")
DISTURBANCE_KINDS: tuple[Kind, ...] = ("box_disturbance", "ball_disturbance")
CORE_FUNCTIONS = (
    dict.fromkeys(("sin", "cos", "tan", "asin", "atan", "tanh", "exp", "log", "sqrt"), 1)
    | dict.fromkeys(("softplus", "abs", "sign", "dot"), 1)
    | {"max": 2, "atan2": 2, "if": 3}
)
"""The number of arguments of each."""
ARGUMENT_COUNTS: dict[str, Sequence[int]] = (
    {name: (count,) for name, count in CORE_FUNCTIONS.items()}
    | dict.fromkeys(("sinh", "cosh", "acos", "sigmoid", "relu", "transpose", "diag", "norm"), (1,))
    | {"min": range(1, 2**31), "max": range(1, 2**31), "sat": (3,), "solve": (2,), "lqr": (0, 2)}
)
"""Every function that may be written, and how many arguments it may have."""
FUNCTION_ALIASES = {"ln": "log", "arctan": "atan"} | {
    "arcsin": "asin",
    "arccos": "acos",
    "arctan2": "atan2",
}


def is_generated(name: str) -> bool:
    """Whether the expansion made this name: `#7` for a part, `M[1, 2]` for an entry of a `let`."""
    return name.startswith("#") or name.endswith("]")


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Node:
    kind: Kind
    span: Span
    children: tuple["Node", ...] = ()
    value: "Value" = ""

    @property
    def text(self) -> str:
        """The value of any node but a number, a network or a neuron."""
        assert isinstance(self.value, str)
        return self.value

    @property
    def number(self) -> Fraction:
        assert isinstance(self.value, Fraction)
        return self.value

    def postorder(self) -> Iterator["Node"]:
        """This node and all below it: children first, from left to right."""
        order, pending = [], [self]
        while pending:
            order.append(pending.pop())
            pending.extend(order[-1].children)
        return reversed(order)

    def links(self) -> Iterator[tuple["Node", str, "Node"]]:
        """The (left, relation, right) triples of a comparison or of a conjunction of them."""
        for comparison in self.children if self.kind == "conjunction" else (self,):
            sides = comparison.children
            yield from zip(sides, comparison.text.split(), sides[1:], strict=False)


@dataclass(frozen=True, eq=False)
class Spec:
    source: Source
    statements: tuple[Node, ...]

    def of_kind(self, *kinds: Kind) -> list[Node]:
        return [statement for statement in self.statements if statement.kind in kinds]

    def nodes(self) -> Iterator[Node]:
        """Every node. Certificates number those of the core tree in this order, from 0."""
        for statement in self.statements:
            yield from statement.postorder()

    def fingerprint(self) -> str:
        """A SHA-256 of the tree, blind to comments, spacing and the spelling of literals.

        A network counts by its weights, and not by the name of its file.
        """
        digest = hashlib.sha256()
        for node in self.nodes():
            digest.update(f"{node.kind} {len(node.children)} {node.value}\n".encode())
        return digest.hexdigest()

"""The IR: quantified constraints, and the obligations that are made of them."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from clbf.compiler.ir.sets import InputSet, Interval
from clbf.compiler.symbolic.expr import Expr
from clbf.compiler.symbolic.printing import show, show_all
from clbf.grammar.diagnostics import Span

Relation: TypeAlias = Literal["<", "<=", "=="]


@dataclass(frozen=True)
class Atom:
    """`expr relation 0`. The label says the same in the user's words."""

    expr: Expr
    relation: Relation
    label: str = field(default="", compare=False)


@dataclass(frozen=True)
class Equilibrium:
    """Constants, in the order of the states and of the inputs."""

    state: tuple[Expr, ...]
    input: tuple[Expr, ...]


@dataclass(frozen=True)
class Puncture:
    """Leaves the equilibrium's state out of a goal, and holds what the argument there needs.

    With `dynamics` the goal's one row is dot(V) < 0. Without, it is -V < 0.
    """

    lyapunov: Expr
    dynamics: tuple[Expr, ...] | None


@dataclass(frozen=True)
class Goal:
    """∀ states in the domain: all premises ⇒ ∃ an input in the input set: all rows.

    Premises mention states only. Rows are affine in the inputs, and are strict unless the goal has
    no inputs and one row. A goal speaks only of states at which its expressions are defined: that
    they are is the business of other goals, its obligation's `guards`.
    """

    name: str = field(compare=False)
    domain: tuple[Interval, ...]
    premises: tuple[Atom, ...]
    input_set: InputSet
    rows: tuple[Atom, ...]
    equilibrium: Equilibrium
    """The origin of the prover's coordinates. It need not be a rest point."""
    puncture: Puncture | None = None
    negated: bool = False
    """Whether the obligation needs the statement to be false, as "C is empty" must be."""
    failure: str = field(default="", compare=False)
    """What it means, in the user's words, if the obligation fails here."""
    span: Span | None = field(default=None, compare=False)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(interval.name for interval in self.domain)

    def __str__(self) -> str:
        atoms = (*self.premises, *self.rows)
        shared, texts = show_all([atom.expr for atom in atoms])
        lines = [f"{text} {atom.relation} 0" for text, atom in zip(texts, atoms, strict=True)]
        premises, rows = lines[: len(self.premises)], lines[len(self.premises) :]
        if self.puncture:
            premises.append(f"the state is not ({', '.join(map(show, self.equilibrium.state))})")
        body = [
            *(f"let {name} = {text}" for name, text in shared.items()),
            f"{'not ' * self.negated}forall {'; '.join(map(str, self.domain))}",
            *(f"  given {premise}" for premise in premises),
            *([f"exists {self.input_set}"] if self.input_set.factors else []),
            *(f"  show {row}" for row in rows),
        ]
        return "\n  ".join([f"goal {self.name}:", *body])


@dataclass(frozen=True)
class Obligation:
    """It holds if its goals and its guards do, and fails if one of its goals does."""

    name: str
    goals: tuple[Goal, ...]
    guards: tuple[Goal, ...] = ()
    """The goals of `defined` that give these goals their meaning."""

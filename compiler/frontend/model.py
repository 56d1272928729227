"""The model: a spec with every name resolved and every rule of the language checked."""

from collections.abc import Mapping
from dataclasses import dataclass

from clbf.compiler.frontend.guarded_terms import Term
from clbf.compiler.frontend.lqr import Matrix
from clbf.compiler.ir.goal import Atom, Equilibrium, Relation
from clbf.compiler.ir.sets import InputSet, Interval
from clbf.compiler.symbolic.expr import Expr
from clbf.grammar.diagnostics import Diagnostic, Span
from clbf.grammar.syntax import Spec


@dataclass(frozen=True)
class Comparison:
    """`term relation 0`, with the text that it came from."""

    term: Term
    relation: Relation
    label: str
    span: Span

    @property
    def atom(self) -> Atom:
        return Atom(self.term.expr, self.relation, self.label)


@dataclass(frozen=True)
class Candidate:
    """The barrier h or the Lyapunov function V, with its derivative along the dynamics."""

    value: Term
    rate: Term


@dataclass(frozen=True)
class Claim:
    name: str
    premises: tuple[Comparison, ...]
    rows: tuple[Comparison, ...]
    span: Span


@dataclass(frozen=True, eq=False)
class Model:
    spec: Spec
    domain: tuple[Interval, ...]
    input_set: InputSet
    dynamics: tuple[Expr, ...]
    equilibrium: Equilibrium
    safe: tuple[Comparison, ...]
    """Each term is h_i - 1."""
    cuts: tuple[Comparison, ...]
    barrier: Candidate | None
    temperature: Expr | None
    """The τ of a softmax barrier."""
    lyapunov: Candidate | None
    band: Expr | None
    claims: tuple[Claim, ...]
    matrices: Mapping[int, Matrix]
    """The matrix of each `lqr()`, by the number of its syntax node."""
    warnings: tuple[Diagnostic, ...]

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(interval.name for interval in self.domain)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.input_set.names

"""The model: a spec with every name resolved and every rule of the language checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from clbf.compiler.frontend.guarded_terms import Term
from clbf.compiler.frontend.lqr import Matrix
from clbf.compiler.ir.goal import Atom, Equilibrium, Relation
from clbf.compiler.ir.sets import InputSet, Interval
from clbf.compiler.symbolic.expr import Expr
from clbf.grammar.diagnostics import Diagnostic, Span
from clbf.grammar.syntax import Spec

Weights = tuple[tuple[Expr, ...], ...]
"""A square matrix of constants, by rows."""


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
    lie_derivative: Term
    """Its kinks and jumps are whole, as `piece` and `switch` nodes."""


@dataclass(frozen=True)
class Region:
    """The states that meet all the comparisons of one line."""

    comparisons: tuple[Comparison, ...]
    label: str
    span: Span


@dataclass(frozen=True)
class Level:
    """The constant with which a single barrier compares its other side."""

    side: str
    value: Expr
    sign: int
    """1 if C grows with the value, and -1 if it shrinks."""
    name: str
    """Of its `let`, if it has one."""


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
    """The largest of `barriers` and `lower_barriers`, so C is where it is at most 1."""
    temperature: Expr | None
    """The τ of a softmax barrier."""
    lyapunov: Candidate | None
    band: Expr | None
    claims: tuple[Claim, ...]
    matrices: Mapping[int, Matrix]
    """The matrix of each `lqr()`, by the number of its syntax node."""
    warnings: tuple[Diagnostic, ...]
    flows: tuple[Term, ...] = ()
    """The `dynamics`, with their guards."""
    barriers: tuple[Candidate, ...] = ()
    """Each h. That of a barrier with `gains` is 1 - ψ, for its last ψ."""
    lower_barriers: tuple[Term, ...] = ()
    """1 - ψ for each other ψ of the barriers with `gains`. They too are at most 1 on C."""
    softmax_terms: tuple[Expr, ...] = ()
    """h = 1 + log(Σ exp(τ·term))/τ."""
    assumed: frozenset[str] = frozenset()
    """The states whose range is an assumption."""
    periodic: frozenset[str] = frozenset()
    assumptions: tuple[Comparison, ...] = ()
    """Those of the `assume` lines, each `<=` or `==`. Assumed ranges are in `domain` alone."""
    assumption_texts: tuple[str, ...] = ()
    """One for each assumed range and each `assume` line, for reports."""
    disturbances: InputSet = field(default_factory=InputSet)
    period: Expr | None = None
    rate: Expr | None = None
    target: Comparison | None = None
    """The target is where its term is at most 0."""
    initial: tuple[Region, ...] = ()
    unsafe: tuple[Region, ...] = ()
    lqr_weights: tuple[Weights, Weights] | None = None
    """Q and R of the first `lqr()` in the spec."""
    moving_faces: tuple[Term, ...] = ()
    """The faces of the input set that mention a state, with their guards."""
    surfaces: tuple[Expr, ...] = ()
    """Each is 0 where a kink or a jump lies, and holds only states. In the text's order."""
    constants: Mapping[str, Expr] = field(default_factory=dict)
    """The value of each `let` that is a constant."""
    level: Level | None = None

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(interval.name for interval in self.domain)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.input_set.names

    @property
    def walls(self) -> tuple[Interval, ...]:
        """The ranges whose ends C must not reach."""
        return tuple(i for i in self.domain if i.name not in self.assumed | self.periodic)

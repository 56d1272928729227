"""The IR: quantified constraints, and the obligations that are made of them."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Literal, TypeAlias

from clbf.compiler.ir.hold import Hold
from clbf.compiler.ir.sets import InputSet, Interval
from clbf.compiler.symbolic.expr import Expr, topological
from clbf.compiler.symbolic.functions import Generated
from clbf.compiler.symbolic.printing import show, show_all
from clbf.grammar.diagnostics import Span

Relation: TypeAlias = Literal["<", "<=", "=="]


class GoalKind(StrEnum):
    """The obligation that a goal belongs to, in the order of reports."""

    DEFINED = "defined"
    CONTAINED = "contained"
    INITIAL = "initial"
    CBF = "cbf"
    RATE = "rate"
    SAMPLED = "sampled"
    POSITIVE = "positive"
    CLF = "clf"
    COMPAT = "compat"
    SCALE = "scale"
    CLAIM = "claim"


class Feature(StrEnum):
    """What a goal may use that not every backend takes. The values are for messages."""

    CONDITIONS = "rows that apply only under a condition"
    DISTURBANCES = "disturbances"
    MOVING_FACES = "an input set that depends on the state"
    WEAK_ROWS = "rows that are not strict"
    SWITCHES = "a jump within an expression"
    HOLD = "a held input"
    NETWORKS = "networks"


@dataclass(frozen=True)
class Atom:
    """`expr relation 0`. The label says the same in the user's words."""

    expr: Expr
    relation: Relation
    label: str = field(default="", compare=False)
    when: tuple["Atom", ...] = ()
    """Of a row: it applies where all of these hold. They are `<=` or `==`, and on states only."""


@dataclass(frozen=True)
class Equilibrium:
    """Constants, in the order of the states and of the inputs."""

    state: tuple[Expr, ...]
    input: tuple[Expr, ...]


@dataclass(frozen=True)
class Puncture:
    """Leaves the equilibrium's state out of a goal, and holds what the argument there needs.

    With `dynamics` a row is ∇V·dynamics < 0. Without, it is -V < 0.
    """

    lyapunov: Expr
    dynamics: tuple[Expr, ...] | None
    cases: tuple["Puncture", ...] = ()
    """If the rows have conditions: for each row, its piece of V and its case of the dynamics."""

    def of_row(self, index: int) -> "Puncture":
        return self.cases[index] if self.cases else self


@dataclass(frozen=True)
class Goal:
    """∀ states in the domain: all premises ⇒ ∃ an input ∀ disturbances: all rows that apply.

    Premises mention states only. Rows are `<` or `<=`, affine in the inputs and arbitrary in the
    disturbances. A goal speaks only of states at which its expressions are defined: that they are
    is the business of other goals, its obligation's `guards`.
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
    disturbances: InputSet = field(default_factory=InputSet)
    """Intervals and balls. It is empty if no row holds a disturbance."""
    kind: GoalKind = field(default=GoalKind.CLAIM, compare=False)
    in_band: bool = field(default=False, compare=False)
    """Whether its first two premises are h <= 1 and h >= 1 - band."""
    hold: Hold | None = None
    """What is demanded in the place of the rows. Those are then 0 < 0, which nothing proves."""
    hint: str = field(default="", compare=False)
    """What the user may have meant, if it fails."""

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(interval.name for interval in self.domain)

    @property
    def descends(self) -> bool:
        """Whether V must fall. A run then needs an input that serves the states nearby too."""
        return self.kind in (GoalKind.CLF, GoalKind.COMPAT)

    @cached_property
    def features(self) -> frozenset[Feature]:
        rows, inputs = self.rows, self.input_set
        conditions = [atom for row in rows for atom in row.when]
        roots = [*(atom.expr for atom in (*self.premises, *rows, *conditions)), *inputs.constraints]
        for case in (self.puncture.cases or (self.puncture,)) if self.puncture else ():
            roots += [case.lyapunov, *(case.dynamics or ())]
        roots += self.hold.dynamics if self.hold else ()
        operations = {node.op for node in topological(roots)}
        weak = any(row.relation != "<" for row in rows)
        used = {
            Feature.CONDITIONS: conditions,
            Feature.DISTURBANCES: self.disturbances.factors,
            Feature.MOVING_FACES: inputs.moves,
            Feature.WEAK_ROWS: weak and (len(rows) > 1 or inputs.factors),
            Feature.SWITCHES: operations & {"switch", "piece"},
            Feature.HOLD: self.hold,
            Feature.NETWORKS: any(isinstance(op, Generated) for op in operations),
        }
        return frozenset(feature for feature, present in used.items() if present)

    def __str__(self) -> str:
        atoms = (*self.premises, *(atom for row in self.rows for atom in (row, *row.when)))
        shared, texts = show_all([atom.expr for atom in atoms])
        lines = [f"{text} {atom.relation} 0" for text, atom in zip(texts, atoms, strict=True)]
        premises, rest, rows = lines[: len(self.premises)], iter(lines[len(self.premises) :]), []
        for row in self.rows:
            text, when = next(rest), " and ".join(next(rest) for _ in row.when)
            rows.append(f"{text} when {when}" if when else text)
        if self.hold:
            kept = " and ".join(premises[: self.hold.barriers])
            rows = [f"{kept} at all times up to {show(self.hold.period)}, with the input held"]
        if self.puncture:
            premises.append(f"the state is not ({', '.join(map(show, self.equilibrium.state))})")
        body = [
            *(f"let {name} = {text}" for name, text in shared.items()),
            f"{'not ' * self.negated}forall {'; '.join(map(str, self.domain))}",
            *(f"  given {premise}" for premise in premises),
            *([f"exists {self.input_set}"] if self.input_set.factors else []),
            *([f"forall {self.disturbances}"] if self.disturbances.factors else []),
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

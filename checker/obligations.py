"""The obligations that a spec owes, each as goals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from clbf.checker.arithmetic.expr import ONE, ZERO, Expr, fold, number
from clbf.checker.frontend.elaborate_expressions import Term
from clbf.checker.frontend.elaborate_statements import (
    BUILT_IN,
    Comparison,
    Factor,
    System,
    interval,
)


class Atom(NamedTuple):
    """`expr relation 0`."""

    expr: Expr
    relation: str = "<"
    when: tuple["Atom", ...] = ()
    """Of a row: it applies where all of these hold. They are `<=` or `==`, and on states only."""


class Puncture(NamedTuple):
    """A row is ∇V·dynamics < 0, or -V < 0 if there are no dynamics."""

    lyapunov: Expr
    dynamics: Sequence[Expr] | None


class Hold(NamedTuple):
    """The input, held, must keep the first so many premises true, or until an assumption fails."""

    period: Expr
    dynamics: Sequence[Expr]
    barriers: int
    assumptions: Sequence[Expr] = ()
    """Each is at most 0 for as long as anything is owed."""
    seams: Sequence[Factor] = ()
    """The periodic states at whose ends an expression must be wrapped."""


FALSE = Atom(ZERO)
JUMPS = ("switch", "piece")


@dataclass(frozen=True)
class Goal:
    """At each state of the domain that meets the premises, some admissible input meets all rows
    that apply, whatever the disturbances are.
    """

    name: str
    domain: Sequence[Factor]
    premises: Sequence[Atom]
    rows: Sequence[Atom]
    inputs: Sequence[Factor] = ()
    punctured: Sequence[Puncture] = ()
    """If the equilibrium is left out: for each row, its piece of V and its case of the dynamics."""
    negated: bool = False
    """Whether the obligation needs it to be false."""
    disturbances: Sequence[Factor] = ()
    """Intervals and balls. There are none if no row holds a disturbance."""
    hold: Hold | None = None
    """What is demanded in the place of the rows."""

    @property
    def features(self) -> set[str]:
        """What it uses that not every rule knows."""
        faces = [face for factor in self.inputs for face in factor.faces]
        conditions = [atom for row in self.rows for atom in row.when]
        roots = [*(atom.expr for atom in (*self.premises, *self.rows, *conditions)), *faces]
        roots += [e for case in self.punctured for e in (case.lyapunov, *(case.dynamics or ()))]
        weak = any(row.relation != "<" for row in self.rows)
        used = {
            "conditions": conditions,
            "disturbances": self.disturbances,
            "moving faces": any(face.names.intersection(self.states) for face in faces),
            "weak rows": weak and (len(self.rows) > 1 or self.inputs),
            "switches": any(fold(roots, lambda e, below: e.op in JUMPS or any(below))),
        }
        return {feature for feature, present in used.items() if present}

    @property
    def states(self) -> list[str]:
        return [factor.names[0] for factor in self.domain]


class Obligation(NamedTuple):
    goals: list[Goal]
    guards: list[Goal]
    """They show that the expressions of the goals are defined."""


def obligations(system: System, band: Expr, scale: Expr) -> dict[str, Obligation]:
    """All of them, in the order of reports. A band of 0 stands for the boundary of C."""
    owed = _on_set(system, band, scale) if system.h else {}
    owed |= {name: _claim(system, name, *claim) for name, claim in system.claims.items()}
    guards = {goal.name: goal for one in owed.values() for goal in one.guards}
    owed["defined"] = Obligation(list(guards.values()), [])
    return {name: owed[name] for name in (*BUILT_IN, *system.claims) if name in owed}


def _guards(system: System, use: str, given: Sequence[Atom], terms: Iterable[Term]) -> list[Goal]:
    # Of two conditions on one operand, "positive" sorts last and implies the other.
    found = sorted((guard for term in terms for guard in term.guards), key=lambda g: g[:2])
    goals = {}
    for place, condition, operand in found:
        premises, row = given, Atom(-operand, "<" if condition == "positive" else "<=")
        if condition == "nonzero":
            premises, row = [*given, Atom(operand, "==")], FALSE
        goals[place] = Goal(f"defined.{use}.{place}", system.domain, premises, [row])
    return list(goals.values())


def _claim(
    system: System, name: str, given: list[Comparison], rows: list[Comparison]
) -> Obligation:
    premises, guards = [Atom(term.expr, relation) for term, relation in given], []
    for i, (term, _) in enumerate(given):
        # It may lean on earlier premises and on those that are always defined, so never on itself.
        known = [p for j, p in enumerate(premises) if j < i or not given[j].term.guards]
        guards += _guards(system, f"claim.{name}.premise{i + 1}", known, [term])
    guards += _guards(system, f"claim.{name}", premises, (term for term, _ in rows))
    demands = [Atom(term.expr) for term, _ in rows]
    return Obligation([Goal(name, system.domain, premises, demands, system.inputs)], guards)


def _on_set(system: System, band: Expr, scale: Expr) -> dict[str, Obligation]:
    assert system.h
    (h, dot_h), domain, inputs = system.h, system.domain, system.inputs
    inside, boundary = [Atom(h.expr - ONE, "<=")], [Atom(h.expr - ONE, "==")]
    within = boundary if band is ZERO else [*inside, Atom(ONE - band - h.expr, "<=")]
    rest = [interval(x, system.rest[x], system.rest[x]) for f in domain for x in f.names]

    def owed(goals: list[Goal], *uses: tuple[str, list[Atom], list[Term]]) -> Obligation:
        every = [("barrier", [], [h]), *uses]
        return Obligation(goals, [goal for use in every for goal in _guards(system, *use)])

    contained = [Goal("contained.nonempty", domain, inside, [FALSE], negated=True)]
    if system.v:
        contained = [Goal("contained.equilibrium", rest, [], [Atom(h.expr - ONE)])]
    # A softmax has two terms or more and so exceeds each: on C, every `safe` and face is strict.
    if not system.softmax:
        limits = {f"safe{i}": Atom(safe.expr, "<=") for i, safe in enumerate(system.safe, 1)}
        for i, (upper, lower) in enumerate((factor.constraints for factor in domain), 1):
            limits |= {f"lower{i}": Atom(lower), f"upper{i}": Atom(upper)}
        contained += [Goal(f"contained.{k}", domain, inside, [row]) for k, row in limits.items()]
    cbf = Goal("cbf", domain, boundary, [Atom(dot_h.expr)], inputs)
    found = {
        "contained": owed(contained, ("safe", inside, [] if system.softmax else system.safe)),
        "cbf": owed([cbf], ("boundary", boundary, [dot_h])),
    }
    if not system.v:
        return found
    v, dot_v = system.v
    value, flow = ("lyapunov", inside, [v]), ("flow", inside, [dot_v])
    zero = Goal("positive.zero", rest, [], [Atom(v.expr**2, "<=")])
    positive = Goal("positive", domain, inside, [Atom(-v.expr)], (), [Puncture(v.expr, None)])
    clf = Goal(
        "clf", domain, inside, [Atom(dot_v.expr)], inputs, [Puncture(v.expr, system.dynamics)]
    )
    compat = Goal("compat", domain, within, [*clf.rows, *cbf.rows], inputs)
    fits, larger = (
        Goal("scale", domain, inside, [Atom(alpha * v.expr - (ONE - band), "<=")])
        for alpha in (scale, scale * number(Fraction(1001, 1000)))
    )
    at_rest = [replace(guard, domain=rest) for guard in _guards(system, "equilibrium", [], [v])]
    return found | {
        "positive": Obligation([zero, positive], owed([], value).guards + at_rest),
        "clf": owed([clf], flow),
        "compat": owed([compat], flow, ("band", within, [dot_h])),
        "scale": owed([fits, replace(larger, name="scale.tight", negated=True)], value),
    }

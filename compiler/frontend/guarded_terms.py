"""Expressions together with the conditions under which they are defined.

An `Expr` forgets `1/x - 1/x`; a `Term` remembers that x must not be 0.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from clbf.compiler.ir.goal import Atom
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import lie_derivative
from clbf.compiler.symbolic.expr import ZERO, Expr, all_names
from clbf.compiler.symbolic.piecewise import as_pieces, is_continuous
from clbf.compiler.symbolic.work_limit import spend
from clbf.grammar.diagnostics import Span, error

Condition = Literal["nonzero", "nonnegative", "positive"]
_SIGNS = {"nonzero": (-1, 1), "nonnegative": (0, 1), "positive": (1,)}


@dataclass(frozen=True)
class Guard:
    """A condition that the operand of a partial operation must meet."""

    place: int
    """The number of the operand's syntax node."""
    condition: Condition
    operand: Expr
    span: Span = field(compare=False)
    failure: str = field(compare=False)
    when: tuple[Atom, ...] = ()
    """It is owed only where these hold."""
    path: str = ""
    """The cases of `if` in which it stands, as a part of its goal's name."""

    def holds_for(self, constant: Expr) -> bool:
        return ball_arithmetic.sign(constant) in _SIGNS[self.condition]


Guards = frozenset[Guard]
_NO_GUARDS: Guards = frozenset()


@dataclass(frozen=True)
class Term:
    expr: Expr
    states: frozenset[str] = frozenset()
    """The states and the disturbances that the text mentions, whether or not they cancel."""
    guards: Guards = frozenset()
    slope_guards: Guards = frozenset()
    """What its derivative needs besides."""
    jumps: Guards = frozenset()
    """Where these hold it is continuous."""
    kinks: Guards = frozenset()
    """Where these hold too, so is its derivative."""

    @property
    def is_smooth(self) -> bool:
        return not (self.jumps or self.kinks)

    def only_when(self, condition: Atom, step: str) -> "Term":
        """The term as one case of an `if`, of which nothing is asked in the others."""
        groups = (self.guards, self.slope_guards, self.jumps, self.kinks)
        spend(sum(10 + len(guard.when) for group in groups for guard in group))
        narrowed = (
            frozenset(replace(g, when=(condition, *g.when), path=step + g.path) for g in group)
            for group in groups
        )
        return Term(self.expr, self.states, *narrowed)


def built_from(expr: Expr, operands: Iterable[Term]) -> Term:
    """The term for `expr`, which is defined and smooth wherever all its operands are."""
    terms = list(operands)
    return Term(
        expr,
        all_names(term.states for term in terms),
        all_guards(term.guards for term in terms),
        all_guards(term.slope_guards for term in terms),
        all_guards(term.jumps for term in terms),
        all_guards(term.kinks for term in terms),
    )


def all_guards(sets: Iterable[Guards]) -> Guards:
    first, *others = set(filter(None, sets)) or [_NO_GUARDS]
    if not others:
        return first
    spend(len(first) + sum(map(len, others)))
    return first.union(*others)


def continuous(term: Term) -> Term:
    """The term where it may not jump: unless its cases join up, it is defined only off surfaces."""
    if not term.jumps or is_continuous(term.expr):
        return term
    for guard in sorted(term.jumps, key=lambda guard: guard.place):
        if guard.operand is ZERO:
            raise error(guard.span, guard.failure, "train it with smooth activations")
    return replace(term, guards=all_guards([term.guards, term.jumps]))


def dot(term: Term, dynamics: Mapping[str, Term]) -> Term:
    """The derivative along the dynamics of a term that holds no input and no disturbance."""
    term = continuous(term)
    used = {name: rate for name, rate in dynamics.items() if name in term.states}
    expr = as_pieces(term.expr) if term.jumps else term.expr
    rate = lie_derivative(expr, {name: rate.expr for name, rate in used.items()})
    guards = all_guards([term.guards, term.slope_guards])
    jumps = all_guards([term.jumps, term.kinks])
    own = replace(term, guards=guards, slope_guards=_NO_GUARDS, jumps=jumps)
    return built_from(rate, [own, *used.values()])

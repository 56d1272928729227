"""Expressions together with the conditions under which they are defined.

An `Expr` forgets `1/x - 1/x`; a `Term` remembers that x must not be 0.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import lie_derivative
from clbf.compiler.symbolic.expr import Expr, all_names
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

    def holds_for(self, constant: Expr) -> bool:
        return ball_arithmetic.sign(constant) in _SIGNS[self.condition]


_NO_GUARDS: frozenset[Guard] = frozenset()


@dataclass(frozen=True)
class Term:
    expr: Expr
    states: frozenset[str] = frozenset()
    """The states that the text mentions, whether or not they cancel."""
    guards: frozenset[Guard] = frozenset()
    slope_guards: frozenset[Guard] = frozenset()
    """What its derivative needs besides."""
    kink: Span | None = None
    """An `abs` that forbids a derivative."""


def built_from(expr: Expr, operands: Iterable[Term]) -> Term:
    """The term for `expr`, which is defined and smooth wherever all its operands are."""
    terms = list(operands)
    return Term(
        expr,
        all_names(term.states for term in terms),
        all_guards(term.guards for term in terms),
        all_guards(term.slope_guards for term in terms),
        next((term.kink for term in terms if term.kink), None),
    )


def all_guards(sets: Iterable[frozenset[Guard]]) -> frozenset[Guard]:
    first, *others = set(filter(None, sets)) or [_NO_GUARDS]
    if not others:
        return first
    spend(len(first) + sum(map(len, others)))
    return first.union(*others)


def dot(term: Term, dynamics: Mapping[str, Term]) -> Term:
    """The derivative along the dynamics of a term that mentions no input."""
    if term.kink:
        raise error(
            term.kink,
            "`abs` has no derivative at 0, and this expression is differentiated",
            "write `-c <= x <= c` for `abs(x) <= c`, or a smooth form such as `sqrt(x^2 + 1e-6)`",
        )
    used = {name: rate for name, rate in dynamics.items() if name in term.states}
    rate = lie_derivative(term.expr, {name: rate.expr for name, rate in used.items()})
    guards = all_guards([term.guards, term.slope_guards])
    smooth = replace(term, guards=guards, slope_guards=_NO_GUARDS)
    return built_from(rate, [smooth, *used.values()])

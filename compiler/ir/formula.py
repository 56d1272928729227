"""Boolean combinations of atoms, with every negation pushed into the atoms."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from clbf.compiler.ir.goal import Atom, Relation
from clbf.compiler.ir.sets import Factor, InputSet
from clbf.compiler.symbolic.expr import Expr, Operand, lift


@dataclass(frozen=True)
class And:
    parts: tuple["Formula", ...]


@dataclass(frozen=True)
class Or:
    parts: tuple["Formula", ...]


@dataclass(frozen=True)
class ForallInputs:
    """At every input of a set that is not empty, some row that applies fails: it is at least 0.

    This is the one quantifier of a violation. An encoding is a way to be rid of it.
    """

    input_set: InputSet
    rows: tuple[Expr, ...]
    weak: frozenset[int] = frozenset()
    """The rows that fail only above 0."""
    conditions: tuple["Formula", ...] = ()
    """Where each row applies, unless all do everywhere."""

    @property
    def is_plain(self) -> bool:
        return not (self.weak or self.conditions)


Formula: TypeAlias = Atom | And | Or | ForallInputs
TRUE, FALSE = And(()), Or(())


def atom(expr: Expr, relation: Relation) -> Formula:
    """`expr relation 0`, decided at once if `expr` is a rational number."""
    if (value := expr.rational) is None:
        return Atom(expr, relation)
    return TRUE if {"<": value < 0, "<=": value <= 0, "==": value == 0}[relation] else FALSE


def at_most(left: Operand, right: Operand) -> Formula:
    return atom(lift(left) - right, "<=")


def below(left: Operand, right: Operand) -> Formula:
    return atom(lift(left) - right, "<")


def equal(left: Operand, right: Operand) -> Formula:
    return atom(lift(left) - right, "==")


def negation(given: Atom) -> Formula:
    if given.relation == "==":
        return any_of([below(given.expr, 0), below(0, given.expr)])
    return atom(-given.expr, "<=" if given.relation == "<" else "<")


def all_of(parts: Iterable[Formula]) -> Formula:
    return _join(And, FALSE, parts)


def any_of(parts: Iterable[Formula]) -> Formula:
    return _join(Or, TRUE, parts)


def _join(kind: type[And] | type[Or], absorbing: Formula, parts: Iterable[Formula]) -> Formula:
    flat = dict.fromkeys(
        inner for part in parts for inner in (part.parts if isinstance(part, kind) else (part,))
    )
    if absorbing in flat:
        return absorbing
    return next(iter(flat)) if len(flat) == 1 else kind(tuple(flat))


def conflict(factors: Iterable[Factor], rows: Iterable[Expr]) -> Formula:
    """With no input left to quantify, a conflict is a plain disjunction."""
    input_set, rows = InputSet(tuple(factors)), tuple(rows)
    if input_set.factors and rows:
        return ForallInputs(input_set, rows)
    return any_of(at_most(0, row) for row in rows)


def conjuncts(formula: Formula) -> tuple[Formula, ...]:
    return formula.parts if isinstance(formula, And) else (formula,)


def leaves(formula: Formula) -> Iterator[Atom | ForallInputs]:
    if isinstance(formula, And | Or):
        for part in formula.parts:
            yield from leaves(part)
    else:
        yield formula


def expressions(formula: Formula) -> list[Expr]:
    return [
        expr
        for leaf in leaves(formula)
        for expr in (
            [*leaf.rows, *expressions(And(leaf.conditions))]
            if isinstance(leaf, ForallInputs)
            else [leaf.expr]
        )
    ]


def map_leaves(formula: Formula, rule: Callable[[Atom | ForallInputs], Formula]) -> Formula:
    if isinstance(formula, And | Or):
        join = all_of if isinstance(formula, And) else any_of
        return join([map_leaves(part, rule) for part in formula.parts])
    return rule(formula)

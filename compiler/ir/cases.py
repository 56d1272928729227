"""Turns a row with kinks or jumps into smooth rows that apply under conditions."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from clbf.compiler.ir.goal import Atom, Puncture, Relation
from clbf.compiler.symbolic.ball_arithmetic import sign
from clbf.compiler.symbolic.expr import (
    Expr,
    combination,
    linear_form,
    topological,
)
from clbf.compiler.symbolic.functions import FUNCTIONS, SELECTIONS, Generated
from clbf.compiler.symbolic.piecewise import ABOVE, BELOW, ON, on_branch, selections
from clbf.compiler.symbolic.printing import show

MAX_CASES = 32
"""A row with more is split no further. What is still whole is enclosed by its hull."""
_MAX_SHOWN = 12
"""The nodes of a surface that a label spells out."""


class Case(NamedTuple):
    row: Atom
    puncture: Puncture | None = None
    surfaces: tuple[Expr, ...] = ()
    """Where it may yet be split."""


def cases(
    row: Atom,
    surfaces: Sequence[Expr],
    states: Collection[str],
    puncture: Puncture | None = None,
    closed: bool = True,
) -> list[Case]:
    """Each round splits each case at the first defined surface that holds no other.

    Unless `closed`, the case of a jump leaves out a surface on which it is not in force.
    """
    present = {surface for _, surface in selections(row.expr)}
    found = [Case(row, puncture, tuple(s for s in surfaces if s in present))]
    while present and len(found) <= MAX_CASES:
        finer = [part for case in found for part in _split(case, states, closed)]
        if finer == found:
            break
        found = finer
    return found


def _split(case: Case, states: Collection[str], closed: bool) -> list[Case]:
    present = selections(case.row.expr)
    for surface in case.surfaces:
        for op in ("piece", "switch"):
            is_open = (op, surface) in present and surface.variables.issubset(states)
            if is_open and not selections(surface) and _is_defined_with(surface, case.row.expr):
                return list(_sides(case, op, surface, closed or op == "piece"))
    return [case]


def _is_defined_with(surface: Expr, row: Expr) -> bool:
    """Where a surface is undefined, none of its cases applies.

    A branch need be defined only where it is in force, so a surface within one waits for its turn.
    """
    if not any(map(_may_be_undefined, topological([surface]))):
        return True
    outer, pending = {row}, [row]
    while pending:
        node = pending.pop()
        more = {*(node.args[:1] if node.op in SELECTIONS else node.args)} - outer
        outer |= more
        pending += more
    return surface in outer


def _may_be_undefined(node: Expr) -> bool:
    has_guard = node.op in FUNCTIONS and FUNCTIONS[node.op].guard is not None
    is_partial = has_guard or node.op == "recip" or isinstance(node.op, Generated)
    return is_partial and (bool(node.variables) or sign(node) is None)


def _sides(case: Case, op: str, surface: Expr, closed: bool) -> Iterator[Case]:
    row, puncture = case.row, case.puncture
    roots = [row.expr, *([puncture.lyapunov, *(puncture.dynamics or ())] if puncture else ())]
    size, labels = len(roots), _labels(surface, len(row.when))
    below, on, above = (
        on_branch([*roots, *case.surfaces], op, surface, branch) for branch in (BELOW, ON, ABOVE)
    )
    relations: list[Relation] = [
        "<=" if closed or side[:size] == on[:size] else "<" for side in (below, above)
    ]
    sides = [(below, Atom(surface, relations[0], labels[0]))]
    if on[:size] not in (below[:size], above[:size]):
        sides.append((on, Atom(surface, "==", labels[1])))
    sides.append((above, Atom(-surface, relations[1], labels[2])))
    for (expr, *others), condition in sides:
        if puncture:
            puncture = Puncture(others[0], puncture.dynamics and tuple(others[1 : size - 1]))
        part = replace(row, expr=expr, when=(*row.when, condition))
        # The condition of a jump may have stayed as it was.
        yield Case(part, puncture, tuple(dict.fromkeys([*others[size - 1 :], *case.surfaces])))


def _labels(surface: Expr, depth: int) -> list[str]:
    """For below, on and above it."""
    if len(topological([surface])) > _MAX_SHOWN:
        return [f"{side} surface {depth + 1}" for side in ("below", "on", "above")]
    rising = combination((weight, term) for weight, term in linear_form(surface)[1] if weight > 0)
    if surface.variables and not rising.variables:
        return _labels(-surface, depth)[::-1]
    return [
        f"{show(rising)} {relation} {show(rising - surface)}" for relation in ("<=", "==", ">=")
    ]

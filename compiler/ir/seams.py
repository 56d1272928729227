"""The two ends of a periodic range: whether jumps agree there, and the rows that cross."""

from collections.abc import Sequence
from dataclasses import replace

from clbf.compiler.ir.cases import Case
from clbf.compiler.ir.goal import Atom, Puncture
from clbf.compiler.ir.sets import Interval
from clbf.compiler.symbolic.expr import ZERO, Expr, call, const, fold, rebuild, substitute, var
from clbf.compiler.symbolic.functions import SELECTIONS
from clbf.compiler.symbolic.piecewise import selections, simplified
from clbf.compiler.symbolic.printing import show


def _held_apart(roots: Sequence[Expr], seam: Interval) -> list[Expr]:
    """The same, but an end that is put in for the state loses none of the cases that meet there.

    Each condition becomes a piece with a number of its own. So no selection takes its value on the
    surface for its only one, and no two cancel where their conditions happen to agree.
    """
    lower, upper = var(seam.name) - seam.lo, var(seam.name) - seam.hi
    numbers = {lower: 1, upper: 1, -lower: 2, -upper: 2}  # The seam itself is one surface.

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in SELECTIONS:
            own = const(numbers.setdefault(node.args[0], len(numbers)))
            args[0] = call("piece", args[0], -own, own)
        return rebuild(node, args)

    return fold(roots, rule)


def at_ends(exprs: Sequence[Expr], seam: Interval) -> list[list[Expr]]:
    ends = (substitute(exprs, {seam.name: end}) for end in (seam.lo, seam.hi))
    return [list(map(simplified, there)) for there in ends]


def jumps_differ(dynamics: Sequence[Expr], seam: Interval) -> bool:
    """Whether the dynamics may have a case at one end that they lack at the other.

    The rows of each end pair its pieces of h with its own cases, and a run along the seam meets
    those of both. A jump within a condition must agree too, as it decides which surfaces are one.
    """
    inner = [c for _, c in selections(*(surface for _, surface in selections(*dynamics)))]
    low, high = at_ends(_held_apart([*dynamics, *inner], seam), seam)
    gaps, n = [simplified(b - a) for a, b in zip(low, high, strict=True)], len(dynamics)
    return bool(selections(*gaps[:n]) or (selections(*low[:n]) and set(gaps[n:]) - {ZERO}))


def across_seam(found: list[Case], seam: Interval, given: Sequence[Atom]) -> list[Case]:
    """At each end of a periodic range, the rows of the other end apply too, if they differ.

    They apply if the premises, which are `given`, hold at that other end.
    """
    more = []
    for row, puncture, _ in found:
        atoms = [row, *row.when, *(a for a in given if seam.name in a.expr.variables)]
        low, high = at_ends([*_held_apart([row.expr], seam), *(a.expr for a in atoms[1:])], seam)
        for (expr, *conditions), end in ((high, seam.lo), (low, seam.hi)) if low != high else ():
            label = f"{seam.name} passes from {show(end)} to the other end"
            when = [
                Atom(e, "==" if a.relation == "==" else "<=", a.label * (a in row.when))
                for a, e in zip(atoms[1:], conditions, strict=True)
            ]
            other = replace(row, expr=expr, when=(Atom(var(seam.name) - end, "==", label), *when))
            # The argument at the equilibrium says nothing of such a row, and fails for V = 0.
            more.append(Case(other, puncture and Puncture(ZERO, puncture.dynamics)))
    return found + more

"""Expressions with kinks and jumps: their branches, and whether those join up."""

import math
from collections.abc import Sequence

from clbf.compiler.symbolic.ball_arithmetic import sign
from clbf.compiler.symbolic.expr import (
    PI,
    ZERO,
    Expr,
    call,
    fold,
    linear_form,
    rebuild,
    topological,
    unit,
    var,
)
from clbf.compiler.symbolic.functions import KINKS, SELECTIONS, Generated

BELOW, ON, ABOVE = 1, 2, -1
"""The places of the branches among the arguments of a `switch`."""


def surface_of(node: Expr) -> Expr:
    """What is 0 where a kink or a selection passes from one branch to another."""
    return node.args[0] - node.args[1] if node.op == "max" else node.args[0]


def selections(*roots: Expr) -> set[tuple[str, Expr]]:
    """The operation and the surface of each."""
    return {(node.op, node.args[0]) for node in topological(roots) if node.op in SELECTIONS}


def on_branch(roots: Sequence[Expr], op: str, surface: Expr, branch: int) -> list[Expr]:
    """The roots on one closed side of a surface. With the pieces go the kinks that they are of.

    A multiple of the surface is the same surface: no state has both x < 0 and -2·x < 0.

    The condition of a jump keeps its kinks, since a run along the surface meets the cases of both
    sides. Only one that asks for the piece itself does not, and that is no jump of the dynamics.
    """
    side = ABOVE if (op, branch) == ("piece", ON) else branch
    sides = {unit(surface): side, unit(-surface): {BELOW: ABOVE, ON: ON, ABOVE: BELOW}[side]}

    def asks_for_piece(condition: Expr) -> bool:
        return any(kind == "piece" and unit(c) in sides for kind, c in selections(condition))

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if op == "piece" and node.op == "switch" and not asks_for_piece(node.args[0]):
            args[0] = node.args[0]
        is_kink = op == "piece" and node.op in KINKS
        if not (is_kink or node.op == op) or (own := sides.get(unit(surface_of(node)))) is None:
            return rebuild(node, args)
        if is_kink:
            return args[0] if own == ABOVE else args[1] if node.op == "max" else -args[0]
        return args[own]

    return fold(roots, rule)


def as_pieces(expr: Expr) -> Expr:
    """A continuous expression with a `piece` for each `switch`.

    Its derivative then splits apart from the dynamics, though they may jump on the same surface.
    """

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in SELECTIONS:
            return call("piece", node.args[0], args[BELOW], args[ABOVE])
        return rebuild(node, args)

    return fold([expr], rule)[0]


def is_continuous(expr: Expr) -> bool:
    """Whether the branches plainly agree on each surface, whichever the others take.

    A piece and a jump count apart even on one surface. A run that slides along it pairs each piece
    with each case, so a `dot` that joins up only side by side is not the slope of that run.
    """
    nodes = topological([expr])
    if any(isinstance(node.op, Generated) and node.op.jumps for node in nodes):
        return False
    found = dict.fromkeys((n.op, n.args[0]) for n in nodes if n.op in SELECTIONS)
    return all(_joins_up(expr, op, surface) for op, surface in found)


def _joins_up(expr: Expr, op: str, surface: Expr) -> bool:
    # Another selection gets an unknown for its condition, as it may change at the very same states.
    unknowns: dict[Expr, Expr] = {}

    def taking(branch: int) -> Expr:
        def rule(node: Expr, args: list[Expr]) -> Expr:
            if node.op in SELECTIONS:
                if node.op == op and node.args[0] is surface:
                    return args[branch]
                args[0] = unknowns.setdefault(args[0], var(f"side {len(unknowns)}"))
            return rebuild(node, args)

        return fold([expr], rule)[0]

    below, on, above = map(taking, (BELOW, ON, ABOVE))
    return _vanish([on - below, above - below], surface)


def _vanish(gaps: Sequence[Expr], surface: Expr) -> bool:
    """Whether they are 0 once the surface is solved for one of its terms."""
    for weight, term in linear_form(surface)[1]:
        value = term - surface / weight
        there = _replaced(gaps, term, value)
        if all(simplified(gap) is ZERO for gap in there):
            return True
        if not value.variables and term.op == "sqrt" and _vanish(there, term.args[0] - value**2):
            return True
        if not value.variables and (term.op == "abs" or (term.op, term.data) == ("pow", 2)):
            root = value if term.op == "abs" else call("sqrt", value)
            if all(_vanish(gaps, term.args[0] - side) for side in (root, -root)):
                return True
    return False


def _replaced(roots: Sequence[Expr], old: Expr, new: Expr) -> list[Expr]:
    return fold(roots, lambda node, args: new if node is old else rebuild(node, args))


def simplified(expr: Expr) -> Expr:
    """The same function, with half turns taken out of angles and 0 for each constant that is 0."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("sin", "cos", "tan"):
            halves = sum(math.floor(w) for w, term in linear_form(args[0])[1] if term is PI)
            node = call(node.op, args[0] - halves * PI) * (-1) ** (halves % 2 * (node.op != "tan"))
        elif node.op in SELECTIONS and not args[0].variables and (side := sign(args[0])):
            node = args[BELOW if side < 0 else ABOVE]
        else:
            node = rebuild(node, args)
        return node if node.variables or sign(node) != 0 else ZERO

    return fold([expr], rule)[0]

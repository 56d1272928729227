"""Expressions with kinks and jumps: their cases, and whether those join up."""

import math
from collections.abc import Collection, Iterator, Sequence

from clbf.checker.arithmetic.ball_arithmetic import sign
from clbf.checker.arithmetic.expr import ONE, PI, ZERO, Expr, apply, fold, number, rebuilt, variable
from clbf.checker.arithmetic.functions import FUNCTIONS, SELECTIONS

Conditions = tuple[tuple[Expr, str], ...]
"""Each is `expr relation 0`."""
Case = tuple[list[Expr], Conditions]
_BELOW, _ON, _ABOVE, _MAX_CASES = 1, 2, -1, 32


def _selections(expr: Expr, kinks: bool = False) -> set[tuple[str, Expr]]:
    """The operation and the surface of each. A kink, if it counts, counts as a `piece`."""
    found = set()

    def note(node: Expr, _: object) -> None:
        if node.op in SELECTIONS:
            found.add((node.op, node.args[0]))
        elif kinks and (surface := _kink(node)):
            found.add(("piece", surface))

    fold([expr], note)
    return found


def _kink(node: Expr) -> Expr | None:
    """What is positive where a kink is its first piece, and negative where it is its second."""
    return (
        {"abs": node.args[0], "max": node.args[0] - node.args[-1]}[node.op]
        if node.op in ("abs", "max")
        else None
    )


def cases(
    roots: list[Expr], surfaces: Sequence[Expr], states: Collection[str], kinks: bool, closed: bool
) -> list[Case]:
    """The roots on each region in which the first of them is smooth, up to a limit."""
    size, present = len(roots), {c for _, c in _selections(roots[0], kinks)}

    def split(exprs: list[Expr], when: Conditions) -> Iterator[Case]:
        whole = _selections(exprs[0], kinks)
        for op, c in ((op, c) for c in exprs[size:] for op in ("piece", "switch")):
            if (op, c) in whole and c.names.issubset(states) and not _selections(c):
                below, on, above = (_on_branch(exprs, op, c, k) for k in (_BELOW, _ON, _ABOVE))
                lower, upper = (
                    "<=" if closed or op == "piece" or side[:size] == on[:size] else "<"
                    for side in (below, above)
                )
                yield below, (*when, (c, lower))
                if on[:size] not in (below[:size], above[:size]):
                    yield on, (*when, (c, "=="))
                yield above, (*when, (-c, upper))
                return
        yield exprs, when

    found: list[Case] = [([*roots, *(c for c in surfaces if c in present)], ())]
    count = 0
    while count < len(found) <= _MAX_CASES:
        count, found = len(found), [part for case in found for part in split(*case)]
    return [(exprs[:size], when) for exprs, when in found]


def _on_branch(roots: list[Expr], op: str, surface: Expr, branch: int) -> list[Expr]:
    def rule(node: Expr, args: list[Expr]) -> Expr:
        if op == "piece" and _kink(node) is surface and (pieces := FUNCTIONS[node.op].pieces):
            args = list(pieces(*args))
            return args[branch == _BELOW]
        return args[branch] if node.op == op and node.args[0] is surface else rebuilt(node, args)

    return fold(roots, rule)


def as_pieces(expr: Expr) -> Expr:
    """With a `piece` for each `switch`, a derivative is split apart from the dynamics' jumps."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in SELECTIONS:
            return apply("piece", node.args[0], args[_BELOW], args[_ABOVE])
        return rebuilt(node, args)

    return fold([expr], rule)[0]


def joins_up(expr: Expr) -> bool:
    """Whether the branches plainly agree on each surface, whichever branches the others take."""
    unknowns: dict[Expr, Expr] = {}

    def taking(surface: Expr, branch: int) -> Expr:
        def rule(node: Expr, args: list[Expr]) -> Expr:
            if node.op in SELECTIONS and node.args[0] is surface:
                return args[branch]
            if node.op in SELECTIONS:  # It may change at the very same states.
                args[0] = unknowns.setdefault(args[0], variable(f"side {len(unknowns)}"))
            return rebuilt(node, args)

        return fold([expr], rule)[0]

    return all(
        _vanish([taking(c, k) - taking(c, _BELOW) for k in (_ON, _ABOVE)], c)
        for _, c in _selections(expr)
    )


def _vanish(gaps: list[Expr], surface: Expr) -> bool:
    """Whether they are 0 once the surface is solved for one of its terms."""

    def solved_for(term: Expr) -> bool:
        value = term - surface.scaled(1 / surface.terms[term])
        there = fold(gaps, lambda node, args: value if node is term else rebuilt(node, args))
        if all(simplified(gap) is ZERO for gap in there):
            return True
        root = value if term.op == "abs" else apply("sqrt", value)
        is_even = not value.names and (term.op == "abs" or (term.op, term.data) == ("pow", 2))
        return is_even and all(_vanish(gaps, term.args[0] - side) for side in (root, -root))

    return any(solved_for(term) for term in surface.terms if term is not ONE)


def simplified(expr: Expr) -> Expr:
    """The same function, with half turns taken out of angles and 0 for each constant that is 0."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        factor = 1
        if node.op in ("sin", "cos", "tan"):
            halves = math.floor(args[0].terms.get(PI, 0))
            args, factor = (
                [args[0] - number(halves) * PI],
                -1 if halves % 2 and node.op != "tan" else 1,
            )
        node = rebuilt(node, args).scaled(factor)
        return node if node.names or sign(node) != 0 else ZERO

    return fold([expr], rule)[0]

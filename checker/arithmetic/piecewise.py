"""Expressions with kinks, jumps and seams: their cases, and whether those join up."""

import math
from collections.abc import Callable, Iterator, Sequence
from operator import sub
from typing import NamedTuple, cast

from clbf.checker.arithmetic.ball_arithmetic import sign
from clbf.checker.arithmetic.expr import (
    ONE,
    PI,
    ZERO,
    Expr,
    affine_parts,
    apply,
    fold,
    inner,
    rebuilt,
    substitute,
    subterms,
    unit,
    variable,
)
from clbf.checker.arithmetic.functions import FUNCTIONS, SELECTIONS

_BELOW, _ON, _ABOVE, _MAX_CASES = 1, 2, -1, 32


class Atom(NamedTuple):
    """`expr relation 0`."""

    expr: Expr
    relation: str = "<"
    when: tuple["Atom", ...] = ()
    """Of a row: it applies where all of these hold. They are `<=` or `==`, and on states only."""


Case = tuple[Atom, list[Expr]]


def selections(*roots: Expr) -> set[tuple[str, Expr]]:
    """The operation and the surface of each."""
    return {(node.op, node.args[0]) for node in subterms(roots) if node.op in SELECTIONS}


def cases(row: Atom, local: Sequence[Expr], known: list[Expr], closed: bool = True) -> list[Case]:
    """The row and `local` on each region into which the known surfaces cut it, up to a limit."""
    present, size = {c for _, c in selections(row.expr)}, len(local)

    def split(row: Atom, others: list[Expr]) -> Iterator[Case]:
        whole = selections(row.expr)
        for op, c in ((op, c) for c in others[size:] for op in ("piece", "switch")):
            if (op, c) in whole and not selections(c) and _is_defined_with(c, row.expr):
                sides = [_on_branch([row.expr, *others], op, c, k) for k in (_BELOW, _ON, _ABOVE)]
                below, on, above = (side[: size + 1] for side in sides)
                edge = "<=" if closed or op == "piece" else "<"
                lower, upper = ("<=" if side == on else edge for side in (below, above))
                middle = None if on in (below, above) else Atom(c, "==")
                regions = Atom(c, lower), middle, Atom(-c, upper)
                for (expr, *rest), region in zip(sides, regions, strict=True):
                    rest[size:] = dict.fromkeys(rest[size:] + others[size:])
                    if region:
                        yield Atom(expr, row.relation, (*row.when, region)), rest
                return
        yield row, others

    found, count = [(row, [*local, *(c for c in known if c in present)])], 0
    while count < len(found) <= _MAX_CASES:
        count, found = len(found), [part for case in found for part in split(*case)]
    return [(row, others[:size]) for row, others in found]


def _is_defined_with(surface: Expr, row: Expr) -> bool:
    """Where a surface is undefined no case applies. One in a branch that is not in force may be."""
    calls = ((x, FUNCTIONS[x.op]) for x in subterms([surface]) if x.op in FUNCTIONS)
    partial = (x for x, f in calls if f.guard or f.block or x.op == "recip")
    outer = subterms([row], lambda node: node.args[:1] if node.op in SELECTIONS else node.args)
    return surface in outer or not any(x.names or sign(x) is None for x in partial)


def _on_branch(roots: list[Expr], op: str, surface: Expr, branch: int) -> list[Expr]:
    """And on its multiples. With the pieces go their kinks, but not in a jump of the dynamics."""
    side = _ABOVE if (op, branch) == ("piece", _ON) else branch
    sides = {unit(surface): side, unit(-surface): side if side == _ON else -side}

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if op == "piece" and node.op in FUNCTIONS and (split := FUNCTIONS[node.op].pieces):
            if own := sides.get(unit(sub(*split(*node.args)))):
                return cast(Expr, split(*args)[own == _BELOW])
        elif node.op == op and (own := sides.get(unit(node.args[0]))):
            return args[own]
        elif op == "piece" and node.op == "switch":
            asks = any(kind == op and unit(c) in sides for kind, c in selections(node.args[0]))
            args[0] = args[0] if asks else node.args[0]
        return rebuilt(node, args)

    return fold(roots, rule)


def _with_selections(roots: list[Expr], rule: Callable[[Expr, list[Expr]], Expr]) -> list[Expr]:
    return fold(roots, lambda node, args: (rule if node.op in SELECTIONS else rebuilt)(node, args))


def as_pieces(expr: Expr) -> Expr:
    """With a `piece` for each `switch`, a derivative is split apart from the dynamics' jumps."""
    return _with_selections([expr], lambda s, x: apply("piece", s.args[0], x[_BELOW], x[_ABOVE]))[0]


def joins_up(expr: Expr) -> bool:
    """Whether the branches plainly agree on each surface, whichever branches the others take."""
    if any(node.op in FUNCTIONS and FUNCTIONS[node.op].jumps for node in subterms([expr])):
        return False
    unknowns: dict[Expr, Expr] = {}

    def taking(op: str, surface: Expr, branch: int) -> Expr:
        def rule(node: Expr, args: list[Expr]) -> Expr:
            if node.op == op and node.args[0] is surface:
                return args[branch]
            # A run may meet each branch of another selection at the very same state.
            unknown = unknowns.setdefault(args[0], variable(f"side {len(unknowns)}"))
            return apply(node.op, unknown, *args[1:])

        return _with_selections([expr], rule)[0]

    sides = ((c, *(taking(op, c, k) for k in (_BELOW, _ON, _ABOVE))) for op, c in selections(expr))
    return all(_vanish([below - on, above - on], c) for c, below, on, above in sides)


def _vanish(gaps: list[Expr], surface: Expr) -> bool:
    """Whether they are 0 once the surface is solved for one of its terms."""

    def solved_for(term: Expr) -> bool:
        value = term - surface.scaled(1 / surface.terms[term])
        there = fold(gaps, lambda node, args: value if node is term else rebuilt(node, args))
        if all(simplified(gap) is ZERO for gap in there):
            return True
        if term.op == "sqrt" and not value.names:
            return _vanish(there, term.args[0] - value**2)
        root = value if term.op == "abs" else apply("sqrt", value)
        is_even = not value.names and (term.op == "abs" or (term.op, term.data) == ("pow", 2))
        return is_even and all(_vanish(gaps, term.args[0] - side) for side in (root, -root))

    return any(solved_for(term) for term in surface.terms if term is not ONE)


def simplified(expr: Expr) -> Expr:
    """The same function, with half turns taken out of angles and 0 for each constant that is 0."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("sin", "cos", "tan"):
            halves = math.floor(args[0].terms.get(PI, 0))
            turned = apply(node.op, args[0] - PI.scaled(halves))
            node = -turned if halves % 2 and node.op != "tan" else turned
        elif node.op in SELECTIONS and not args[0].names and (side := sign(args[0])):
            node = args[_BELOW if side < 0 else _ABOVE]
        else:
            node = rebuilt(node, args)
        return node if node.names or sign(node) != 0 else ZERO

    return fold([expr], rule)[0]


class Seam(NamedTuple):
    """A periodic state, and the ends of its range."""

    x: str
    ends: tuple[Expr, Expr]

    def _at(self, exprs: Sequence[Expr], *values: Expr) -> list[list[Expr]]:
        ends = values or self.ends
        return [list(map(simplified, substitute(exprs, {self.x: end}))) for end in ends]

    def _held_apart(self, roots: list[Expr]) -> list[Expr]:
        """Each condition as a piece of its own: at an end, no case then drops out or cancels."""
        lower, upper = (variable(self.x) - end for end in self.ends)
        numbers = {lower: 1, upper: 1, -lower: 2, -upper: 2}  # The seam is one surface.

        def rule(node: Expr, args: list[Expr]) -> Expr:
            own = ONE.scaled(numbers.setdefault(node.args[0], len(numbers)))
            return apply(node.op, apply("piece", args[0], -own, own), *args[1:])

        return _with_selections(roots, rule)

    def mismatch(self, expr: Expr, inputs: Sequence[str]) -> Expr:
        """At most 0 just where the ends agree, for every input."""
        (low,), (high,) = self._at([expr])
        offset, slopes = affine_parts(simplified(high - low), inputs)
        return inner([offset, *slopes], [offset, *slopes])

    def jumps_differ(self, dynamics: Sequence[Expr]) -> bool:
        """Whether one end may have a case that the other lacks. A jump in a condition ties two."""
        within = [c for _, c in selections(*(surface for _, surface in selections(*dynamics)))]
        low, high = self._at(self._held_apart([*dynamics, *within]))
        gaps, n = list(map(simplified, map(sub, high, low))), len(dynamics)
        return bool(selections(*gaps[:n]) or (selections(*low[:n]) and {*gaps[n:]} - {ZERO}))

    def across(self, row: Atom, given: Sequence[Atom]) -> Iterator[Atom]:
        """At each end the row of the other end applies too, if they differ."""
        atoms = [*row.when, *(atom for atom in given if self.x in atom.expr.names)]
        low, high = self._at([*self._held_apart([row.expr]), *(atom.expr for atom in atoms)])
        for (expr, *rest), end in zip((high, low), self.ends, strict=True) if low != high else ():
            pairs = zip(rest, atoms, strict=True)
            when = (Atom(value, "==" if atom.relation == "==" else "<=") for value, atom in pairs)
            yield Atom(expr, row.relation, (Atom(variable(self.x) - end, "=="), *when))

    def is_periodic(self, exprs: Sequence[Expr]) -> bool:
        here, turned = self._at(exprs, variable(self.x), variable(self.x) - sub(*self.ends))
        return here == turned

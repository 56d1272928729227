"""The terms that have kinks or jumps: `abs`, `max`, `sign`, `atan2` and `if`."""

from collections.abc import Mapping
from dataclasses import replace

from clbf.compiler.frontend.guarded_terms import Guard, Term, built_from
from clbf.compiler.ir.goal import Atom
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import ONE, PI, ZERO, Expr, call
from clbf.compiler.symbolic.networks.operator import NetworkOperator
from clbf.grammar.diagnostics import Span, error
from clbf.grammar.networks.layers import Neuron
from clbf.grammar.syntax import Node

CUT = "the cut of `atan2`, in an expression that must be continuous"
_JUMP = "a jump, in an expression that must be continuous"
_KINK = "a kink, whose derivative jumps, in an expression whose derivative must be continuous"
_NETWORK = "the `dot` of this network jumps at its kinks, and here it must be continuous"


class Piecewise:
    """Makes such terms, and keeps their surfaces."""

    FUNCTIONS = ("abs", "max", "sign", "atan2")

    def __init__(self, places: Mapping[Node, int]) -> None:
        self._places = places
        self._surfaces: dict[int, Expr] = {}

    @property
    def surfaces(self) -> tuple[Expr, ...]:
        return tuple(
            self._surfaces[place]
            for place in sorted(self._surfaces)
            if self._surfaces[place].variables
        )

    def _off(self, operand: Node, surface: Expr, span: Span, failure: str) -> Guard:
        self._surfaces[self._places[operand]] = surface
        return Guard(self._places[operand], "nonzero", surface, span, failure)

    def call(self, node: Node, operands: list[Term]) -> Term:
        if node.text == "atan2":
            return self._angle(node, *operands)
        args, first = [term.expr for term in operands], node.children[0]
        if node.text == "sign":
            guard = self._off(first, args[0], node.span, _JUMP)
            own = Term(call("switch", args[0], -ONE, ZERO, ONE), jumps=frozenset([guard]))
        else:
            surface = args[0] - args[1] if node.text == "max" else args[0]
            guard = self._off(first, surface, node.span, _KINK)
            own = Term(call(node.text, *args), kinks=frozenset([guard]))
        return built_from(own.expr, [*operands, own] if guard.operand.variables else operands)

    def neuron(self, node: Node, operands: list[Term]) -> Term:
        """No expression says where a network has its kinks, so 0 stands for their surface."""
        assert isinstance(node.value, Neuron)
        term = built_from(call(NetworkOperator(node.value), *(x.expr for x in operands)), operands)
        if not (node.value.network.kinks and term.expr.variables):
            return term
        guard = Guard(self._places[node], "nonzero", ZERO, node.span, _NETWORK)
        return replace(term, kinks=term.kinks | {guard})

    def conditional(
        self, left: Node, span: Span, test: Term, relation: str, then: Term, otherwise: Term
    ) -> Term:
        """`then` where `test relation 0` holds. A case is defined on the closure of its region."""
        c, place = test.expr, self._places[left]
        below = otherwise if relation == "==" else then
        on = otherwise if relation == "<" else then
        if not c.variables:
            if (side := ball_arithmetic.sign(c)) is None:
                raise error(span, "cannot tell whether this comparison holds")
            taken = (below, on, otherwise)[side + 1]
            return built_from(taken.expr, [test, taken])
        if not test.jumps:  # Else the closure of a region may be more than the closed comparison.
            then = then.only_when(Atom(c, "==" if relation == "==" else "<="), f".if{place}")
            if relation != "==":
                otherwise = otherwise.only_when(Atom(-c, "<="), f".else{place}")
        own = Term(ZERO, jumps=frozenset([self._off(left, c, span, _JUMP)]))
        expr = call("switch", c, below.expr, on.expr, otherwise.expr)
        return built_from(expr, [test, then, otherwise, own])

    def _angle(self, node: Node, rise: Term, run: Term) -> Term:
        """By the tangent of half the angle or of half its supplement, whichever has no pole."""
        y, x = rise.expr, run.expr
        radius = call("sqrt", x**2 + y**2)
        right = 2 * call("atan", y / (radius + x))
        left = call("switch", y, -PI, PI, PI) - 2 * call("atan", y / (radius - x))
        cut = replace(self._off(node.children[0], y, node.span, CUT), when=(Atom(x, "<="),))
        origin = self._off(node.children[1], x, node.span, "`atan2` of two zeros")
        own = Term(
            call("switch", x, left, right, right),
            guards=frozenset([replace(origin, when=(Atom(y, "=="),))]),
            jumps=frozenset([cut]),
        )
        is_fixed = not radius.variables and ball_arithmetic.sign(radius) == 1
        return built_from(own.expr, [rise, run] if is_fixed else [rise, run, own])

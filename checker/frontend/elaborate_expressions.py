"""What a spec means: its syntax tree as expressions, with the conditions that define them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from graphlib import CycleError, TopologicalSorter

from clbf.checker.arithmetic.ball_arithmetic import sign
from clbf.checker.arithmetic.expr import (
    ONE,
    PI,
    ZERO,
    Expr,
    along,
    apply,
    gradient,
    inner,
    number,
    substitute,
    variable,
    weighted,
)
from clbf.checker.certificate import Matrix, require
from clbf.checker.frontend.lqr import diagonal, rounded_solution
from clbf.grammar.diagnostics import error
from clbf.grammar.limits import MAX_EXPONENT
from clbf.grammar.syntax import FUNCTION_NAMES, INPUT_KINDS, Node, Spec

_SIGNS = {"nonzero": (-1, 1), "nonnegative": (0, 1), "positive": (1,)}
Guards = frozenset[tuple[int, str, Expr]]
"""For each operand of a partial operation: its node's number, a key of `_SIGNS`, and its value."""


@dataclass(frozen=True)
class Term:
    expr: Expr
    states: frozenset[str] = frozenset()
    """Those in the text, whether or not they cancel."""
    guards: Guards = frozenset()
    slope_guards: Guards = frozenset()
    """What a derivative needs besides."""
    kinked: bool = False


def joined(expr: Expr, terms: Iterable[Term]) -> Term:
    """`expr`, which is defined only where all the terms are."""
    states, guards, slope_guards, kinks = zip(
        *((t.states, t.guards, t.slope_guards, t.kinked) for t in (Term(ZERO), *terms)), strict=True
    )
    union = frozenset().union
    return Term(expr, union(*states), union(*guards), union(*slope_guards), any(kinks))


def expect(condition: object, node: Node, message: str) -> None:
    if not condition:
        raise error(node.span, message)


class Meaning:
    """The definitions of a spec. Every term that comes out of it is affine in the inputs."""

    def __init__(self, spec: Spec, matrices: Mapping[str, Matrix]) -> None:
        self._matrices = matrices
        self._numbers = {node: i for i, node in enumerate(spec.nodes())}
        states, inputs = (
            [name for statement in spec.of_kind(*kinds) for name in statement.children[0].children]
            for kinds in (("state",), INPUT_KINDS)
        )
        self.states, self.inputs = [x.text for x in states], [u.text for u in inputs]
        self.rest = dict.fromkeys([*self.states, *self.inputs], ZERO)
        self.dynamics: dict[str, Term] = {}
        self._scope = {"pi": Term(PI), **{u: Term(variable(u)) for u in self.inputs}}
        self._scope |= {x: Term(variable(x), frozenset([x])) for x in self.states}
        lets, flows = spec.of_kind("let"), spec.of_kind("dynamics")
        bindings = [binding for s in spec.of_kind("equilibrium") for binding in s.children]
        _distinct([*states, *inputs, *(s.children[0] for s in lets)], taken=["pi"])
        for targets, allowed in ((flows, self.states), (bindings, self.rest)):
            _distinct([target.children[0] for target in targets])
            for target in targets:
                expect(target.children[0].text in allowed, target, "this name cannot be given that")
        for state in states:
            expect(len(flows) == len(states), state, "each state needs dynamics")
        for statement in _in_order_of_use(lets, flows, bindings):
            name, value = statement.children
            if statement.kind == "binding":
                self.rest[name.text] = self.constant(value)
            else:
                table = self._scope if statement.kind == "let" else self.dynamics
                table[name.text] = self.term(value)

    def term(self, root: Node) -> Term:
        terms: dict[Node, Term] = {}
        for node in root.postorder():
            lists = any(child.kind == "vector" for child in node.children)
            expect(not lists or node.value == "lqr", node, "only `lqr` takes a list")
            terms[node] = self._operation(node, [terms[child] for child in node.children])
        return terms[root]

    def constant(self, node: Node) -> Expr:
        term = self.term(node)
        expect(not (term.states or term.expr.names or term.guards), node, "this is no constant")
        return term.expr

    def without_input(self, term: Term, node: Node) -> Term:
        expect(term.expr.names <= term.states, node, "an input cannot stand here")
        return term

    def dot(self, term: Term, node: Node) -> Term:
        expect(not self.without_input(term, node).kinked, node, "`abs` has no derivative")
        used = {x: self.dynamics[x] for x in self.states if x in term.states}
        rate = along(term.expr, {x: flow.expr for x, flow in used.items()})
        return joined(
            rate, [Term(ZERO, term.states, term.guards | term.slope_guards), *used.values()]
        )

    def _operation(self, node: Node, terms: list[Term]) -> Term:
        match node.kind:
            case "number":
                return Term(number(Fraction(node.value)))
            case "name":
                expect(node.text in self._scope, node, f"unknown name `{node.text}`")
                return self._scope[node.text]
            case "sum":
                signs = (-1 if operator == "-" else 1 for operator in node.text)
                return joined(weighted(zip(signs, (t.expr for t in terms), strict=True)), terms)
            case "product":
                return self._product(node, terms)
            case "power":
                return self._power(node, terms[0], self.without_input(terms[1], node))
            case "vector":
                return Term(ZERO)
        if node.text == "lqr":
            return self._lqr(node)
        expect(node.text in FUNCTION_NAMES and len(terms) == 1, node, "there is no such function")
        return self._call(node.text, node.children[0], self.without_input(terms[0], node))

    def _guard(self, term: Term, operand: Node, condition: str) -> Term:
        self.without_input(term, operand)
        if not term.states and sign(term.expr) in _SIGNS[condition]:
            return term
        return replace(term, guards=term.guards | {(self._numbers[operand], condition, term.expr)})

    def _product(self, node: Node, terms: list[Term]) -> Term:
        expr = ONE
        for i, (operator, child) in enumerate(zip(node.text, node.children, strict=True)):
            if not expr.names.isdisjoint(self.inputs):
                self.without_input(terms[i], child)
            if operator == "/":
                terms[i] = self._guard(terms[i], child, "nonzero")
            expr = expr / terms[i].expr if operator == "/" else expr * terms[i].expr
        return joined(expr, terms)

    def _power(self, node: Node, base: Term, exponent: Term) -> Term:
        power, operand = exponent.expr.rational, node.children[0]
        expect(power is None or abs(power) <= MAX_EXPONENT, node, "this exponent is too large")
        if power != 1:
            self.without_input(base, node)
        if power is None or power.denominator > 2:
            base = self._call("log", operand, base)
            return joined(apply("exp", exponent.expr * base.expr), [base, exponent])
        if power < 0:
            base = self._guard(base, operand, "nonzero" if power.denominator == 1 else "positive")
        if power.denominator == 2:
            base = self._call("sqrt", operand, base)
        return joined(base.expr**power.numerator, [base, exponent])

    def _call(self, function: str, operand: Node, term: Term) -> Term:
        x = term.expr
        if function == "dot":
            return self.dot(term, operand)
        if function == "log":
            term = self._guard(term, operand, "positive")
        elif function == "tan":
            term = self._guard(replace(term, expr=apply("cos", x)), operand, "nonzero")
        elif function == "sqrt":
            term = self._guard(term, operand, "nonnegative")
            smooth = {(self._numbers[operand], "positive", x)} if term.states else set()
            term = replace(term, slope_guards=term.slope_guards | smooth)
        elif function == "abs" and term.states:
            term = replace(term, kinked=True)
        return replace(term, expr=apply(function, x))

    def _lqr(self, node: Node) -> Term:
        n, m = len(self.states), len(self.inputs)
        lists = [(child.kind, len(child.children)) for child in node.children]
        expect(lists in ([], [("vector", n), ("vector", m)]), node, "`lqr` takes two lists or none")
        weights = [self.constant(w) for child in node.children for w in child.children]
        weights = weights or [ONE] * (n + m)
        for i, weight in enumerate(weights):
            expect(sign(weight) in ((0, 1) if i < n else (1,)), node, "a weight has the wrong sign")
        flows = (self.dynamics[x].expr for x in self.states)
        slopes = [substitute(gradient(flow, self.rest), self.rest) for flow in flows]
        matrix, place = self._matrices.get(str(self._numbers[node]), ()), str(node.span)
        require([len(row) for row in matrix] == [n] * n, "lqr", "its matrix is missing", place)
        cause = "the matrix is not the stabilizing Riccati solution to 12 digits"
        matrix = rounded_solution(matrix, slopes, diagonal(weights[:n]), diagonal(weights[n:]))
        require(bool(matrix), "lqr", cause, place)
        offsets = [variable(x) - self.rest[x] for x in self.states]
        image = (weighted(zip(row, offsets, strict=True)) for row in matrix)
        return Term(inner(offsets, image), frozenset(self.states))


def _distinct(names: list[Node], taken: Iterable[str] = ()) -> None:
    seen = set(taken)
    for name in names:
        expect(name.text not in seen, name, f"`{name.text}` is given twice")
        seen.add(name.text)


def _in_order_of_use(lets: list[Node], flows: list[Node], bindings: list[Node]) -> list[Node]:
    needs = {("name", let.children[0].text): [let] for let in lets}
    needs |= {("call", "dot"): flows, ("call", "lqr"): flows + bindings}
    graph = {
        s: [d for n in s.children[1].postorder() for d in needs.get((n.kind, str(n.value)), ())]
        for s in (*lets, *flows, *bindings)
    }
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as cycle:
        raise error(cycle.args[1][0].span, "circular definition") from None

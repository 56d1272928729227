"""What a spec means: its syntax tree as expressions, with the conditions that define them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple, cast

from clbf.checker.arithmetic.ball_arithmetic import enclose, sign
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
from clbf.checker.arithmetic.functions import FUNCTIONS
from clbf.checker.arithmetic.network import network_operator
from clbf.checker.arithmetic.piecewise import Atom, as_pieces, joins_up
from clbf.checker.certificate import Matrix, require
from clbf.checker.frontend.lqr import diagonal, rounded_solution
from clbf.checker.frontend.rest_point import rest_input
from clbf.grammar.diagnostics import error
from clbf.grammar.limits import MAX_EXPONENT
from clbf.grammar.names import checked_names
from clbf.grammar.networks.layers import Neuron
from clbf.grammar.syntax import Node, Spec

_SIGNS = {"nonzero": (-1, 1), "nonnegative": (0, 1), "positive": (1,)}
_DIFFERENTIATED = {"slope": "value", "kink": "jump"}


class Guard(NamedTuple):
    """A condition on the operand of a partial operation, or on the surface of a kink or a jump."""

    place: int
    """The number of the operand's node."""
    path: str
    """The cases of `if` in which it stands."""
    condition: str
    operand: Expr
    need: str = "value"
    """Or `slope`, for a derivative; `jump`, for continuity; `kink`, for that of a derivative."""
    when: tuple[Atom, ...] = ()


@dataclass(frozen=True)
class Term:
    expr: Expr
    states: frozenset[str] = frozenset()
    """The states and disturbances in the text, whether or not they cancel."""
    needs: frozenset[Guard] = frozenset()

    @property
    def guards(self) -> list[Guard]:
        return [guard for guard in self.needs if guard.need == "value"]

    @property
    def jumps(self) -> list[Guard]:
        return [guard for guard in self.needs if guard.need == "jump"]


def joined(expr: Expr, terms: Sequence[Term], *guards: Guard) -> Term:
    """`expr`, which is defined only where all the terms are."""
    states = frozenset[str]().union(*(term.states for term in terms))
    return Term(expr, states, frozenset(guards).union(*(term.needs for term in terms)))


def continuous(term: Term) -> Term:
    """Where a term may not jump, it is defined only off its surfaces, unless its cases join up."""
    jumps = term.jumps if term.jumps and not joins_up(term.expr) else []
    return joined(term.expr, [term], *(guard._replace(need="value") for guard in jumps))


def expect(condition: object, node: Node, message: str) -> None:
    if not condition:
        raise error(node.span, message)


class Meaning:
    """The definitions of a spec. Every term that comes out of it is affine in the inputs."""

    def __init__(self, spec: Spec, matrices: Mapping[str, Matrix]) -> None:
        self._matrices = matrices
        self._numbers = {node: i for i, node in enumerate(spec.nodes())}
        names, definitions = checked_names(spec)
        self.states, self.inputs = list(names.states), list(names.inputs)
        self.rest = dict.fromkeys([*self.states, *self.inputs, *names.disturbances], ZERO)
        """The equilibrium, and the centre of the disturbances."""
        self.dynamics: dict[str, Term] = {}
        self.surfaces: dict[int, Expr] = {}
        """What is 0 at each kink and jump, by the number of its node."""
        self._scope = {x: Term(variable(x), frozenset([x])) for x in self.rest}
        self._scope |= {"pi": Term(PI), **{u: Term(variable(u)) for u in self.inputs}}
        self._solves_rest = bool(spec.of_kind("lyapunov")) and names.at_rest.isdisjoint(self.inputs)
        for statement in definitions:
            first, last = statement.children[0], statement.children[-1]
            if statement.kind == "equilibrium":
                bindings = (binding.children for binding in statement.children)
                self.rest |= {name.text: self.constant(value) for name, value in bindings}
            elif statement.kind == "box_disturbance":
                lo, hi = map(self.constant, last.children)
                self.rest |= {d.text: (lo + hi).scaled(0.5) for d in first.children}
                self._scope |= {d.text: Term(lo) for d in first.children if sign(hi - lo) == 0}
            elif statement.kind != "ball_disturbance":
                table = self._scope if statement.kind == "let" else self.dynamics
                table[first.text] = self.term(last)
        self._solve_rest_input()

    def _solve_rest_input(self) -> None:
        if self._solves_rest:
            known = {x: value for x, value in self.rest.items() if x not in self.inputs}
            rates = substitute([self.dynamics[x].expr for x in self.states], known)
            self.rest |= rest_input(rates, self.inputs)
            self._solves_rest = False

    def term(self, root: Node) -> Term:
        terms: dict[Node, Term] = {}
        for node in root.postorder():
            if (node.kind, node.value) == ("call", "if"):
                terms[node] = self._conditional(node, terms)
            else:
                terms[node] = self._operation(node, [terms[child] for child in node.children])
        return terms[root]

    def constant(self, node: Node) -> Expr:
        term = self.term(node)
        expect(not (term.states or term.expr.names or term.guards), node, "this is no constant")
        return term.expr

    def without_input(self, term: Term, node: Node) -> Term:
        expect(term.expr.names <= term.states, node, "an input cannot stand here")
        return term

    def on_states(self, term: Term, node: Node) -> Term:
        expect(term.expr.names.issubset(self.states), node, "only states may stand here")
        return term

    def dot(self, term: Term, node: Node) -> Term:
        term = continuous(self.on_states(term, node))
        used = {x: self.dynamics[x] for x in self.states if x in term.states}
        expr = as_pieces(term.expr) if term.jumps else term.expr
        rate = along(expr, {x: flow.expr for x, flow in used.items()})
        more = (g._replace(need=_DIFFERENTIATED.get(g.need, g.need)) for g in term.needs)
        return joined(rate, [term, *used.values()], *more)

    def _operation(self, node: Node, terms: list[Term]) -> Term:
        match node.kind:
            case "number":
                return Term(number(node.number))
            case "neuron":  # No expression says where its kinks are, so 0 stands for their surface.
                op = network_operator(neuron := cast(Neuron, node.value))
                expr = apply(op, *(self.without_input(term, node).expr for term in terms))
                kink = Guard(self._numbers[node], ".kinks", "nonzero", ZERO, "kink")
                return joined(expr, terms, *[kink] * bool(neuron.network.kinks and expr.names))
            case "name":
                return self._scope[node.text]
            case "sum":
                signs = (-1 if operator == "-" else 1 for operator in node.text)
                return joined(weighted(zip(signs, (t.expr for t in terms), strict=True)), terms)
            case "product":
                return self._product(node, terms)
            case "power":
                return self._power(node, terms[0], self.without_input(terms[1], node))
            case "vector" | "comparison" | "conjunction":
                return Term(ZERO)
        if node.text == "lqr":
            return self._lqr(node)
        terms = [self.without_input(term, node) for term in terms]
        if node.text in ("abs", "max", "sign", "atan2"):
            return self._piecewise(node, terms)
        return self._call(node.text, node.children[0], terms[0])

    def _guard(self, term: Term, operand: Node, condition: str) -> Term:
        self.without_input(term, operand)
        if not term.states and sign(term.expr) in _SIGNS[condition]:
            return term
        return joined(term.expr, [term], Guard(self._numbers[operand], "", condition, term.expr))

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
        if power is None and not exponent.expr.names:  # It may be whole, or a half, in disguise.
            value = float(enclose([exponent.expr], precision=4096)[0].mid())
            if abs(value) < 1e300:
                side = sign(exponent.expr - number(nearest := Fraction(round(2 * value), 2)))
                expect(side is not None, node, "it cannot be told whether this exponent is whole")
                power = None if side else nearest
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
        entry = FUNCTIONS[function]
        if entry.guard:
            condition, tested = entry.guard
            term = self._guard(replace(term, expr=tested(apply, x)), operand, condition)
        if entry.slope_guard and term.states:
            condition, tested = entry.slope_guard
            slope = Guard(self._numbers[operand], "", condition, tested(apply, x), "slope")
            term = joined(x, [term], slope)
        return replace(term, expr=apply(function, x))

    def _off(self, operand: Node, surface: Expr, need: str, *when: Atom) -> Guard:
        self.surfaces[self._numbers[operand]] = surface
        return Guard(self._numbers[operand], "", "nonzero", surface, need, when)

    def _piecewise(self, node: Node, terms: list[Term]) -> Term:
        (first, *_), a, b = node.children, terms[0].expr, terms[-1].expr
        if node.text == "atan2":  # By the tangent of half the angle, or of half its supplement.
            r = apply("sqrt", a**2 + b**2)
            right, turn = (apply("atan", a / side).scaled(2) for side in (r + b, r - b))
            cut = self._off(first, a, "jump", Atom(b, "<="))
            guards = [cut, self._off(node.children[1], b, "value", Atom(a, "=="))]
            expr = apply("switch", b, apply("switch", a, -PI, PI, PI) - turn, right, right)
            return joined(expr, terms, *(guards if r.names or sign(r) != 1 else ()))
        if node.text == "sign":
            expr, guard = apply("switch", a, -ONE, ZERO, ONE), self._off(first, a, "jump")
        else:
            expr = apply(node.text, *(term.expr for term in terms))
            guard = self._off(first, a - b if node.text == "max" else a, "kink")
        return joined(expr, terms, *([guard] if guard.operand.names else ()))

    def _conditional(self, node: Node, terms: Mapping[Node, Term]) -> Term:
        """`if(P and Q, A, B)` is `if(P, if(Q, A, B), B)`. A case is defined on a closed set."""
        term, otherwise = terms[node.children[1]], terms[node.children[2]]
        for left, relation, right in reversed(list(node.children[0].links())):
            gap = (terms[left].expr - terms[right].expr).scaled(-1 if ">" in relation else 1)
            test = self.without_input(joined(gap, [terms[left], terms[right]]), node)
            holds = (relation != "==", "=" in relation, False)
            branches = [term if is_met else otherwise for is_met in holds]
            if not gap.names:
                expect((side := sign(gap)) is not None, node, "this comparison cannot be told")
                term = joined((taken := branches[(side or 0) + 1]).expr, [test, taken])
                continue
            place, parts = self._numbers[left], [term, otherwise]
            if not test.jumps:  # Or else a region's closure may be more than its closed comparison.
                parts[0] = _only_when(term, f".if{place}", Atom(gap, "<=" if holds[0] else "=="))
                if holds[0]:
                    parts[1] = _only_when(otherwise, f".else{place}", Atom(-gap, "<="))
            expr = apply("switch", gap, *(branch.expr for branch in branches))
            term = joined(expr, [test, *parts], self._off(left, gap, "jump"))
        return term

    def _weights(self, node: Node, size: int) -> list[list[Expr]]:
        expect(len(node.children) == size, node, "this is not one weight or row for each")
        if node.children and node.children[0].kind == "vector":
            return [list(map(self.constant, row.children)) for row in node.children]
        return diagonal(list(map(self.constant, node.children)))

    def _lqr(self, node: Node) -> Term:
        sizes = n, _ = len(self.states), len(self.inputs)
        weights = list(map(self._weights, node.children, sizes))
        q, r = weights or [diagonal([ONE] * size) for size in sizes]
        self._solve_rest_input()
        flows, names = (self.dynamics[x].expr for x in self.states), self.states + self.inputs
        slopes = [substitute(gradient(flow, names), self.rest) for flow in flows]
        matrix, place = self._matrices.get(str(self._numbers[node]), ()), str(node.span)
        require([len(row) for row in matrix] == [n] * n, "lqr", "its matrix is missing", place)
        cause = "the matrix is not the stabilizing Riccati solution to 12 digits"
        matrix = rounded_solution(matrix, slopes, q, r)
        require(bool(matrix), "lqr", cause, place)
        offsets = [variable(x) - self.rest[x] for x in self.states]
        image = (weighted(zip(row, offsets, strict=True)) for row in matrix)
        return Term(inner(offsets, image), frozenset(self.states))


def _only_when(term: Term, step: str, condition: Atom) -> Term:
    needs = (g._replace(path=step + g.path, when=(condition, *g.when)) for g in term.needs)
    return replace(term, needs=frozenset(needs))

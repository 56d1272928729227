"""Gives the expressions of a syntax tree their meaning."""

import math
from dataclasses import replace
from fractions import Fraction

from clbf.compiler.frontend import lqr
from clbf.compiler.frontend.guarded_terms import Condition, Guard, Term, all_guards, built_from, dot
from clbf.compiler.frontend.name_resolution import Names
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import jacobian
from clbf.compiler.symbolic.expr import (
    ONE,
    PI,
    ZERO,
    Expr,
    call,
    combination,
    const,
    substitute,
    var,
)
from clbf.grammar.diagnostics import SpecError, error
from clbf.grammar.limits import MAX_EXPONENT
from clbf.grammar.syntax import FUNCTION_NAMES, Node, Spec
from clbf.grammar.syntax_errors import DECIMAL_COMMA, has_decimal_comma

_AFFINE_HINT = "dynamics and rows must have the form f(x) + g(x)*u"


def _reported() -> SpecError:
    """For what cannot be worked out because of a fault that has its own message."""
    return SpecError([])


class Translator:
    """Holds the definitions worked out so far. Every term it returns is affine in the inputs."""

    def __init__(self, spec: Spec, names: Names) -> None:
        self._names = names
        self._places = {node: place for place, node in enumerate(spec.nodes())}
        self._rates: dict[Term, Term] = {}
        self.scope = {
            "pi": Term(PI),
            **{name: Term(var(name), frozenset([name])) for name in names.states},
            **{name: Term(var(name)) for name in names.inputs},
        }
        self.dynamics: dict[str, Term] = {}
        self.equilibrium: dict[str, Expr] = {}
        """The coordinates that are named."""
        self.matrices: dict[int, lqr.Matrix] = {}
        """The matrix of each `lqr()`, by the number of its syntax node."""

    def term(self, root: Node) -> Term:
        terms: dict[Node, Term] = {}
        for node in root.postorder():
            for child in node.children:
                if child.kind == "vector" and (node.kind, node.value) != ("call", "lqr"):
                    raise error(child.span, "only `lqr` takes a list")
            try:
                terms[node] = self._apply(node, terms)
            except OverflowError as failure:
                raise error(node.span, f"too large: {failure}") from None
        return terms[root]

    def state_term(self, node: Node, role: str) -> Term:
        term = self.term(node)
        if used := self.inputs_of(term):
            raise error(node.span, f"{role} cannot depend on the input `{used[0]}`")
        return term

    def constant(self, node: Node, role: str) -> Expr:
        return self._constant(self.term(node), node, role)

    def positive_constant(self, node: Node, role: str) -> Expr:
        value = self.constant(node, role)
        if ball_arithmetic.sign(value) != 1:
            raise error(node.span, f"{role} must be positive")
        return value

    def inputs_of(self, term: Term) -> list[str]:
        if term.expr.variables <= term.states:
            return []
        return [name for name in self._names.inputs if name in term.expr.variables]

    def rest_point(self) -> dict[str, Expr]:
        names = (*self._names.states, *self._names.inputs)
        return {name: self.equilibrium.get(name, ZERO) for name in names}

    def _constant(self, term: Term, node: Node, role: str) -> Expr:
        if used := sorted(term.states | term.expr.variables):
            raise error(node.span, f"{role} must be a constant, but depends on `{used[0]}`")
        for guard in sorted(term.guards, key=lambda guard: guard.place):
            raise error(guard.span, f"{role} is undefined: {guard.failure}")
        if math.isnan(value := ball_arithmetic.approximate(term.expr)):
            raise error(node.span, f"{role} cannot be worked out: its terms are too extreme")
        if not abs(value) < 1e300:
            raise error(node.span, f"{role} is too large", "keep it below 1e300")
        return term.expr

    def _apply(self, node: Node, terms: dict[Node, Term]) -> Term:
        operands = [terms[child] for child in node.children]
        match node.kind:
            case "number":
                return Term(const(Fraction(node.value)))
            case "name":
                return self._look_up(node)
            case "sum":
                signs = [-1 if sign == "-" else 1 for sign in node.text]
                expr = combination(zip(signs, (term.expr for term in operands), strict=True))
                return built_from(expr, operands)
            case "product":
                return self._product(node, operands)
            case "power":
                return self._power(node, *operands)
            case "vector":
                return Term(ZERO)
            case "call" if node.text == "lqr":
                return self._lqr(node, terms)
        return self._call(node, operands)

    def _look_up(self, node: Node) -> Term:
        if node.text not in self.scope or node.text in self._names.ambiguous:
            raise _reported()
        return self.scope[node.text]

    def _require_no_input(self, term: Term, node: Node, where: str) -> None:
        if used := self.inputs_of(term):
            message = f"not affine in the inputs: `{used[0]}` stands {where}"
            raise error(node.span, message, _AFFINE_HINT)

    def _guarded(self, term: Term, operand: Node, condition: Condition, failure: str) -> Term:
        guard = Guard(self._places[operand], condition, term.expr, operand.span, failure)
        if not term.states and guard.holds_for(term.expr):
            return term
        return replace(term, guards=all_guards([term.guards, frozenset([guard])]))

    def _product(self, node: Node, operands: list[Term]) -> Term:
        expr, factors = ONE, []
        for operator, child, term in zip(node.text, node.children, operands, strict=True):
            if operator == "/":
                self._require_no_input(term, child, "in a divisor")
                term = self._guarded(term, child, "nonzero", "division by zero")
            elif self.inputs_of(term) and self.inputs_of(Term(expr)):
                self._require_no_input(term, node, "in a product with an input")
            expr = expr / term.expr if operator == "/" else expr * term.expr
            factors.append(term)
        return built_from(expr, factors)

    def _power(self, node: Node, base: Term, exponent: Term) -> Term:
        self._require_no_input(exponent, node, "in an exponent")
        power, operand = exponent.expr.rational, node.children[0]
        if power != 1:
            self._require_no_input(base, node, "under a power")
        if power is not None and abs(power) > MAX_EXPONENT:
            message = f"an exponent may be at most {MAX_EXPONENT} in size"
            hint = "`a^b^c` is `a^(b^c)`" * (node.children[1].kind == "power")
            raise error(node.children[1].span, message, hint)
        if power is None or power.denominator > 2 or (power < 0 and power.denominator == 2):
            base = self._guarded(base, operand, "positive", "this power needs a positive base")
        elif power < 0:
            base = self._guarded(base, operand, "nonzero", "a negative power of zero")
        elif power.denominator == 2:
            base = self._radicand(base, operand)
        if power is None or power.denominator > 2:
            expr = call("exp", exponent.expr * call("log", base.expr))
        else:
            root = call("sqrt", base.expr) if power.denominator == 2 else base.expr
            expr = root**power.numerator
        return built_from(expr, [base, exponent])

    def _radicand(self, term: Term, operand: Node) -> Term:
        term = self._guarded(term, operand, "nonnegative", "square root of a negative number")
        if not term.states:
            return term
        failure = "a square root has a derivative only where its argument is positive"
        guard = Guard(self._places[operand], "positive", term.expr, operand.span, failure)
        return replace(term, slope_guards=all_guards([term.slope_guards, frozenset([guard])]))

    def _call(self, node: Node, operands: list[Term]) -> Term:
        function = node.text
        if function not in FUNCTION_NAMES:
            raise _reported()
        if len(operands) != 1:
            hint = {"dot": "`dot(E)` is the derivative of E along the dynamics"}.get(function, "")
            hint = DECIMAL_COMMA if has_decimal_comma(node.span) else hint
            raise error(node.span, f"`{function}` takes one argument, not {len(operands)}", hint)
        term, operand = operands[0], node.children[0]
        if function == "dot" and (used := self.inputs_of(term)):
            message = f"`dot` of an expression with the input `{used[0]}`, which has no dynamics"
            raise error(node.span, message, f"make `{used[0]}` a state, and its rate the input")
        self._require_no_input(term, node, f"inside `{function}`")
        expr = term.expr
        match function:
            case "dot":
                if term not in self._rates:
                    self._rates[term] = dot(term, self._all_dynamics())
                return self._rates[term]
            case "sqrt":
                term = self._radicand(term, operand)
            case "log":
                failure = "logarithm of a number that is not positive"
                term = self._guarded(term, operand, "positive", failure)
            case "tan":
                cosine = replace(term, expr=call("cos", expr))
                term = self._guarded(cosine, operand, "nonzero", "a pole of the tangent")
            case "abs" if term.states:
                term = replace(term, kink=node.span)
        return replace(term, expr=call(function, expr))

    def _all_dynamics(self) -> dict[str, Term]:
        if len(self.dynamics) < len(self._names.states):
            raise _reported()
        return {name: self.dynamics[name] for name in self._names.states}

    def _lqr(self, node: Node, terms: dict[Node, Term]) -> Term:
        named = sum(len(statement.children) for statement in self._names.equilibria)
        if not self._names.is_sound or len(self.equilibrium) < named:
            raise _reported()
        states, inputs = list(self._names.states), list(self._names.inputs)
        q, r = [ONE] * len(states), [ONE] * len(inputs)
        if node.children:
            if [(c.kind, len(c.children)) for c in node.children] != [
                ("vector", len(q)),
                ("vector", len(r)),
            ]:
                message = f"`lqr` takes no argument, or lists of {len(q)} and {len(r)} weights"
                hint = "one weight for each state, then for each input: `lqr([q1, ...], [r1, ...])`"
                raise error(node.span, message, hint)
            q, r = (
                [self._weight(terms[entry], entry, least) for entry in vector.children]
                for vector, least in zip(node.children, (0, 1), strict=True)
            )
        point = self.rest_point()
        rates = [term.expr for term in self._all_dynamics().values()]
        a, b = ([substitute(row, point) for row in jacobian(rates, v)] for v in (states, inputs))
        try:
            matrix = lqr.riccati(a, b, lqr.diagonal(q), lqr.diagonal(r))
            self.matrices[self._places[node]] = matrix
        except lqr.NoRiccatiSolution as failure:
            message = f"`lqr` has no solution: {failure}"
            raise error(node.span, message, "check the equilibrium and the weights") from None
        offsets = [var(name) - point[name] for name in states]
        return Term(lqr.quadratic_form(matrix, offsets), frozenset(states))

    def _weight(self, term: Term, node: Node, least_sign: int) -> Expr:
        value = self._constant(term, node, "a weight")
        if ball_arithmetic.sign(value) not in (least_sign, 1):
            raise error(node.span, f"this weight must be {'positive' if least_sign else '>= 0'}")
        return value

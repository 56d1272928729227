"""Gives the expressions of a syntax tree their meaning."""

import math
from dataclasses import replace
from fractions import Fraction

from clbf.compiler.frontend import lqr
from clbf.compiler.frontend.guarded_terms import Condition, Guard, Term, all_guards, built_from, dot
from clbf.compiler.frontend.model import Weights
from clbf.compiler.frontend.piecewise_terms import Piecewise
from clbf.compiler.frontend.rest_point import rest_input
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
from clbf.compiler.symbolic.functions import FUNCTIONS
from clbf.compiler.symbolic.piecewise import selections
from clbf.grammar.diagnostics import Span, SpecError, error
from clbf.grammar.limits import MAX_EXPONENT
from clbf.grammar.names import Names
from clbf.grammar.syntax import CORE_FUNCTIONS, Node, Spec

AFFINE_HINT = (
    "dynamics and rows must have the form f(x) + g(x)*u; inputs that enter nonlinearly are not in "
    "the language, so make this one a state and its rate the input"
)
_SATURATION_HINT = "limit the input where it is declared, as in `input u in [LO, HI]`"


def unknown_in_psi(span: Span, name: str, is_input: bool) -> SpecError:
    if is_input:
        hint = "give one gain for each derivative before that in which an input first appears"
        return error(
            span, f"too many gains: the input `{name}` stands in a ψ of this barrier", hint
        )
    hint = f"C cannot depend on it; write that ψ as a `barrier` of its own, with the worst `{name}`"
    return error(span, f"the disturbance `{name}` stands in a ψ of this barrier", hint)


def _reported() -> SpecError:
    """For what cannot be worked out because of a fault that has its own message."""
    return SpecError([])


class Translator:
    """Holds the definitions worked out so far. Every term it returns is affine in the inputs."""

    def __init__(self, spec: Spec, names: Names, solves_rest: bool) -> None:
        self._names = names
        self._places = {node: place for place, node in enumerate(spec.nodes())}
        self._rates: dict[Term, Term] = {}
        self._gains = [statement.span for statement in spec.of_kind("lower_barrier")]
        self._solves_rest = solves_rest
        self.piecewise = Piecewise(self._places)
        self.scope = {
            "pi": Term(PI),
            **{name: Term(var(name), frozenset([name])) for name in names.states},
            **{name: Term(var(name), frozenset([name])) for name in names.disturbances},
            **{name: Term(var(name)) for name in names.inputs},
        }
        self.dynamics: dict[str, Term] = {}
        self.equilibrium: dict[str, Expr] = {}
        """The coordinates that are named, or solved for."""
        self.matrices: dict[int, lqr.Matrix] = {}
        """The matrix of each `lqr()`, by the number of its syntax node."""
        self.weights: dict[int, tuple[Weights, Weights]] = {}
        """Its Q and R."""
        self.centre: dict[str, Expr] = {}
        """Of the disturbances."""

    def term(self, root: Node) -> Term:
        terms: dict[Node, Term] = {}
        for node in root.postorder():
            try:
                terms[node] = self._apply(node, terms)
            except OverflowError as failure:
                raise error(node.span, f"too large: {failure}") from None
        return terms[root]

    def state_term(self, node: Node, role: str) -> Term:
        term = self.term(node)
        if used := self.inputs_of(term):
            raise error(node.span, f"{role} cannot depend on the input `{used[0]}`")
        if used := self.disturbances_of(term):
            raise error(node.span, f"{role} cannot depend on the disturbance `{used[0]}`")
        return term

    def constant(self, node: Node, role: str, hint: str = "") -> Expr:
        """The hint is for one that varies."""
        return self._constant(self.term(node), node, role, hint)

    def positive_constant(self, node: Node, role: str, hint: str = "") -> Expr:
        value = self.constant(node, role, hint)
        if ball_arithmetic.sign(value) != 1:
            raise error(node.span, f"{role} must be positive")
        return value

    def inputs_of(self, term: Term) -> list[str]:
        if term.expr.variables <= term.states:
            return []
        return [name for name in self._names.inputs if name in term.expr.variables]

    def disturbances_of(self, term: Term) -> list[str]:
        return [name for name in self._names.disturbances if name in term.expr.variables]

    def rest_point(self) -> dict[str, Expr]:
        """The equilibrium, once it and the dynamics are worked out. Its input may be solved for."""
        state = {name: self.equilibrium.get(name, ZERO) for name in self._names.states}
        inputs = self._names.inputs
        if self._solves_rest and self.equilibrium.keys().isdisjoint(inputs):
            rates = [term.expr for term in self._all_dynamics().values()]
            self.equilibrium |= rest_input(substitute(rates, state | self.centre), list(inputs))
            self._solves_rest = False
        return state | {name: self.equilibrium.get(name, ZERO) for name in inputs}

    def _constant(self, term: Term, node: Node, role: str, hint: str = "") -> Expr:
        if used := sorted(term.states | term.expr.variables):
            raise error(node.span, f"{role} must be a constant, but depends on `{used[0]}`", hint)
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
                return Term(const(node.number))
            case "neuron":
                for term in operands:
                    self._require_no_input(term, node, "inside `network`")
                return self.piecewise.neuron(node, operands)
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
            case "vector" | "comparison" | "conjunction":  # Their parent reads what is in them.
                return Term(ZERO)
            case "call" if node.text == "if":
                return self._conditional(node, terms)
            case "call" if node.text == "lqr":
                return self._lqr(node, terms)
        return self._call(node, operands)

    def _look_up(self, node: Node) -> Term:
        if node.text not in self.scope or node.text in self._names.ambiguous:
            raise _reported()
        return self.scope[node.text]

    def _require_no_input(self, term: Term, node: Node, where: str, hint: str = "") -> None:
        if used := self.inputs_of(term):
            message = f"not affine in the inputs: `{used[0]}` stands {where}"
            raise error(node.span, message, hint or AFFINE_HINT)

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
                is_solve = (
                    node.span.text.partition("(")[0].strip() == "solve"
                    and child.kind == "sum"
                    and len(child.children) == 1
                )
                failure = "this matrix is singular" if is_solve else "division by zero"
                term = self._guarded(term, child, "nonzero", failure)
            elif self.inputs_of(term) and self.inputs_of(Term(expr)):
                self._require_no_input(term, node, "in a product with an input")
            expr = expr / term.expr if operator == "/" else expr * term.expr
            factors.append(term)
        return built_from(expr, factors)

    def _power(self, node: Node, base: Term, exponent: Term) -> Term:
        self._require_no_input(exponent, node, "in an exponent")
        power, operand = self._exponent(exponent, node.children[1]), node.children[0]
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
            base = self._in_domain("sqrt", base, operand)
        if power is None or power.denominator > 2:
            expr = call("exp", exponent.expr * call("log", base.expr))
        else:
            root = call("sqrt", base.expr) if power.denominator == 2 else base.expr
            expr = root**power.numerator
        return built_from(expr, [base, exponent])

    def _exponent(self, term: Term, node: Node) -> Fraction | None:
        """A rational value; or a whole number or a half in disguise, as `sqrt(2)^2` is."""
        if term.expr.variables or term.expr.rational is not None:
            return term.expr.rational
        if not abs(value := ball_arithmetic.approximate(term.expr)) < 1e300:
            return None
        nearest = Fraction(round(2 * value), 2)
        if (side := ball_arithmetic.sign(term.expr - nearest)) is None:
            message = f"cannot tell whether this exponent is exactly {nearest}"
            raise error(node.span, message, "if it is, write it so")
        return None if side else nearest

    def _in_domain(self, function: str, term: Term, operand: Node) -> Term:
        """The argument of a function, with the guards that the function's table asks for."""
        x, entry = term.expr, FUNCTIONS[function]
        if need := entry.guard:
            tested = replace(term, expr=need.operand(call, x))
            term = replace(self._guarded(tested, operand, need.condition, need.failure), expr=x)
        if (need := entry.slope_guard) and term.states:
            place = self._places[operand]
            guard = Guard(place, need.condition, need.operand(call, x), operand.span, need.failure)
            term = built_from(x, [term, Term(x, slope_guards=frozenset([guard]))])
        return term

    def _call(self, node: Node, operands: list[Term]) -> Term:
        function = node.text
        if function not in CORE_FUNCTIONS:
            raise _reported()
        if function == "dot":
            return self._dot(node, operands[0])
        written = node.span.quote(40).split("(")[0]
        hint = _SATURATION_HINT * (written == "sat")
        for term in operands:
            self._require_no_input(term, node, f"inside `{written}`", hint)
        if function in Piecewise.FUNCTIONS:
            return self.piecewise.call(node, operands)
        term = self._in_domain(function, operands[0], node.children[0])
        return replace(term, expr=call(function, term.expr))

    def _dot(self, node: Node, term: Term) -> Term:
        inputs, disturbances = self.inputs_of(term), self.disturbances_of(term)
        if inputs or disturbances:
            name, kind = (inputs or disturbances)[0], "input" if inputs else "disturbance"
            if any(s.start <= node.span.start < s.end for s in self._gains):
                raise unknown_in_psi(node.span, name, bool(inputs))
            message = f"`dot` of an expression with the {kind} `{name}`, which has no dynamics"
            raise error(node.span, message, f"make `{name}` a state, and its rate the {kind}")
        if term not in self._rates:
            self._rates[term] = dot(term, self._all_dynamics())
        return self._rates[term]

    def _conditional(self, node: Node, terms: dict[Node, Term]) -> Term:
        """`if(P and Q, A, B)` is `if(P, if(Q, A, B), B)`."""
        condition, then, otherwise = node.children
        term = terms[then]
        for left, relation, right in reversed(list(condition.links())):
            a, b = (terms[right], terms[left]) if ">" in relation else (terms[left], terms[right])
            test, span = built_from(a.expr - b.expr, [a, b]), left.span.to(right.span)
            self._require_no_input(test, condition, "in the condition of an `if`")
            relation = relation.replace(">", "<")
            term = self.piecewise.conditional(left, span, test, relation, term, terms[otherwise])
        return term

    def _all_dynamics(self) -> dict[str, Term]:
        if len(self.dynamics) < len(self._names.states):
            raise _reported()
        return {name: self.dynamics[name] for name in self._names.states}

    def _lqr(self, node: Node, terms: dict[Node, Term]) -> Term:
        if not (self._names.is_sound and self._names.at_rest <= self.equilibrium.keys()):
            raise _reported()
        if len(self.centre) < len(self._names.disturbances):
            raise _reported()
        states, inputs = list(self._names.states), list(self._names.inputs)
        q, r = lqr.diagonal([ONE] * len(states)), lqr.diagonal([ONE] * len(inputs))
        if node.children:
            if [len(vector.children) for vector in node.children] != [len(q), len(r)]:
                message = f"`lqr` takes no argument, or lists of {len(q)} and {len(r)} weights"
                hint = (
                    "one weight, or one row of a matrix, for each state, then for each input: "
                    "`lqr([q1, ...], [r1, ...])`"
                )
                raise error(node.span, message, hint)
            q, r = (self._weights(terms, v, least) for least, v in enumerate(node.children))
        self.weights[self._places[node]] = tuple(map(tuple, q)), tuple(map(tuple, r))
        point = self.rest_point() | self.centre
        rates = [term.expr for term in self._all_dynamics().values()]
        a, b = ([substitute(row, point) for row in jacobian(rates, v)] for v in (states, inputs))
        try:
            matrix = lqr.riccati(a, b, q, r)
            self.matrices[self._places[node]] = matrix
        except lqr.NoRiccatiSolution as failure:
            if any(op == "piece" for op, _ in selections(*(x for row in a for x in row))):
                message = "`lqr` has no linearization: the dynamics have a kink at the equilibrium"
                raise error(node.span, message, "write V out, as `transpose(x)*P*x`") from None
            message = f"`lqr` has no solution: {failure}"
            raise error(node.span, message, "check the equilibrium and the weights") from None
        offsets = [var(name) - point[name] for name in states]
        return Term(lqr.quadratic_form(matrix, offsets), frozenset(states))

    def _weights(self, terms: dict[Node, Term], node: Node, least_sign: int) -> list[list[Expr]]:
        if all(child.kind != "vector" for child in node.children):
            return lqr.diagonal([self._weight(terms[w], w, least_sign) for w in node.children])
        rows = (row.children for row in node.children)
        return [[self._constant(terms[w], w, "a weight") for w in row] for row in rows]

    def _weight(self, term: Term, node: Node, least_sign: int) -> Expr:
        value = self._constant(term, node, "a weight")
        if ball_arithmetic.sign(value) not in (least_sign, 1):
            raise error(node.span, f"this weight must be {'positive' if least_sign else '>= 0'}")
        return value

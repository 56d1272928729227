"""Builds the model from the statements of a spec, and reports all that is wrong with them."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from clbf.compiler.frontend.elaborate_expressions import Translator
from clbf.compiler.frontend.guarded_terms import Term, built_from, dot
from clbf.compiler.frontend.input_set_emptiness import is_empty
from clbf.compiler.frontend.lints import warnings_of
from clbf.compiler.frontend.model import Candidate, Claim, Comparison, Model
from clbf.compiler.frontend.name_resolution import Names
from clbf.compiler.ir.goal import Equilibrium, Relation
from clbf.compiler.ir.sets import Ball, Factor, InputSet, Interval, Polyhedron
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import Expr, call, substitute, total
from clbf.compiler.symbolic.work_limit import OverBudget, limited_to
from clbf.grammar.diagnostics import (
    MAX_ERRORS,
    Diagnostic,
    Span,
    SpecError,
    did_you_mean,
    error,
    in_order,
)
from clbf.grammar.expansion import BrokenStatements, expand
from clbf.grammar.syntax import INPUT_KINDS, Kind, Node, Spec

BUILT_IN_OBLIGATIONS = ("defined", "contained", "cbf", "positive", "clf", "compat", "scale")
MAX_STEPS = 25_000_000
_MIRRORED: dict[str, Relation] = {"<": "<", ">": "<", "<=": "<=", ">=": "<=", "==": "=="}
_EXACTNESS = (
    "numbers are exact, so give `equilibrium` as a formula, such as `pi` or `m*g/2`, "
    "or write the dynamics in the offsets from it"
)


def build_model(spec: Spec) -> Model:
    """Raises `SpecError`. A model may lack a barrier and have nothing to prove."""
    model = _Builder(expand(spec)).model()
    return replace(model, spec=spec, warnings=warnings_of(model))


def all_errors(broken: BrokenStatements) -> SpecError:
    """The syntax errors of a spec, and with them the errors in the statements that did parse."""
    return SpecError(_Builder(broken.rest, broken.diagnostics, broken.words).check())


def allowance(spec: Spec) -> int:
    """The steps of algebra that a spec may take: ample, unless it outgrows its own text."""
    variables = sum(len(s.children[0].children) for s in spec.of_kind("state", *INPUT_KINDS))
    gradients = 50 * sum(1 for _ in spec.nodes()) * (variables + 1)
    return min(MAX_STEPS, 500_000 + gradients + 1000 * variables**2)


class _Builder:
    def __init__(
        self, spec: Spec, known: Sequence[Diagnostic] = (), excused: Collection[str] = ()
    ) -> None:
        self._spec = spec
        self._names = Names(spec, excused)
        self._order = self._names.definition_order()
        self._problems = [*known, *self._names.problems]
        if not (self._names.states or self._problems):
            hint = "declare one with `state x in [LO, HI]`"
            if not spec.statements:
                hint = "it is empty; `clbf new FILE` writes one to start from"
            self._problems.append(
                Diagnostic(Span(spec.source, 0, 0), "the spec has no state", hint)
            )
        self._translator = Translator(spec, self._names)
        self._domain: list[Interval] = []
        self._factors: list[Factor] = []
        self._constraints: dict[Kind, list[Comparison]] = {"safe": [], "cut": []}
        self._claims: dict[str, Claim] = {}
        self._barrier: Candidate | None = None
        self._lyapunov: Candidate | None = None
        self._temperature: Expr | None = None
        self._band: Expr | None = None
        self._softmax_terms: tuple[Expr, ...] = ()

    def check(self) -> list[Diagnostic]:
        """Works through the statements, and returns what is wrong with them."""
        spec, enough = self._spec, len(self._problems) + MAX_ERRORS
        with suppress(OverBudget), limited_to(allowance(spec)):
            for statement in (
                *self._order,
                *spec.of_kind("state", *INPUT_KINDS, "safe", "cut", "band", "claim"),
                *spec.of_kind("barrier", "softmax", "lyapunov"),
            ):
                with self._reporting(statement):
                    self._add(statement)
                if len(self._problems) > enough:
                    break
            for statement in spec.of_kind("lyapunov")[:1] if not self._problems else ():
                with self._reporting(statement):
                    self._check_rest_point((self._names.equilibria or [statement])[0].span)
        return in_order(self._problems)

    def model(self) -> Model:
        if problems := self.check():
            raise SpecError(problems)
        spec, translator = self._spec, self._translator
        input_set, point = InputSet(tuple(self._factors)), translator.rest_point()
        return Model(
            spec=spec,
            domain=tuple(self._domain),
            input_set=input_set,
            dynamics=tuple(translator.dynamics[name].expr for name in self._names.states),
            equilibrium=Equilibrium(
                tuple(point[name] for name in self._names.states),
                tuple(point[name] for name in input_set.names),
            ),
            safe=tuple(self._constraints["safe"]),
            cuts=tuple(self._constraints["cut"]),
            barrier=self._barrier,
            temperature=self._temperature,
            lyapunov=self._lyapunov,
            band=self._band,
            claims=tuple(self._claims.values()),
            matrices=translator.matrices,
            warnings=(),
            flows=tuple(translator.dynamics[name] for name in self._names.states),
            barriers=(self._barrier,) if self._barrier else (),
            softmax_terms=self._softmax_terms,
        )

    @contextmanager
    def _reporting(self, statement: Node) -> Iterator[None]:
        try:
            yield
        except SpecError as failure:
            self._problems += failure.diagnostics
        except OverflowError as failure:
            self._problems.append(Diagnostic(statement.span, f"too large: {failure}"))
        except OverBudget:
            message = "too large: the spec expands far beyond the size of its text"
            hint = "look for nested `dot`s, long chains of `let`s and numbers of many digits"
            self._problems.append(Diagnostic(statement.span, message, hint))
            raise

    def _add(self, statement: Node) -> None:
        translator, first, last = self._translator, statement.children[0], statement.children[-1]
        match statement.kind:
            case "let":
                translator.scope[first.text] = translator.term(last)
            case "dynamics":
                translator.dynamics[first.text] = translator.term(last)
            case "equilibrium":
                for binding in statement.children:
                    self._add_coordinate(*binding.children)
            case "state":
                self._domain += self._intervals(first, last, may_be_point=False)
            case "box_input":
                self._factors += self._intervals(first, last, may_be_point=True)
            case "free_input":
                self._factors.append(Polyhedron(_texts(first)))
            case "ball_input":
                radius = translator.positive_constant(last, "a radius")
                self._factors.append(Ball(_texts(first), radius))
            case "polyhedral_input":
                self._factors.append(self._polyhedron(_texts(first), last))
            case "safe" | "cut":
                self._constraints[statement.kind] += self._state_constraints(first)
            case "barrier" | "softmax":
                self._only_one(statement, "barrier", "softmax")
                self._barrier = self._candidate(self._barrier_term(statement))
            case "lyapunov":
                self._only_one(statement, "lyapunov")
                self._lyapunov = self._candidate(translator.state_term(first, "V"))
            case "band":
                self._only_one(statement, "band")
                self._band = translator.constant(first, "the band")
                if (
                    ball_arithmetic.sign(self._band) != 1
                    or ball_arithmetic.sign(1 - self._band) != 1
                ):
                    raise error(first.span, "the band must lie strictly between 0 and 1")
            case "claim":
                self._add_claim(statement)

    def _only_one(self, statement: Node, *kinds: Kind) -> None:
        first = self._spec.of_kind(*kinds)[0]
        if first is not statement:
            hint = f"the first is on line {first.span.line}"
            raise error(statement.span, f"a spec has one `{kinds[0]}`", hint)

    def _add_coordinate(self, name: Node, value: Node) -> None:
        translator = self._translator
        if name.text not in (known := translator.rest_point()):
            if not self._names.is_sound:
                return
            message = f"`{name.text}` is neither a state nor an input"
            raise error(name.span, message, did_you_mean(name.text, known))
        if name.text in translator.equilibrium:
            raise error(name.span, f"the equilibrium names `{name.text}` twice")
        translator.equilibrium[name.text] = translator.constant(value, "an equilibrium")

    def _intervals(self, names: Node, bounds: Node, may_be_point: bool) -> list[Interval]:
        lo, hi = (self._translator.constant(bound, "a bound") for bound in bounds.children)
        order = ball_arithmetic.sign(hi - lo)
        if order == -1:
            raise error(bounds.span, "this range is empty", "write the lower bound first")
        if order is None:
            hint = "if they are meant to be equal, write them alike"
            raise error(bounds.span, "cannot tell which of these bounds is larger", hint)
        if order == 0 and not may_be_point:
            raise error(bounds.span, "this range has no width", "use `let` for a constant")
        return [Interval(name, lo, hi if order else lo) for name in _texts(names)]

    def _comparisons(self, node: Node, allowed: str, rule: str, hint: str) -> list[Comparison]:
        """Each link of a comparison or conjunction, turned to `<`, `<=` or `==` against 0."""
        result = []
        for left, relation, right in node.links():
            span = left.span.to(right.span)
            if relation not in allowed.split():
                raise error(span, f"{rule}, not `{relation}`", hint)
            a, b = self._translator.term(left), self._translator.term(right)
            difference = b.expr - a.expr if ">" in relation else a.expr - b.expr
            label = f"{left.span.quote(200)} {relation} {right.span.quote(200)}"
            term = built_from(difference, [a, b])
            result.append(Comparison(term, _MIRRORED[relation], label, span))
        return result

    def _on_states(self, comparisons: list[Comparison]) -> list[Comparison]:
        for comparison in comparisons:
            if used := self._translator.inputs_of(comparison.term):
                message = f"this condition is on states, and cannot depend on the input `{used[0]}`"
                raise error(comparison.span, message)
        return comparisons

    def _state_constraints(self, node: Node) -> list[Comparison]:
        rule, hint = "a constraint takes `<=` or `>=`", "for a strict bound, leave a margin"
        return self._on_states(self._comparisons(node, "<= >=", rule, hint))

    def _polyhedron(self, names: tuple[str, ...], node: Node) -> Polyhedron:
        faces: list[Expr] = []
        rule, hint = "an input set is closed: it takes `<=`, `>=` or `==`", "add the `=`"
        for comparison in self._comparisons(node, "<= >= ==", rule, hint):
            term = comparison.term
            if foreign := sorted((term.states | term.expr.variables) - set(names)):
                message = f"only this line's inputs may stand here, not `{foreign[0]}`"
                raise error(comparison.span, message)
            for guard in term.guards:
                raise error(guard.span, f"the input set is undefined: {guard.failure}")
            faces += [term.expr, -term.expr] if comparison.relation == "==" else [term.expr]
        if is_empty(faces, names):
            raise error(node.span, "no input meets these constraints")
        return Polyhedron(names, tuple(faces))

    def _barrier_term(self, statement: Node) -> Term:
        if statement.kind == "barrier":
            term = self._state_constraints(statement.children[0])[0].term
            return replace(term, expr=1 + term.expr)
        tau = self._temperature = self._translator.positive_constant(statement.children[0], "τ")
        faces = [
            Term(face, frozenset([interval.name]))
            for interval in self._domain
            for face in interval.constraints
        ]
        terms = [*(c.term for c in (*self._constraints["safe"], *self._constraints["cut"])), *faces]
        self._softmax_terms = tuple(term.expr for term in terms)
        exponentials = total(call("exp", tau * term.expr) for term in terms)
        return built_from(1 + call("log", exponentials) / tau, terms)

    def _candidate(self, term: Term) -> Candidate:
        return Candidate(term, dot(term, self._translator.dynamics))

    def _add_claim(self, statement: Node) -> None:
        name, condition, demand = statement.children
        if name.text in (*BUILT_IN_OBLIGATIONS, *self._claims):
            raise error(name.span, f"there is already an obligation `{name.text}`", "rename it")
        premises = self._on_states(self._comparisons(condition, " ".join(_MIRRORED), "", ""))
        hint = "for `A <= B`, allow a margin: `A < B + 1e-6`"
        rows = self._comparisons(demand, "< >", "a row is strict: it takes `<` or `>`", hint)
        self._claims[name.text] = Claim(name.text, tuple(premises), tuple(rows), statement.span)

    def _check_rest_point(self, span: Span) -> None:
        point = self._translator.rest_point()
        hint = "name it with `equilibrium NAME = VALUE, ...`; what is not named is 0"
        factor: Factor
        for factor in (*self._domain, *self._factors):
            if any(
                ball_arithmetic.sign(c) not in (-1, 0)
                for c in substitute(factor.constraints, point)
            ):
                raise error(span, f"the equilibrium does not satisfy `{factor}`", hint)
        for name, term in self._translator.dynamics.items():
            (rate,) = substitute([term.expr], point)
            value = ball_arithmetic.approximate(rate)
            # Dynamics that are undefined here are left for `defined` to refute.
            if math.isnan(value) or (sign := ball_arithmetic.sign(rate)) == 0:
                continue
            message = f"the equilibrium is not an exact rest point: {name}' = {value:.6g} there"
            if sign is None:
                message = f"cannot show that {name}' is exactly 0 at the equilibrium"
            advice = _EXACTNESS if abs(value) < 1e-2 else hint
            place = self._names.dynamics[name].children[1].span
            self._problems.append(Diagnostic(place, message, advice))


def _texts(names: Node) -> tuple[str, ...]:
    return tuple(name.text for name in names.children)

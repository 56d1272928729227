"""Builds the model from the statements of a spec, and reports all that is wrong with them."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial, reduce

from clbf.compiler.frontend.elaborate_expressions import AFFINE_HINT, Translator, unknown_in_psi
from clbf.compiler.frontend.guarded_terms import Term, built_from, continuous, dot
from clbf.compiler.frontend.input_set_emptiness import is_empty
from clbf.compiler.frontend.lints import warnings_of
from clbf.compiler.frontend.model import Candidate, Claim, Comparison, Level, Model, Region
from clbf.compiler.frontend.piecewise_terms import CUT
from clbf.compiler.frontend.rest_point import rest_point_errors
from clbf.compiler.ir.goal import Equilibrium, Relation
from clbf.compiler.ir.sets import Ball, Factor, InputSet, Interval, Polyhedron
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import ZERO, Expr, call, total
from clbf.compiler.symbolic.work_limit import OverBudget, limited_to
from clbf.grammar.diagnostics import (
    MAX_ERRORS,
    Diagnostic,
    Span,
    SpecError,
    error,
    in_order,
)
from clbf.grammar.expansion import BrokenStatements, expand
from clbf.grammar.names import Names
from clbf.grammar.rules import breaches
from clbf.grammar.scope import assumptions
from clbf.grammar.syntax import DISTURBANCE_KINDS, INPUT_KINDS, Kind, Node, Spec, is_generated

MAX_STEPS = 25_000_000
_MIRRORED: dict[str, Relation] = {"<": "<", ">": "<", "<=": "<=", ">=": "<=", "==": "=="}
_SCALE_IT = "give it a fixed set, and multiply it by that size in the dynamics"
_IF_IT_VARIES: dict[Kind, str] = {
    "state": "give it a fixed range, and write that limit as `assume` or `safe`",
    "box_input": "for limits that depend on the states write `input u where LO <= u <= HI`",
    **dict.fromkeys(("ball_input", *DISTURBANCE_KINDS), _SCALE_IT),
}
_LINEAR_HINT = (
    "`where` takes linear comparisons: write `-1 <= u <= 1` for `abs(u) <= 1`, "
    "and `input u, v in ball(R)` for a 2-norm"
)
_DECLARED_HINT = "an input or a disturbance gets its limits where it is declared"


def build_model(spec: Spec, *, at_rest: bool = False) -> Model:
    """Raises `SpecError`. A model may lack a barrier and have nothing to prove.

    With `at_rest` the equilibrium's input is solved for, as it is with a Lyapunov function.
    """
    model = _Builder(expand(spec), at_rest=at_rest).model()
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
        self,
        spec: Spec,
        known: Sequence[Diagnostic] = (),
        excused: Collection[str] = (),
        at_rest: bool = False,
    ) -> None:
        self._spec = spec
        self._names = Names(spec, excused)
        self._order = self._names.definition_order()
        self._broken = dict(breaches(spec))
        self._problems = [*known, *self._names.problems, *self._broken.values()]
        if not (self._names.states or self._problems):
            hint = "declare one with `state x in [LO, HI]`"
            if not spec.statements:
                hint = "it is empty; `clbf new FILE` writes one to start from"
            self._problems.append(
                Diagnostic(Span(spec.source, 0, 0), "the spec has no state", hint)
            )
        self._translator = Translator(spec, self._names, at_rest or bool(spec.of_kind("lyapunov")))
        self._domain: list[Interval] = []
        self._ranges: dict[str, set[str]] = {"": set(), "assumed": set(), "periodic": set()}
        self._factors: list[Factor] = []
        self._moving_faces: list[Term] = []
        self._disturbances: dict[Node, Sequence[Factor]] = {}
        self._constraints: dict[Kind, list[Comparison]] = {"safe": [], "cut": [], "assume": []}
        self._regions: dict[Kind, list[Region]] = {"initial": [], "unsafe": []}
        self._constants: dict[Kind, Expr] = {}
        self._claims: dict[str, Claim] = {}
        self._barriers: list[Candidate] = []
        self._lower_barriers: list[Term] = []
        self._lyapunov: Candidate | None = None
        self._target: Comparison | None = None
        self._softmax_terms: tuple[Expr, ...] = ()
        self._model: Model | None = None

    def check(self) -> list[Diagnostic]:
        """Works through the statements, and returns what is wrong with them."""
        spec, enough = self._spec, len(self._problems) + MAX_ERRORS
        with suppress(OverBudget), limited_to(allowance(spec)):
            for statement in (
                *self._order,
                *spec.of_kind("state", *INPUT_KINDS, *self._constraints, *self._regions),
                *spec.of_kind("band", "rate", "period", "target", "claim"),
                *spec.of_kind("lower_barrier", "barrier", "softmax", "lyapunov"),
            ):
                with self._reporting(statement):
                    if statement not in self._broken:
                        self._add(statement)
                if len(self._problems) > enough:
                    break
            if not self._problems:
                with self._reporting([*spec.of_kind("lyapunov"), *spec.statements][0]):
                    self._model = self._assembled()
                    if self._lyapunov and not self._target:
                        self._problems += rest_point_errors(self._model, self._translator.centre)
        return in_order(self._problems)

    def model(self) -> Model:
        if problems := self.check():
            raise SpecError(problems)
        assert self._model
        return self._model

    def _assembled(self) -> Model:
        spec, translator, constants = self._spec, self._translator, self._constants
        input_set, point = InputSet(tuple(self._factors)), translator.rest_point()
        flows = tuple(translator.dynamics[name] for name in self._names.states)
        disturbances = (f for s in spec.of_kind(*DISTURBANCE_KINDS) for f in self._disturbances[s])
        return Model(
            spec=spec,
            domain=tuple(self._domain),
            input_set=input_set,
            dynamics=tuple(flow.expr for flow in flows),
            equilibrium=Equilibrium(
                tuple(point[name] for name in self._names.states),
                tuple(point[name] for name in input_set.names),
            ),
            safe=tuple(self._constraints["safe"]),
            cuts=tuple(self._constraints["cut"]),
            barrier=self._largest_barrier(),
            temperature=constants.get("softmax"),
            lyapunov=self._lyapunov,
            band=constants.get("band"),
            claims=tuple(self._claims.values()),
            matrices=translator.matrices,
            warnings=(),
            flows=flows,
            barriers=tuple(self._barriers),
            lower_barriers=tuple(self._lower_barriers),
            softmax_terms=self._softmax_terms,
            assumed=frozenset(self._ranges["assumed"]),
            periodic=frozenset(self._ranges["periodic"]),
            assumptions=tuple(self._constraints["assume"]),
            assumption_texts=assumptions(spec),
            disturbances=InputSet(tuple(disturbances)),
            period=constants.get("period"),
            rate=constants.get("rate"),
            target=self._target,
            initial=tuple(self._regions["initial"]),
            unsafe=tuple(self._regions["unsafe"]),
            lqr_weights=translator.weights[min(translator.weights)] if translator.weights else None,
            moving_faces=tuple(self._moving_faces),
            surfaces=tuple(
                c for c in translator.piecewise.surfaces if c.variables.issubset(self._names.states)
            ),
            constants={
                name: term.expr
                for name in self._names.lets
                if not ((term := translator.scope[name]).states or term.expr.variables)
            },
            level=self._level_set(),
        )

    def _level_set(self) -> Level | None:
        lines = self._spec.of_kind("barrier", "lower_barrier")
        for left, relation, right in lines[0].children[0].links() if len(lines) == 1 else ():
            for side, bound, sign in ((left, right, 1), (right, left, -1)):
                if (
                    bound.kind in ("number", "name")
                    and not (term := self._translator.term(bound)).states
                ):
                    name = (
                        bound.text
                        if bound.kind == "name" and bound.text in self._names.lets
                        else ""
                    )
                    text = side.span.quote(200) if len(side.span.text) <= 30 else "that side"
                    return Level(
                        text,
                        term.expr,
                        sign if "<" in relation else -sign,
                        name * (not is_generated(name)),
                    )
        return None

    def _largest_barrier(self) -> Candidate | None:
        levels = [*(barrier.value for barrier in self._barriers), *self._lower_barriers]
        if len(levels) < 2:
            return next(iter(self._barriers), None)
        largest = reduce(partial(call, "max"), (level.expr for level in levels))
        term = built_from(largest, levels)
        return Candidate(term, dot(term, self._translator.dynamics))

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
                for name, value in (binding.children for binding in statement.children):
                    translator.equilibrium[name.text] = translator.constant(value, "an equilibrium")
            case "state":
                self._add_states(statement)
            case "box_input":
                self._factors += self._intervals(statement)
            case "free_input":
                self._factors.append(Polyhedron(_texts(first)))
            case "ball_input":
                self._factors.append(self._ball(statement))
            case "polyhedral_input":
                self._factors.append(self._polyhedron(_texts(first), last))
            case "box_disturbance":
                box = self._disturbances[statement] = self._intervals(statement)
                translator.centre |= {side.name: (side.lo + side.hi) / 2 for side in box}
                translator.scope |= {side.name: Term(side.lo) for side in box if side.is_point}
            case "ball_disturbance":
                self._disturbances[statement] = [self._ball(statement)]
                translator.centre |= dict.fromkeys(_texts(first), ZERO)
            case "safe" | "cut":
                self._constraints[statement.kind] += self._conditions(first, _DECLARED_HINT)
            case "assume":
                self._constraints["assume"] += map(_closed, self._conditions(first, _DECLARED_HINT))
            case "initial" | "unsafe":
                region = Region(self._conditions(first), first.span.quote(200), statement.span)
                self._regions[statement.kind].append(region)
            case "lower_barrier":
                translator.positive_constant(last, "a gain")
                self._lower_barriers.append(self._level(statement))
            case "barrier":
                self._barriers.append(self._candidate(self._level(statement)))
            case "softmax":
                self._barriers.append(self._candidate(self._softmax(statement)))
            case "lyapunov":
                self._lyapunov = self._candidate(translator.state_term(first, "V"))
            case "target":
                self._target = _closed(self._conditions(first)[0])
            case "rate" | "period":
                role = f"the {statement.kind}"
                self._constants[statement.kind] = translator.positive_constant(first, role)
            case "band":
                band = self._constants["band"] = translator.constant(first, "the band")
                if ball_arithmetic.sign(band) != 1 or ball_arithmetic.sign(1 - band) != 1:
                    raise error(first.span, "the band must lie strictly between 0 and 1")
            case "claim":
                premises, rows = self._conditions(statement.children[1]), self._comparisons(last)
                self._claims[first.text] = Claim(first.text, premises, tuple(rows), statement.span)

    def _add_states(self, statement: Node) -> None:
        self._domain += self._intervals(statement)
        self._ranges[statement.text].update(_texts(statement.children[0]))

    def _ball(self, statement: Node) -> Ball:
        (names, radius), mend = statement.children, _IF_IT_VARIES[statement.kind]
        return Ball(_texts(names), self._translator.positive_constant(radius, "a radius", mend))

    def _intervals(self, statement: Node) -> list[Interval]:
        (names, bounds), mend = statement.children, _IF_IT_VARIES[statement.kind]
        lo, hi = (self._translator.constant(bound, "a bound", mend) for bound in bounds.children)
        order = ball_arithmetic.sign(hi - lo)
        if order == -1:
            raise error(bounds.span, "this range is empty", "write the lower bound first")
        if order is None:
            hint = "if they are meant to be equal, write them alike"
            raise error(bounds.span, "cannot tell which of these bounds is larger", hint)
        if order == 0 and statement.kind == "state":
            raise error(bounds.span, "this range has no width", "use `let` for a constant")
        return [Interval(name, lo, hi if order else lo) for name in _texts(names)]

    def _comparisons(self, node: Node) -> list[Comparison]:
        """Each link of a comparison or conjunction, turned to `<`, `<=` or `==` against 0."""
        result = []
        for left, relation, right in node.links():
            span = left.span.to(right.span)
            a, b = self._translator.term(left), self._translator.term(right)
            difference = b.expr - a.expr if ">" in relation else a.expr - b.expr
            label = f"{left.span.quote(200)} {relation} {right.span.quote(200)}"
            term = built_from(difference, [a, b])
            result.append(Comparison(term, _MIRRORED[relation], label, span))
        return result

    def _on_states(self, comparisons: list[Comparison], hint: str = "") -> list[Comparison]:
        for comparison in comparisons:
            if used := self._unknowns(comparison.term):
                message = f"this condition is on states, and cannot depend on {used}"
                raise error(comparison.span, message, hint)
        return comparisons

    def _unknowns(self, term: Term) -> str:
        """The first input or disturbance that a term holds, in words."""
        inputs = (f"the input `{name}`" for name in self._translator.inputs_of(term))
        others = (f"the disturbance `{name}`" for name in self._translator.disturbances_of(term))
        return next(iter([*inputs, *others]), "")

    def _conditions(self, node: Node, hint: str = "") -> tuple[Comparison, ...]:
        return tuple(self._on_states(self._comparisons(node), hint))

    def _polyhedron(self, names: tuple[str, ...], node: Node) -> Polyhedron:
        faces: list[Expr] = []
        try:
            comparisons = self._comparisons(node)
        except SpecError as failure:
            raise SpecError(
                replace(problem, hint=_LINEAR_HINT) if problem.hint == AFFINE_HINT else problem
                for problem in failure.diagnostics
            ) from None
        for comparison in comparisons:
            term = comparison.term
            if foreign := sorted(term.expr.variables - {*names, *self._names.states}):
                message = (
                    f"only this line's inputs and the states may stand here, not `{foreign[0]}`"
                )
                raise error(comparison.span, message)
            if term.states:
                self._moving_faces.append(continuous(term))
            for guard in () if term.states else term.guards:
                raise error(guard.span, f"the input set is undefined: {guard.failure}")
            faces += [term.expr, -term.expr] if comparison.relation == "==" else [term.expr]
        if is_empty([face for face in faces if face.variables.issubset(names)], names):
            raise error(node.span, "no input meets these constraints")
        return Polyhedron(names, tuple(faces))

    def _level(self, statement: Node) -> Term:
        """h, or 1 - ψ."""
        (link,) = self._comparisons(statement.children[0])
        inputs = self._translator.inputs_of(link.term)
        used = inputs or self._translator.disturbances_of(link.term)
        if used and statement.text not in ("", "0"):
            raise unknown_in_psi(link.span, used[0], bool(inputs))
        term = continuous(self._on_states([link])[0].term)
        for jump in sorted(term.guards & term.jumps, key=lambda guard: guard.place):
            if statement.text and jump.failure != CUT:
                message = "a ψ of this barrier jumps, so it cannot have `gains`"
                hint = "write a barrier for each smooth piece, as in `-1 <= x <= 1`"
                raise error(jump.span, message, hint)
        return replace(term, expr=1 + term.expr)

    def _softmax(self, statement: Node) -> Term:
        tau = self._translator.positive_constant(statement.children[0], "τ")
        faces = [
            Term(face, frozenset([interval.name]))
            for interval in self._domain
            if interval.name in self._ranges[""]
            for face in interval.constraints
        ]
        terms = [*(c.term for c in (*self._constraints["safe"], *self._constraints["cut"])), *faces]
        if not terms:
            hint = "add a `safe` line: ranges that are `assumed` or `periodic` are no terms"
            raise (
                SpecError([])
                if self._problems
                else error(statement.span, "this softmax has no terms", hint)
            )
        self._constants["softmax"], self._softmax_terms = tau, tuple(term.expr for term in terms)
        exponentials = total(call("exp", tau * term.expr) for term in terms)
        return built_from(1 + call("log", exponentials) / tau, terms)

    def _candidate(self, term: Term) -> Candidate:
        return Candidate(continuous(term), dot(term, self._translator.dynamics))


def _closed(comparison: Comparison) -> Comparison:
    """One that holds on a closed set, since on another a run could stall at the edge."""
    relation = "<=" if comparison.relation == "<" else comparison.relation
    return replace(comparison, term=continuous(comparison.term), relation=relation)


def _texts(names: Node) -> tuple[str, ...]:
    return tuple(name.text for name in names.children)

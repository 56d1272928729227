"""The statements of a spec, held to those rules of the language on which a verdict depends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from clbf.checker.arithmetic.ball_arithmetic import enclose, is_below_zero, sign
from clbf.checker.arithmetic.expr import ONE, ZERO, Expr, apply, substitute, total, variable
from clbf.checker.arithmetic.piecewise import simplified
from clbf.checker.certificate import Matrix
from clbf.checker.frontend.elaborate_expressions import Meaning, Term, continuous, expect, joined
from clbf.grammar.expansion import expand
from clbf.grammar.rules import require_something_to_prove
from clbf.grammar.syntax import DISTURBANCE_KINDS, INPUT_KINDS, Kind, Node, Spec


class Comparison(NamedTuple):
    """`term relation 0`, where the relation is `<`, `<=` or `==`."""

    term: Term
    relation: str


@dataclass(frozen=True)
class Factor:
    """The set of some variables: where each constraint is at most 0."""

    names: tuple[str, ...]
    constraints: tuple[Expr, ...]
    ends: tuple[Expr, Expr] | None = None
    """Of an interval. With neither these nor a radius, it is a polyhedron."""
    radius: Expr | None = None

    @property
    def faces(self) -> tuple[Expr, ...]:
        return () if self.ends or self.radius else self.constraints

    @property
    def quadric(self) -> list[Expr]:
        """Of a ball: the form of its constraint that multipliers refer to."""
        size = total(variable(name) ** 2 for name in self.names)
        return [size - self.radius**2] if self.radius else []

    @property
    def span(self) -> tuple[Expr, Expr]:
        """Of each variable of an interval or a ball."""
        if self.radius:
            return -self.radius, self.radius
        assert self.ends
        return self.ends


def _closed(comparison: Comparison) -> Comparison:
    return Comparison(continuous(comparison.term), "==" if comparison.relation == "==" else "<=")


def interval(name: str, lo: Expr, hi: Expr) -> Factor:
    return Factor((name,), (variable(name) - hi, lo - variable(name)), (lo, hi))


class System:
    """Raises `SpecError` for a spec that breaks a rule."""

    def __init__(self, spec: Spec, matrices: Mapping[str, Matrix]) -> None:
        spec = self._spec = expand(spec)
        require_something_to_prove(spec)
        meaning = self._meaning = Meaning(spec, matrices)
        self.rest, self.states, self.input_names = meaning.rest, meaning.states, meaning.inputs
        self.flows = [meaning.dynamics[x] for x in self.states]
        self.dynamics = tuple(flow.expr for flow in self.flows)
        self.moving_faces: list[Term] = []
        self.domain, self.inputs, self.disturbances = (
            tuple(f for s in spec.of_kind(*kinds) for f in self._factors(s))
            for kinds in (("state",), INPUT_KINDS, DISTURBANCE_KINDS)
        )
        self.walls, self.assumed, self.seams = (
            [f for s in spec.of_kind("state") if s.text == word for f in self._factors(s)]
            for word in ("", "assumed", "periodic")
        )
        self.safe, cuts = ([c.term for c in self._all(kind)] for kind in ("safe", "cut"))
        self.initial, self.unsafe = self._lines("initial"), self._lines("unsafe")
        self.assumptions, self.lower_barriers, self.barriers, targets = (
            list(map(_closed, self._all(kind)))
            for kind in ("assume", "lower_barrier", "barrier", "target")
        )
        """The term of a barrier is h - 1. That of a lower one is -ψ, for each ψ but the last."""
        self.target = [term for term, _ in targets]
        self.period, self.rate, self.band, self.softmax = (
            next((self._positive(s.children[0]) for s in spec.of_kind(kind)), None)
            for kind in ("period", "rate", "band", "softmax")
        )
        for statement in spec.of_kind("band"):
            expect(sign(ONE - (self.band or ONE)) == 1, statement, "a band lies in (0, 1)")
        for statement in spec.of_kind("lower_barrier"):
            self._positive(statement.children[1])
        lines = spec.of_kind("barrier", "softmax")
        if tau := self.softmax:
            terms = self.safe + cuts
            terms += [Term(face, frozenset(f.names)) for f in self.walls for face in f.constraints]
            expect(terms, lines[0], "this softmax has no terms")
            level = apply("log", total(apply("exp", tau * term.expr) for term in terms)) / tau
            self.barriers = [_closed(Comparison(joined(level, terms), "<="))]
        self.rates = [meaning.dot(h, s) for (h, _), s in zip(self.barriers, lines, strict=True)]
        self.v: tuple[Term, Term] | None = None
        """V, and its derivative along the dynamics."""
        for statement in spec.of_kind("lyapunov"):
            v = continuous(meaning.term(statement.children[0]))
            self.v = v, meaning.dot(v, statement)
            if not self.target:
                self._check_rest_point(statement)
        claims = (claim.children for claim in spec.of_kind("claim"))
        self.claims = {n.text: (self._conditions(p), self._links(rows)) for n, p, rows in claims}
        terms = [*self.flows, *self.safe, *cuts, *self.moving_faces, *self.target]
        terms += [term for term, _ in self.assumptions + self.barriers + self.lower_barriers]
        self.joined = [term.expr for term in (*terms, *(self.v or ())[:1])]
        """What must join up at a seam."""
        surfaces = (c for _, c in sorted(meaning.surfaces.items()))
        self.surfaces = [c for c in surfaces if c.names and c.names.issubset(self.states)]

    def _links(self, node: Node) -> list[Comparison]:
        links = []
        for left, written, right in node.links():
            a, b = map(self._meaning.term, (right, left) if ">" in written else (left, right))
            links.append(Comparison(joined(a.expr - b.expr, [a, b]), written.replace(">", "<")))
        return links

    def _conditions(self, node: Node) -> list[Comparison]:
        return [c._replace(term=self._meaning.on_states(c.term, node)) for c in self._links(node)]

    def _lines(self, kind: Kind) -> list[list[Comparison]]:
        return [self._conditions(s.children[0]) for s in self._spec.of_kind(kind)]

    def _all(self, kind: Kind) -> list[Comparison]:
        return [comparison for line in self._lines(kind) for comparison in line]

    def _factors(self, statement: Node) -> list[Factor]:
        names, node = tuple(n.text for n in statement.children[0].children), statement.children[-1]
        if statement.kind in ("state", "box_input", "box_disturbance"):
            lo, hi = map(self._meaning.constant, node.children)
            order = sign(hi - lo)
            expect(order == 1 or (order == 0 and statement.kind != "state"), node, "an empty range")
            return [interval(name, lo, hi if order else lo) for name in names]
        if statement.kind in ("ball_input", "ball_disturbance"):
            radius = self._positive(node)
            # The abs keeps 1/radius from being squared on its own, which could underflow.
            size = total(apply("abs", variable(name) / radius) ** 2 for name in names)
            return [Factor(names, (size - ONE,), radius=radius)]
        faces = []
        for term, relation in self._links(node) if node.kind == "conjunction" else ():
            linear = term.expr.names <= {*names, *self.states} and (term.states or not term.guards)
            self.moving_faces += [continuous(term)] if term.states else []
            expect(linear, node, "this is not linear in the inputs of its line")
            faces += [term.expr, -term.expr] if relation == "==" else [term.expr]
        return [Factor(names, tuple(faces))]

    def _positive(self, node: Node) -> Expr:
        value = self._meaning.constant(node)
        expect(sign(value) == 1, node, "this must be positive")
        return value

    def _check_rest_point(self, node: Node) -> None:
        limits = [c for factor in (*self.domain, *self.inputs) for c in factor.constraints]
        inside = all(map(is_below_zero, substitute(limits, self.rest)))
        expect(inside, node, "the equilibrium is outside the domain or the input set")
        point = {name: self.rest[name] for name in (*self.states, *self.input_names)}
        # Dynamics that are undefined there can be refuted, and the rule `equilibrium` refuses them.
        for rate in substitute(self.dynamics, point):
            defined = enclose(substitute([rate], self.rest))[0].is_finite()
            at_rest = not defined or (simplified(rate) is ZERO if rate.names else sign(rate) == 0)
            expect(at_rest, node, "the equilibrium is not an exact rest point")

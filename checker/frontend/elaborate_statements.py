"""The statements of a spec, held to those rules of the language on which a verdict depends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from clbf.checker.arithmetic.ball_arithmetic import enclose, is_below_zero, sign
from clbf.checker.arithmetic.expr import ONE, ZERO, Expr, apply, substitute, total, variable
from clbf.checker.arithmetic.piecewise import simplified
from clbf.checker.certificate import Matrix
from clbf.checker.frontend.elaborate_expressions import Meaning, Term, continuous, expect, joined
from clbf.grammar.diagnostics import Span, error
from clbf.grammar.expansion import expand
from clbf.grammar.syntax import DISTURBANCE_KINDS, INPUT_KINDS, Kind, Node, Spec

_RESERVED = ("defined", "contained", "cbf", "positive", "clf", "compat", "scale")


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
    def span(self) -> tuple[Expr, Expr]:
        """Of each variable of an interval or a ball."""
        if self.radius:
            return -self.radius, self.radius
        assert self.ends
        return self.ends


def interval(name: str, lo: Expr, hi: Expr) -> Factor:
    return Factor((name,), (variable(name) - hi, lo - variable(name)), (lo, hi))


class System:
    """Raises `SpecError` for a spec that breaks a rule."""

    def __init__(self, spec: Spec, matrices: Mapping[str, Matrix]) -> None:
        spec = self._spec = expand(spec)
        meaning = self._meaning = Meaning(spec, matrices)
        self.rest = meaning.rest
        self.flows = [meaning.dynamics[x] for x in meaning.states]
        self.dynamics = tuple(flow.expr for flow in self.flows)
        self.surfaces = meaning.surfaces
        self.moving_faces: list[Term] = []
        self.domain, self.inputs, self.disturbances = (
            tuple(f for s in spec.of_kind(*kinds) for f in self._factors(s))
            for kinds in (("state",), INPUT_KINDS, DISTURBANCE_KINDS)
        )
        points = [f.names[0] for f in self.disturbances if f.ends and f.ends[0] is f.ends[1]]
        self.certain = {d: self.rest[d] for d in points}
        """The disturbances whose range has no width."""
        ranges = {x.text: s for s in spec.of_kind("state") for x in s.children[0].children}
        self.walls, self.assumed, self.seams = (
            [f for f in self.domain if ranges[f.names[0]].text == word]
            for word in ("", "assumed", "periodic")
        )
        self.safe, self.cuts, self.lower_barriers, barriers, targets = (
            [term for line in self._lines(kind, "<=") for term, _ in line]
            for kind in ("safe", "cut", "lower_barrier", "barrier", "target")
        )
        self.initial, self.unsafe = self._lines("initial"), self._lines("unsafe")
        self.assumptions = [
            Comparison(continuous(term), "==" if relation == "==" else "<=")
            for line in self._lines("assume")
            for term, relation in line
        ]
        self.target = continuous(targets[0]) if self._single("target") else None
        self.period, self.rate, self.band, tau = (
            self._positive(node) if (node := self._single(kind)) else None
            for kind in ("period", "rate", "band", "softmax")
        )
        self.softmax = bool(tau)
        for statement in spec.of_kind("band"):
            expect(sign(ONE - (self.band or ONE)) == 1, statement, "a band lies in (0, 1)")
        for statement in spec.of_kind("lower_barrier"):
            self._positive(statement.children[1])
        if tau and (node := self._single("softmax", "barrier")):
            barriers = [self._softmax(node, tau)]
        self.lower_barriers = [continuous(joined(ONE + t.expr, [t])) for t in self.lower_barriers]
        """1 - ψ for each ψ of a barrier with `gains` but its last. They too are at most 1 on C."""
        self.barriers = [
            self._with_rate(joined(ONE + term.expr, [term]), statement)
            for term, statement in zip(barriers, spec.of_kind("barrier", "softmax"), strict=True)
        ]
        """Each h, with its derivative along the dynamics."""
        self.v: tuple[Term, Term] | None = None
        if node := self._single("lyapunov"):
            is_single = len(self.barriers) == 1 and not self.lower_barriers
            expect(is_single, node, "a Lyapunov function needs a single barrier without `gains`")
            self.v = self._with_rate(meaning.term(node), node)
            if not self.target:
                self._check_rest_point(node)
        for statement in spec.of_kind("initial", "unsafe", "rate", "period", "target"):
            has_subject = self.v if statement.kind == "target" else self.barriers
            expect(has_subject, statement, "this needs a barrier, and a target needs a V")
        added = {"initial": self.initial, "rate": self.rate, "sampled": self.period}
        self.claims: dict[str, tuple[list[Comparison], list[Comparison]]] = {}
        for name, premises, rows in (claim.children for claim in spec.of_kind("claim")):
            taken = name.text in (*_RESERVED, *self.claims) or added.get(name.text)
            expect(not taken, name, "this name is taken")
            self.claims[name.text] = self._conditions(premises), self._links(rows, "< <=")
        if not (self.domain and (self.barriers or self.claims)):
            raise error(Span(spec.source, 0, 0), "there is nothing to prove")

    def _with_rate(self, term: Term, node: Node) -> tuple[Term, Term]:
        return continuous(term), self._meaning.dot(term, node)

    def _single(self, *kinds: Kind) -> Node | None:
        found = self._spec.of_kind(*kinds)
        for second in found[1:]:
            raise error(second.span, f"a spec has one `{kinds[0]}`")
        return found[0].children[0] if found else None

    def _links(self, node: Node, allowed: str) -> list[Comparison]:
        links = []
        for left, written, right in node.links():
            relation = written.replace(">", "<")
            expect(relation in allowed.split(), node, f"`{written}` cannot stand here")
            a, b = map(self._meaning.term, (left, right) if relation == written else (right, left))
            links.append(Comparison(joined(a.expr - b.expr, [a, b]), relation))
        return links

    def _conditions(self, node: Node, allowed: str = "< <= ==") -> list[Comparison]:
        links = self._links(node, allowed)
        return [Comparison(self._meaning.on_states(t, node), relation) for t, relation in links]

    def _lines(self, kind: Kind, allowed: str = "< <= ==") -> list[list[Comparison]]:
        return [self._conditions(s.children[0], allowed) for s in self._spec.of_kind(kind)]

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
        for term, relation in self._links(node, "<= ==") if node.kind == "conjunction" else ():
            known = term.expr.names <= {*names, *self._meaning.states}
            linear = known and (term.states or not term.guards)
            self.moving_faces += [continuous(term)] if term.states else []
            expect(linear, node, "this is not linear in the inputs of its line")
            faces += [term.expr, -term.expr] if relation == "==" else [term.expr]
        return [Factor(names, tuple(faces))]

    def _positive(self, node: Node) -> Expr:
        value = self._meaning.constant(node)
        expect(sign(value) == 1, node, "this must be positive")
        return value

    def _softmax(self, node: Node, tau: Expr) -> Term:
        """h - 1."""
        faces = [Term(face, frozenset(f.names)) for f in self.walls for face in f.constraints]
        terms = self.safe + self.cuts + faces
        expect(terms, node, "this softmax has no terms")
        return joined(apply("log", total(apply("exp", tau * t.expr) for t in terms)) / tau, terms)

    def _check_rest_point(self, node: Node) -> None:
        limits = [c for factor in (*self.domain, *self.inputs) for c in factor.constraints]
        inside = all(map(is_below_zero, substitute(limits, self.rest)))
        expect(inside, node, "the equilibrium is outside the domain or the input set")
        free = {d for f in self.disturbances for d in f.names} - self.certain.keys()
        point = {name: value for name, value in self.rest.items() if name not in free}
        # Dynamics that are undefined there can be refuted, and the rule `equilibrium` refuses them.
        for rate in substitute(self.dynamics, point):
            defined = enclose(substitute([rate], self.rest))[0].is_finite()
            at_rest = not defined or (simplified(rate) is ZERO if rate.names else sign(rate) == 0)
            expect(at_rest, node, "the equilibrium is not an exact rest point")

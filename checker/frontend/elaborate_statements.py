"""The statements of a spec, held to those rules of the language on which a verdict depends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from clbf.checker.arithmetic.ball_arithmetic import enclose, is_below_zero, sign
from clbf.checker.arithmetic.expr import ONE, Expr, apply, substitute, total, variable
from clbf.checker.certificate import Matrix
from clbf.checker.frontend.elaborate_expressions import Meaning, Term, expect, joined
from clbf.grammar.diagnostics import Span, error
from clbf.grammar.expansion import expand
from clbf.grammar.syntax import INPUT_KINDS, Kind, Node, Spec

BUILT_IN = ("defined", "contained", "cbf", "positive", "clf", "compat", "scale")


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
        self.domain = tuple(f for s in spec.of_kind("state") for f in self._factors(s))
        self.inputs = tuple(f for s in spec.of_kind(*INPUT_KINDS) for f in self._factors(s))
        self.safe, cuts = (
            [c.term for s in spec.of_kind(kind) for c in self._conditions(s.children[0], "<=")]
            for kind in ("safe", "cut")
        )
        self.softmax = bool(spec.of_kind("softmax"))
        self.h: tuple[Term, Term] | None = None
        self.v: tuple[Term, Term] | None = None
        """h and V, each with its derivative along the dynamics."""
        if node := self._single("barrier", "softmax"):
            h = self._barrier(node, self.safe + cuts)
            self.h = h, meaning.dot(h, node)
        if node := self._single("lyapunov"):
            expect(self.h, node, "a Lyapunov function needs a barrier")
            v = meaning.term(node)
            self.v = v, meaning.dot(v, node)
            self._check_rest_point(node)
        self.barriers = [self.h] if self.h else []
        """Each h, with its derivative."""
        self.lower_barriers: list[Term] = []
        """1 - ψ for each ψ of a barrier with `gains` but its last. They too are at most 1 on C."""
        self.assumed: set[str] = set()
        self.periodic: set[str] = set()
        self.assumptions: list[Comparison] = []
        self.disturbances: tuple[Factor, ...] = ()
        self.period: Expr | None = None
        self.rate: Expr | None = None
        self.band: Expr | None = None
        if node := self._single("band"):
            self.band = meaning.constant(node)
            expect(sign(self.band) == sign(ONE - self.band) == 1, node, "a band lies in (0, 1)")
        self.claims: dict[str, tuple[list[Comparison], list[Comparison]]] = {}
        for name, premises, rows in (claim.children for claim in spec.of_kind("claim")):
            expect(name.text not in (*BUILT_IN, *self.claims), name, "this name is taken")
            self.claims[name.text] = self._conditions(premises, "< <= =="), self._links(rows, "<")
        if not (self.domain and (self.h or self.claims)):
            raise error(Span(spec.source, 0, 0), "there is nothing to prove")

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

    def _conditions(self, node: Node, allowed: str) -> list[Comparison]:
        links = self._links(node, allowed)
        return [Comparison(self._meaning.without_input(t, node), relation) for t, relation in links]

    def _factors(self, statement: Node) -> list[Factor]:
        names, node = tuple(n.text for n in statement.children[0].children), statement.children[-1]
        if statement.kind in ("state", "box_input"):
            lo, hi = map(self._meaning.constant, node.children)
            order = sign(hi - lo)
            expect(order == 1 or (order == 0 and statement.kind != "state"), node, "an empty range")
            return [interval(name, lo, hi if order else lo) for name in names]
        if statement.kind == "ball_input":
            radius = self._positive(node)
            # The abs keeps 1/radius from being squared on its own, which could underflow.
            size = total(apply("abs", variable(name) / radius) ** 2 for name in names)
            return [Factor(names, (size - ONE,), radius=radius)]
        faces = []
        for term, relation in self._links(node, "<= ==") if node.kind == "conjunction" else ():
            linear = not (term.states or term.guards) and term.expr.names <= set(names)
            expect(linear, node, "this is not linear in the inputs of its line")
            faces += [term.expr, -term.expr] if relation == "==" else [term.expr]
        return [Factor(names, tuple(faces))]

    def _positive(self, node: Node) -> Expr:
        value = self._meaning.constant(node)
        expect(sign(value) == 1, node, "this must be positive")
        return value

    def _barrier(self, node: Node, constraints: list[Term]) -> Term:
        if not self.softmax:
            ((term, _),) = self._conditions(node, "<=")
            return joined(ONE + term.expr, [term])
        tau = self._positive(node)
        faces = [Term(face, frozenset(f.names)) for f in self.domain for face in f.constraints]
        exponentials = total(apply("exp", tau * term.expr) for term in constraints + faces)
        return joined(ONE + apply("log", exponentials) / tau, constraints + faces)

    def _check_rest_point(self, node: Node) -> None:
        limits = [c for factor in (*self.domain, *self.inputs) for c in factor.constraints]
        inside = all(map(is_below_zero, substitute(limits, self.rest)))
        expect(inside, node, "the equilibrium is outside the domain or the input set")
        # Dynamics that are undefined there can be refuted, and the rule `equilibrium` refuses them.
        for rate in substitute(self.dynamics, self.rest):
            at_rest = sign(rate) == 0 or not enclose([rate])[0].is_finite()
            expect(at_rest, node, "the equilibrium is not an exact rest point")

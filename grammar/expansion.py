"""The written tree to the core tree, as `syntax` describes it. The checker trusts this."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from graphlib import CycleError, TopologicalSorter
from itertools import chain
from typing import Any

from clbf.grammar import limits
from clbf.grammar.diagnostics import (
    MAX_ERRORS,
    Diagnostic,
    Span,
    SpecError,
    error,
    in_order,
)
from clbf.grammar.expand_expressions import Expander, described, names, rebuilt
from clbf.grammar.linear_algebra import Matrix, entries, shape
from clbf.grammar.suggestions import for_function, for_name
from clbf.grammar.syntax import ARGUMENT_COUNTS, DISTURBANCE_KINDS, INPUT_KINDS, Node, Spec

_OPERATIONS = ("sum", "product", "power", "call", "neuron")


class BrokenStatements(SpecError):
    """Faults in statements, with what is needed to look for others in the rest of the spec."""

    def __init__(
        self, diagnostics: Sequence[Diagnostic], rest: Spec, words: frozenset[str]
    ) -> None:
        super().__init__(diagnostics)
        self.rest = rest
        """The core tree of the other statements."""
        self.words = words
        """The names and keywords in those that are left out."""

    def __reduce__(self) -> tuple[Any, ...]:
        return SpecError, (self.diagnostics,)


def expand(spec: Spec, known: Sequence[Diagnostic] = (), words: Collection[str] = ()) -> Spec:
    """Raises `SpecError`. A spec that is all core comes back node for node.

    `known` are the faults of statements that did not parse, and `words` what stood in those.
    """
    expansion = _Expansion(spec, words)
    statements, problems = expansion.statements(), in_order([*known, *expansion.problems])
    if excesses := list(limits.excesses(statements)):
        raise SpecError(in_order(problems + excesses))
    core = replace(spec, statements=_as_tree(statements))
    if problems:
        raise BrokenStatements(problems, core, frozenset(expansion.excused))
    return core


class _Expansion:
    def __init__(self, spec: Spec, excused: Collection[str]) -> None:
        self._spec = spec
        self._declared = Counter(["pi"])
        for statement in spec.of_kind("let", "state", *INPUT_KINDS, *DISTURBANCE_KINDS):
            target = statement.children[0]
            self._declared.update(name.text for name in target.children or (target,))
        self._expander = Expander(Span(spec.source, 0, 0), self._declared)
        self._entries: dict[str, Node] = {}
        """Of the `let`s that are no numbers, by their names in the core tree."""
        self._failed: set[str] = set()
        """The `let`s that have no value."""
        self._doubtful = set(excused) - set(self._declared)
        """What a line that did not parse may have declared, and the `let`s that use it."""
        self.excused = set(excused)
        self.problems: list[Diagnostic] = []

    def statements(self) -> list[Node]:
        """The core statements, in which a node may still stand in several places."""
        done: dict[Node, list[Node]] = {}
        for statement in (*self._lets(), *(s for s in self._spec.statements if s.kind != "let")):
            doubtful = self._doubtful and not self._doubtful.isdisjoint(_names_in(statement))
            if doubtful and statement.kind == "let":
                self._doubtful.add(statement.children[0].text)
            try:
                if self._failed and not self._failed.isdisjoint(_names_in(statement)):
                    raise SpecError([])
                done[statement] = list(self._statement(statement))
            except SpecError as failure:
                self._leave_out(statement, [] if doubtful else self._causes(statement, failure))
                if (
                    self._expander.algebra.size > limits.MAX_EXPANSION
                    or len(self.problems) > MAX_ERRORS
                ):
                    raise SpecError(in_order(self.problems)) from None
        # A faulty `q' = ...` is about the states in q.
        inside = [x for name in self.excused for x in entries(self._expander.lets.get(name, []))]
        self.excused.update(x.text for x in inside if x.kind == "name")
        unused = (_let(f"#unused{i}", node) for i, node in enumerate(self._expander.unused))
        return [*(core for s in self._spec.statements for core in done.get(s, ())), *unused]

    def _lets(self) -> list[Node]:
        """Each `let` after those that it uses. A circle is reported, and left out."""
        lets = self._spec.of_kind("let")
        named = {s.children[0].text: s for s in lets if self._declared[s.children[0].text] == 1}
        graph = {s: [named[x] for x in _names_in(s.children[1]) if x in named] for s in lets}
        while len(self.problems) <= MAX_ERRORS:
            try:
                return [s for s in TopologicalSorter(graph).static_order() if s in graph]
            except CycleError as cycle:
                loop: list[Node] = cycle.args[1][::-1]
            path = " → ".join(s.children[0].text for s in loop[:10]) + " → …" * (len(loop) > 10)
            self.problems.append(
                Diagnostic(loop[0].children[0].span, f"circular definition: {path}")
            )
            for statement in loop[1:]:
                self._leave_out(statement, [])
                del graph[statement]
        raise SpecError(in_order(self.problems))

    def _leave_out(self, statement: Node, causes: Sequence[Diagnostic]) -> None:
        self.problems += causes
        self.excused.update(_names_in(statement))
        if statement.kind == "let":
            self._failed.add(statement.children[0].text)

    def _causes(self, statement: Node, failure: SpecError) -> Sequence[Diagnostic]:
        """What is unknown counts as a number, so it may be why two shapes do not fit."""
        if not failure.diagnostics or "not in the language" in failure.diagnostics[0].message:
            return failure.diagnostics
        for part in statement.children[statement.kind == "claim" :]:
            for node in part.postorder():
                known = {"name": self._declared, "call": ARGUMENT_COUNTS}.get(node.kind)
                if isinstance(known, Mapping) and node.text not in known:
                    message = f"unknown {node.kind.replace('call', 'function')} `{node.text}`"
                    hint = (for_name if node.kind == "name" else for_function)(
                        node.text, self._declared
                    )
                    return (
                        [] if node.text in self.excused else [Diagnostic(node.span, message, hint)]
                    )
        return failure.diagnostics

    def _statement(self, s: Node) -> Iterator[Node]:
        expander, first, last = self._expander, s.children[0], s.children[-1]
        match s.kind:
            case "let":
                yield from self._let(s, first, expander.matrix(last))
            case "dynamics" | "vector_dynamics":
                yield from (Node("dynamics", s.span, pair) for pair in self._pairs(first, last))
            case "equilibrium":
                pairs = ((b, pair) for b in s.children for pair in self._pairs(*b.children))
                yield rebuilt(s, [rebuilt(binding, pair) for binding, pair in pairs])
            case "barrier":
                yield from (rebuilt(s, [link]) for link in self._links(first))
            case "high_order_barrier":
                if min(shape(gains := expander.matrix(last))) > 1:
                    raise error(last.span, f"the gains are a list, not {described(gains)}")
                for link in self._links(first):
                    yield from self._high_order(s.span, link, entries(gains))
            case _:
                yield rebuilt(s, [self._part(s, part) for part in s.children])

    def _part(self, statement: Node, part: Node) -> Node:
        if statement.kind in ("state", "box_input", "box_disturbance") and part.kind == "vector":
            return rebuilt(part, list(map(self._expander.scalar, part.children)))
        if part.kind == "names" or (statement.kind == "claim" and part.kind == "name"):
            return part
        if part.kind == "comparison":
            return rebuilt(part, list(map(self._expander.scalar, part.children)))
        return self._expander.scalar(part)

    def _let(self, statement: Node, name: Node, value: Matrix) -> Iterator[Node]:
        self._expander.lets[name.text] = value
        if shape(value) == (1, 1):
            self._expander.literals[name.text] = self._expander.literal(statement.children[1])
            yield rebuilt(statement, [name, value[0][0]])
            return
        if self._declared[name.text] > 1:
            raise error(name.span, f"`{name.text}` is declared twice", "rename or delete one")
        for text, entry in zip(chain(*names(name, value)), entries(value), strict=True):
            self._entries[text] = entry
            yield Node("let", statement.span, (replace(name, value=text), entry))

    def _pairs(self, target: Node, value: Node) -> Iterator[tuple[Node, Node]]:
        """Each name on the left of `=`, where a `let` may stand for several, with its value."""
        left, right = self._expander.matrix(target), self._expander.matrix(value)
        if shape(left) != shape(right):
            message = f"the left side is {described(left)}, and the right {described(right)}"
            raise error(value.span, message, "`[a, b]` is a column, and `[[a, b]]` a row")
        for written, entry in zip(entries(left), entries(right), strict=True):
            name = written
            while name.kind == "name" and name.text in self._entries:
                name = self._entries[name.text]
            if name.kind != "name":
                raise error(written.span, "only names may stand on the left of `=`")
            yield replace(name, span=written.span), entry

    def _links(self, comparison: Node) -> Iterator[Node]:
        """A comparison of two numbers for each link of a chain, and for each entry."""
        for entry in entries(self._expander.matrix(comparison)):
            for left, relation, right in entry.links():
                yield Node("comparison", left.span.to(right.span), (left, right), relation)

    def _high_order(self, span: Span, link: Node, gains: list[Node]) -> Iterator[Node]:
        algebra, step = self._expander.algebra, -1 if ">" in link.text else 1
        low, high = link.children[::step]
        algebra.at = high.span
        zero, psi = Node("number", low.span, value=Fraction(0)), algebra.sum("+-", high, low)
        for order, gain in enumerate(gains):
            yield Node(
                "lower_barrier", span, (rebuilt(link, [zero, psi][::step]), gain), str(order)
            )
            psi = algebra.sum("++", algebra.call("dot", psi), algebra.times(gain, psi))
        yield Node("barrier", span, (rebuilt(link, [zero, psi][::step]),), str(len(gains)))


def _names_in(root: Node) -> list[str]:
    return [node.text for node in root.postorder() if node.kind == "name"]


def _let(name: str, value: Node) -> Node:
    return Node("let", value.span, (Node("name", value.span, value=name), value))


def _as_tree(statements: list[Node]) -> tuple[Node, ...]:
    """Gives a `let` to each operation that stands in several places, and copies the rest."""
    uses: Counter[Node] = Counter()
    pending = list(statements)
    while pending:
        uses[node := pending.pop()] += 1
        if uses[node] == 1 or node.kind not in _OPERATIONS:
            pending += node.children
    shared = [node for node, count in uses.items() if count > 1]
    if not shared:
        return tuple(statements)
    named = {node: f"#{i}" for i, node in enumerate(shared) if node.kind in _OPERATIONS}

    def copy(root: Node) -> Node:
        order, pending = [], [root]
        while pending:
            if (node := pending.pop()) in named and node is not root:
                node = Node("name", node.span, value=named[node])
            order.append(node)
            pending += node.children
        made: list[Node] = []
        for node in reversed(order):
            start = len(made) - len(node.children)
            made[start:] = [Node(node.kind, node.span, tuple(made[start:]), node.value)]
        return made[0]

    return (*map(copy, statements), *(_let(name, copy(node)) for node, name in named.items()))

"""What a spec declares, and an order in which its definitions can be worked out.

The checker trusts this.
"""

from collections.abc import Collection, Iterator
from graphlib import CycleError, TopologicalSorter

from clbf.grammar import suggestions
from clbf.grammar.diagnostics import MAX_ERRORS, Diagnostic, SpecError, did_you_mean, in_order
from clbf.grammar.rules import breaches
from clbf.grammar.syntax import CORE_FUNCTIONS, DISTURBANCE_KINDS, INPUT_KINDS, Node, Spec

_DECLARATIONS = ("state", *INPUT_KINDS, *DISTURBANCE_KINDS)


class Names:
    """The declarations of a spec, and the `problems` with them and with the use of names.

    Nothing is said to be missing about a name in `excused`: a line that did not parse may have it.
    """

    def __init__(self, spec: Spec, excused: Collection[str] = ()) -> None:
        self.problems: list[Diagnostic] = []
        self.states: dict[str, Node] = {}
        self.inputs: dict[str, Node] = {}
        self.disturbances: dict[str, Node] = {}
        """The statement of each."""
        self.lets: dict[str, Node] = {}
        self.dynamics: dict[str, Node] = {}
        self.equilibria = spec.of_kind("equilibrium")
        self.at_rest: set[str] = set()
        """The states and inputs to which those give a value."""
        self._disturbance_sets = spec.of_kind(*DISTURBANCE_KINDS)
        self.ambiguous: set[str] = set()
        """The names that are declared twice."""
        self._excused = excused
        self._declared: dict[str, Node] = {}
        for statement in spec.of_kind("let", *_DECLARATIONS):
            target = statement.children[0]
            for name in target.children or (target,):
                self._declare(name, statement)
        for statement in spec.of_kind("dynamics"):
            self._add_dynamics(statement)
        for state, node in self.states.items():
            if state not in self.dynamics and state not in excused:
                self._report(node, f"the state `{state}` has no dynamics", f"add `{state}' = ...`")
        self.is_sound = not (self.problems or excused)
        """Whether the states and inputs are surely those that were meant."""
        for binding in (binding for line in self.equilibria for binding in line.children):
            self._add_coordinate(binding.children[0])
        self._check_uses(spec)

    def _add_coordinate(self, name: Node) -> None:
        if name.text in self.at_rest:
            self._report(name, f"the equilibrium names `{name.text}` twice")
        elif name.text in (known := [*self.states, *self.inputs]):
            self.at_rest.add(name.text)
        elif self.is_sound:
            message = f"`{name.text}` is neither a state nor an input"
            self._report(name, message, did_you_mean(name.text, known))

    def _report(self, node: Node, message: str, hint: str = "") -> None:
        self.problems.append(Diagnostic(node.span, message, hint))

    def _declare(self, name: Node, statement: Node) -> None:
        first = self._declared.setdefault(name.text, name)
        if name.text == "pi":
            hint = "delete this line" if statement.kind == "let" else "choose another name"
            self._report(name, "`pi` is built in", hint)
            self._excused = {*self._excused, "pi"}
        elif first is not name:
            hint = f"the first is on line {first.span.line}; rename or delete one"
            self._report(name, f"`{name.text}` is declared twice", hint)
            self.ambiguous.add(name.text)
        elif statement.kind == "let":
            self.lets[name.text] = statement
        elif statement.kind in DISTURBANCE_KINDS:
            self.disturbances[name.text] = statement
        else:
            (self.states if statement.kind == "state" else self.inputs)[name.text] = name

    def _add_dynamics(self, statement: Node) -> None:
        name = statement.children[0]
        if name.text in self.states:
            first = self.dynamics.setdefault(name.text, statement)
            if first is not statement:
                hint = f"the first is on line {first.span.line}"
                self._report(name, f"`{name.text}` has dynamics twice", hint)
        elif name.text not in self._excused and name.text not in self.ambiguous:
            hint = f"declare it with `state {name.text} in [LO, HI]`"
            if name.text in self._declared:
                hint += f", in place of line {self._declared[name.text].span.line}"
            elif len(self.problems) <= MAX_ERRORS:
                hint = did_you_mean(name.text, self.states) or hint
            self._report(name, f"`{name.text}` has dynamics but is not a state", hint)

    def _check_uses(self, spec: Spec) -> None:
        declared = dict.fromkeys([*self._declared, "pi"])
        # A state that was never declared has had its message.
        known = {*declared, *self._excused, *(s.children[0].text for s in spec.of_kind("dynamics"))}
        enough = len(self.problems) + MAX_ERRORS
        for statement in spec.statements:
            seen = set()
            for node in _expression_nodes(statement):
                if node.kind not in ("name", "call") or (node.kind, node.text) in seen:
                    continue
                seen.add((node.kind, word := node.text))
                if node.kind == "name" and word not in known:
                    self._report(
                        node, f"unknown name `{word}`", suggestions.for_name(word, declared)
                    )
                elif node.kind == "call" and word not in (*CORE_FUNCTIONS, "lqr"):
                    hint = suggestions.for_function(word, declared)
                    self._report(node, f"unknown function `{word}`", hint)
                if len(self.problems) > enough:
                    return

    def definition_order(self) -> list[Node]:
        """The `let`, dynamics, `equilibrium` and `disturbance` lines, each after those it uses.

        A statement in a circle is reported, and left out.
        """
        statements = [*self.lets.values(), *self.dynamics.values(), *self.equilibria]
        statements += self._disturbance_sets
        graph = {statement: self._uses(statement) for statement in statements}
        for _ in range(MAX_ERRORS + 1):
            try:
                return [s for s in TopologicalSorter(graph).static_order() if s in graph]
            except CycleError as cycle:
                loop: list[Node] = cycle.args[1][::-1]
            path = " → ".join(map(_title, loop[:10])) + " → …" * (len(loop) > 10)
            lets_only = all(statement.kind == "let" for statement in loop)
            hint = (
                "" if lets_only else "`dot` and `lqr` use the dynamics, `lqr` the equilibrium too"
            )
            self._report(loop[0].children[0], f"circular definition: {path}", hint)
            for statement in loop[1:]:
                del graph[statement]
        return []

    def _uses(self, statement: Node) -> list[Node]:
        nodes = list(_expression_nodes(statement))
        calls = {node.text for node in nodes if node.kind == "call"}
        used = [node.text for node in nodes if node.kind == "name"]
        # A bound that holds a disturbance is no constant, and is told so.
        sets = {} if statement.kind in DISTURBANCE_KINDS else self.disturbances
        return [
            *(table[name] for table in (self.lets, sets) for name in used if name in table),
            *(self.dynamics.values() if calls & {"dot", "lqr"} else ()),
            *(self.equilibria + self._disturbance_sets if "lqr" in calls else ()),
        ]


def checked_names(core: Spec) -> tuple[Names, list[Node]]:
    """With the order of the definitions. Raises `SpecError` for a faulty name or statement."""
    names = Names(core)
    order = names.definition_order()
    if problems := [*names.problems, *(problem for _, problem in breaches(core))]:
        raise SpecError(in_order(problems))
    return names, order


def _expression_nodes(statement: Node) -> Iterator[Node]:
    """The nodes of a statement, but for the names that it declares or gives a value."""
    parts = statement.children
    if statement.kind == "equilibrium":
        parts = tuple(binding.children[1] for binding in parts)
    elif statement.kind in ("let", "dynamics", "claim", *_DECLARATIONS):
        parts = parts[1:]
    for part in parts:
        yield from part.postorder()


def _title(statement: Node) -> str:
    if statement.kind == "equilibrium":
        return "equilibrium"
    if statement.kind in DISTURBANCE_KINDS:
        return "disturbance"
    return statement.children[0].text + "'" * (statement.kind == "dynamics")

"""The IR below goals: a search for a violation, and the means by which passes rewrite it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from clbf.compiler.ir import formula as logic
from clbf.compiler.ir.formula import And, ForallInputs, Formula
from clbf.compiler.ir.goal import Atom
from clbf.compiler.symbolic.expr import Expr, rebuild, topological, var
from clbf.compiler.symbolic.printing import show_all

Role: TypeAlias = Literal["state", "weight", "multiplier", "auxiliary"]
"""A weight multiplies a row. A multiplier belongs to an input set that has an interior."""


class Inexpressible(Exception):
    """A goal cannot be put as it was asked for. The message says why, and what to do."""


class Unsupported(Inexpressible):
    """A goal cannot be put to a solver in any way. The message says why."""


@dataclass(frozen=True)
class Variable:
    """A real unknown. A name that the compiler makes up has a dot, which no user's name has."""

    name: str
    role: Role
    lo: Expr | None = None
    hi: Expr | None = None

    @property
    def bounds(self) -> tuple[Expr, ...]:
        return tuple(bound for bound in (self.lo, self.hi) if bound)


@dataclass(frozen=True)
class Query:
    """∃ variables within their bounds, ∀ universals: formula. It is unsatisfiable if a goal holds.

    States keep their names through every pass, so a model is mapped back by dropping the rest.
    """

    name: str
    variables: tuple[Variable, ...]
    formula: Formula
    universals: tuple[str, ...] = ()
    definitions: tuple[tuple[str, Expr], ...] = ()
    """Names for subterms, each after those that it uses."""
    relaxed: bool = False
    """Whether it may have models that are no violation of the goal."""

    def named(self, role: Role) -> list[str]:
        return [variable.name for variable in self.variables if variable.role == role]

    @property
    def roots(self) -> list[Expr]:
        return [
            *(bound for variable in self.variables for bound in variable.bounds),
            *(value for _, value in self.definitions),
            *logic.expressions(self.formula),
        ]

    def __str__(self) -> str:
        roots = self.roots
        shared, texts = show_all(roots)
        text: dict[Expr | None, str] = dict(zip(roots, texts, strict=True))
        body = [
            *(
                f"exists {v.name} in [{text.get(v.lo, '-inf')}, {text.get(v.hi, 'inf')}]"
                for v in self.variables
            ),
            *(f"forall {name}" for name in self.universals),
            *(f"let {name} = {value}" for name, value in shared.items()),
            *(f"let {name} = {text[value]}" for name, value in self.definitions),
            *(line for part in logic.conjuncts(self.formula) for line in _lines(part, text)),
        ]
        return "\n  ".join([f"{'relaxed ' * self.relaxed}query {self.name}:", *body])


def _lines(formula: Formula, text: Mapping[Expr | None, str]) -> Iterator[str]:
    if isinstance(formula, Atom):
        yield f"{text[formula.expr]} {formula.relation} 0"
    elif isinstance(formula, ForallInputs):
        yield f"forall {formula.input_set}, any of"
        for i, row in enumerate(formula.rows):
            when = logic.conjuncts(formula.conditions[i]) if formula.conditions else ()
            where = " and ".join(line for part in when for line in _lines(part, text))
            fails = f"  {text[row]} {'>' if i in formula.weak else '>='} 0"
            yield f"{fails} when {where}" if where else fails
    elif not formula.parts:
        yield "false"
    else:
        yield "all of" if isinstance(formula, And) else "any of"
        yield from (f"  {line}" for part in formula.parts for line in _lines(part, text))


class QueryRewriter:
    """A query that a pass is adding variables and side conditions to. One `map_*` finishes it."""

    def __init__(self, query: Query, relaxes: bool = False) -> None:
        """With `relaxes`, a fresh variable is taken to be looser than what it stands for."""
        self._query = query
        self._relaxes = relaxes
        self._counts = Counter(v.name.rpartition(".")[0] for v in query.variables)
        self._conditions: list[Formula] = []
        self.variables = {variable.name: variable for variable in query.variables}

    def fresh(
        self, stem: str, lo: Expr | None = None, hi: Expr | None = None, role: Role = "auxiliary"
    ) -> Expr:
        self._counts[stem] += 1
        name = f"{stem}.{self._counts[stem]}"
        self.variables[name] = Variable(name, role, lo, hi)
        return var(name)

    def require(self, *conditions: Formula) -> None:
        self._conditions += conditions

    def map_conflicts(self, rule: Callable[[ForallInputs], Formula]) -> Query:
        return self._finish(lambda leaf: rule(leaf) if isinstance(leaf, ForallInputs) else leaf)

    def map_atoms(self, rule: Callable[[Atom], Formula]) -> Query:
        return self._finish(lambda leaf: rule(leaf) if isinstance(leaf, Atom) else leaf)

    def map_nodes(
        self, rule: Callable[[Expr], Expr], whole: Callable[[Expr], bool] = lambda node: False
    ) -> Query:
        """Applies `rule` to each node, after its arguments. It does not enter those `whole`."""
        roots = self._query.roots
        done: dict[Expr, Expr] = {}

        def result(node: Expr) -> Expr:
            if node not in done:
                done[node] = rule(node)
            return done[node]

        for node in topological(roots, lambda node: not whole(node)):
            done[node] = rule(rebuild(node, [result(arg) for arg in node.args]))
        for old in self._query.variables:
            lo, hi = old.lo and result(old.lo), old.hi and result(old.hi)
            self.variables[old.name] = replace(old, lo=lo, hi=hi)
        return self.map_atoms(lambda leaf: logic.atom(result(leaf.expr), leaf.relation))

    def _finish(self, rule: Callable[[Atom | ForallInputs], Formula]) -> Query:
        query = self._query
        formula = logic.map_leaves(query.formula, rule)
        grown = len(self.variables) > len(query.variables)
        return replace(
            query,
            variables=tuple(self.variables.values()),
            formula=logic.all_of([formula, *self._conditions]),
            relaxed=query.relaxed or (self._relaxes and grown),
        )

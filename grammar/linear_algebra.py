"""Matrices of syntax nodes. A node may stand in several places; `expansion` names it later."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache

from clbf.grammar.diagnostics import Span, error
from clbf.grammar.limits import MAX_EXPANSION
from clbf.grammar.syntax import Kind, Node, Value

Matrix = list[list[Node]]
"""By rows. A number has one entry."""
_MAX_COFACTORS = 8
"""Cofactors take 2^n steps, but lose far less to rounding and to intervals than traces do."""


def shape(matrix: Matrix) -> tuple[int, int]:
    return len(matrix), len(matrix[0]) if matrix else 0


def entries(matrix: Matrix) -> list[Node]:
    return [entry for row in matrix for entry in row]


def transpose(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


class Algebra:
    """Makes nodes, each with the span `at`, up to a limit."""

    def __init__(self, at: Span) -> None:
        self.at = at
        self.size = 0

    def spend(self, size: int) -> None:
        self.size += size
        if self.size > MAX_EXPANSION:
            message = f"too large: written out, a spec may gain at most {MAX_EXPANSION:,} operands"
            raise error(self.at, message, "use smaller matrices")

    def node(self, kind: Kind, value: Value, *children: Node) -> Node:
        self.spend(len(children) or 1)
        return Node(kind, self.at, children, value)

    def number(self, value: int) -> Node:
        return self.node("number", Fraction(value))

    def call(self, function: str, *arguments: Node) -> Node:
        return self.node("call", function, *arguments)

    def sum(self, signs: str, *terms: Node) -> Node:
        return self.node("sum", signs, *terms)

    def times(self, a: Node, b: Node) -> Node:
        return self.node("product", "**", a, b)

    def over(self, a: Node, b: Node) -> Node:
        return self.node("product", "*/", a, b)

    def inner(self, a: Sequence[Node], b: Sequence[Node]) -> Node:
        return self.sum("+" * len(a), *(self.times(x, y) for x, y in zip(a, b, strict=True)))

    def multiply(self, a: Matrix, b: Matrix) -> Matrix:
        columns = transpose(b)
        return [[self.inner(row, column) for column in columns] for row in a]

    def diagonal(self, items: Sequence[Node]) -> Matrix:
        places = range(len(items))
        return [[items[i] if i == j else self.number(0) for j in places] for i in places]

    def entrywise(self, function: Callable[..., Node], *operands: Matrix) -> Matrix:
        """The operands have one shape, but for numbers, which stand for each entry."""
        rows, columns = max(map(shape, operands))
        return [
            [function(*(m[i % len(m)][j % len(m[0])] for m in operands)) for j in range(columns)]
            for i in range(rows)
        ]

    def solve(self, m: Matrix, b: Matrix, place: Span) -> Matrix:
        """adj(M)·B/det(M). The divisor has the span `place`, and is 0 just where M is singular."""
        adjugate = self._by_cofactors(m) if len(m) <= _MAX_COFACTORS else self._by_traces(m)
        determinant = self.inner(m[0], transpose(adjugate)[0])
        inverse = self.over(self.number(1), Node("sum", place, (determinant,), "+"))
        return self.entrywise(self.times, self.multiply(adjugate, b), [[inverse]])

    def _by_cofactors(self, m: Matrix) -> Matrix:
        """The adjugate by Laplace's expansion, with each minor made once."""

        def without(places: tuple[int, ...], place: int) -> tuple[int, ...]:
            return tuple(other for other in places if other != place)

        @cache
        def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Node:
            if len(rows) < 2:
                return m[rows[0]][columns[0]] if rows else self.number(1)
            terms = (
                self.times(m[rows[0]][j], minor(rows[1:], without(columns, j))) for j in columns
            )
            return self.sum(("+-" * len(rows))[: len(rows)], *terms)

        places = tuple(range(len(m)))
        return [
            [
                self.sum("+-"[(i + j) % 2], minor(without(places, j), without(places, i)))
                for j in places
            ]
            for i in places
        ]

    def _by_traces(self, m: Matrix) -> Matrix:
        """Faddeev and LeVerrier: from A = I, the step A ← tr(MA)/k·I - MA for k = 1, ..., n - 1."""
        a = self.diagonal([self.number(1)] * len(m))
        for k in range(1, len(m)):
            product = self.multiply(m, a)
            trace = self.sum("+" * len(m), *(row[i] for i, row in enumerate(product)))
            scaled = self.diagonal([self.over(trace, self.number(k))] * len(m))
            a = self.entrywise(lambda x, y: self.sum("+-", x, y), scaled, product)
        return a

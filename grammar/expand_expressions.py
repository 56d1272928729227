"""A written expression as a matrix of core expressions. The checker trusts this."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial, reduce

from clbf.grammar import expand_networks
from clbf.grammar.diagnostics import Span, error
from clbf.grammar.linear_algebra import Algebra, Matrix, entries, shape, transpose
from clbf.grammar.networks.layers import Network
from clbf.grammar.syntax import ARGUMENT_COUNTS, CORE_FUNCTIONS, Node
from clbf.grammar.syntax_errors import shifted_in_time, wrong_count, wrong_index

_NUMBER = (1, 1)


def _largest(a: Algebra, *items: Node) -> Node:
    return reduce(partial(a.call, "max"), items)


def _least(a: Algebra, *items: Node) -> Node:
    return a.sum("-", _largest(a, *(a.sum("-", item) for item in items)))


def _half(a: Algebra, x: Node) -> Node:
    return a.over(x, a.number(2))


def _hyperbolic(signs: str, a: Algebra, x: Node) -> Node:
    return _half(a, a.sum(signs, a.call("exp", x), a.call("exp", a.sum("-", x))))


_DEFINITIONS: dict[str, Callable[..., Node]] = {
    "sinh": partial(_hyperbolic, "+-"),
    "cosh": partial(_hyperbolic, "++"),
    # Unlike 1/(1 + exp(-x)), this has no divisor and cannot overflow.
    "sigmoid": lambda a, x: _half(a, a.sum("++", a.number(1), a.call("tanh", _half(a, x)))),
    "acos": lambda a, x: a.sum("+-", _half(a, a.node("name", "pi")), a.call("asin", x)),
    "relu": lambda a, x: _largest(a, x, a.number(0)),
    "sat": lambda a, x, lo, hi: _least(a, _largest(a, x, lo), hi),
    "max": _largest,
    "min": _least,
}


def described(matrix: Matrix) -> str:
    rows, columns = shape(matrix)
    if rows == 1 or columns == 1:
        kind = "column" if columns == 1 else "row"
        return "a number" if rows == columns else f"a {kind} of {rows * columns}"
    return f"a {rows}×{columns} matrix" if rows else "an empty list"


def rebuilt(node: Node, children: Sequence[Node]) -> Node:
    return node if tuple(children) == node.children else replace(node, children=tuple(children))


class Expander:
    """Holds the `let`s expanded so far. Any other name is a number."""

    def __init__(self, span: Span, declared: Collection[str]) -> None:
        self._declared = declared
        self.algebra = Algebra(span)
        self.lets: dict[str, Matrix] = {}
        self.literals: dict[str, Fraction | None] = {}
        self.unused: list[Node] = []
        """What an index leaves out. A frontend must still find the faults in it."""
        self._squared_norms: set[Node] = set()

    def matrix(self, root: Node) -> Matrix:
        values: dict[Node, Matrix] = {}
        for node in root.postorder():
            self.algebra.at = node.span
            for child in node.children:
                if not values[child] and (node.kind, node.value) != ("call", "lqr"):
                    raise error(child.span, "this list is empty")
                if child.kind == "conjunction" and (
                    node.value != "if" or child != node.children[0]
                ):
                    hint = "only `if(COND, A, B)` takes one"
                    raise error(child.span, "a comparison cannot stand here", hint)
            value = self._apply(node, [values.pop(child) for child in node.children])
            if shape(value) == _NUMBER and value[0][0].span != node.span and node.kind != "vector":
                value = [[replace(value[0][0], span=node.span)]]
            values[node] = value
        if not values[root]:
            raise error(root.span, "this list is empty")
        return values[root]

    def scalar(self, node: Node) -> Node:
        if shape(value := self.matrix(node)) != _NUMBER:
            hint = "take an entry, as in `V[1]`, or a product, as in `transpose(V)*V`"
            raise error(node.span, f"this must be a number, and is {described(value)}", hint)
        return value[0][0]

    def literal(self, root: Node) -> Fraction | None:
        """The value of a written sum of literals and of `let`s of such sums."""
        values: dict[Node, Fraction] = {}
        for node in root.postorder():
            if node.kind == "sum":
                terms = zip(node.text, map(values.pop, node.children), strict=True)
                values[node] = sum((-x if sign == "-" else x for sign, x in terms), Fraction(0))
            elif isinstance(node.value, Fraction):
                values[node] = node.value
            elif node.kind == "name" and (value := self.literals.get(node.text)) is not None:
                values[node] = value
            else:
                return None
        return values[root]

    def _apply(self, node: Node, operands: list[Matrix]) -> Matrix:
        match node.kind:
            case "name" if shape(value := self.lets.get(node.text, [[node]])) != _NUMBER:
                return [[self.algebra.node("name", x) for x in row] for row in names(node, value)]
            case "vector":
                return self._vector(node, operands)
            case "index":
                return [[self._entry(node, operands[0])]]
            case "call":
                return self._call(node, operands)
            case "network":
                return [[x] for x in self._network(node, operands)]
            case "conjunction":
                return [[rebuilt(node, [c for operand in operands for c in entries(operand)])]]
            case "power" if power := self._even_power_of_norm(node, operands[0]):
                return [[power]]
        if all(shape(operand) == _NUMBER for operand in operands):
            return [[rebuilt(node, [operand[0][0] for operand in operands])]]
        if node.kind == "product":
            return self._product(node, operands)
        if node.kind == "power":
            hint = "write `M*M` for a square, `solve(M, B)` for an inverse, or `transpose(V)*V`"
            raise error(node.span, "a power takes numbers, not columns or matrices", hint)
        self._match(node, operands, numbers_too=node.kind == "comparison")
        return self.algebra.entrywise(partial(self.algebra.node, node.kind, node.value), *operands)

    def _match(self, node: Node, operands: list[Matrix], numbers_too: bool) -> None:
        shapes = {shape(m): described(m) for m in operands}
        if len(shapes) - (numbers_too and _NUMBER in shapes) > 1:
            hint = "`[a, b]` is a column, and `[[a, b]]` a row"
            raise error(node.span, f"the shapes differ: {' and '.join(shapes.values())}", hint)

    def _vector(self, node: Node, items: list[Matrix]) -> Matrix:
        rows = [entries(item) for item in items]
        for child, item, row in zip(node.children, items, rows, strict=True):
            if min(shape(item)) > 1:
                raise error(child.span, f"a row of a matrix cannot be {described(item)}")
            if len(row) != len(rows[0]):
                message = f"the rows of a matrix differ in length: {len(rows[0])} and {len(row)}"
                raise error(child.span, message, "`[A, B]` has the rows A and B")
        return rows

    def _entry(self, node: Node, matrix: Matrix) -> Node:
        base, *indices = node.children
        if base.kind == "number" or (base.kind == "name" and base.text not in self.lets):
            raise wrong_index(node)
        if len(indices) == 1 and min(shape(matrix)) == 1:
            sizes: Sequence[int] = [max(shape(matrix))]
        elif len(indices) == 2:
            sizes = shape(matrix)
        else:
            wanted = "two indices" if min(shape(matrix)) > 1 else "one index"
            message = f"{described(matrix)} takes {wanted}"
            raise error(node.span, f"{message}, not {len(indices)}")
        place = 0
        for index, size in zip(indices, sizes, strict=True):
            if (value := self.literal(index)) is None or value.denominator != 1:
                raise wrong_index(node, index)
            if not 1 <= value <= size:
                message = f"this index is outside 1 to {size}, in {described(matrix)}"
                raise error(index.span, message, "indices start at 1" * (value < 1))
            place = place * size + int(value) - 1
        items = entries(matrix)
        if base.kind != "name":
            self.unused += items[:place] + items[place + 1 :]
        return items[place]

    def _product(self, node: Node, operands: list[Matrix]) -> Matrix:
        algebra, left = self.algebra, operands[0]
        for i, right in enumerate(operands[1:], 1):
            before, child = node.children[i - 1].span, node.children[i].span
            if node.text[i] == "/":
                if shape(right) != _NUMBER:
                    hint = "write `solve(M, B)` for the inverse of M times B"
                    raise error(child, f"cannot divide by {described(right)}", hint)
                left = algebra.entrywise(algebra.over, left, right)
            elif _NUMBER in (shape(left), shape(right)):
                left = algebra.entrywise(algebra.times, left, right)
            elif (sign := Span(child.source, before.end, child.start).quote()) in (".*", "×"):
                hint = "write `*` for the product of matrices, or `diag(V)*W` for that of entries"
                raise error(node.span, f"`{sign}` stands only for a product with a number", hint)
            elif shape(left)[1] != len(right):
                message = f"cannot multiply {described(left)} by {described(right)}"
                hint = "for an inner product write `transpose(V)*W`" * (shape(left)[1] == 1)
                raise error(node.children[0].span.to(child), message, hint)
            else:
                left = algebra.multiply(left, right)
        return left

    def _call(self, node: Node, operands: list[Matrix]) -> Matrix:
        algebra, function = self.algebra, node.text
        if function not in ARGUMENT_COUNTS:  # A frontend refuses it, and says what may be meant.
            if function in self._declared and (time := shifted_in_time(node)):
                raise time
            return [[rebuilt(node, [entry for m in operands for entry in entries(m)])]]
        if len(operands) not in ARGUMENT_COUNTS[function]:
            raise wrong_count(node)
        match function, operands:
            case "lqr", _:
                return [[rebuilt(node, list(map(self._weights, node.children, operands)))]]
            case "transpose", [m]:
                return transpose(m)
            case "diag" | "norm", [m] if min(shape(m)) > 1:
                raise error(node.span, f"`{function}` takes a column or a row, not {described(m)}")
            case "diag", [m]:
                return algebra.diagonal(entries(m))
            case "norm", [[[x]]]:
                return [[algebra.call("abs", x)]]
            case "norm", [m]:
                squares = [self._raised(entry, 2) for entry in entries(m)]
                self._squared_norms.add(total := algebra.sum("+" * len(squares), *squares))
                return [[algebra.call("sqrt", total)]]
            case "solve", [m, b] if shape(m) != (len(b), len(b)):
                message = "`solve` takes a square M and a B with as many rows"
                raise error(node.span, f"{message}, not {described(m)} and {described(b)}")
            case "solve", [m, b]:
                return algebra.solve(m, b, node.children[0].span)
            case "min" | "max", [m]:
                return [[_DEFINITIONS[function](algebra, *entries(m))]]
            case "if", _ if node.children[0].kind != "conjunction":
                message = "the first argument of `if` must be a comparison"
                raise error(node.children[0].span, message, "write `if(x >= 0, A, B)`")
            case "if", [[[tests]], *_] if len(tests.children) > len(node.children[0].children):
                message = "the condition of an `if` compares numbers, not columns or matrices"
                hint = "write an `if` for each entry, or `max(V) <= 0` to speak of all entries"
                raise error(node.children[0].span, message, hint)
            case "sat", _:
                lo, hi = map(self.literal, node.children[1:])
                if lo is not None and hi is not None and lo > hi:
                    raise error(node.span, "these limits cross", "write `sat(X, LO, HI)`")
        self._match(node, operands, numbers_too=True)
        if function in _DEFINITIONS:
            return algebra.entrywise(partial(_DEFINITIONS[function], algebra), *operands)
        assert function in CORE_FUNCTIONS
        return algebra.entrywise(partial(algebra.call, function), *operands)

    def _network(self, node: Node, operands: list[Matrix]) -> list[Node]:
        network = node.value
        assert isinstance(network, Network)
        for child, m in zip(node.children, operands, strict=True):
            if min(shape(m)) > 1:
                raise error(child.span, f"a network takes numbers and columns, not {described(m)}")
        inputs = [x for m in operands for x in entries(m)]
        if len(inputs) != network.inputs:
            count = f"{network.inputs} input{'s' * (network.inputs > 1)}"
            message = f"{network.name} takes {count}, and is given {len(inputs)}"
            raise error(
                node.span,
                message,
                "export it for a batch of one" * (network.inputs >= 4 * len(inputs) > 0),
            )
        return expand_networks.outputs(self.algebra, network, inputs)

    def _even_power_of_norm(self, node: Node, base: Matrix) -> Node | None:
        """It is written without the root, which has no derivative at 0."""
        root = base[0][0]
        if root.kind == "name":
            root = self.lets.get(root.text, base)[0][0]
        if shape(base) != _NUMBER or (root.kind, root.value) != ("call", "sqrt"):
            return None
        exponent = self.literal(node.children[1])
        if root.children[0] not in self._squared_norms or not exponent or exponent % 2:
            return None
        return self._raised(root.children[0], int(exponent) // 2)

    def _raised(self, x: Node, exponent: int) -> Node:
        return self.algebra.node("power", "", x, self.algebra.number(exponent))

    def _weights(self, node: Node, matrix: Matrix) -> Node:
        if min(shape(matrix)) <= 1:
            return Node("vector", node.span, tuple(entries(matrix)))
        if len(matrix) != len(matrix[0]):
            raise error(
                node.span, f"a matrix of weights is square, and this is {described(matrix)}"
            )
        return Node("vector", node.span, tuple(Node("vector", node.span, tuple(r)) for r in matrix))


def names(name: Node, matrix: Matrix) -> list[list[str]]:
    """What the entries of a `let` are called in the core tree."""
    rows, columns = shape(matrix)
    if (rows, columns) == _NUMBER:
        return [[name.text]]
    return [
        [
            f"{name.text}[{i + 1}, {j + 1}]" if columns > 1 else f"{name.text}[{i + 1}]"
            for j in range(columns)
        ]
        for i in range(rows)
    ]

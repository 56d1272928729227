"""Exact expressions, as an immutable graph in which equal subterms are one object.

A sum is kept as a rational combination of terms that are not sums, in a fixed order, so linear
identities hold by construction. Products are never expanded and quotients never cancelled. Every
traversal is iterative and visits a node once: cost follows the graph, not the tree it stands for.
"""

import threading
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar
from weakref import WeakValueDictionary

from clbf.compiler.symbolic.functions import FUNCTIONS, SELECTIONS, Generated
from clbf.compiler.symbolic.work_limit import spend

MAX_BITS = 200_000
"""The longest numerator or denominator. A longer one raises `OverflowError`."""

Operand: TypeAlias = "Expr | Fraction | int"
T = TypeVar("T")


class Expr:
    """One node. Build nodes with the functions of this module and the arithmetic operators.

    op        args      data
    const     ()        the Fraction
    var       ()        the name
    pi        ()        None
    sum       terms     (constant, weight of each term)
    mul       (a, b)    None
    pow       (base,)   the exponent, an integer from 2
    other     any       None; a function of `functions.FUNCTIONS`
    """

    __slots__ = ("__weakref__", "args", "data", "height", "op", "rank", "variables")
    op: str
    args: tuple["Expr", ...]
    data: Any
    height: int
    rank: tuple[int, str, int]
    """Orders operands, and is the same in every process."""
    variables: frozenset[str]

    def __add__(self, other: Operand) -> "Expr":
        return combination([(1, self), (1, lift(other))])

    def __sub__(self, other: Operand) -> "Expr":
        return combination([(1, self), (-1, lift(other))])

    def __rsub__(self, other: Operand) -> "Expr":
        return lift(other) - self

    def __neg__(self) -> "Expr":
        return combination([(-1, self)])

    def __mul__(self, other: Operand) -> "Expr":
        return _multiply(self, lift(other))

    def __truediv__(self, other: Operand) -> "Expr":
        return self * call("recip", lift(other))

    def __rtruediv__(self, other: Operand) -> "Expr":
        return lift(other) / self

    def __pow__(self, exponent: int) -> "Expr":
        return _power(self, exponent)

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def rational(self) -> Fraction | None:
        return self.data if self.op == "const" else None

    def __reduce__(self) -> tuple[Any, ...]:
        nodes = topological([self])
        index = {node: i for i, node in enumerate(nodes)}
        return _unflatten, ([(n.op, [index[a] for a in n.args], n.data) for n in nodes],)


_interned: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
_interning = threading.Lock()


def _node(op: str, args: tuple[Expr, ...] = (), data: Any = None) -> Expr:
    spend(10 + len(args))
    key = (op, args, data)
    with _interning:
        node = _interned.get(key)
        if node is None:
            node = _interned[key] = Expr()
            node.op, node.args, node.data = key
            node.height = 1 + max((arg.height for arg in args), default=-1)
            # Python's hash of numbers and their tuples is reproducible; that of strings is not.
            own = zlib.crc32(data.encode()) if op == "var" else data or 0
            digest = hash((zlib.crc32(op.encode()), own, *(arg.rank[2] for arg in args)))
            sets = [frozenset([data])] if op == "var" else (arg.variables for arg in args)
            node.variables = all_names(sets)
            node.rank = (node.height, min(node.variables, default=""), digest)
    return node


def all_names(sets: Iterable[frozenset[str]]) -> frozenset[str]:
    """The union. Equal unions share their memory, which with many states is most of a node's."""
    return _shared(frozenset[str]().union(*set(sets)))


@lru_cache(maxsize=4096)
def _shared(names: frozenset[str]) -> frozenset[str]:
    return names


def _unflatten(records: list[tuple[str, list[int], Any]]) -> Expr:
    nodes: list[Expr] = []
    for op, args, data in records:
        nodes.append(_node(op, tuple(nodes[i] for i in args), data))
    return nodes[-1]


def _bounded(value: Fraction, exponent: int = 1) -> Fraction:
    bits = max(value.numerator.bit_length(), value.denominator.bit_length()) - 1
    if bits * exponent > MAX_BITS:
        raise OverflowError(f"an exact number needs more than {MAX_BITS:,} bits")
    if (blocks := bits * exponent // 256) > 0:
        spend(blocks + blocks**2 // 8)  # Reducing a fraction takes quadratic time.
    return value


def const(value: Fraction | int | float) -> Expr:
    """The rational `value`; a float is taken at its exact binary value."""
    return _node("const", (), _bounded(Fraction(value)))


def var(name: str) -> Expr:
    return _node("var", (), name)


def lift(value: Operand) -> Expr:
    return value if isinstance(value, Expr) else const(value)


ZERO, ONE, PI = const(0), const(1), _node("pi")


def linear_form(expr: Expr) -> tuple[Fraction, list[tuple[Fraction, Expr]]]:
    """The constant and the weighted terms of any expression, seen as a sum."""
    if expr.op == "const":
        return expr.data, []
    if expr.op == "sum":
        return expr.data[0], list(zip(expr.data[1:], expr.args, strict=True))
    return Fraction(0), [(Fraction(1), expr)]


def combination(terms: Iterable[tuple[Fraction | int, Expr]]) -> Expr:
    """Σ weight·term."""
    constant = Fraction(0)
    weights: dict[Expr, Fraction] = {}
    for weight, term in terms:
        offset, inner = linear_form(term)
        spend(1 + 3 * len(inner))
        if offset:
            constant = _bounded(constant + weight * offset)
        for factor, node in inner:
            scaled = factor if weight == 1 else weight * factor
            weights[node] = _bounded(weights[node] + scaled if node in weights else scaled)
    args = sorted((node for node, weight in weights.items() if weight), key=lambda n: n.rank)
    if not args:
        return const(constant)
    if len(args) == 1 and not constant and weights[args[0]] == 1:
        return args[0]
    return _node("sum", tuple(args), (constant, *(weights[node] for node in args)))


def total(terms: Iterable[Expr]) -> Expr:
    return combination((1, term) for term in terms)


def inner(left: Iterable[Expr], right: Iterable[Expr]) -> Expr:
    return total(a * b for a, b in zip(left, right, strict=True))


def factored(expr: Expr) -> tuple[Fraction, Expr]:
    """(w, e) with expr = w·e, where w is 1 unless expr is a constant or one weighted term."""
    if expr.op == "const":
        return expr.data, ONE
    if expr.op == "sum" and len(expr.args) == 1 and not expr.data[0]:
        return expr.data[1], expr.args[0]
    return Fraction(1), expr


def unit(expr: Expr) -> Expr:
    """The same for all positive rational multiples of an expression."""
    constant, terms = linear_form(expr)
    return combination(
        [(1 / (max([abs(constant), *(abs(w) for w, _ in terms)]) or Fraction(1)), expr)]
    )


def _multiply(left: Expr, right: Expr) -> Expr:
    (v, a), (w, b) = factored(left), factored(right)
    if a is ONE or b is ONE:
        core = b if a is ONE else a
    elif a is b:
        core = _node("pow", (a,), 2)
    else:
        core = _node("mul", (a, b) if a.rank <= b.rank else (b, a))
    return core if v * w == 1 else combination([(v * w, core)])


def _power(base: Expr, exponent: int) -> Expr:
    if exponent < 0:
        return _power(call("recip", base), -exponent)
    if exponent < 2:
        return base if exponent else ONE
    weight, core = factored(base)
    core = core if core is ONE else _node("pow", (core,), exponent)
    return combination([(_bounded(weight, exponent) ** exponent, core)])


def call(function: str, *args: Expr) -> Expr:
    """A function of `functions.FUNCTIONS`, evaluated at once where its value is plainly exact."""
    if len(args) != (arity := FUNCTIONS[function].arity):
        raise TypeError(f"`{function}` takes {arity} arguments, not {len(args)}")
    if function in SELECTIONS:
        return _selected(*args) or _node(function, args)
    if isinstance(function, Generated) and function.vanishes(args):
        return ZERO
    if function == "max" and (gap := (args[0] - args[1]).rational) is not None:
        return args[gap < 0]
    weight, core = factored(args[0])
    if function in ("sin", "cos") and (core is PI or not weight) and (2 * weight).denominator == 1:
        return const((0, 1, 0, -1)[(int(2 * weight) + (function == "cos")) % 4])
    rational = all(arg.op == "const" for arg in args)
    value = FUNCTIONS[function].exact(*(arg.data for arg in args)) if rational else None
    return _node(function, args) if value is None else const(value)


def _selected(c: Expr, *branches: Expr) -> Expr | None:
    """The branch in force, if it is the same everywhere. A piece at c = 0 has none."""
    if len(set(branches)) == 1:
        return branches[0]
    if c.rational:
        return branches[0 if c.rational < 0 else -1]
    return branches[1] if c is ZERO and len(branches) == 3 else None


def topological(roots: Iterable[Expr], within: Callable[[Expr], object] = bool) -> list[Expr]:
    """The nodes under `roots`, each after its arguments. Only those `within` are entered."""
    seen: dict[Expr, None] = {}
    pending = list(roots)[::-1]
    while pending:
        node = pending.pop()
        if node not in seen and within(node):
            seen[node] = None
            pending.extend(node.args[::-1])
    spend(sum(1 + len(node.args) for node in seen))
    return sorted(seen, key=lambda node: node.height)


def fold(roots: Sequence[Expr], rule: Callable[[Expr, list[T]], T]) -> list[T]:
    """Applies `rule(node, results for its arguments)` from the leaves up."""
    results: dict[Expr, T] = {}
    for node in topological(roots):
        results[node] = rule(node, [results[arg] for arg in node.args])
    return [results[root] for root in roots]


def rebuild(node: Expr, args: Sequence[Expr]) -> Expr:
    """The operation of `node` on other arguments."""
    if tuple(args) == node.args:
        return node
    match node.op:
        case "sum":
            return combination(zip(node.data, (ONE, *args), strict=True))
        case "mul":
            return args[0] * args[1]
        case "pow":
            return _power(args[0], node.data)
    return call(node.op, *args)


def substitute(roots: Sequence[Expr], values: Mapping[str, Expr]) -> list[Expr]:
    done: dict[Expr, Expr] = {}
    for node in topological(roots, lambda node: not node.variables.isdisjoint(values)):
        args = [done.get(arg, arg) for arg in node.args]
        done[node] = values[node.data] if node.op == "var" else rebuild(node, args)
    return [done.get(root, root) for root in roots]

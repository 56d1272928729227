"""Exact expressions and their derivatives. Equal expressions are one object.

Every rewriting here keeps the value wherever the expression as written is defined.
"""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from operator import attrgetter
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from clbf.checker.arithmetic.functions import FUNCTIONS, SELECTIONS

T = TypeVar("T")
_MAX_BITS, _UNIT = 250_000, Fraction(1)


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    op: str
    """`one`, `pi`, `var`, `sum`, `mul`, `pow`, or a function of `FUNCTIONS`."""
    args: tuple["Expr", ...]
    data: Any
    """The name of a `var`, the exponent of a `pow`, or the weight of each term of a `sum`."""
    names: frozenset[str]

    @property
    def terms(self) -> Mapping["Expr", Fraction]:
        """No term is a sum, and no weight is 0. A rational constant is the weight of `ONE`."""
        return self.data if self.op == "sum" else {self: _UNIT}

    @property
    def rational(self) -> Fraction | None:
        return self.terms.get(ONE, Fraction(0)) if self.terms.keys() <= {ONE} else None

    @property
    def factors(self) -> tuple[Fraction, "Expr"]:
        """A weight and what it multiplies."""
        ((core, weight),) = self.terms.items() if len(self.terms) == 1 else [(self, _UNIT)]
        return (weight, core) if self.terms else (Fraction(0), ONE)

    def scaled(self, factor: Fraction | float) -> "Expr":
        return weighted([(Fraction(factor), self)])

    def __add__(self, other: "Expr") -> "Expr":
        return weighted([(1, self), (1, other)])

    def __sub__(self, other: "Expr") -> "Expr":
        return weighted([(1, self), (-1, other)])

    def __neg__(self) -> "Expr":
        return weighted([(-1, self)])

    def __mul__(self, other: "Expr") -> "Expr":
        (v, a), (w, b) = self.factors, other.factors
        if ONE in (a, b):
            return weighted([(v * w, b if a is ONE else a)])
        return weighted([(v * w, a**2 if a is b else interned("mul", (a, b)))])

    def __truediv__(self, other: "Expr") -> "Expr":
        return self * apply("recip", other)

    def __pow__(self, n: int) -> "Expr":
        if n < 2:
            return self if n == 1 else ONE if n == 0 else apply("recip", self) ** -n
        weight, core = self.factors
        return weighted(
            [(_short(weight, n) ** n, ONE if core is ONE else interned("pow", (core,), n))]
        )


Below = Callable[[Expr], Sequence[Expr]]
ARGS: Below = attrgetter("args")
_known: WeakValueDictionary[Any, Expr] = WeakValueDictionary()
_interning = threading.Lock()


def interned(op: str, args: tuple[Expr, ...] = (), data: Any = None) -> Expr:
    operands = frozenset(args) if op == "mul" else args
    key = (op, frozenset(data.items())) if op == "sum" else (op, operands, data)
    if (node := _known.get(key)) is None:
        names = frozenset([data] if op == "var" else ()).union(*(arg.names for arg in args))
        with _interning:  # Another thread may have made it since.
            node = _known.setdefault(key, Expr(op, args, data, names))
    return node


def _short(value: Fraction, power: int = 1) -> Fraction:
    if (max(abs(value.numerator), value.denominator).bit_length() - 1) * power > _MAX_BITS:
        raise OverflowError(f"an exact number needs more than {_MAX_BITS:,} bits")
    return value


def weighted(parts: Iterable[tuple[Fraction | int, Expr]]) -> Expr:
    weights: dict[Expr, Fraction] = {}
    for factor, part in parts:
        for term, weight in part.terms.items():
            scaled = weight if factor == 1 else factor * weight
            weights[term] = _short(weights[term] + scaled if term in weights else scaled)
    weights = {term: weight for term, weight in weights.items() if weight}
    if list(weights.values()) == [1]:
        return next(iter(weights))
    return interned("sum", tuple(weights), weights)


ZERO, ONE, PI = weighted([]), interned("one"), interned("pi")


def number(value: Fraction | float) -> Expr:
    return weighted([(Fraction(value), ONE)])


def variable(name: str) -> Expr:
    return interned("var", (), name)


def total(parts: Iterable[Expr]) -> Expr:
    return weighted((1, part) for part in parts)


def inner(left: Iterable[Expr], right: Iterable[Expr]) -> Expr:
    return total(a * b for a, b in zip(left, right, strict=True) if ZERO not in (a, b))


def unit(expr: Expr) -> Expr:
    """The same for all positive rational multiples of an expression."""
    return expr.scaled(1 / max(map(abs, expr.terms.values()), default=Fraction(1)))


def apply(function: str, *args: Expr) -> Expr:
    """The function of the arguments; a number, or one of them, where it plainly is that."""
    x, (weight, core) = args[0], args[0].factors
    if function in ("sin", "cos") and (core is PI or x is ZERO) and (2 * weight).denominator == 1:
        return number([0, 1, 0, -1, 0][int(2 * weight) % 4 + (function == "cos")])
    if function in SELECTIONS and (x.rational or len(set(args[1:])) == 1):
        return args[1 if weight < 0 else -1]
    if function == "switch" and x is ZERO:
        return args[2]
    if function == "max" and (gap := (x - args[1]).rational) is not None:
        return args[gap < 0]
    n = FUNCTIONS[function].block if function in FUNCTIONS else 0
    if n and any(set(args[i : i + n]) == {ZERO} for i in range(n, len(args), n)):
        return ZERO
    values = [arg.rational for arg in args]
    value = (
        FUNCTIONS[function].exact(*values) if function in FUNCTIONS and None not in values else None
    )
    return interned(function, args) if value is None else number(value)


def fold(roots: Sequence[Expr], rule: Callable[[Expr, list[T]], T], below: Below = ARGS) -> list[T]:
    """Applies `rule(node, its results below the node)` once to each node, without recursion."""
    done: dict[Expr, T] = {}
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            done[node] = rule(node, [done[child] for child in below(node)])
        elif node not in done:
            stack += [(node, True), *((child, False) for child in below(node))]
    return [done[root] for root in roots]


def subterms(roots: Sequence[Expr], below: Below = ARGS) -> list[Expr]:
    """Each after its operands."""
    nodes: list[Expr] = []
    fold(roots, lambda node, _: nodes.append(node), below)
    return nodes


def rebuilt(node: Expr, args: Sequence[Expr]) -> Expr:
    if not args:
        return node
    if node.op == "sum":
        return weighted(zip(node.data.values(), args, strict=True))
    if node.op == "mul":
        return args[0] * args[1]
    return args[0] ** int(node.data) if node.op == "pow" else apply(node.op, *args)


def substitute(roots: Sequence[Expr], values: Mapping[str, Expr]) -> list[Expr]:
    def rule(node: Expr, args: list[Expr]) -> Expr:
        return values.get(node.data, node) if node.op == "var" else rebuilt(node, args)

    return fold(roots, rule, lambda node: () if node.names.isdisjoint(values) else node.args)


def _chain_rule(call: Expr, rates: Sequence[Expr]) -> Expr:
    derivative: Expr = FUNCTIONS[call.op].derivative(apply, call, call.args, rates)
    return derivative


def partials(roots: Sequence[Expr], name: str) -> list[Expr]:
    def rule(node: Expr, slopes: list[Expr]) -> Expr:
        if not slopes:
            return ONE if name in node.names else ZERO
        if node.op == "sum":
            return weighted(zip(node.data.values(), slopes, strict=True))
        if node.op == "mul":
            return inner(slopes, node.args[::-1])
        if node.op == "pow":
            return number(node.data) * node.args[0] ** int(node.data - 1) * slopes[0]
        return _chain_rule(node, slopes)

    return fold(roots, rule, lambda node: node.args if name in node.names else ())


def gradient(expr: Expr, names: Iterable[str]) -> list[Expr]:
    return [partials([expr], name)[0] for name in names]


def along(expr: Expr, field: Mapping[str, Expr]) -> Expr:
    """The derivative along x' = field[x]: outer functions by the chain rule, then ∇·field."""

    def outer(node: Expr) -> list[Expr]:
        return [term for term in node.terms if term.names and term.op in FUNCTIONS]

    def rule(node: Expr, rates: list[Expr]) -> Expr:
        calls, unused = [(node.terms[term], term) for term in outer(node)], iter(rates)
        chained = [(w, _chain_rule(call, [next(unused) for _ in call.args])) for w, call in calls]
        return weighted(chained) + inner(gradient(node - weighted(calls), field), field.values())

    return fold([expr], rule, lambda node: [x for call in outer(node) for x in call.args])[0]


def affine_parts(expr: Expr, names: Sequence[str]) -> tuple[Expr, list[Expr]]:
    """a and b of an expression that is a + b·u in the named variables u."""
    return substitute([expr], dict.fromkeys(names, ZERO))[0], gradient(expr, names)

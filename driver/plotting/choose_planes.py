"""Which pairs of states a figure shows, and which of them are lengths in one space."""

from collections.abc import Sequence
from itertools import combinations

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.expr import linear_form, topological
from clbf.errors import UsageError

MAX_PLANES = 4
_COMPASS = ({"north", "east"}, {"lat", "lon"})


def index(states: Sequence[str], name: str) -> int:
    if name not in states:
        raise UsageError(f"there is no state {name!r}; the states are {', '.join(states)}")
    return states.index(name)


def axes_of(model: Model, planes: Sequence[Sequence[str]]) -> list[tuple[int, ...]]:
    """By default a plane of positions, each state with its rate, and the rest in twos."""
    for pair in planes:
        if isinstance(pair, str) or len(pair) != 2 or pair[0] == pair[1]:
            raise UsageError(f"a plane is two different states, such as x,y; not {pair!r}")
    count = len(model.states)
    if planes:
        return [tuple(index(model.states, name) for name in pair) for pair in planes]
    straight = tuple(i for i, name in enumerate(model.states) if name not in model.periodic)
    if len(straight) == 2 and are_positions(model, *straight):  # A vehicle and its heading.
        return [straight]
    if count <= 3:
        return list(combinations(range(count), min(count, 2)))
    pairs = list(combinations(range(count), 2))
    chosen = [pair for pair in pairs if are_positions(model, *pair)][:1]
    chosen += [(i, j) for pair in pairs for i, j in (pair, pair[::-1]) if _is_rate(model, j, i)]
    rest = [i for i in range(count) if not any(i in pair for pair in chosen)]
    rest += [(rest[-1] - 1) % count] if len(rest) % 2 else []
    chosen += zip(rest[::2], rest[1::2], strict=True)
    return [*chosen[:MAX_PLANES]]


def _is_rate(model: Model, rate: int, of: int) -> bool:
    terms = linear_form(model.dynamics[of])[1]
    return len(terms) == 1 and terms[0][1].op == "var" and terms[0][1].data == model.states[rate]


def are_positions(model: Model, i: int, j: int) -> bool:
    """The language has no units, so this goes by names, and by distances in the constraints."""
    if _is_rate(model, i, j) or _is_rate(model, j, i):
        return False
    a, b = model.states[i].lower(), model.states[j].lower()
    if len(a) == len(b):
        differences = [{x, y} for x, y in zip(a, b, strict=True) if x != y]
        if len(differences) == 1 and differences[0] <= {*"xyz"}:
            return True
    return {a, b} in _COMPASS or _has_distance(model, {model.states[i], model.states[j]})


def _has_distance(model: Model, names: set[str]) -> bool:
    """Whether a `safe` or an `unsafe` line adds the squares of their offsets, with one weight."""
    comparisons = [*model.safe, *(c for region in model.unsafe for c in region.comparisons)]
    for node in topological([c.term.expr for c in comparisons]):
        squares = {
            term.variables: weight
            for weight, term in linear_form(node)[1]
            if term.op == "pow" and term.data == 2
        }
        first, second = (squares.get(frozenset([name])) for name in names)
        if first and first == second:
            return True
    return False

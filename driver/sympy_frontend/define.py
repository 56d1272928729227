"""A problem from SymPy expressions. It is written as a spec, and that spec is what is proved."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import sympy

from clbf.errors import UsageError
from clbf.problem import Problem, loads
from clbf.sympy_frontend.assumptions import Bounds, bounds_from, check_assumptions
from clbf.sympy_frontend.printer import Transcriber, conjuncts, disjuncts
from clbf.sympy_frontend.state_space import linear_plant
from clbf.sympy_frontend.values import entries, expression, items, matrix


def define(
    *,
    states: Mapping[Any, Any] | Sequence[Any],
    dynamics: Any,
    inputs: Mapping[Any, Any] | Sequence[Any] | None = None,
    disturbances: Mapping[Any, Any] | Sequence[Any] | None = None,
    parameters: Mapping[Any, Any] | None = None,
    equilibrium: Mapping[Any, Any] | None = None,
    assume: Any = (),
    initial: Any = (),
    unsafe: Any = (),
    safe: Any = (),
    cuts: Any = (),
    barrier: Any = None,
    gains: Any = None,
    softmax: Any = None,
    lyapunov: Any = None,
    target: Any = None,
    band: Any = None,
    rate: Any = None,
    period: Any = None,
    claims: Mapping[str, tuple[Any, Any]] | None = None,
    name: str = "<sympy>",
) -> Problem:
    """A problem from SymPy expressions, with an argument for each statement of a spec.

    Parameters
    ----------
    states : dict
        From a symbol, or a tuple of them, to `(LO, HI)`, `(LO, HI, "assumed")` or
        `(LO, HI, "periodic")`. For a linear plant, a list of the ranges will do.
    dynamics : dict, list, matrix, StateSpace or (A, B)
        The rate of each state, by state or in order; or a linear plant in continuous time, whose
        inputs are the `inputs` and then the `disturbances`.
    inputs : dict, optional
        As `states`, to `(LO, HI)`, None (unbounded), linear comparisons or `u**2 + v**2 <= R**2`.
    disturbances : dict, optional
        As `states`, to `(LO, HI)` or `d**2 + e**2 <= R**2`.
    parameters : dict, optional
        From a symbol to its value. Each becomes a `let`.
    equilibrium : dict, optional
        From a state or an input to its value at rest.
    assume, safe, cuts, barrier : comparison, And or list, optional
        All of the comparisons hold. Each one of `barrier` is a barrier of its own.
    initial, unsafe : comparison, And, Or or list, optional
        A set of states. A list is a union.
    gains : list or dict, optional
        Makes each barrier one of high order; or maps some barriers to their gains.
    softmax : number, optional
        The temperature of a softmax barrier, in place of `barrier`.
    lyapunov : expression, optional
        The candidate V.
    target : comparison, optional
        The set that runs must reach.
    band, rate, period : number, optional
        As the statements of these names.
    claims : dict, optional
        From a name to `(premises, rows)`, each side like `safe`.
    name : str, optional
        What messages call the problem.

    Returns
    -------
    Problem
        Its `to_clbf()` shows exactly what will be proved.

    Raises
    ------
    UsageError
        For what cannot be written as a spec, and for a symbol whose assumptions, such as
        `positive=True`, do not hold on all of its range.
    SpecError
        If the spec is faulty.

    Examples
    --------
    >>> x, u = sympy.symbols("x u")
    >>> problem = clbf.define(
    ...     states={x: (-2, 2)}, inputs={u: (-1, 1)}, dynamics={x: x / 2 + u}, barrier=x**2 <= 1
    ... )
    >>> print(clbf.verify(problem).verdict)
    verified
    """
    linear = linear_plant(dynamics)
    if linear:
        states = _named(states, linear.state_names, "states")
        inputs = _named(inputs, linear.input_names, "inputs")
        disturbances = _named(
            disturbances, linear.input_names[len(_declared(inputs)) :], "disturbances"
        )
    states, inputs = _mapping(states, "states"), _mapping(inputs, "inputs")
    disturbances = _mapping(disturbances, "disturbances")
    constants = _pairs(_mapping(parameters, "parameters"), "parameters")
    xs, us, ds = map(_declared, (states, inputs, disturbances))
    symbols = [*xs, *us, *ds, *(symbol for symbol, _ in constants)]
    write = _Writer(symbols, (len(xs), len(us)), Path(name).parent)

    lets = [f"let {write(symbol)} = {write(value)}" for symbol, value in constants]
    declarations = [
        *(write.declaration("state", *item) for item in states.items()),
        *(write.declaration("input", *item) for item in inputs.items()),
        *(write.declaration("disturbance", *item) for item in disturbances.items()),
    ]
    check_assumptions(write.ranges, dict(constants))
    rates = linear.rates(xs, [*us, *ds]) if linear else _rates(xs, dynamics)
    plant = [f"{write(state)}' = {write(value)}" for state, value in rates]
    if point := _pairs(_mapping(equilibrium, "equilibrium"), "equilibrium"):
        plant.append(f"equilibrium {', '.join(f'{write(k)} = {write(v)}' for k, v in point)}")
    constraints = [
        *(f"assume {text}" for text in write.comparisons(assume)),
        *(f"initial {write.conjunction(part)}" for part in disjuncts(initial)),
        *(f"unsafe {write.conjunction(part)}" for part in disjuncts(unsafe)),
        *(f"safe {text}" for text in write.comparisons(safe)),
        *(f"cut {text}" for text in write.comparisons(cuts)),
    ]
    numbers = {"band": band, "rate": rate, "period": period}
    candidates = [
        *write.barriers(() if barrier is None else barrier, gains),
        *([] if softmax is None else [f"barrier softmax({write(softmax)})"]),
        *([] if lyapunov is None else [f"lyapunov {write(lyapunov)}"]),
        *([] if target is None else [f"target {write.conjunction(target)}"]),
        *(f"{word} {write(value)}" for word, value in numbers.items() if value is not None),
        *(write.claim(*item) for item in _mapping(claims, "claims").items()),
    ]
    groups = [lets, declarations, write.lets, plant, constraints, candidates]
    return loads("\n\n".join("\n".join(group) for group in groups if group) + "\n", name)


def _mapping(given: Any, role: str) -> Mapping[Any, Any]:
    if given is None or isinstance(given, Mapping):
        return given or {}
    raise UsageError(f"`{role}` must be a dictionary, not {given!r}")


def _named(given: Any, names: Sequence[str], role: str) -> Mapping[Any, Any]:
    """A list of ranges takes the names of a linear plant."""
    if isinstance(given, Mapping) or (ranges := items(given, f"`{role}`")) is None:
        return _mapping(given, role)
    if len(ranges) > len(names):
        raise UsageError(f"`{role}` has {len(ranges)} ranges, but the plant takes {len(names)}")
    return dict(zip(map(sympy.Symbol, names), ranges, strict=False))


def _symbols(key: Any) -> list[Any]:
    return entries(key, "the symbols of a key")


def _declared(declarations: Mapping[Any, Any]) -> list[Any]:
    return [symbol for key in declarations for symbol in _symbols(key)]


def _pairs(given: Mapping[Any, Any], role: str) -> list[tuple[Any, Any]]:
    """Each symbol with its value, where a key may be a tuple or a matrix of symbols."""
    pairs: list[tuple[Any, Any]] = []
    for key, value in given.items():
        left, right = matrix(key, f"a key of `{role}`"), matrix(value, f"a value of `{role}`")
        symbols, values = ([x for row in rows for x in row] for rows in (left, right))
        if len(symbols) != len(values) or len(left) not in (1, len(right), len(values)):
            raise UsageError(f"in `{role}`, {key} and its value differ in shape")
        pairs += zip(symbols, values, strict=True)
    return pairs


def _rates(states: Sequence[Any], dynamics: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(dynamics, Mapping):
        return _pairs(dynamics, "dynamics")
    rates = entries(dynamics, "`dynamics`")
    if len(rates) != len(states):
        raise UsageError(f"there are {len(states)} states, but `dynamics` has {len(rates)} entries")
    return zip(states, rates, strict=True)


class _Writer(Transcriber):
    """Writes statements, and notes the bounds that each declaration gives its symbols."""

    def __init__(self, symbols: Iterable[Any], sizes: tuple[int, int], folder: Path) -> None:
        super().__init__(symbols, sizes, folder)
        self.ranges: dict[Any, list[Bounds]] = {}

    def declaration(self, keyword: str, key: Any, given: Any) -> str:
        symbols = _symbols(key)
        head = f"{keyword} {', '.join(map(self, symbols))}"
        self.ranges |= {symbol: [] for symbol in symbols}
        if isinstance(given, sympy.Interval) and given.is_closed:
            given = given.start, given.end
        parts = items(given, f"the range of {key}") or [given]
        if keyword == "input" and given is None:
            return head
        conditions = (
            sympy.Rel | sympy.logic.boolalg.BooleanFunction | sympy.logic.boolalg.BooleanAtom
        )
        if keyword != "state" and any(isinstance(part, conditions) for part in parts):
            if radius := self._radius(symbols, given):
                return f"{head} in ball({radius})"
            if keyword == "input":
                self.ranges |= {u: bounds_from(u, conjuncts(given)) for u in symbols}
                return f"{head} where {self.conjunction(given)}"
            raise UsageError(f"a disturbance lies in a range or a ball, not in {given}")
        kind = ""
        if keyword == "state" and len(parts) == 3 and isinstance(parts[2], str):
            kind = f" {parts.pop()}"
            if kind not in (" assumed", " periodic"):
                raise UsageError(f'a range is "assumed" or "periodic", not {kind[1:]!r}')
        if len(parts) != 2:
            raise UsageError(f"the range of {key} must be a pair (LO, HI), not {given!r}")
        lo, hi = map(expression, parts)
        self.ranges |= {symbol: [(lo, hi)] for symbol in symbols}
        return f"{head} in [{self(lo)}, {self(hi)}]{kind}"

    def _radius(self, symbols: Sequence[Any], given: Any) -> str:
        if isinstance(given, sympy.LessThan | sympy.GreaterThan):
            square = sum(u**2 for u in symbols)
            if given.lts == square:
                return f"sqrt({self(given.gts)})"
            if given.lts in (sympy.sqrt(square), sympy.sqrt(sum(abs(u) ** 2 for u in symbols))):
                return self(given.gts)
        return ""

    def barriers(self, given: Any, gains: Any) -> Iterable[str]:
        comparisons = conjuncts(given)
        if gains is not None and not comparisons:
            raise UsageError("`gains` needs a `barrier` that is a comparison")
        if not isinstance(gains, Mapping):
            gains = dict.fromkeys(comparisons, gains)
        if others := [key for key in gains if key not in comparisons]:
            raise UsageError(f"`gains` names {others[0]}, which is not in `barrier`")
        for comparison in comparisons:
            own = [] if gains.get(comparison) is None else entries(gains[comparison], "`gains`")
            order = f" gains [{', '.join(map(self, own))}]" if own else ""
            yield f"barrier {self.conjunction(comparison)}{order}"

    def claim(self, name: str, sides: Any) -> str:
        if not (isinstance(name, str) and name.isidentifier()):
            raise UsageError(f"the name of a claim must be an identifier, not {name!r}")
        if not (isinstance(sides, tuple | list) and len(sides) == 2):
            raise UsageError(f"the claim `{name}` must be a pair (premises, rows)")
        premises, rows = map(self.conjunction, sides)
        return " ".join(filter(None, ["claim", f"{name}:", "forall", premises, "exists", rows]))

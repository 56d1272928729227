"""Which passes make each encoding and each dialect."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from clbf.compiler.ir.goal import Feature, Goal
from clbf.compiler.ir.query import Inexpressible, Query, Unsupported
from clbf.compiler.passes.eliminate_inputs.combine_rows import combine_rows
from clbf.compiler.passes.eliminate_inputs.conic_farkas import conic_farkas
from clbf.compiler.passes.eliminate_inputs.eliminate_two_rows import eliminate_two_rows
from clbf.compiler.passes.eliminate_inputs.linear_farkas import flat_farkas, linear_farkas
from clbf.compiler.passes.eliminate_inputs.normalize_farkas import normalize_farkas
from clbf.compiler.passes.eliminate_inputs.normalize_reduced import normalize_reduced
from clbf.compiler.passes.eliminate_inputs.quantify_inputs import quantify_inputs
from clbf.compiler.passes.eliminate_inputs.support_function import support_function
from clbf.compiler.passes.lower.enclose_constants import enclose_constants
from clbf.compiler.passes.lower.expand_functions import expand_functions
from clbf.compiler.passes.lower.lower_abs import lower_abs
from clbf.compiler.passes.lower.lower_functions import lower_functions
from clbf.compiler.passes.lower.lower_powers import lower_powers
from clbf.compiler.passes.lower.lower_quotients import lower_quotients, lower_unsafe_quotients
from clbf.compiler.passes.lower.lower_selections import lower_selections
from clbf.compiler.passes.lower.lower_sqrt import lower_sqrt
from clbf.compiler.passes.lower.lower_tan import lower_tan
from clbf.compiler.passes.lower.relax_transcendentals import PIECES, relax_transcendentals
from clbf.compiler.passes.lower.round_outward import round_outward
from clbf.compiler.passes.lower.share_subterms import share_subterms
from clbf.compiler.passes.lower.work_around_dreal import shield_terms
from clbf.compiler.passes.prepare.clear_softmax import clear_softmax
from clbf.compiler.passes.prepare.collect_dynamics import collect_dynamics
from clbf.compiler.passes.prepare.eliminate_disturbances import eliminate_disturbances
from clbf.compiler.passes.prepare.faces_to_rows import faces_to_rows
from clbf.compiler.passes.prepare.join_queries import join_queries
from clbf.compiler.passes.prepare.negate import negate
from clbf.compiler.passes.prepare.strengthen_weak_rows import strengthen_weak_rows
from clbf.compiler.passes.prepare.substitute_fixed import substitute_fixed
from clbf.compiler.passes.prepare.totalize import totalize
from clbf.compiler.passes.prepare.write_out_networks import write_out_networks
from clbf.compiler.symbolic.expr import topological
from clbf.compiler.symbolic.functions import ALGEBRAIC

Pass: TypeAlias = Callable[[Query], Query]

FEATURES = frozenset(
    [
        Feature.CONDITIONS,
        Feature.DISTURBANCES,
        Feature.MOVING_FACES,
        Feature.WEAK_ROWS,
        Feature.SWITCHES,
        Feature.NETWORKS,
    ]
)
"""Those that the passes take."""
_SIMPLIFICATIONS = (clear_softmax, faces_to_rows, substitute_fixed)
_ONE_ROW: tuple[Pass, ...] = (support_function, linear_farkas, flat_farkas)
"""The Farkas passes take the polyhedra that have too many vertices."""
_REDUCED = (combine_rows, *_ONE_ROW, normalize_reduced)
ENCODINGS: dict[str, tuple[Pass, ...]] = {
    "farkas": (
        *(support_function, combine_rows, linear_farkas, conic_farkas),
        *(support_function, flat_farkas),  # For polyhedra with no interior.
        normalize_farkas,
    ),
    "reduced": _REDUCED,
    "eliminated": (eliminate_two_rows, *_REDUCED),
    "quantified": (quantify_inputs,),
}


@dataclass(frozen=True)
class Dialect:
    """A variant of SMT-LIB, and the passes that leave only what it can say."""

    name: str
    passes: tuple[Pass, ...]
    encoding: str
    """The default: the one that did best in `benchmarks/encodings.py`."""
    floating: bool = False
    """Whether it is read by a δ-complete solver, which computes in doubles."""


_POLYNOMIAL: tuple[Pass, ...] = (lower_abs, lower_sqrt, lower_quotients, lower_powers)
DIALECTS = {
    dialect.name: dialect
    for dialect in (
        Dialect(
            "smtlib",
            (lower_tan, relax_transcendentals, enclose_constants, *_POLYNOMIAL),
            "eliminated",
        ),
        Dialect("cvc5", (lower_tan, lower_functions, *_POLYNOMIAL), "eliminated"),
        Dialect(
            "dreal",
            (lower_unsafe_quotients, round_outward, lower_powers, shield_terms),
            "eliminated",
            floating=True,
        ),
    )
}


def stages(
    goals: Sequence[Goal], encoding: str, dialect: Dialect | None = None, pieces: int = PIECES
) -> Iterator[tuple[str, Sequence[Goal] | Sequence[Query]]]:
    """The name of each pass and its result. `pieces` is the fineness of a relaxation."""
    if encoding not in ENCODINGS:
        raise Inexpressible(f"there is no encoding `{encoding}`; use one of {', '.join(ENCODINGS)}")
    if encoding == "quantified" and (dialect is None or dialect.floating):
        raise Inexpressible(
            "the encoding `quantified` is for exact solvers, such as z3 and cvc5; "
            "use `eliminated`, `reduced` or `farkas`"
        )
    features = frozenset[Feature]().union(*(goal.features for goal in goals))
    if lacking := sorted(features - FEATURES):
        raise Unsupported(f"no solver is given {' or '.join(lacking)}")
    # No guard speaks for a goal at a point, which may be one where its terms are undefined, nor
    # for a case outside its region.
    is_partial = len(goals) > 1 or any(x.is_point for x in goals[0].domain)
    is_partial = is_partial or bool(
        features & {Feature.CONDITIONS, Feature.SWITCHES, Feature.NETWORKS}
    )
    try:
        yield "obligation", goals
        for simplify in (*[write_out_networks] * (Feature.NETWORKS in features), *_SIMPLIFICATIONS):
            goals = [simplify(goal) for goal in goals]
            yield simplify.__name__, goals
        stricter = [strengthen_weak_rows(goal, encoding == "quantified") for goal in goals]
        yield strengthen_weak_rows.__name__, stricter
        calm = [eliminate_disturbances(goal) for goal in stricter]
        yield eliminate_disturbances.__name__, calm
        apart = any(goal.input_set.factors for goal in calm)
        queries = [negate([goal]) for goal in calm] if apart else [negate(calm)]
        queries = [replace(query, relaxed=stricter != goals) for query in queries]
        yield negate.__name__, queries
        for rewrite in (collect_dynamics, *ENCODINGS[encoding]):
            queries = [rewrite(query) for query in queries]
            yield rewrite.__name__, queries
        query = join_queries(queries)
        yield join_queries.__name__, [query]
        for rewrite in _lowering(dialect, is_partial):
            relaxes = rewrite is relax_transcendentals
            query = relax_transcendentals(query, pieces) if relaxes else rewrite(query)
            yield rewrite.__name__, [query]
    except OverflowError as failure:
        raise Inexpressible(f"{failure}; write the spec with shorter numbers") from None


def _lowering(dialect: Dialect | None, is_partial: bool) -> list[Pass]:
    common: list[Pass] = [lower_selections, expand_functions, *[totalize] * is_partial]
    if dialect is None:
        return common * is_partial
    return [*common, *dialect.passes, share_subterms]


def compile_goals(
    goals: Sequence[Goal], encoding: str, dialect: Dialect | None = None, pieces: int = PIECES
) -> Query:
    """The violation of any of the goals, lowered if a dialect is given. Raises `Inexpressible`.

    It is that of their statements as written: `Goal.negated` is the caller's business.
    """
    *_, (_, (query,)) = stages(goals, encoding, dialect, pieces)
    assert isinstance(query, Query)
    return query


def is_algebraic(goal: Goal) -> bool:
    """Whether standard SMT-LIB says the goal exactly."""
    goal = clear_softmax(goal)
    roots = [
        *(atom.expr for atom in (*goal.premises, *goal.rows)),
        *(bound for interval in goal.domain for bound in (interval.lo, interval.hi)),
        *(atom.expr for row in goal.rows for atom in row.when),
        *goal.input_set.constraints,
        *goal.disturbances.constraints,
        *(goal.equilibrium.state if goal.puncture else ()),
    ]
    return all(node.op in ALGEBRAIC for node in topological(roots))

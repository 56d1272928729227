"""Trades the inputs of intervals and polyhedra for one multiplier a face.

By Farkas' lemma, a row is at least 0 on a set {u: g_j(u) <= 0} that is not empty iff, for some
μ >= 0, row + Σ μ_j g_j is a constant that is at least 0. An unbounded input has no face, so its
coefficient must vanish by itself.
"""

from collections.abc import Callable

from clbf.compiler.ir import polyhedra
from clbf.compiler.ir.formula import ForallInputs, Formula, all_of, conflict, equal
from clbf.compiler.ir.query import Query, QueryRewriter, Role
from clbf.compiler.ir.sets import Factor, Interval, Polyhedron
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import ZERO


def linear_farkas(query: Query) -> Query:
    """For the sets that have an interior, whose multipliers can be normalized."""
    return _dualize(query, _is_solid, "multiplier")


def flat_farkas(query: Query) -> Query:
    """For the polyhedra that are left. Their multipliers have no bound."""
    return _dualize(query, lambda factor: isinstance(factor, Polyhedron), "auxiliary")


def _is_solid(factor: Factor) -> bool:
    if isinstance(factor, Polyhedron):
        return polyhedra.has_interior(factor)
    return isinstance(factor, Interval)


def _dualize(query: Query, is_chosen: Callable[[Factor], bool], role: Role) -> Query:
    draft = QueryRewriter(query)

    def rule(given: ForallInputs) -> Formula:
        (lagrangian,) = given.rows
        chosen = list(filter(is_chosen, given.input_set.factors))
        for face in (face for factor in chosen for face in factor.constraints):
            lagrangian += draft.fresh("mu", ZERO, role=role) * face
        rest, slopes = affine_parts(lagrangian, [u for factor in chosen for u in factor.names])
        others = (factor for factor in given.input_set.factors if factor not in chosen)
        return all_of([*(equal(slope, 0) for slope in slopes), conflict(others, [rest])])

    return draft.map_conflicts(rule)

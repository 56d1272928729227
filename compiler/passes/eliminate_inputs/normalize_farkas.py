"""Scales the weights and the multipliers to a sum of 1, as the paper does.

Every condition is homogeneous in them, so no violation is lost. None is gained either: with all
weights 0, multipliers that are not 0 would show that the input set has no interior. A polyhedron
that indeed has none is minimized over at its vertices, or its multipliers stay out of the sum.
"""

from dataclasses import replace

from clbf.compiler.ir.formula import equal
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.passes.eliminate_inputs.combine_rows import not_all_zero
from clbf.compiler.symbolic.expr import ONE, total, var


def normalize_farkas(query: Query) -> Query:
    weights = query.named("weight")
    if not weights:
        return query
    scaled = [*weights, *query.named("multiplier")]
    draft = QueryRewriter(query)
    for name in scaled:
        draft.variables[name] = replace(draft.variables[name], hi=ONE)
    before, after = not_all_zero(map(var, weights)), equal(total(map(var, scaled)), 1)
    return draft.map_atoms(lambda atom: after if atom == before else atom)

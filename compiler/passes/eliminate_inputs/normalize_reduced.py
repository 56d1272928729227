"""Scales the weights into the simplex, and writes the last one as 1 minus the others."""

from dataclasses import replace

from clbf.compiler.ir.formula import at_most
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import ONE, total, var


def normalize_reduced(query: Query) -> Query:
    if not (weights := query.named("weight")):
        return query
    *kept, last = weights
    variables = tuple(
        replace(v, hi=ONE) if v.name in kept else v for v in query.variables if v.name != last
    )
    draft = QueryRewriter(replace(query, variables=variables))
    dropped, remainder = var(last), 1 - total(map(var, kept))
    if len(kept) > 1:
        draft.require(at_most(0, remainder))
    return draft.map_nodes(lambda node: remainder if node is dropped else node)

"""Joins queries that were encoded one by one, since each has weights of its own to normalize."""

from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import quote

from clbf.compiler.ir.formula import any_of
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import var


def join_queries(queries: Sequence[Query]) -> Query:
    """It has a model if one of them has. They share their states, and nothing else."""
    if len(queries) == 1:
        return queries[0]
    apart = [_renamed(query, f"goal{i}") for i, query in enumerate(queries, 1)]
    return Query(
        queries[0].name,
        tuple({v.name: v for query in apart for v in query.variables}.values()),
        any_of(query.formula for query in apart),
        tuple(name for query in apart for name in query.universals),
        relaxed=any(query.relaxed for query in queries),
    )


def _renamed(query: Query, prefix: str) -> Query:
    own = [*(v.name for v in query.variables if v.role != "state"), *query.universals]
    names = {name: f"{prefix}.{quote(name)}" for name in own}
    symbols = {var(old): var(new) for old, new in names.items()}
    query = QueryRewriter(query).map_nodes(lambda node: symbols.get(node, node))
    return replace(
        query,
        variables=tuple(replace(v, name=names.get(v.name, v.name)) for v in query.variables),
        universals=tuple(names[name] for name in query.universals),
    )

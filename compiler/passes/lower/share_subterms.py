"""Names each subterm that is used twice, so that text grows with the graph and not its tree."""

from collections import Counter
from dataclasses import replace

from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import Expr, rebuild, topological, var


def share_subterms(query: Query) -> Query:
    roots = query.roots
    nodes = topological(roots)
    uses = Counter(roots)
    for node in nodes:
        uses.update(node.args * (2 if node.op == "pow" else 1))  # A square prints its base twice.
    definitions: list[tuple[str, Expr]] = []
    done: dict[Expr, Expr] = {}
    for node in nodes:
        done[node] = rebuild(node, [done[arg] for arg in node.args])
        is_tiny = node.height <= 1 and len(node.args) <= 1
        if uses[node] > 1 and not is_tiny:
            definitions.append((f"term.{len(definitions) + 1}", done[node]))
            done[node] = var(definitions[-1][0])
    shared = QueryRewriter(query).map_atoms(lambda atom: replace(atom, expr=done[atom.expr]))
    variables = tuple(
        replace(v, lo=v.lo and done[v.lo], hi=v.hi and done[v.hi]) for v in query.variables
    )
    return replace(shared, variables=variables, definitions=tuple(definitions))

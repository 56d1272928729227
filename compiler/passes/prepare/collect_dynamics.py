"""Gathers the terms of a row by the dynamics that they multiply.

The chain rule gives dot(Σ exp(g_k)) as Σ_k exp(g_k)·Σ_i ∂g_k/∂x_i·f_i, with each f_i many times
over. As Σ_i (Σ_k exp(g_k)·∂g_k/∂x_i)·f_i it is shorter, and its enclosures are much tighter.
"""

from collections import defaultdict
from dataclasses import replace

from clbf.compiler.ir.formula import ForallInputs
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import (
    ONE,
    Expr,
    combination,
    const,
    linear_form,
    topological,
    total,
)


def collect_dynamics(query: Query) -> Query:
    def rule(given: ForallInputs) -> ForallInputs:
        inputs = frozenset(given.input_set.names)
        return replace(given, rows=tuple(_collected(row, inputs) for row in given.rows))

    return QueryRewriter(query).map_conflicts(rule)


def _collected(row: Expr, inputs: frozenset[str]) -> Expr:
    def is_steered(node: Expr) -> bool:
        return not node.variables.isdisjoint(inputs)

    # From the root down, as in reverse-mode differentiation: each node learns what multiplies it.
    shares: dict[Expr, list[Expr]] = defaultdict(list, {row: [ONE]})
    collected: dict[Expr, list[Expr]] = defaultdict(list)
    for node in reversed(topological([row], is_steered)):
        if node not in shares:
            continue
        share = total(shares[node])
        constant, terms = linear_form(node)
        if node.op == "mul":
            steered, other = node.args if is_steered(node.args[0]) else node.args[::-1]
            shares[steered].append(share * other)
        elif any(t.op == "mul" and any(is_steered(a) and a.args for a in t.args) for _, t in terms):
            drift = combination((w, term) for w, term in terms if not is_steered(term))
            collected[ONE].append(share * (drift + constant))
            for weight, term in terms:
                if is_steered(term):
                    shares[term].append(share * weight)
        else:
            # Its inputs stand bare, as in some f_i. Multiples of one f_i are scaled to be alike.
            scale = const(terms[0][0])
            collected[node / scale].append(share * scale)
    return total(factor * total(parts) for factor, parts in collected.items())

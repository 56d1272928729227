"""Writes `abs` by cases, or else by a variable t >= 0 that is q or -q.

Where it is a term of an inequality, e + w·|q| is the larger of e ± w·q if w > 0, and the smaller if
w < 0. That needs no variable, each of which costs an algebraic solver dearly.
"""

from clbf.compiler.ir.formula import Formula, all_of, any_of, atom, equal
from clbf.compiler.ir.goal import Relation
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.symbolic.expr import ZERO, Expr, linear_form

MAX_SPLITS = 4
"""Each doubles the number of atoms."""


def lower_abs(query: Query) -> Query:
    draft = QueryRewriter(
        QueryRewriter(query).map_atoms(lambda a: _by_cases(a.expr, a.relation, MAX_SPLITS))
    )

    def rule(node: Expr) -> Expr:
        if node.op != "abs":
            return node
        size = draft.fresh("abs", ZERO)
        draft.require(any_of([equal(size, node.args[0]), equal(size, -node.args[0])]))
        return size

    return draft.map_nodes(rule)


def _by_cases(expr: Expr, relation: Relation, splits: int) -> Formula:
    terms = [(weight, term) for weight, term in linear_form(expr)[1] if term.op == "abs"]
    if relation == "==" or not 0 < len(terms) <= splits:
        return atom(expr, relation)
    weight, term = terms[0]
    cases = (expr + weight * (sign * term.args[0] - term) for sign in (1, -1))
    return (all_of if weight > 0 else any_of)(_by_cases(c, relation, splits - 1) for c in cases)

"""Writes each jump that is left in a comparison as a variable that takes one of its cases.

On the surface that may be any case, as in the native prover, and for a piece any value between.
Rows that hold an input have none left: there one input must serve all cases at once.
"""

from clbf.compiler.ir.formula import Formula, all_of, any_of, at_most, atom, equal
from clbf.compiler.ir.goal import Atom
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.ir.range_analysis import Ranges, bound
from clbf.compiler.symbolic.expr import Expr, fold, rebuild
from clbf.compiler.symbolic.functions import SELECTIONS


def lower_selections(query: Query) -> Query:
    draft = QueryRewriter(query, relaxes=True)
    ranges = Ranges(draft.variables)

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if (node := rebuild(node, args)).op not in SELECTIONS:
            return node
        c, below, *on, above = node.args
        lo, hi = ranges[node]
        y = draft.fresh(node.op, bound(lo), bound(hi))
        middle = equal(y, on[0]) if on else at_most((y - below) * (y - above), 0)
        cases = [
            (at_most(c, 0), equal(y, below)),
            (equal(c, 0), middle),
            (at_most(0, c), equal(y, above)),
        ]
        draft.require(any_of(map(all_of, cases)))
        return y

    def lowered(given: Atom) -> Formula:
        return atom(fold([given.expr], rule)[0], given.relation)

    return draft.map_atoms(lowered)

"""Squares away a root that is a term of an inequality. Others become t >= 0 with t² = r."""

from clbf.compiler.ir.formula import TRUE, Formula, all_of, any_of, at_most, atom, equal
from clbf.compiler.ir.goal import Atom
from clbf.compiler.ir.query import Query, QueryRewriter
from clbf.compiler.ir.range_analysis import Ranges
from clbf.compiler.symbolic.expr import ZERO, Expr, linear_form


def lower_sqrt(query: Query) -> Query:
    squaring = QueryRewriter(query)
    ranges = Ranges(squaring.variables)
    draft = QueryRewriter(squaring.map_atoms(lambda given: _squared(given, ranges)))

    def rule(node: Expr) -> Expr:
        if node.op != "sqrt":
            return node
        root = draft.fresh("sqrt", ZERO)
        draft.require(equal(root**2, node.args[0]))
        return root

    return draft.map_nodes(rule)


def _squared(given: Atom, ranges: Ranges) -> Formula:
    terms = [(weight, term) for weight, term in linear_form(given.expr)[1] if term.op == "sqrt"]
    if given.relation == "==" or len(terms) != 1:
        return given
    weight, root = terms[0]
    rest, radicand = given.expr - weight * root, root.args[0]
    # rest + w·√r is below 0 if rest is and outweighs the root, or, for w < 0, if either is so.
    excess = weight**2 * radicand - rest**2
    join, outweighs = (all_of, excess) if weight > 0 else (any_of, -excess)
    defined = TRUE if ranges[radicand][0] >= 0 else at_most(0, radicand)
    return all_of([defined, join([atom(rest, given.relation), atom(outweighs, given.relation)])])

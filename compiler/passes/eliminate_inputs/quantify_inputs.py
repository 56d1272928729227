"""Keeps the quantifier: every input is outside the input set, or fails a row that applies."""

from dataclasses import replace

from clbf.compiler.ir.formula import TRUE, ForallInputs, Formula, all_of, any_of, at_most, below
from clbf.compiler.ir.query import Query, QueryRewriter


def quantify_inputs(query: Query) -> Query:
    universals: list[str] = []

    def rule(given: ForallInputs) -> Formula:
        universals.extend(given.input_set.names)
        outside = [below(0, constraint) for constraint in given.input_set.constraints]
        fails = [(below if i in given.weak else at_most)(0, r) for i, r in enumerate(given.rows)]
        conditions = given.conditions or [TRUE] * len(fails)
        return any_of([*outside, *map(all_of, zip(conditions, fails, strict=True))])

    quantified = QueryRewriter(query).map_conflicts(rule)
    return replace(quantified, universals=tuple(universals))

"""Keeps the quantifier: every input is outside the input set, or fails a row."""

from dataclasses import replace

from clbf.compiler.ir.formula import ForallInputs, Formula, any_of, at_most, below
from clbf.compiler.ir.query import Query, QueryRewriter


def quantify_inputs(query: Query) -> Query:
    universals: list[str] = []

    def rule(given: ForallInputs) -> Formula:
        universals.extend(given.input_set.names)
        outside = [below(0, constraint) for constraint in given.input_set.constraints]
        return any_of([*outside, *(at_most(0, row) for row in given.rows)])

    quantified = QueryRewriter(query).map_conflicts(rule)
    return replace(quantified, universals=tuple(universals))

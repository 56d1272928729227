"""Keeps the quantifier: every input is outside the input set, or fails a row."""

from dataclasses import replace

from clbf.compiler.ir.formula import Conflict, Formula, any_of, at_most, below
from clbf.compiler.ir.query import Draft, Query


def quantify_inputs(query: Query) -> Query:
    universals: list[str] = []

    def rule(given: Conflict) -> Formula:
        universals.extend(given.input_set.names)
        outside = [below(0, constraint) for constraint in given.input_set.constraints]
        return any_of([*outside, *(at_most(0, row) for row in given.rows)])

    quantified = Draft(query).map_conflicts(rule)
    return replace(quantified, universals=tuple(universals))

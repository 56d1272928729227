"""Inputs with which a goal may hold by exact arithmetic, as rows with no margin need."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import islice, product

from clbf.backends.evidence import ExactProof
from clbf.compiler.ir.goal import Goal
from clbf.compiler.ir.sets import Ball
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import ZERO, Expr, linear_form, substitute

_MAX_LAWS = 48


def exact_proofs(goal: Goal) -> Iterator[ExactProof]:
    """First with no input. Then each input rests, or is where a face or a weak row is just met."""
    yield ExactProof()
    inputs, weak = goal.input_set, [row.expr for row in goal.rows if row.relation == "<="]
    if not inputs.names or not (weak or inputs.moves) or goal.puncture:
        return
    rest = dict(zip(inputs.names, goal.equilibrium.input, strict=False))
    limits = [*weak, *(c for f in inputs.factors if not isinstance(f, Ball) for c in f.constraints)]
    choices = []
    for factor in inputs.factors:
        for name in factor.names:
            others = {u: value for u, value in rest.items() if u != name}
            parts = (affine_parts(limit, [name]) for limit in substitute(limits, others))
            values = [rest[name], ZERO, *(-a / b for a, (b,) in parts if b.rational)]
            values += [factor.radius, -factor.radius] if isinstance(factor, Ball) else []
            choices.append(list(filter(None, (_law(goal, e) for e in dict.fromkeys(values)))))
    yield from map(ExactProof, islice(product(*choices), _MAX_LAWS))


def _law(goal: Goal, value: Expr) -> tuple[Fraction, ...]:
    """The coefficients of a value that is rational and affine in the states, or else none."""
    constant, terms = linear_form(value)
    weights = {term.data: weight for weight, term in terms if term.op == "var"}
    if len(weights) < len(terms) or not weights.keys() <= {*goal.states}:
        return ()
    return (constant, *(weights.get(x, Fraction(0)) for x in goal.states))

"""Takes the logarithm and the quotient out of a softmax barrier.

With S a sum of exponentials, w·log(S) + c has the sign of w·(S - exp(-c/w)), and dot(S)/S has the
sign of dot(S). Scaling a row by S > 0 scales its multiplier and changes nothing else.
"""

from dataclasses import replace

from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.symbolic.expr import Expr, call, const, factored, linear_form


def clear_softmax(goal: Goal) -> Goal:
    premises, rows = tuple(map(_clear, goal.premises)), tuple(map(_clear, goal.rows))
    return replace(goal, premises=premises, rows=rows)


def _is_exponential_sum(expr: Expr) -> bool:
    constant, terms = linear_form(expr)
    return constant >= 0 and bool(terms) and all(w > 0 and t.op == "exp" for w, t in terms)


def _clear(atom: Atom) -> Atom:
    atom = replace(atom, when=tuple(map(_clear, atom.when)))
    constant, terms = linear_form(atom.expr)
    if len(terms) == 1 and terms[0][1].op == "log" and _is_exponential_sum(terms[0][1].args[0]):
        weight, logarithm = terms[0]
        difference = logarithm.args[0] - call("exp", const(-constant / weight))
        return replace(atom, expr=difference if weight > 0 else -difference)
    weight, core = factored(atom.expr)
    if core.op == "mul":
        for factor, other in (core.args, core.args[::-1]):
            if factor.op == "recip" and _is_exponential_sum(factor.args[0]):
                return replace(atom, expr=weight * other)
    return atom

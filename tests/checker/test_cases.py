"""Where a row is defined, one of its cases applies, and all that this case holds is defined."""

import random
from fractions import Fraction

import pytest

from clbf.checker.arithmetic.ball_arithmetic import enclose, sign
from clbf.checker.arithmetic.expr import ZERO, number, substitute, subterms
from clbf.checker.arithmetic.functions import SELECTIONS
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.obligations import obligations
from clbf.grammar.parser import parse

PARTIAL = ["sqrt({0})", "1/({0})", "log({0})", "asin({0})", "({0})^1.5"]
JUMPS = ["sign({0} - 0.7)", "if({0} < 0.3, {1}, 2)", "dot(abs({0} - 0.6))", "max({0}, {1})"]
SIGNS = {"<": (-1,), "<=": (-1, 0), "==": (0,)}


def text_of(draw):
    """The inner surfaces come first in the text, and the `if` that protects them comes last."""
    inner = [draw.choice(PARTIAL).format(draw.choice(["x", "x/2", "x/3"])) for _ in range(2)]
    a, b = (draw.choice(JUMPS).format(term, "x") for term in inner)
    row = draw.choice(["if(x > 0.2, a*b, x)", "if(x > 0.2, a, 3) + if(x < 0.4, 1, b)"])
    row += draw.choice(["", " + u"])
    plant = "state x in [-1, 1]\ninput u in [0, 1]\nx' = 1"
    return f"{plant}\nlet a = {a}\nlet b = {b}\nclaim c: forall exists {row} < 0"


def applies(goal, row, point):
    conditions = [*goal.premises, *row.when]
    values = substitute([c.expr for c in conditions], point)
    if not all(sign(x) in SIGNS[c.relation] for x, c in zip(values, conditions, strict=True)):
        return False
    nodes = subterms([row.expr], lambda node: node.args[:1] if node.op in SELECTIONS else node.args)
    return all(x.is_finite() for x in enclose(substitute(nodes, point)))


@pytest.mark.parametrize("seed", range(10))
def test_no_state_is_left_out(seed):
    text = text_of(random.Random(seed))
    goals = obligations(System(parse(text), {}), ZERO, ZERO)["c"].goals
    for x in ("-1/2", "0", "1/5", "3/10", "9/10"):
        point = {"x": number(Fraction(x)), "u": ZERO}
        assert any(applies(goal, row, point) for goal in goals for row in goal.rows), (text, x)

"""Each piece of h, with each limit of the dynamics, is a row that applies where they meet."""

import pytest
from flint import arb
from sliding_oracle import drawn
from spec_texts import model_of

from clbf.backends.native.prover import Native
from clbf.backends.protocol import Request
from clbf.compiler.obligations import obligation
from clbf.compiler.symbolic.ball_arithmetic import enclose
from clbf.results import Part


def holds(ball, value):
    return ball.is_finite() and ball.contains(value)


def lost(goal, state, rates):
    """The rates that no row holds which applies at the state."""
    point, ranges = {x: arb(value) for x, value in state.items()}, []
    for row in goal.rows:
        tests = zip(row.when, enclose([c.expr for c in row.when], point), strict=True)
        if all(holds(x, 0) or (x < 0 and c.relation == "<=") for c, x in tests):
            for d in (-1, 0, 1):
                at = ({**point, "d": arb(d), "u": arb(u)} for u in (0, 1))
                ranges.append([enclose([row.expr], values)[0] + arb(0, 0.1) for values in at])
    return [(a, b) for a, b in rates if not any(holds(x, a) and holds(y, a + b) for x, y in ranges)]


def is_defined(required):
    decide = Native(max_boxes=300).decide
    return all(Part(g, decide(g, Request())).verdict == "verified" for g in required.guards[::-1])


@pytest.mark.parametrize("seed", [*range(40), 84, 410])
def test_no_case_is_lost(seed):
    text, state, rates = drawn(seed)
    required = obligation(model_of(text), "cbf")
    assert not lost(required.goals[0], state, rates) or not is_defined(required), text

"""Evidence for false specs, made of extreme numbers. A rule rejects each, without a warning."""

import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from clbf.checker.arithmetic.expr import ZERO
from clbf.checker.certificate import EQUILIBRIUM, EXCLUDED, WITNESSED, Escape, Invalid, Tree, Tubes
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.normal_form import demands, free_inputs
from clbf.checker.obligations import obligations
from clbf.checker.rules import escape, leaves, tree, tube
from clbf.grammar.parser import parse

ROUNDS = 8
SIZES = [0.0, 5e-324, 1e-300, 1e-160, 1e-17, 0.5, 1.0, 3.0, 1e17, 1e160, 1e300, 1.7e308]
LINE = "state x in [-1, 1]\ninput u in [-1, 1]\nx' = u\nclaim c: forall "
HELD = "state x in [-2, 2]\ninput u in [-1, 1]\nx' = {} + u\nbarrier x^2 <= 1\nperiod 0.1"
FALSE = {
    "face": ("c", LINE + "exists x + u < 0"),
    "equality": ("c", LINE + "x^2 == 1/4 exists x < u - 1/2 and u < 1/2"),
    "softmax": ("c", LINE + "exp(x) + exp(-x) <= 3 exists exp(x)*(1 + u) < 0"),
    "free": ("c", LINE.replace("u in [-1, 1]", "u") + "x <= 1/2 exists x*u < 0"),
    "jump": ("c", LINE + "x <= 1/2 exists sign(x)*u + atan(x)^2 < 0"),
    "cells": ("c", "disturbance d in [0, 2]\n" + LINE + "exists (d - 1)*u + sin(d)^2*x^2 < 0"),
    "rest": ("clf", HELD.replace(" + u", " + x^2*u").format("x/1000") + "\nlyapunov x^2"),
}


def goal_of(name, text):
    return obligations(System(parse(text), {}), ZERO, ZERO)[name].goals[0]


def extreme(draw, *shape, signed=True):
    values = [draw.choice(SIZES) * draw.choice([1, 1 - 2 * signed]) for _ in np.ndindex(shape)]
    return np.reshape(values, shape)


def forged_tree(draw, inputs, multipliers, kinds=(EXCLUDED, WITNESSED, WITNESSED)):
    """It covers [-2, 2], and its shapes and signs are right, so only the arithmetic can object."""
    frame, reach = draw.choice([(1, 2), (-1, 1.7e308), (2e-308, 1.7e308), (1e308, 1e-307), (3, 1)])
    cuts = [draw.choice([0, reach, -reach, 5e-324, reach / 4])] * draw.randrange(2)
    nodes = np.array([0] * len(cuts) + draw.choices(kinds, k=len(cuts) + 1))
    count = (nodes == WITNESSED).sum()
    return Tree(
        *(np.array([[float(frame)]]), np.array([[-reach], [reach]], float), nodes, np.r_[cuts]),
        extreme(draw, count, *inputs),
        extreme(draw, count, *multipliers, signed=False),
        extreme(draw, inputs[0], 1),
    )


def rule_broken(check, goal, evidence):
    try:
        return next((found.rule for task in check(goal, evidence) or () if (found := task())), "")
    except Invalid as failure:
        return failure.rule


@pytest.fixture(autouse=True)
def few_halvings(monkeypatch):
    monkeypatch.setattr(leaves, "_MAX_HALVINGS", 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", FALSE)
def test_no_tree_proves_a_false_goal(case):
    goal, draw = goal_of(*FALSE[case]), random.Random(case)
    kinds = (EXCLUDED, WITNESSED, WITNESSED, *[EQUILIBRIUM] * 3 * bool(goal.punctured))
    for _ in range(ROUNDS):
        grid = (tuple(map(Fraction, extreme(draw, 2))),) * len(goal.disturbances)
        rows, _ = demands(goal, free_inputs(goal.inputs), grid)
        width = len(goal.premises) + max(len(row.when) for row in rows)
        proof = replace(forged_tree(draw, (1, 2), (len(rows), width), kinds), grid=grid)
        broken = rule_broken(tree.check, goal, proof)
        assert broken in ("excluded", "admissible", "witness", "equilibrium"), proof


@pytest.mark.filterwarnings("error")
def test_no_tubes_hold_a_run_that_must_leave():
    goal, draw = goal_of("sampled", HELD.format("1.001*x")), random.Random(0)
    for _ in range(ROUNDS):
        proof = Tubes(forged_tree(draw, (1, 2), (5, 1)), extreme(draw, 1, signed=False), 0)
        assert rule_broken(tube.check, goal, proof) in ("excluded", "tube"), proof


def test_tubes_with_no_witness_are_judged_by_their_leaves_whatever_their_empty_arrays():
    boxes = forged_tree(random.Random(1), (4, 9), (3, 7), [EXCLUDED])
    proof = Tubes(boxes, np.zeros(1), 0)
    assert rule_broken(tube.check, goal_of("sampled", HELD.format("0")), proof) == "excluded"


@pytest.mark.filterwarnings("error")
def test_no_run_escapes_where_an_input_holds_it():
    goal, draw = goal_of("sampled", HELD.format("0.999*x")), random.Random(0)
    for _ in range(ROUNDS):
        runs = forged_tree(draw, (1, 1), (0, 0))
        proof = Escape((Fraction(1),), runs, draw.choice([1, 2]))
        assert rule_broken(escape.check, goal, proof) in ("escape", "cover"), proof

"""The checker derives the compiler's goals: the same names, rows and conditions, in one order."""

import random
from functools import partial

import pytest
from labels import expectations
from random_specs import piecewise
from spec_texts import ROOT
from twin_goals import assert_twins

import clbf

SPECS = [
    path
    for path in sorted(ROOT.glob("tests/cases/*/*.clbf"))
    if expectations(path).get(None) != {"error"}
]


@pytest.mark.parametrize("path", SPECS, ids=lambda path: path.stem)
def test_both_sides_derive_the_same_goals(path):
    assert_twins(clbf.load(path)._model)


@pytest.mark.parametrize("seed", range(12))
def test_so_they_do_for_random_kinks_and_jumps(seed):
    draw = random.Random(seed)
    kind, kinks = (
        draw.choice(["", "assumed", "periodic"]),
        partial(piecewise, draw, "xy", jumps=False),
    )
    lines = [
        f"state x in [-2, 2]\nstate y in [-pi, pi] {kind}\ndisturbance d in [-1, 1]",
        f"input u where -1 <= u <= 1 + ({kinks(1)})^2",
        f"x' = {piecewise(draw, 'xyd', 2)} + u\ny' = {piecewise(draw, 'xy', 2)}",
        f"assume {piecewise(draw, 'xy', 1)} < 3",
        f"barrier {piecewise(draw, 'xy', 2)} <= 1\nperiod 0.1",
        draw.choice([f"lyapunov {kinks(2)}\ntarget x <= y", f"barrier {kinks(2)} <= 2\nrate 1"]),
        f"claim c: forall {kinks(1)} >= 0 exists {piecewise(draw, 'xy', 2)} < 1"
        f" and dot({kinks(1)}) <= u",
    ]
    assert_twins(clbf.loads("\n".join(lines))._model)

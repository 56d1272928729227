"""Cases and continuity, against values in floating point."""

from random import Random

import numpy as np
import pytest
from random_specs import piecewise
from spec_texts import PLANT, model_of

from clbf.compiler.ir.cases import cases
from clbf.compiler.symbolic.float_evaluation import Evaluator
from clbf.compiler.symbolic.piecewise import is_continuous

GRID = np.array(np.meshgrid(*[np.arange(-8, 9) / 4] * 2)).reshape(2, -1)
"""It meets most surfaces exactly."""


def drawn(seed):
    text = piecewise(Random(seed), "xy", 3)
    model = model_of(PLANT + f"claim c: forall exists {text} < 0")
    return model, model.claims[0].rows[0]


@np.errstate(all="ignore")
def values(expr, points=GRID):
    return Evaluator([expr], "xy")(points)[0]


def test_what_is_taken_as_continuous_does_not_jump():
    rows = [drawn(seed)[1].term for seed in range(300)]
    joined = [term.expr for term in rows if term.jumps and is_continuous(term.expr)]
    assert len(joined) > 20
    for expr in joined:
        for step in ([1, 0.3], [-1, -0.3], [0.3, -1], [-0.3, 1]):
            change = values(expr, GRID + 1e-12 * np.array(step)[:, None]) - values(expr)
            assert not (np.abs(change) > 1e-4).any()


@pytest.mark.parametrize("closed", [True, False])
def test_at_each_state_a_case_applies_that_has_the_rows_value(closed):
    tests = {"<": np.less, "<=": np.less_equal, "==": np.equal}
    for seed in range(100):
        model, row = drawn(seed)
        whole, served = values(row.term.expr), np.zeros(GRID.shape[1], dtype=bool)
        for case, *_ in cases(row.atom, model.surfaces, "xy", closed=closed):
            applies = np.all([tests[c.relation](values(c.expr), 0) for c in case.when], axis=0)
            agrees = np.isclose(values(case.expr), whole, equal_nan=True)
            served |= applies & agrees
            assert closed or (agrees | ~applies | np.isnan(whole)).all(), seed
        assert (served | np.isnan(whole)).all(), seed

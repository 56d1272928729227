"""Whatever is wanted, the guard's input keeps the state in C for a whole period."""

import ctypes
import math
import subprocess
from functools import cache

import numpy as np
import pytest
from certificate_cases import proved
from compiled_c import Compiled, needs_compiler, needs_gcc
from held_cases import BALANCE, PROVABLE, drift, jump

from clbf.compiler.symbolic.float_evaluation import Evaluator, floats
from clbf.control.sampled.fallback_table import ProvedLaws, fallback_table


@cache
def guard_of(text):
    return proved(text).controller()._design.guard


def goal_of(text):
    return proved(text)["sampled"]._parts[0].goal


def box(intervals):
    return np.array([floats([i.lo, i.hi]) for i in intervals]).T


def states_at_the_boundary(goal, rng, count):
    """By bisection between states of C and states outside."""
    premises = Evaluator([p.expr for p in goal.premises], goal.states)
    x = rng.uniform(*box(goal.domain), (100 * count, len(goal.domain))).T
    inside = (premises(x) <= 0).all(0)
    a, b = (x[:, rng.choice(np.flatnonzero(side), count)] for side in (inside, ~inside))
    for _ in range(45):
        middle = (a + b) / 2
        inside = (premises(middle) <= 0).all(0)
        a, b = np.where(inside, middle, a), np.where(inside, b, middle)
    return a


def worst_on_runs(goal, x, u, rng):
    """The largest h - 1 and face of the input set, under disturbances that switch at random."""
    hold, names = goal.hold, [*goal.states, *goal.input_set.names]
    flow = Evaluator(hold.dynamics, [*names, *goal.disturbances.names])
    levels = [p.expr for p in goal.premises[: hold.barriers]]
    watched = Evaluator([*levels, *goal.input_set.constraints], names)
    assumptions = Evaluator(hold.assumptions, goal.states)
    d = rng.uniform(-1, 1, (len(goal.disturbances.names), 4000)).round(1)
    d = d[:, (Evaluator(goal.disturbances.constraints, goal.disturbances.names)(d) <= 0).all(0)]
    step, worst, covered = floats([hold.period])[0] / 400, -np.inf, True
    for i in range(400):
        if i in (0, 150, 300):
            now = d[:, rng.integers(d.shape[1], size=x.shape[1])]
        x = x + step * flow(np.r_[x + step / 2 * flow(np.r_[x, u, now]), u, now])
        for seam in hold.seams:
            lo, hi = floats([seam.lo, seam.hi])
            place = goal.states.index(seam.name)
            x[place] = (x[place] - lo) % (hi - lo) + lo
        covered &= (assumptions(x) <= 0).all(0)
        worst = max(worst, watched(np.r_[x, u])[:, covered].max())
    return worst


def calls(text, count=150):
    rng, goal = np.random.default_rng(0), goal_of(text)
    x = states_at_the_boundary(goal, rng, count)
    x[:, ::3] += (x[:, rng.permutation(count)] - x)[:, ::3] * rng.uniform(0, 0.02, count)[::3]
    x = x[:, (Evaluator([p.expr for p in goal.premises], goal.states)(x) <= 0).all(0)]
    return x.T, rng.normal(size=(x.shape[1], len(goal.input_set.names))) * 4


@pytest.mark.parametrize("name", PROVABLE)
def test_runs_from_the_boundary_stay_in_c(name):
    text, rng = PROVABLE[name], np.random.default_rng(1)
    x, wanted = calls(text)
    u = np.array([guard_of(text)(*call) for call in zip(x, wanted, strict=True)])
    assert worst_on_runs(goal_of(text), x.T, u.T, rng) <= 1e-9
    assert worst_on_runs(goal_of(text), x.T, wanted.T, rng) > 0.01


@pytest.mark.parametrize("name", PROVABLE)
def test_the_fallback_alone_keeps_c(name):
    text = PROVABLE[name]
    x, steps = calls(text)[0], guard_of(text).steps
    boxes = (steps.arguments(state, steps.fallback(state)) for state in x.tolist())
    u = np.array(list(map(steps.inputs, boxes)))[:, : 2 * len(goal_of(text).input_set.names) : 2]
    assert worst_on_runs(goal_of(text), x.T, u.T, np.random.default_rng(1)) <= 1e-9


@needs_compiler
@pytest.mark.parametrize("name", ["corner", "seam", "fading", "free and fixed"])
def test_the_c_and_the_python_source_give_the_librarys_inputs(name, tmp_path):
    guard = guard_of(PROVABLE[name])
    source = guard.c_source().replace("static int guard(", "int guard(")
    (tmp_path / "g.c").write_text("#include <math.h>\n" + source)
    flags = "-std=c99 -Wall -Wextra -Werror -pedantic -O1 -shared -fPIC g.c -o g.so -lm"
    subprocess.run(["cc", *flags.split()], cwd=tmp_path, check=True)
    library, namespace = ctypes.CDLL(str(tmp_path / "g.so")), {}
    imports = "import math, numpy as np\nfrom typing import Callable, NamedTuple\n"
    exec(imports + guard.python_source(), namespace)
    for x, wanted in zip(*calls(PROVABLE[name], 40), strict=True):
        arrays = [np.ctypeslib.as_ctypes(a.copy()) for a in (x, wanted, wanted)]
        assert library.guard(*arrays) == 1
        assert list(arrays[2]) == pytest.approx(guard(x, wanted), abs=1e-6)
        assert namespace["guard"](x, wanted) == guard(x, wanted)


def test_a_safe_input_is_left_alone_also_at_the_end_of_its_range():
    assert guard_of(drift(0.2))([0.0], [2.0]) == [2.0]
    assert guard_of(drift(0.2))([0.9], [-0.7]) == [-0.7]


def test_an_unsafe_input_is_changed_little():
    # x + 0.2·(u + 1) <= 1 allows u <= 0 at x = 0.8.
    (u,) = guard_of(drift(0.2))([0.8], [2.0])
    assert -0.05 < u <= 0


def test_a_jump_ahead_is_heeded():
    # Without the jump, u = 2 would lead from 0.89 to 0.93. With it, the state reaches 1.08.
    (u,) = guard_of(jump(0.02))([0.89], [2.0])
    assert u < 1


@pytest.mark.parametrize("x", [1.001, -5.0, math.nan, math.inf])
def test_no_input_is_vouched_for_outside_c(x):
    assert guard_of(drift(0.2))([x], [0.0]) is None


@pytest.mark.parametrize("wanted", [math.nan, math.inf, -1e308])
def test_a_wild_wish_gets_a_safe_input(wanted):
    assert -2 <= guard_of(drift(0.2))([1.0], [wanted])[0] <= -1
    u, w = guard_of(PROVABLE["free and fixed"])([1.0, 0.0], [wanted, wanted])
    assert -42 < u < -1.5
    assert w == 0.5


def disc(size, unit):
    """The proof's laws grow with the state, and leave the ball of the inputs outside C."""
    return f"""
state x, y in [-2*{size}, 2*{size}]
input u, v in ball(2*{size})
[x, y]' = [u + x, v + y]
barrier {unit}*(x^2 + y^2) <= {unit}*{size}^2
period 0.02
"""


@needs_compiler
@pytest.mark.parametrize(("size", "unit"), [(1, 1e-9), (1e-9, 1)])
def test_small_units_do_not_make_c_larger(size, unit, tmp_path):
    text, x = disc(size, unit), size * np.array([[1.9, 1.9], [-1.5, 1], [1.001, 0], [0.999, 0]])
    law = proved(text).controller()
    code = Compiled(law, tmp_path)
    assert [guard_of(text)(state, [0, 0]) is None for state in x] == [True, True, True, False]
    for covered in law.covers(x), code.numbers("clbf_covers", x, ctypes.c_int):
        assert list(covered) == [False, False, False, True]
    for u in law.filter(x, x), code.filter(x, x):
        assert np.linalg.norm(u, axis=1).max() <= 2 * size


@needs_compiler
def test_the_input_is_admissible_where_the_barrier_overflows(tmp_path):
    text = disc(1, 1).replace("barrier", "barrier softmax(200)\nsafe")
    law, x = proved(text).controller(), np.array([[1.9, 1.9], [-1.9, 1.8], [1.8, -1.9]])
    with np.errstate(over="ignore"):
        assert np.isnan(guard_of(text).steps.levels([1.9, 0, 1.9, 0])[1])
    assert math.hypot(*guard_of(text).steps.fallback([1.9, 1.9])) > 2
    for u in law.filter(x, x), Compiled(law, tmp_path).filter(x, x):
        assert np.linalg.norm(u, axis=1).max() <= 2


def test_a_wish_next_to_the_fallback_gives_the_fallback():
    steps = guard_of(PROVABLE["corner"]).steps
    steps, x = steps._replace(laws=[0.0] * len(steps.laws)), [1.0, 1.0]
    assert steps(x, [5e-324, 0.0]) == [0.0, 0.0]


def test_a_fixed_input_is_the_nearest_double():
    text = PROVABLE["free and fixed"].replace("0.5, 0.5", "0.1, 0.1")
    assert guard_of(text)([0.0, 0.0], [0.0, 0.0]) == [0.0, 0.1]


@needs_compiler
def test_the_rounding_of_a_fixed_input_is_heeded(tmp_path):
    # Exactly, u + v = 3 - w. In doubles u = 3 - v - w is -v for a large v, and then x' = x.
    law = proved(BALANCE).controller()
    x, wanted = np.ones((3, 1)), np.array([[size, -size, 1] for size in (1, 1e17, 1e40)])
    for u in law.filter(x, wanted), Compiled(law, tmp_path).filter(x, wanted):
        assert u[0] == pytest.approx([5 / 3, -1 / 3, 5 / 3])
        assert all(1 <= math.fsum(row[:2]) <= 20 for row in u)


@needs_compiler
def test_the_prefix_guard_clashes_with_no_name_of_the_guard():
    source = proved(drift(0.2)).controller().export("c", prefix="guard")
    command = ["cc", "-fsyntax-only", "-x", "c", "-"]
    done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")


@needs_compiler
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-ffast-math", "the guard needs NaN"),
        ("-ffinite-math-only", "the guard needs NaN"),
        ("-U__DBL_MANT_DIG__ -D__DBL_MANT_DIG__=24", "a double of 64 bits"),
        pytest.param("-Ofast -fno-finite-math-only", "the order of its sums", marks=needs_gcc),
        pytest.param("-fsingle-precision-constant", "single_precision", marks=needs_gcc),
    ],
)
def test_the_c_refuses_an_arithmetic_that_its_slack_does_not_cover(flags, cause):
    source = proved(drift(0.2)).controller().export("c")
    command = ["cc", "-fsyntax-only", *flags.split(), "-x", "c", "-"]
    done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
    assert done.returncode
    assert cause in done.stderr


def laws(tolerance):
    """Cuts at 0, -1 and 1. The first quarter is empty, and the last two have one law."""
    axes = np.array([0, 0, 0, -1, -2, -2, -2], dtype=np.int8)
    inputs = np.array([[[1.0, 0]], [[2, 0]], [[2, 0]]])
    cuts = np.array([0.0, -1, 1])
    return ProvedLaws(np.zeros(1), np.eye(1), axes, cuts, axes == -2, inputs, np.array([tolerance]))


def test_the_table_keeps_only_the_cuts_that_matter():
    table = fallback_table(laws(1e-12), np.array([2.0]))
    assert (table.root, table.cuts, table.links, table.laws) == (0, [0], [-1, -2], [1, 0, 2, 0])


def test_the_table_needs_room_for_its_rounding():
    with pytest.raises(ValueError, match="no room"):
        fallback_table(laws(1e-16), np.array([2.0]))

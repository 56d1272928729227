"""Every function reaches every consumer, on both sides of the checker's wall, with its value."""

import ctypes
import math
import re
import shutil
import subprocess
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from flint import arb

from clbf.backends.native.arithmetic import taylor
from clbf.backends.native.arithmetic.tape import Tape
from clbf.checker.arithmetic import ball_arithmetic as checker_balls
from clbf.checker.arithmetic import expr as checker_expr
from clbf.checker.arithmetic import functions as checker_functions
from clbf.checker.arithmetic import taylor as checker_taylor
from clbf.checker.arithmetic.tape import Program as CheckerProgram
from clbf.compiler import smtlib
from clbf.compiler.ir.goal import Atom, Equilibrium, Goal
from clbf.compiler.ir.query import Variable
from clbf.compiler.ir.range_analysis import Ranges
from clbf.compiler.ir.sets import InputSet, Interval
from clbf.compiler.pipeline import DIALECTS, compile_goals
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import gradient, lie_derivative
from clbf.compiler.symbolic.expr import ONE, ZERO, call, const, var
from clbf.compiler.symbolic.float_evaluation import Evaluator
from clbf.compiler.symbolic.functions import FUNCTIONS
from clbf.control import codegen

TRUTH = {
    **{
        name: getattr(math, name)
        for name in ["sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "atan", "asin"]
    },
    "softplus": lambda x: math.log(1 + math.exp(x)),
    "abs": abs,
    "max": max,
    "recip": lambda x: 1 / x,
    "switch": lambda c, below, on, above: below if c < 0 else above if c > 0 else on,
    "piece": lambda c, below, above: below if c < 0 else above,
}
X, Y = var("x"), var("y")
CX, CY = checker_expr.variable("x"), checker_expr.variable("y")
NAMED = re.compile("(?<![a-z])tanh", re.IGNORECASE)
POINTS = [(0.75, 0.25), (0.5, 0.125), (0.25, 0.75), (-0.5, 0.25)]
every_function = pytest.mark.parametrize("name", FUNCTIONS)


def arguments(name, x, y):
    return (x - y, x * y, y * y + x, y - x * x)[: FUNCTIONS[name].arity]


def truth(name, x, y):
    try:
        return TRUTH[name](*arguments(name, x, y))
    except ValueError:
        return math.nan


def defined_points(name):
    return [point for point in POINTS if math.isfinite(truth(name, *point))]


def compiled(name):
    return call(name, *arguments(name, X, Y))


def checked(name):
    return checker_expr.apply(name, *arguments(name, CX, CY))


def test_the_tables_have_the_same_functions():
    assert set(FUNCTIONS) == set(checker_functions.FUNCTIONS) == set(TRUTH)
    for name, ours in FUNCTIONS.items():
        theirs = checker_functions.FUNCTIONS[name]
        assert ours.image == theirs.image
        assert ours.increasing == theirs.increasing
        for a, b in ((ours.guard, theirs.guard), (ours.slope_guard, theirs.slope_guard)):
            assert (a and a.condition) == (b and b[0])
            if a:
                (here,) = ball_arithmetic.enclose([a.operand(call, X)], {"x": arb(0.3)})
                (there,) = checker_balls.enclose([b[1](checker_expr.apply, CX)], {"x": arb(0.3)})
                assert here.overlaps(there)


def test_a_function_is_named_in_few_files():
    root = Path(__file__).parents[3]
    packages = [
        "grammar",
        "compiler",
        "backends",
        "checker",
        "control",
        "synthesis",
        "driver",
        "cli",
    ]
    files = [
        f
        for p in packages
        for f in (root / p).rglob("*")
        if f.suffix in (".py", ".c", ".lark")
        if NAMED.search(f.read_text("utf-8"))
    ]
    assert 2 <= len(files) <= 7, files


def test_a_name_or_an_arity_that_is_not_in_the_table_is_refused():
    with pytest.raises(KeyError):
        call("erf", X)
    with pytest.raises(TypeError):
        call("max", X)
    with pytest.raises(KeyError):
        codegen.C.apply("erf", "x")


@every_function
def test_floats_balls_and_python(name):
    source = codegen.compiled(codegen.Program(("x", "y"), (compiled(name),)))
    for x, y in POINTS:
        at, expected = {"x": arb(x), "y": arb(y)}, pytest.approx(truth(name, x, y), nan_ok=True)
        with np.errstate(all="ignore"):
            assert source(np.array([x, y]))[0] == expected
        assert Evaluator([compiled(name)], "xy")([x, y])[0] == expected
        assert float(ball_arithmetic.enclose([compiled(name)], at)[0]) == expected
        assert float(checker_balls.enclose([checked(name)], at)[0]) == expected


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_c(tmp_path):
    program = codegen.Program(("x", "y"), tuple(map(compiled, FUNCTIONS)))
    text = "#include <math.h>\n" + codegen.c_source("values", program).removeprefix("static ")
    (tmp_path / "f.c").write_text(text + "\n")
    flags = ["-std=c99", "-Wall", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "f.c", "-o", "f.so", "-lm"], cwd=tmp_path, check=True)
    values, out = ctypes.CDLL(str(tmp_path / "f.so")).values, (ctypes.c_double * len(FUNCTIONS))()
    for point in POINTS:
        values((ctypes.c_double * 2)(*point), out)
        assert list(out) == pytest.approx([truth(f, *point) for f in FUNCTIONS], nan_ok=True)
    values((ctypes.c_double * 2)(math.nan, 0), out)
    assert all(map(math.isnan, out))


@every_function
def test_derivatives(name):
    ours = [gradient(compiled(name), "xy")[0], lie_derivative(compiled(name), {"x": ONE})]
    theirs = [
        checker_expr.gradient(checked(name), "xy")[0],
        checker_expr.along(checked(name), {"x": checker_expr.ONE}),
    ]
    for x, y in defined_points(name):
        at = {"x": arb(x), "y": arb(y)}
        found = [*ball_arithmetic.enclose(ours, at), *checker_balls.enclose(theirs, at)]
        slope = (truth(name, x + 1e-6, y) - truth(name, x - 1e-6, y)) / 2e-6
        assert list(map(float, found)) == pytest.approx([slope] * 4, abs=1e-7)


def both_models(ours, theirs, centre, radius):
    """The ends, the remainder and the coefficients that the prover and the checker find."""
    centre = np.array(centre, dtype=float)[:, None]
    first = Tape([ours], "xy", [ZERO, ZERO], np.eye(2))(centre - radius, centre + radius)[0, :, 0]
    models = checker_taylor.Models(2)
    forms = np.concatenate([centre[None], radius * np.eye(2)[..., None]])
    with np.errstate(all="ignore"):
        second = CheckerProgram([theirs], "xy", models)(models.affine(forms, np.zeros((2, 1))))
    return [
        (*first[: taylor.REMAINDER + 1], first[taylor.CENTRE :]),
        (*second[: checker_taylor.CENTRE, 0, 0], second[checker_taylor.CENTRE :, 0, 0]),
    ]


@every_function
@pytest.mark.parametrize("radius", [2.0**-10, 0.125, 0.5, 2.0])
def test_intervals_and_taylor_models(name, radius):
    grid = np.linspace(-1, 1, 9).tolist()
    for x, y in defined_points(name):
        box = {
            v: Variable(v, "state", const(c - radius), const(c + radius))
            for v, c in zip("xy", (x, y), strict=True)
        }
        least, most = Ranges(box)[compiled(name)]
        for lo, hi, remainder, quadratic in both_models(
            compiled(name), checked(name), (x, y), radius
        ):
            if radius < 0.1:
                assert hi - lo < 0.1
                assert most - least < 0.1 or name == "tan"  # Solvers get it as a quotient.
                assert remainder < 1e-5
            for p, q in ((p, q) for p in grid for q in grid if x + radius * p != y + radius * q):
                value = truth(name, x + radius * p, y + radius * q)
                assert not (value < max(lo, least) - 1e-13)
                assert not (value > min(hi, most) + 1e-13)
                model = quadratic @ [1, p, q, p * p, p * q, q * q]
                assert not abs(value - model) > remainder + 1e-13


@pytest.mark.parametrize("name", ["abs", "max"])
def test_the_remainder_across_a_kink_is_that_of_the_chord(name):
    ours, theirs = (
        apply(name, *(x + y, y)[: FUNCTIONS[name].arity])
        for apply, x, y in ((call, X, Y), (checker_expr.apply, CX, CY))
    )
    for _, _, remainder, quadratic in both_models(ours, theirs, (0, 0), 0.5):
        assert remainder == pytest.approx(0.125 if name == "max" else 0.5)
        assert quadratic[2] == pytest.approx(0.5 if name == "max" else 0)


def test_a_switch_ignores_a_branch_that_is_out_of_force_and_holds_all_on_its_surface():
    ours, theirs = (
        apply("switch", x, apply("log", -x), y + y + y, apply("log", x))
        for apply, x, y in ((call, X, Y), (checker_expr.apply, CX, CY))
    )
    for x in (-1, 1):
        assert Evaluator([ours], "xy")([x, 1])[0] == 0
        assert ball_arithmetic.enclose([ours], {"x": arb(x), "y": arb(1)})[0] == 0
        assert checker_balls.enclose([theirs], {"x": arb(x), "y": arb(1)})[0] == 0
        assert all(hi - lo < 0.3 for lo, hi, *_ in both_models(ours, theirs, (x, 1), 0.125))
    assert Evaluator([ours], "xy")([0, 1])[0] == 3
    ours, theirs = (
        apply("switch", x, -y, y + y + y, y)
        for apply, x, y in ((call, X, Y), (checker_expr.apply, CX, CY))
    )
    for centre in (-0.125, 0, 0.125):
        for lo, hi, remainder, quadratic in both_models(ours, theirs, (centre, 1), 0.125):
            assert lo <= -1
            assert hi >= 3
            assert all(abs(value - quadratic[0]) <= remainder for value in (-1, 3))
    for enclose, expr in ((ball_arithmetic.enclose, ours), (checker_balls.enclose, theirs)):
        (hull,) = enclose([expr], {"x": arb(0), "y": arb(1)})
        assert hull.contains(-1)
        assert hull.contains(3)


def test_the_order_of_arguments_tells_nodes_apart():
    for apply, x, y in ((call, X, Y), (checker_expr.apply, CX, CY)):
        assert apply("piece", x, x, y) is not apply("piece", x, y, x)


@every_function
def test_a_rational_value_is_the_true_one(name):
    for x in map(Fraction, (-4, -1, 0, "1/4", 1, 2)):
        values = (x, Fraction(1, 2), Fraction(3), Fraction(5))[: FUNCTIONS[name].arity]
        found = call(name, *map(const, values)).rational
        assert found == checker_expr.apply(name, *map(checker_expr.number, values)).rational
        assert found is None or found == pytest.approx(TRUTH[name](*values))


@every_function
def test_smtlib(name):
    z3 = pytest.importorskip("z3")
    domain = (Interval("x", const(0.75), const(0.7501)), Interval("y", const(0.25), const(0.2501)))
    for offset, answer in ((0.01, z3.unsat), (-0.01, z3.sat)):
        row = Atom(compiled(name) - const(truth(name, 0.75, 0.25) + offset), "<")
        goals = [Goal("claim", domain, (), InputSet(), (row,), Equilibrium((ZERO, ZERO), ()))]
        for dialect in DIALECTS.values():
            text = smtlib.script(compile_goals(goals, "eliminated", dialect), dialect)
            assert not any(
                f"({unknown} " in text for unknown in ("asin", "softplus", "max", "switch", "piece")
            )
            if dialect.name == "smtlib":
                solver = z3.Solver()
                solver.from_string(text)
                assert solver.check() == answer


@pytest.mark.parametrize("name", [n for n, f in FUNCTIONS.items() if callable(f.smt) or f.implicit])
def test_what_a_solver_is_told_in_place_of_a_function_is_true(name):
    function = FUNCTIONS[name]
    if function.implicit:
        sides = function.implicit.sides(call, X - Y, compiled(name))
    else:
        sides = compiled(name), function.smt(call, *arguments(name, X, Y))
    left, right = Evaluator(sides, "xy")(np.transpose(defined_points(name)))
    assert left == pytest.approx(right)

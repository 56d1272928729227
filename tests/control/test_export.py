"""Exported code is compiled, run and held against the library."""

import ctypes
import re
import runpy
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from compiled_c import STRICT, Compiled, needs_compiler, needs_cxx
from control_cases import FEATURES, SPECS, STABILIZED, controller, result, unverified

import clbf

AWKWARD = """
state int, θ, np, t0, lambda, 速度 in [-2, 2]  # */ ??/ \\
input double, x, NAN in [-1, 1]
int' = -int + double
θ' = -θ + x
np' = -np + NAN
t0' = -t0
lambda' = -lambda
速度' = -速度
barrier int^2 + θ^2 + np^2 + t0^2 + lambda^2 + 速度^2 <= 1
"""
AWKWARD_NAME = 'a*/b/*c??/\n#error\r"""\\\u202e\udcff\x00coding: utf-7 */.clbf\\'


def trial_points(law):
    """States of C, its boundary, the turn of the bump, the equilibrium, outside, and nonsense."""
    random, plant = np.random.default_rng(6), law._design.plant
    inside, centre = law.sample(120), plant.equilibrium
    states = [
        inside,
        centre + (inside[::2] - centre) * (1 - 10 ** random.uniform(-7, -1, (60, 1))),
        centre + (inside[:20] - centre) * 10 ** random.uniform(-9, 0, (20, 1)),
        random.uniform(2 * plant.lower - centre, 2 * plant.upper - centre, (60, len(centre))),
        [centre, centre + np.nan, centre + np.inf, centre + 1e200],
    ]
    x = np.concatenate(states)
    nominal = 2 * random.normal(size=(len(x), len(law.inputs)))
    nominal[:3] = [[np.nan], [np.inf], [1e70]]
    return x, nominal


def agree(exported, library):
    np.testing.assert_allclose(exported, library, rtol=1e-9, atol=1e-9, equal_nan=False)


def check_c(law, folder):
    code, (x, nominal) = Compiled(law, folder), trial_points(law)
    agree(code.control(x), law(x))
    agree(code.filter(x, nominal), law.filter(x, nominal))
    agree(code.numbers("clbf_value", x), law.value(x))
    agree(code.numbers("clbf_barrier", x), law.barrier(x))
    clear = np.abs(law.barrier(x) - 1) > 1e-12
    assert np.array_equal(code.numbers("clbf_covers", x, ctypes.c_int)[clear], law.covers(x)[clear])


def check_python(law, folder):
    (folder / "controller.py").write_text(law.export("python"), encoding="utf-8")
    code, (x, nominal) = runpy.run_path(folder / "controller.py"), trial_points(law)
    agree(code["control"](x), law(x))
    agree(code["safety_filter"](x, nominal), law.filter(x, nominal))
    agree(code["value"](x), law.value(x))
    agree(code["barrier"](x), law.barrier(x))
    assert np.array_equal(code["covers"](x), law.covers(x))
    assert (code["STATES"], code["INPUTS"]) == (law.states, law.inputs)


CHECKS = [pytest.param(check_c, marks=needs_compiler), check_python]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", [*STABILIZED, *SPECS, *FEATURES, "fixed_input"])
def test_an_export_agrees_with_the_library(name, check, tmp_path):
    check(controller(name), tmp_path)


@pytest.mark.parametrize("check", CHECKS)
def test_the_gain_and_the_rate_are_exported(check, tmp_path):
    check(result("oscillator_box").controller(gain=7, rate=0.2), tmp_path)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", ["pendulum", "gusts"])
def test_the_law_lqr_is_exported(name, check, tmp_path):
    check(result(name).controller(law="lqr"), tmp_path)


@pytest.mark.parametrize("check", CHECKS)
def test_any_name_gives_valid_code(check, tmp_path):
    verified = clbf.verify(clbf.loads(AWKWARD, AWKWARD_NAME.replace("/", "\u2215") + "??"))
    check(verified.controller(), tmp_path)


@pytest.mark.parametrize("check", CHECKS)
def test_any_origin_stays_a_comment(check, tmp_path, monkeypatch):
    monkeypatch.setattr("clbf.controller.__version__", AWKWARD_NAME)
    check(controller("no_input"), tmp_path)


def test_the_python_file_needs_numpy_only(tmp_path):
    (tmp_path / "mixed.py").write_text(controller("mixed").export("python"))
    script = "import sys, mixed; mixed.control([1, 0]); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True, text=True
    )
    assert not {"clbf", "scipy", "sympy", "flint"} & set(done.stdout.split())


def test_the_c_file_needs_libm_only_and_holds_what_it_uses():
    source = controller("toy").export("c")
    assert re.findall(r"#include.*", source) == ["#include <math.h>"]
    assert not re.search(r"alloc\(|walk|static double \w+ =", source)


@pytest.mark.parametrize("language", ["c", "python"])
def test_the_header_says_what_is_proved(language):
    source = controller("toy").export(language)
    header = " ".join(re.sub(r"[#*]", "", source[:2500]).split())
    assert "continuous time and exact arithmetic" in header
    assert "does not cover the sampled loop" in header
    assert result("toy")._model.spec.fingerprint() in header
    assert "No state is stabilized" in " ".join(
        re.sub(r"[#*]", "", controller("barrier_only").export(language)).split()
    )


@pytest.mark.parametrize("language", ["c", "python"])
def test_the_header_names_assumptions_disturbances_and_the_period(language):
    def header(name):
        return " ".join(re.sub(r"[#*]", "", controller(name).export(language)[:3500]).split())

    assert "Assumed, and not enforced: v in [0, 35]" in header("car_ahead")
    assert "disturbance push in [-2, 2]" in header("car_ahead")
    assert "add `period T`" in header("car_ahead")
    assert "at least every 0.05" in header("held_target")
    assert "Reaching the target is proved for continuous feedback only" in header("held_target")
    assert "Warning" not in header("held_target")


@needs_cxx
@pytest.mark.parametrize("standard", ["c++11", "c++14"])
def test_the_c_is_also_cxx(standard, tmp_path):
    names = "toy", "mixed", "no_input", "kinks", "gusts", "worst_inside", "held", "held_target"
    for name in names:
        (tmp_path / f"{name}.cpp").write_text(controller(name).export("c"), encoding="utf-8")
    command = ["c++", f"-std={standard}", *STRICT, "-fsyntax-only", *tmp_path.glob("*.cpp")]
    subprocess.run(command, check=True)


MAIN = """
#include <stdio.h>
#include "cart.h"
#include "Robot_2.h"
#include "cart.h"
int main(void)
{
    const double x[CART_STATES] = {0.3, 0.4}, y[ROBOT_2_STATES] = {0.99, 7}, push[] = {3, 1};
    double u[CART_INPUTS], v[ROBOT_2_INPUTS];
    cart_control(x, u);
    Robot_2_filter(y, push, v);
    printf("%.17g %.17g %.17g %d\\n", u[0], v[0], cart_value(x), Robot_2_covers(y));
    return 0;
}
"""


@needs_compiler
@pytest.mark.parametrize(
    "compiler", [["cc", "-std=c99"], pytest.param(["c++", "-std=c++11", "-xc++"], marks=needs_cxx)]
)
def test_two_controllers_link_into_one_program(compiler, tmp_path):
    cart, robot = controller("toy"), controller("held")
    for prefix, law in ("cart", cart), ("Robot_2", robot):
        (tmp_path / f"{prefix}.c").write_text(law.export("c", prefix=prefix), encoding="utf-8")
        (tmp_path / f"{prefix}.h").write_text(law.header(prefix=prefix), encoding="utf-8")
    (tmp_path / "main.c").write_text(MAIN)
    subprocess.run(["cc", "-c", "cart.c", "Robot_2.c"], cwd=tmp_path, check=True)
    link = [*compiler, *STRICT, "main.c", "-xnone", "cart.o", "Robot_2.o", "-lm", "-o", "both"]
    subprocess.run(link, cwd=tmp_path, check=True)
    printed = list(map(float, subprocess.check_output([tmp_path / "both"]).split()))
    x, y = [0.3, 0.4], [0.99, 7]
    agree(printed, [cart(x)[0], robot.filter(y, [3, 1])[0], cart.value(x), 1])
    assert printed[1] < 0


@needs_compiler
def test_constants_are_exact(tmp_path):
    bounds = "[-pi*1e-300, 0.1 + 2^-55]"
    text = f"state x in [-2, 2]\ninput u in {bounds}\nx' = u - x\nbarrier x^2 <= 1"
    code = Compiled(clbf.verify(clbf.loads(text)).controller(), tmp_path)
    ends = code.filter(np.zeros((2, 1)), [[-1], [1]])[:, 0].tolist()
    assert ends == [float(-Fraction(np.pi) / 10**300), float(Fraction(1, 10) + Fraction(1, 2**55))]


@pytest.mark.parametrize(("line", "role"), [("band 1e-400", "band"), ("rate 1e-400", "rate")])
def test_a_constant_that_no_float_holds_is_refused(line, role):
    verified = clbf.verify(clbf.loads(SPECS["no_input"].replace("band 0.2", line)))
    with pytest.raises(clbf.UsageError, match=f"but the {role}"):
        verified.controller()
    with pytest.raises(clbf.UsageError, match=f"but the {role}"):
        verified.controller(unverified=True).export("c")


@pytest.mark.parametrize(
    ("bound", "effect", "role"), [(1, "1e-400", "a coefficient"), ("1e-400", 1, "a limit")]
)
def test_any_such_constant_is_found(bound, effect, role):
    text = f"state x in [-2, 2]\ninput u in [0, {bound}]\nx' = {effect}*u - x\nbarrier x^2 <= 1"
    assert unverified(text)._design.lost_constant.startswith(role)

"""`clbf simulate`, `clbf plot` and `clbf export`, as a user runs them."""

import csv
import json
import runpy
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from control_cases import EXAMPLES, FEATURES, SPECS, controller, result

from clbf.cli import main

PENDULUM, WEAK, CRUISE = (EXAMPLES / f"{name}.clbf" for name in ("pendulum", "toy_weak", "cruise"))
BALL = EXAMPLES / "oscillator_ball.clbf"


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def clbf(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_simulate_reports_safety_inputs_and_convergence():
    done = clbf("simulate", BALL, "--runs", 4, "--seed", 3)
    law = controller("oscillator_ball")
    inputs = np.concatenate([law.simulate(x).inputs[:, 0] for x in law.sample(4, seed=3)])
    assert done.exit_code == 0
    for fact in "4 converged", "1 (no run left C)", "it never rose", "Lin-Sontag":
        assert fact in done.stdout
    assert f"from {inputs.min():.6g} to {inputs.max():.6g}" in done.stdout


def test_starts_are_expressions_and_runs_become_json_and_csv():
    starts = "--from", "theta = pi + b", "--from", "3,-1/2"
    done = clbf("simulate", PENDULUM, *starts, "--csv", "runs.csv", "--json")
    first, second = json.loads(done.stdout)["runs"]
    assert first["start"] == {"theta": pytest.approx(np.pi + 0.1), "omega": 0}
    assert second["start"] == {"theta": 3, "omega": -0.5}
    assert first["end"]["theta"] == pytest.approx(np.pi, abs=1e-3)
    table = np.genfromtxt("runs.csv", delimiter=",", names=True)
    assert table.dtype.names == ("run", "t", "theta", "omega", "torque", "h", "W")
    assert table[table["run"] == 2]["h"].max() == second["largest_barrier"]
    states = np.column_stack([table["theta"], table["omega"]])
    assert table["torque"] == pytest.approx(controller("pendulum")(states)[:, 0])


def test_columns_keep_apart_from_the_specs_names(tmp_path):
    (tmp_path / "s.clbf").write_text(
        "state h, t in [-2, 2]\nh' = -h\nt' = -t\nbarrier h^2 + t^2 <= 1"
    )
    assert clbf("simulate", "s.clbf", "--runs", 1, "--csv", "s.csv").exit_code == 0
    with open("s.csv") as file:
        assert next(csv.reader(file)) == ["run", "t_", "h", "t", "h_", "W"]


def test_a_nominal_input_is_filtered(tmp_path):
    (tmp_path / "s.clbf").write_text(SPECS["barrier_only"])
    options = "--from", "0,0", "--nominal", "u=1+x", "--rate", 5, "--duration", 9, "--json"
    (run,) = json.loads(clbf("simulate", "s.clbf", *options).stdout)["runs"]
    assert run["time"] == 9
    assert run["largest_barrier"] == pytest.approx(1, abs=1e-6)
    assert run["input_range"]["u"][1] > 1


def test_a_refuted_spec_is_run_with_a_warning():
    done = clbf("simulate", WEAK, "--runs", 4, "--from", "0,9")
    assert done.exit_code == 1
    assert "cbf is refuted" in done.stderr
    assert "1 started outside C" in done.stdout
    assert "it rose by" in done.stdout


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("new/a.SVG", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_plot_writes_each_format(name, start, tmp_path):
    assert clbf("plot", BALL, "-o", name, "--boxes", "compat").exit_code == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_plot_draws_a_refuted_spec_and_says_so(tmp_path):
    assert clbf("plot", WEAK, "-o", "weak.svg", "--runs", 1).exit_code == 1
    assert "counterexample to cbf" in (tmp_path / "weak.svg").read_text()


def test_export_writes_the_language_of_the_suffix_or_the_option(tmp_path):
    assert clbf("export", PENDULUM, "-o", "law.py").exit_code == 0
    assert runpy.run_path("law.py")["control"]([3, 0]) == controller("pendulum")([3, 0])
    assert clbf("export", PENDULUM, "--language", "c", "-o", "law.txt").exit_code == 0
    assert (tmp_path / "law.txt").read_text() == controller("pendulum").export("c")


@pytest.mark.parametrize(
    ("arguments", "status"),
    [([WEAK], 1), ([PENDULUM, "--param", "m=5"], 1), ([PENDULUM, "--timeout", 1e-9], 3)],
)
def test_export_refuses_what_is_not_verified(arguments, status, tmp_path):
    (tmp_path / "law.c").write_text("before")
    done = clbf("export", *arguments, "-o", "law.c")
    assert (done.exit_code, (tmp_path / "law.c").read_text()) == (status, "before")
    assert "is not verified" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", BALL, "--from", "1"], "one value for each of these: x, y"),
        (["simulate", BALL, "--from", "z=1"], "`z` is not one of these"),
        (["simulate", BALL, "--from", "x=1,x=2"], "twice"),
        (["simulate", BALL, "--from", "x=y"], "finite constant"),
        (["simulate", BALL, "--from", "x=1/0"], "--from"),
        (["simulate", BALL, "--from", "x=1\nband 3"], "one line"),
        (["simulate", BALL, "--from", "x=k"], "unknown name `k`"),
        (["simulate", BALL, "--nominal", "u1=u2"], "cannot depend on the input"),
        (["simulate", BALL, "--gain", "nan"], "positive"),
        (["simulate", BALL, "--runs", 0], "nothing to run"),
        (["simulate", BALL, "--period", 0], "positive"),
        (["simulate", BALL, "--disturbance", "worst"], "has a `disturbance`"),
        (["export", BALL, "-o", "a.c", "--prefix", "2 x"], "start with a letter"),
        (["export", BALL, "-o", "a.py", "--header", "a.h"], "are for C"),
        (["export", BALL, "-o", "a.c", "--header", "a.c"], "overwrite the output"),
        (["simulate", CRUISE], "no `barrier`"),
        (["plot", BALL, "-o", "a.jpg"], ".png, .svg or .pdf"),
        (["plot", BALL, "-o", "a.png", "--plane", "x"], "two different states"),
        (["plot", BALL, "-o", "a.png", "--boxes", "nothing"], "no proof by boxes"),
        (["export", BALL, "-o", "law"], "--language"),
        (["export", CRUISE, "-o", "law.c"], "no `barrier`"),
        (["export", "missing.clbf", "-o", "law.c"], "missing.clbf"),
    ],
)
def test_bad_usage_exits_with_2_and_writes_nothing(arguments, message, tmp_path):
    done = clbf(*arguments)
    assert (done.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert message in done.stderr


def test_the_spec_is_never_overwritten(tmp_path):
    (tmp_path / "s.clbf").write_text(SPECS["no_input"])
    assert clbf("export", "s.clbf", "--language", "c", "-o", "./s.clbf").exit_code == 2
    assert clbf("simulate", "s.clbf", "--csv", "s.clbf").exit_code == 2
    assert (tmp_path / "s.clbf").read_text() == SPECS["no_input"]


def test_help_verify_and_export_load_no_heavy_library():
    script = f"""
import sys
from clbf.cli import main
for arguments in ["--help"], ["verify", {str(BALL)!r}], ["export", {str(BALL)!r}, "-o", "a.c"]:
    assert not main(arguments, standalone_mode=False)
assert not {{"matplotlib", "scipy.integrate", "sympy"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def written(tmp_path, name):
    (tmp_path / "s.clbf").write_text(FEATURES[name])
    return "s.clbf"


def test_export_warns_of_a_missing_period(tmp_path):
    assert "add `period T`" in clbf("export", BALL, "-o", "law.c").stderr
    assert "warning" not in clbf("export", written(tmp_path, "held"), "-o", "law.c").stderr


def test_export_writes_a_header_with_the_prefix(tmp_path):
    done = clbf("export", PENDULUM, "-o", "p.c", "--prefix", "p", "--header", "p.h", "--law", "lqr")
    law = result("pendulum").controller(law="lqr")
    assert done.exit_code == 0
    assert (tmp_path / "p.c").read_text() == law.export("c", prefix="p")
    assert (tmp_path / "p.h").read_text() == law.header(prefix="p")


def test_simulate_takes_the_period_and_the_disturbance(tmp_path):
    spec = written(tmp_path, "held_target")
    done = clbf("simulate", spec, "--from", "1", "--csv", "run.csv")
    assert ("0.05, with the input held" in done.stdout, done.stderr) == (True, "")
    assert "1 reached" in done.stdout
    assert set(np.genfromtxt("run.csv", delimiter=",", names=True)["d"]) == {0.1}
    options = "--period", 0.5, "--disturbance", "d=x/2", "--json"
    done = clbf("simulate", spec, "--from", "1", *options)
    assert json.loads(done.stdout)["period"] == 0.5
    assert "a period of up to 0.05" in done.stderr
    assert "beyond the spec's bounds" in done.stderr


def test_simulate_reports_a_breach_from_outside_c():
    done = clbf("simulate", EXAMPLES / "toy.clbf", "--from", "0,-2.5", "--duration", 1)
    assert "the run breaks `safe sin(x1) + cos(x1) + x2 + 1 >= 0` from the start" in done.stdout


def test_simulate_says_when_an_assumption_fails(tmp_path):
    arguments = "simulate", written(tmp_path, "car_ahead"), "--from", "10,8,100"
    done = clbf(*arguments)
    assert "the run leaves `lead in [0, 35]` at t = 4\n" in done.stdout
    assert "no run left C" in done.stdout
    (run,) = json.loads(clbf(*arguments, "--json").stdout)["runs"]
    assert run["failed_assumption"] == {"time": pytest.approx(4), "text": "lead in [0, 35]"}

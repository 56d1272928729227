"""Every backend, in every encoding, on several barriers, kinks, jumps, seams and disturbances."""

from functools import cache

import pytest
from labels import expectations
from solver_cases import AMPLE, need
from spec_texts import ROOT

import clbf
from clbf.backends.protocol import ENCODINGS

SOLVERS = ("z3", "cvc5", "dreal")
CASES = {path.stem: path for path in ROOT.glob("tests/cases/*/*.clbf")}
load = cache(lambda name: clbf.load(CASES[name]))


def label(spec, obligation):
    expected = expectations(CASES[spec])
    return expected.get(obligation) or expected[None]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("backend", ["native", *SOLVERS])
@pytest.mark.parametrize(("spec", "obligation"), [("corner", "cbf"), ("sliding_kink", "cbf")])
def test_a_conflict_of_several_rows_is_found_in_each_encoding(spec, obligation, backend, encoding):
    need(backend)
    options = {"backend": backend, "encoding": encoding, "only": obligation, "timeout": AMPLE}
    decided = clbf.verify(load(spec), **options)[obligation]
    assert {decided.verdict} == label(spec, obligation) == {"refuted"}
    assert decided.counterexample.state


@pytest.mark.parametrize("backend", SOLVERS)
@pytest.mark.parametrize(
    ("spec", "obligation"),
    [
        ("headway", "rate"),
        ("low_rate", "rate"),
        ("fading_brake", "fast"),
        ("fading_brake", "slow"),
        ("saturated", "clf"),
        ("switched", "cbf"),
        ("darboux_late_start", "initial"),
        ("worst_inside", "cbf"),
        ("cruise", "cbf"),
        ("uncertain_divisor", "defined"),
    ],
)
def test_a_solver_decides_it_outright(spec, obligation, backend):
    need(backend)
    decided = clbf.verify(load(spec), backend=backend, only=obligation, timeout=AMPLE)[obligation]
    assert {decided.verdict} == label(spec, obligation)
    assert decided.backend == backend


@pytest.mark.parametrize("backend", SOLVERS)
@pytest.mark.parametrize(
    ("spec", "obligation"),
    [("blind", "cbf"), ("cruise_optimist", "cbf"), ("seam_kink", "cbf")],
)
def test_what_is_false_is_not_verified_in_the_time_given(spec, obligation, backend):
    need(backend)
    options = {"backend": backend, "only": obligation, "timeout": 0.5}
    assert clbf.verify(load(spec), **options).verdict in ("refuted", "unknown")


def test_a_solvers_counterexample_names_the_disturbance_and_replays(tmp_path):
    result = clbf.verify(load("worst_inside"), backend="z3", only="cbf", timeout=AMPLE)
    (disturbance,) = result["cbf"].counterexample.disturbances
    assert 1.2 * (1 - disturbance["d"] ** 2) >= 1
    result.write_certificate(tmp_path / "c.cert")
    assert clbf.check(load("worst_inside"), tmp_path / "c.cert")["cbf"].verdict == "refuted"


@pytest.mark.parametrize("backend", SOLVERS)
def test_a_solver_says_that_it_takes_no_held_input(backend):
    need(backend)
    problem = clbf.loads("state x in [-2, 2]\nx' = -x\nbarrier x^2 <= 1\nperiod 0.1")
    result = clbf.verify(problem, backend=backend, timeout=AMPLE)
    assert (result["cbf"].verdict, result["sampled"].verdict) == ("verified", "unknown")
    assert f"{backend} does not take a held input" in result["sampled"].reason

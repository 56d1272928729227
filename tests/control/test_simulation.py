"""Closed-loop runs, and the states that they start from."""

import numpy as np
import pytest
from control_cases import EXAMPLES, STABILIZED, controller, excess, result

import clbf
from clbf.control.numeric_model import NumericModel
from clbf.control.sampling import sample


def unverified(text):
    return clbf.verify(clbf.loads(text), only=["defined"]).controller(unverified=True)


@pytest.mark.parametrize("name", STABILIZED)
def test_fifty_runs_stay_safe_and_converge(name):
    law = controller(name)
    starts = law.sample(50)
    assert (law.barrier(starts) > 1 - 1e-12).sum() == 25
    for run in map(law.simulate, starts):
        assert run.barrier.max() <= 1
        assert excess(result(name)._model, run.inputs) <= 1e-15
        assert (np.diff(run.value) < 0).all()
        assert run.ending == "converged"
        assert run.value[-1] <= 1e-9
        goal = [np.pi, 0] if name == "pendulum" else np.zeros(len(law.states))
        assert run.states[-1] == pytest.approx(goal, abs=1e-3)


def test_a_run_follows_the_exact_solution():
    run = controller("no_input").simulate(0.9, duration=3)
    assert (run.ending, run.time[-1]) == ("elapsed", 3)
    assert run.states[:, 0] == pytest.approx(0.9 * np.exp(-run.time), rel=1e-7)
    assert run.inputs.shape == (len(run.time), 0)


@pytest.mark.parametrize("band", [0.0003, 0.0002])
def test_a_run_slides_along_a_very_narrow_band(band):
    text = (EXAMPLES / "toy.clbf").read_text().replace("band 0.5", f"band {band}")
    law = clbf.verify(clbf.loads(text)).controller()
    for start in law.sample(16)[[0, 10]]:
        run = law.simulate(start)
        assert run.ending == "converged"
        assert run.barrier.max() <= 1


@pytest.mark.parametrize("name", ["toy", "pendulum", "oscillator_polytope", "barrier_only"])
def test_the_filter_keeps_a_reckless_input_safe(name):
    law = controller(name)
    runs = [law.simulate(x, nominal=[3] * len(law.inputs)) for x in law.sample(2)]
    assert {run.ending for run in runs} == {"elapsed"}
    assert 0.95 < runs[1].barrier.max() <= 1 + 1e-7
    assert runs[0].barrier.max() <= 1 + 1e-7


def test_the_default_duration_suits_the_nominal_input():
    law = unverified("state x in [-2, 2]\ninput u\nx' = u\nbarrier x^2 <= 1")
    assert law.simulate(0, nominal=0.001).time[-1] == 20_000


def test_a_harmless_nominal_input_passes_unchanged():
    run = controller("barrier_only").simulate(
        [0, 0], duration=5, nominal=lambda t, x: np.sin(t) / 9
    )
    assert run.inputs[:, 0] == pytest.approx(np.sin(run.time) / 9)


@pytest.mark.parametrize(
    ("rate", "start", "ending"),
    [
        ("x", 0.5, "escaped"),
        ("x - 4*x^3", 0.1, "stalled"),
        ("x*sqrt(1.5 - x) + x", 0.5, "stalled"),
        ("x*sqrt(1.5 - x)", 1.9, "stalled"),
        ("x", 0, "converged"),
    ],
)
def test_every_run_ends_and_says_how(rate, start, ending):
    law = unverified(f"state x in [-2, 2]\nx' = {rate}\nbarrier x^2 <= 1\nlyapunov x^2\nband 0.1")
    run = law.simulate(start)
    assert run.ending == ending
    assert np.isfinite(run.states).all()


def test_samples_are_seeded():
    law = controller("converter")
    assert np.array_equal(law.sample(9, seed=1), law.sample(9, seed=1))
    assert not np.array_equal(law.sample(9, seed=1), law.sample(9, seed=2))


def test_samples_fill_a_speck_of_a_set_evenly():
    text = "state x, y in [-100, 100]\nx' = 0\ny' = 0\nbarrier (x - 7)^2 + (y - 3)^2 <= 1e-4"
    states = sample(NumericModel(clbf.loads(text)._model), 1000)
    radii = np.hypot(*(states - [7, 3]).T) / 0.01
    assert radii.max() <= 1 + 1e-9
    assert np.mean(radii < 0.5) == pytest.approx(0.25, abs=0.05)


def test_an_empty_set_has_no_samples():
    with pytest.raises(clbf.UsageError, match="no state of C"):
        unverified("state x in [-1, 1]\nx' = 0\nbarrier x^2 <= -1").sample(3)

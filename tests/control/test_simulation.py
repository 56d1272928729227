"""Closed-loop runs, and the states that they start from."""

import numpy as np
import pytest
from control_cases import EXAMPLES, FEATURES, STABILIZED, controller, excess, result, unverified

import clbf
from clbf.control.numeric_model import NumericModel
from clbf.control.sampling import sample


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


@pytest.mark.parametrize("band", [2e-4, 1e-7, 1e-30])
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


def test_a_thin_band_is_followed_where_v_is_a_multiple_of_h():
    text = "state x in [-2, 2]\ninput u in [-2, 2]\nx' = x + u\nbarrier 100*x^2 <= 100"
    law = clbf.verify(clbf.loads(text + "\nlyapunov x^2\nband 1e-9")).controller()
    assert law.simulate(1).ending == "converged"


def test_a_held_input_follows_the_exact_solution():
    law = unverified("state x in [-9, 9]\ninput u\nx' = x + u\nbarrier x^2 <= 64", rate=100)
    run = law.simulate(1, duration=1, nominal=lambda t, x: -2 * x, period=0.25)
    factor = 2 - np.exp(0.25)
    assert (run.period, run.time.tolist()[-1]) == (0.25, 1)
    sample, since = np.divmod(run.time[:-1] + 1e-12, 0.25)
    assert run.inputs[:-1, 0] == pytest.approx(-2 * factor**sample)
    assert run.states[:-1, 0] == pytest.approx(factor**sample * (2 - np.exp(since)))
    assert len(run.time) > 16


def test_a_stiff_plant_can_be_held():
    law = unverified("state x in [-2, 2]\ninput u\nx' = 1e7*(u - x)\nbarrier x^2 <= 1", rate=1e9)
    run = law.simulate(0, duration=0.3, nominal=0.5, period=0.1)
    assert (run.ending, run.states[-1, 0]) == ("elapsed", pytest.approx(0.5))


@pytest.mark.parametrize("name", FEATURES)
def test_the_filter_keeps_c_with_every_construct(name):
    law = controller(name)
    for start, push in zip(law.sample(4)[::2], (30, -0.3), strict=True):
        run = law.simulate(start, nominal=[push] * len(law.inputs), duration=2 * law.time_scale)
        covered = run.time < (run.failed_assumption or [np.inf])[0]
        assert (run.ending, run.breach) == ("elapsed", None)
        assert run.barrier[covered].max() <= 1 + 1e-7


@pytest.mark.parametrize("law", ["sontag", "lqr"])
@pytest.mark.parametrize("name", [name for name in FEATURES if "lyapunov" in FEATURES[name]])
def test_the_law_arrives_with_every_construct(name, law):
    made = result(name).controller(law=law)
    run = made.simulate(made.sample(1)[0])
    assert run.ending == ("reached" if "target" in FEATURES[name] else "converged")
    assert run.barrier.max() <= 1 + 1e-9


def test_a_run_stays_on_a_jump_that_holds_it():
    law = unverified("state x in [-2, 2]\nx' = 0.5 - sign(x)\nbarrier x^2 <= 1")
    run = law.simulate(0.5, duration=3)
    assert run.ending == "elapsed"
    assert run.states[:, 0] == pytest.approx(np.maximum(0.5 - run.time / 2, 0), abs=1e-5)


def test_a_periodic_state_goes_round():
    run = controller("wheel").simulate([0, 1], nominal=3, duration=20)
    assert run.ending == "elapsed"
    assert np.abs(run.states[:, 0]).max() <= np.pi
    assert (np.diff(run.states[:, 0]) < -5).sum() > 4


@pytest.mark.parametrize(
    ("lines", "rate", "worst"),
    [
        ("disturbance d in [-1, 2]", "-d", [-1]),
        ("disturbance d in [-1, 1]", "1 - (d - 0.37)^2", [0.37]),
        ("disturbance d, e in ball(5)", "3*d - 4*e", [3, -4]),
        ("disturbance c, d, e, f, g in [0, 1]", "c - d + e/100 - f + g", [1, 0, 1, 0, 1]),
    ],
)
def test_the_worst_disturbance_is_found(lines, rate, worst):
    law = unverified(f"state x in [-2, 2] assumed\n{lines}\nx' = {rate}\nbarrier x <= 1")
    assert law.simulate(0, duration=0.1).disturbances[-1] == pytest.approx(worst, abs=0.01)


def test_the_worst_disturbance_acts_through_other_states():
    # While the car ahead is the faster, its braking has no part in dot(h).
    run = controller("car_ahead").simulate([10, 30, 50], nominal=0, duration=2)
    assert (run.disturbances == -2).all()


def test_a_disturbance_may_be_random_or_given():
    law = unverified("state x in [-9, 9]\ndisturbance d in [-1, 1]\nx' = d\nbarrier x^2 <= 1")
    same, again, other = (
        law.simulate(0, duration=1, disturbance="random", seed=seed).disturbances
        for seed in (1, 1, 2)
    )
    assert np.array_equal(same, again)
    assert same[0] != other[0]
    assert -1 <= same.min() < 0 < same.max() <= 1
    assert law.simulate(0, duration=2, disturbance=0.25).states[-1] == pytest.approx([0.5])
    run = law.simulate(0, duration=1, disturbance=lambda t, x: t, period=0.1)
    assert run.states[-1] == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("lines", "text"), [("[-2, 1] assumed", "x in [-2, 1]"), ("[-2, 2]\nassume x <= 1", "x <= 1")]
)
def test_a_run_says_when_it_leaves_an_assumption(lines, text):
    law = unverified(f"state x in {lines}\nx' = 2\nbarrier x >= -1")
    for duration, ending in (None, "uncovered"), (0.8, "elapsed"):
        run = law.simulate(0, duration=duration)
        assert (run.ending, run.failed_assumption) == (ending, (pytest.approx(0.5), text))


@pytest.mark.parametrize("line", ["safe x <= 1.5", "unsafe 1.5 <= x <= 3"])
@pytest.mark.parametrize(("start", "time"), [(0, 1.5), (1.25, 0.25), (1.75, 0)])
def test_a_breach_is_reported_from_any_start(line, start, time):
    law = unverified(f"state x in [-4, 4]\nx' = 1\n{line}\nbarrier x^2 <= 1")
    assert law.simulate(start, duration=2).breach == (pytest.approx(time, abs=1e-5), line)


def test_starts_are_on_the_barrier_and_not_on_an_assumption():
    law = unverified("state x, y in [-9, 9] assumed\n[x, y]' = [0, 0]\nbarrier x^2 + y^2 >= 1")
    assert law.barrier(law.sample(20)[::2]) == pytest.approx(1)


def test_a_run_that_lingers_near_the_equilibrium_is_not_given_up():
    text = "state x, y in [-2, 2]\n[x, y]' = [-x, -y^3]\nbarrier x^2 + y^2 <= 1\nlyapunov x^2 + y^2"
    assert unverified(text).simulate([0.9, 1e-4]).ending == "converged"


def test_a_run_whose_w_levels_off_ends_soon():
    text = "state x in [-2, 2]\nx' = x - 4*x^3\nbarrier x^2 <= 1\nlyapunov x^2"
    run = unverified(text).simulate(0.9)
    assert (run.ending, run.states[-1, 0]) == ("stalled", pytest.approx(0.5))
    assert run.time[-1] < 1e4

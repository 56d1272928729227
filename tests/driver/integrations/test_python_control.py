"""Against the real python-control."""

import subprocess
import sys

import control
import numpy as np
import pytest
from control_cases import EXAMPLES, SPECS, controller
from spec_texts import ROOT

import clbf
from clbf.integrations.python_control import controller_system, filter_system, plant_system

FINE = {"rtol": 1e-8, "atol": 1e-10}


def test_the_interconnected_loop_is_the_one_that_clbf_simulates():
    plant, law = plant_system(clbf.load(EXAMPLES / "pendulum.clbf")), controller("pendulum")
    loop = control.interconnect(
        [plant, controller_system(law)], inplist=[], outlist=["theta", "omega", "torque"]
    )
    response = control.input_output_response(
        loop, np.linspace(0, 0.5, 6), 0, [3, 1], solve_ivp_kwargs=FINE
    )
    own = law.simulate([3, 1], duration=0.5)
    assert isinstance(loop, control.NonlinearIOSystem)
    assert response.outputs[:, -1] == pytest.approx([*own.states[-1], *own.inputs[-1]], abs=1e-5)


def test_the_filter_keeps_a_state_space_plant_in_c():
    plant = control.ss([[-1, 1], [0, 0]], [[0], [1]], np.eye(2), 0, inputs="u", outputs=["x", "v"])
    safe = controller("barrier_only")
    loop = control.interconnect(
        [plant, filter_system(safe)], inputs="u_nominal", outputs=["x", "v", "u"]
    )
    times = np.linspace(0, 6, 31)
    x, v, u = control.input_output_response(loop, times, 2.0, solve_ivp_kwargs=FINE).outputs
    assert 0.99 < safe.barrier(np.c_[x, v]).max() <= 1 + 1e-6
    assert (u[0], u[-1]) == pytest.approx((2, 0), abs=0.01)


def test_a_held_filter_keeps_a_sampled_plant_in_c():
    problem = clbf.loads(SPECS["barrier_only"] + "period 0.05")
    safe, linear = clbf.verify(problem).controller(), control.linearize(plant_system(problem), 0, 0)
    plant = control.ss(control.sample_system(linear, 0.05), inputs="u", outputs=["x", "v"])
    parts = [plant, filter_system(safe, dt=0.05)]
    loop = control.interconnect(parts, inputs="u_nominal", outputs=["x", "v"])
    states = control.input_output_response(loop, 0.05 * np.arange(60), 2.0).outputs.T
    assert 0.9 < safe.barrier(states).max() <= 1
    with pytest.raises(clbf.UsageError, match=r"`period` is 0\.05"):
        filter_system(safe, dt=0.1)


def test_a_nominal_signal_takes_no_name_of_the_spec():
    text = SPECS["barrier_only"].replace("v", "u_nominal")
    system = filter_system(clbf.verify(clbf.loads(text)).controller(), dt=0, name="guard")
    assert (system.name, system.input_labels) == ("guard", ["x", "u_nominal", "u_nominal_"])


@pytest.mark.parametrize(
    ("name", "dt", "message"),
    [
        ("barrier_only", 0.1, "add `period 0.1`"),
        ("barrier_only", True, "dt must be"),
        ("barrier_only", -1, "dt must be"),
        ("no_input", None, "no `input`"),
    ],
)
def test_what_the_proof_does_not_cover_is_refused(name, dt, message):
    with pytest.raises(clbf.UsageError, match=message):
        controller_system(controller(name), dt=dt)


def test_the_source_folder_of_that_name_does_not_hide_the_library():
    script = "import control, control.statesp; assert control.ss(-1, 1, 1, 0).nstates == 1"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)

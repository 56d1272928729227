"""Against the real Gymnasium, on the plant of the example."""

import runpy
from functools import cache

import gymnasium
import numpy as np
import pytest
from control_cases import EXAMPLES
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Discrete
from gymnasium.utils.env_checker import check_env

import clbf
from clbf.integrations.gymnasium import SafetyFilter

EXAMPLE = runpy.run_path(str(EXAMPLES / "random_agent.py"))
Pendulum = EXAMPLE["Pendulum"]


@cache
def controller(text=EXAMPLE["SPEC"]):
    return clbf.verify(clbf.loads(text)).controller()


def pendulum(**attributes):
    env = Pendulum()
    vars(env).update(attributes)
    return env


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped", "ignore:.*symmetric and norm")
def test_the_environment_checker_accepts_it_and_it_can_be_made_again():
    env = SafetyFilter(gymnasium.make(EnvSpec("Upright-v0", Pendulum)), controller())
    check_env(env, skip_render_check=True)
    assert gymnasium.make(env.spec).reset(seed=1)[1] == env.reset(seed=1)[1]


def test_random_actions_stay_in_c_and_each_change_is_reported():
    assert len(EXAMPLE["episode"](Pendulum())) < 500
    infos = EXAMPLE["episode"](SafetyFilter(Pendulum(), controller()))
    reports = [info["safety_filter"] for info in infos]
    assert len(reports) == 500
    assert all(report["covered"] for report in reports)
    assert 0.9 < max(report["barrier"] for report in reports) <= 1
    changed = [report["applied"][0] != report["nominal"][0] for report in reports]
    assert changed == [report["intervened"] for report in reports]
    assert 0 < sum(changed) < 400


def test_the_plant_gets_the_filters_input_unrounded():
    received = []
    inner = pendulum(action_space=Box(-0.5, 0.5, (1,), np.float32))
    spy = gymnasium.wrappers.TransformAction(inner, lambda u: received.append(u) or u, None)
    env = SafetyFilter(spy, controller())
    env.reset(seed=0)
    applied = [env.step(np.float32([0.3]))[4]["safety_filter"]["applied"] for _ in range(30)]
    assert np.array_equal(received, applied)
    assert [received[0].dtype, received[-1].dtype] == [np.float32, np.float64]


def test_an_observation_is_turned_into_the_state_and_nan_is_no_action():
    swapped = gymnasium.wrappers.TransformObservation(Pendulum(), lambda x: x[::-1], None)
    env = SafetyFilter(swapped, controller(), state=lambda y: y[::-1])
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0.0])
    env.reset(seed=0)
    report = env.step([np.nan])[4]["safety_filter"]
    assert report["barrier"] == controller().barrier(env.unwrapped.state) < 1
    assert report["intervened"]


def test_it_works_in_a_vector_of_environments():
    envs = gymnasium.vector.SyncVectorEnv([lambda: SafetyFilter(Pendulum(), controller())] * 2)
    envs.reset(seed=0)
    report = envs.step(np.array([[0.0], [9.0]]))[4]["safety_filter"]
    assert report["intervened"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"dt": 0.05}, "held for 0.05, but the spec's `period` is 0.02"),
        ({"action_space": Discrete(2)}, "must be a Box"),
        ({"action_space": Box(-1, 1, (2,))}, "must be a Box"),
        ({"action_space": Box(-0.4, 0.5, (1,))}, r"takes only \[-0.4, 0.5\]"),
        ({"observation_space": Box(-1, 1, (3,))}, "give `state`"),
    ],
)
def test_an_environment_that_the_proof_does_not_cover_is_refused(attributes, message):
    with pytest.raises(clbf.UsageError, match=message):
        SafetyFilter(pendulum(**attributes), controller())


def test_a_proof_for_continuous_feedback_gets_a_warning():
    with pytest.warns(UserWarning, match="add `period 0.02`"):
        SafetyFilter(Pendulum(), controller(EXAMPLE["SPEC"].replace("period 0.02", "")))

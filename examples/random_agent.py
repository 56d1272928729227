"""Random actions on an upright pendulum with gusts, at 50 Hz, with and without the safety filter.

It needs `pip install 'clbf[gymnasium]'`.
"""

import gymnasium
import numpy as np
from scipy.integrate import solve_ivp

import clbf
from clbf.integrations.gymnasium import SafetyFilter

SPEC = """
state angle in [-1, 1]
state rate in [-6, 6]
input torque in [-0.5, 0.5]
disturbance gust in [-0.05, 0.05]
angle' = rate
rate' = 19.62*sin(angle) + (torque + gust - 0.1*rate)/0.0375
barrier 15*angle^2 + 5*angle*rate + 0.5*rate^2 <= 0.8
period 0.02
"""


class Pendulum(gymnasium.Env):
    """It knows nothing of clbf. The observation is the angle from upright, and its rate."""

    dt = 0.02

    def __init__(self):
        self.action_space = gymnasium.spaces.Box(-0.5, 0.5, (1,), np.float64)
        self.observation_space = gymnasium.spaces.Box(-1e3, 1e3, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.1, 0.1, 2)
        return self.state.copy(), {}

    def step(self, action):
        push = action[0] + self.np_random.uniform(-0.05, 0.05)

        def flow(t, x):
            return x[1], 19.62 * np.sin(x[0]) + (push - 0.1 * x[1]) / 0.0375

        self.state = solve_ivp(flow, (0, self.dt), self.state, rtol=1e-10, atol=1e-12).y[:, -1]
        has_fallen = bool(abs(self.state[0]) > 1)
        return self.state.copy(), float(not has_fallen), has_fallen, False, {}


def episode(env, steps=500):
    """The `info` of each step, until the pendulum falls."""
    env.reset(seed=0)
    env.action_space.seed(0)
    infos, has_fallen = [], False
    while len(infos) < steps and not has_fallen:
        _, _, has_fallen, _, info = env.step(env.action_space.sample())
        infos.append(info)
    return infos


if __name__ == "__main__":
    print(f"alone: fell after {len(episode(Pendulum()))} steps")
    controller = clbf.verify(clbf.loads(SPEC)).controller()
    reports = [info["safety_filter"] for info in episode(SafetyFilter(Pendulum(), controller))]
    print(f"filtered: in C after {sum(r['covered'] for r in reports)} of {len(reports)} steps")
    print(f"the filter changed {np.mean([r['intervened'] for r in reports]):.0%} of the actions")

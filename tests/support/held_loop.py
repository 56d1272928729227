"""Sampled loops around compiled C, with plants and an integrator of their own."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, sin
from scipy.linalg import solve_continuous_are
from spec_texts import ROOT

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator

CASES = ROOT / "tests" / "cases" / "loop"
SUBSTEPS = 10
HOVER = 0.486 * 9.81 / 2


def toy(x1, x2, u, d=0):
    return u + d, -sin(x1) - u


def pendulum(theta, omega, torque, d=0):
    return omega, -9.81 / 0.5 * sin(theta) + (torque + d - 0.1 * omega) / (0.15 * 0.5**2)


def cartpole(p, theta, v, omega, force, d=0):
    swing = 0.1 * sin(theta) * (0.5 * omega**2 - 9.81 * cos(theta))
    a = (force + d + swing) / (1 + 0.1 * sin(theta) ** 2)
    return v, omega, a, (9.81 * sin(theta) - a * cos(theta)) / 0.5


def quadrotor(px, pz, theta, vx, vz, omega, left, right, d=0):
    lift, turn = (left + right) / 0.486, 0.25 * (left - right) / 0.00383
    return vx, vz, omega, d - sin(theta) * lift, cos(theta) * lift - 9.81, turn


def cruise(v, lead, gap, force, push):
    return (force - 0.1 - 5 * v - 0.25 * v**2) / 1650, push, lead - v


class Plant(NamedTuple):
    rates: Any
    lower: list
    upper: list
    """The bounds of the inputs."""
    state: list = ()
    input: list = ()
    """The rest point."""
    q: list = ()
    r: list = ()
    gust: tuple = ()
    """A bound on d, and a text of the spec with the same text under that disturbance."""


PLANTS = {
    "toy": Plant(toy, [-1], [1], [0, 0], [0], [1, 1], [1], (0.01, "= u", "= u + d")),
    "pendulum": Plant(
        pendulum, [-0.5], [0.5], [np.pi, 0], [0], [10, 1], [10], (0.02, "(torque", "(torque + d")
    ),
    "cartpole": Plant(
        cartpole, [-10], [10], [0] * 4, [0], [1] * 4, [1], (0.02, "(force", "(force + d")
    ),
    "quadrotor": Plant(
        quadrotor,
        [0, 0],
        [3 * HOVER] * 2,
        [0] * 6,
        [HOVER] * 2,
        [1] * 6,
        [1, 1],
        (0.005, "vx' = ", "vx' = d "),
    ),
    "cruise": Plant(cruise, [-0.3 * 1650 * 9.81], [0.3 * 1650 * 9.81], gust=(2,)),
}
SAMPLED = ["toy", "pendulum", "cartpole", "quadrotor"]


def spec_text(name, gusty=False):
    """With a gust no state is at rest, so that spec keeps only its barrier."""
    if name == "cruise":
        return (CASES / "cruise.clbf").read_text()
    text = (CASES / f"{name}_sampled.clbf").read_text()
    if gusty:
        bound, calm, disturbed = PLANTS[name].gust
        lines = text.replace(calm, disturbed).splitlines()
        kept = (line for line in lines if not line.startswith(("lyapunov", "band")))
        text = "\n".join([f"disturbance d in [-{bound}, {bound}]", *kept])
    return text


@cache
def verified(name, gusty=False):
    return clbf.verify(clbf.loads(spec_text(name, gusty)), timeout=900)


class Loop:
    """Many runs at once, one a row."""

    def __init__(self, name, gusty=False):
        self.plant, self.controller = PLANTS[name], verified(name, gusty).controller()
        self.gust = self.plant.gust[0] if gusty else 0
        model = verified(name, gusty)._model
        self._h = Evaluator([model.barrier.value.expr], model.states)

    def h(self, x):
        return self._h(x.T)[0]

    def boundary(self, count, seed=0):
        states = self.controller.sample(4 * count, seed=seed)
        return states[self.h(states) > 1 - 1e-12][:count]

    def velocity(self, x, u, d):
        return np.stack(self.plant.rates(*x.T, *u.T, d + np.zeros(len(x))), axis=-1)

    def step(self, x, u, d, time):
        a = self.velocity(x, u, d)
        b = self.velocity(x + time / 2 * a, u, d)
        c = self.velocity(x + time / 2 * b, u, d)
        return x + time / 6 * (a + 2 * b + 2 * c + self.velocity(x + time * c, u, d))

    def hostile_input(self, x):
        """The corner of the inputs that has h highest after a period."""
        ends = np.meshgrid(*zip(self.plant.lower, self.plant.upper, strict=True))
        corners = np.stack(ends, axis=-1).reshape(-1, len(ends))
        ahead = [self.step(x, np.tile(u, (len(x), 1)), 0, self.controller.period) for u in corners]
        return corners[np.argmax(list(map(self.h, ahead)), axis=0)]

    def hostile_gust(self, x, u, time):
        if not self.gust:
            return 0
        up, down = (self.h(self.step(x, u, d, time)) for d in (self.gust, -self.gust))
        return np.where(up > down, self.gust, -self.gust)

    def hold(self, x, u, times):
        """The states after those times, and the largest h on the way, under the worst gusts."""
        highest, time = -np.inf, np.reshape(times, (-1, 1)) / SUBSTEPS
        for _ in range(SUBSTEPS):
            x = self.step(x, u, self.hostile_gust(x, u, time), time)
            highest = np.maximum(highest, self.h(x))
        return x, highest

    def attack(self, safety_filter, runs, samples, seed=0):
        """The largest h of each run from h = 1, while the assumptions hold, and its last h.

        The nominal input is hostile, but for a random one now and then. Half of the times between
        samples are the whole period.
        """
        random, plant = np.random.default_rng(seed), self.plant
        x, highest = self.boundary(runs, seed), -np.inf
        domain = self.controller._design.plant
        for _ in range(samples):
            wild = random.uniform(plant.lower, plant.upper, (runs, len(plant.lower)))
            nominal = np.where(random.random((runs, 1)) < 0.1, 2 * wild, self.hostile_input(x))
            u = safety_filter(x, nominal)
            assert ((plant.lower <= u) & (u <= plant.upper)).all()
            shares = np.minimum(random.uniform(0, 2, runs), 1)
            after, h = self.hold(x, u, shares * self.controller.period)
            inside = ((domain.lower <= after) & (after <= domain.upper)).all(axis=-1)
            inside |= not domain.model.assumed
            x = np.where(inside[:, None], after, x)
            highest = np.maximum(highest, np.where(inside, h, -np.inf))
        return highest, self.h(x)

    def saturated_lqr(self):
        plant = self.plant
        count, rest = len(plant.state), np.r_[plant.state, plant.input]
        ahead, behind = (rest + step * np.eye(len(rest)) for step in (1e-6, -1e-6))
        f, g = (self.velocity(z[:, :count], z[:, count:], 0) for z in (ahead, behind))
        a, b = np.split((f - g).T / 2e-6, [count], axis=1)
        cost_to_go = solve_continuous_are(a, b, np.diag(plant.q), np.diag(plant.r))
        gain = cost_to_go @ b / plant.r
        return lambda x: np.clip(plant.input - (x - plant.state) @ gain, plant.lower, plant.upper)

    def cost(self, law, x, duration=15):
        """The integral of the quadratic cost of each run, and its largest h at the samples."""
        plant, period, total, highest = self.plant, self.controller.period, 0, -np.inf
        for _ in range(round(duration / period)):
            u = law(x)
            after = self.step(x, u, 0, period)
            squares = ((x - plant.state) ** 2 + (after - plant.state) ** 2) / 2
            total += period * (squares @ plant.q + (u - plant.input) ** 2 @ plant.r)
            x, highest = after, np.maximum(highest, self.h(after))
        return total, highest

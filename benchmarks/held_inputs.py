"""The compiled C of specs with a period: python benchmarks/held_inputs.py [toy|pendulum|...]

It prints the tables of docs/control.md, and exits with 1 if a run leaves C or the law costs more
than 1.25 times saturated LQR. The plants and their integrator are those of the tests.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from c_call import nanoseconds

import clbf

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))
from compiled_c import Compiled
from held_loop import SAMPLED, Loop, spec_text, verified

RUNS, SAMPLES = 100, 1000
HEADS = {
    "safety": "Runs that leave C | Largest h - 1 | With a disturbance | Continuous filter: runs "
    "that leave C | Its largest h - 1",
    "cost": "`lqr`: median | Largest | `sontag`: median",
    "changes": "Changed | Mean change | Continuous: changed | Mean change | At h = 1: changed "
    "| Unsafe to hold | Mean change | Least that is safe",
    "speed": "`control` | `filter` | `filter` at h = 1, hostile | Source | Compiled",
}


def percent(share):
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"


def changes_in_a_run(loop, safety_filter):
    """How often and how far it moves a random input that is drawn anew every 20 samples."""
    random, plant = np.random.default_rng(0), loop.plant
    x, moves = loop.controller.sample(2 * RUNS)[1::2], []
    for sample in range(SAMPLES):
        if sample % 20 == 0:
            nominal = random.uniform(plant.lower, plant.upper, (RUNS, len(plant.lower)))
        u = safety_filter(x, nominal)
        moves.append(distance(plant, u, nominal))
        x = loop.step(x, u, 0, loop.controller.period)
    return percent(np.mean(np.greater(moves, 0))), percent(np.mean(moves))


def changes_at_the_boundary(loop, safety_filter):
    """Against the least change that integration shows to be safe, on a grid of inputs."""
    plant, period, x = loop.plant, loop.controller.period, loop.boundary(RUNS)
    nominal = np.random.default_rng(0).uniform(plant.lower, plant.upper, (RUNS, len(plant.lower)))
    u = safety_filter(x, nominal)
    sides = np.linspace(plant.lower, plant.upper, 2001 if len(plant.lower) == 1 else 101).T
    grid, least = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, len(sides)), []
    for state, wanted, found in zip(x, nominal, u, strict=True):
        inputs = np.r_[[wanted, found], grid]
        safe = loop.hold(np.tile(state, (len(inputs), 1)), inputs, period)[1] <= 1
        least.append(distance(plant, inputs[safe], wanted).min())
    moves = distance(plant, u, nominal)
    return map(percent, map(np.mean, [moves > 0, np.greater(least, 0), moves, least]))


def distance(plant, u, nominal):
    """As a share of the range of an input."""
    return np.linalg.norm((u - nominal) / np.subtract(plant.upper, plant.lower), axis=-1)


def measure(name, folder):
    """A row for each table, and whether the targets are met."""
    loop, gusty = Loop(name), Loop(name, gusty=True)
    without_period = clbf.loads(spec_text(name).replace("\nperiod", "\n#"))
    laws = {
        "held": loop.controller,
        "gusty": gusty.controller,
        "continuous": clbf.verify(without_period).controller(),
        "sontag": verified(name).controller(law="sontag"),
    }
    code = {key: Compiled(law, folder, f"{name}_{key}") for key, law in laws.items()}
    held, disturbed, continuous = (
        own.attack(code[key].filter, RUNS, SAMPLES)[0] - 1
        for own, key in [(loop, "held"), (gusty, "gusty"), (loop, "continuous")]
    )
    starts = loop.boundary(RUNS)
    best = loop.cost(loop.saturated_lqr(), starts)[0]
    lqr, sontag = (loop.cost(code[key].control, starts)[0] / best for key in ("held", "sontag"))
    inside = loop.controller.sample(2000)[1::2]
    wishes = np.random.default_rng(0).uniform(
        loop.plant.lower, loop.plant.upper, (1000, len(loop.plant.lower))
    )
    times = nanoseconds(loop.controller, inside, wishes, 50)[:2]
    times.append(nanoseconds(loop.controller, starts, loop.hostile_input(starts), 200)[1])
    sizes = ((folder / f"{name}_held.{suffix}").stat().st_size for suffix in ("c", "so"))
    rows = {
        "safety": [
            (held > 1e-8).sum() + (disturbed > 1e-8).sum(),
            *(f"{excess.max():.1g}" for excess in (held, disturbed)),
            (continuous > 1e-8).sum(),
            f"{continuous.max():.2g}",
        ],
        "cost": [f"{ratio:.2f}" for ratio in (np.median(lqr), lqr.max(), np.median(sontag))],
        "changes": [
            *changes_in_a_run(loop, code["held"].filter),
            *changes_in_a_run(loop, code["continuous"].filter),
            *changes_at_the_boundary(loop, code["held"].filter),
        ],
        "speed": [*(f"{t / 1000:.1f} µs" for t in times), *(f"{s / 1000:.0f} kB" for s in sizes)],
    }
    return rows, rows["safety"][0] == 0 and np.median(lqr) <= 1.25


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        results = {name: measure(name, Path(folder)) for name in sys.argv[1:] or SAMPLED}
    for table, head in HEADS.items():
        print(f"\n| Spec | {head} |\n" + "| --- " * (head.count("|") + 2) + "|")
        for name, (rows, _) in results.items():
            print(f"| {name} | {' | '.join(map(str, rows[table]))} |")
    return int(not all(met for _, met in results.values()))


if __name__ == "__main__":
    sys.exit(main())

"""Synthesizes the plants of examples/bare/, and prints the table of docs/synthesis.md.

python benchmarks/synthesis.py [--seed N] [--output FOLDER] [PLANT...]
"""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np
from process import NO_TIMEOUT, print_table, python

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator, floats

BARE = Path(__file__).parents[1] / "examples/bare"
BATCHES, BATCH = 20, 100_000
HEADER = (
    "Plant",
    "States",
    "First set",
    "Volume of C",
    "Monte Carlo",
    "Of the safe set",
    "Band",
    "Search, s",
    "Leaves",
    "Prove and replay, s",
)
ON_CPU_TIME = """
import dataclasses, sys, time, types
from clbf.cli import main
from clbf.synthesis import verifier
verifier.time = types.SimpleNamespace(monotonic=time.process_time)
settings = verifier.Settings
verifier.Settings = lambda **given: dataclasses.replace(settings(**given), timeout=1e5)
main(sys.argv[1:])
"""
"""The command line, with a time-out in CPU time, so that a busy machine changes nothing."""


def monte_carlo(spec):
    """C's volume and 99% interval, by independent uniform points in the whole domain."""
    model = clbf.load(spec)._model
    lo, hi = (floats([getattr(i, end) for i in model.domain])[:, None] for end in ("lo", "hi"))
    barrier, random = Evaluator([model.barrier.value.expr], model.states), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        clouds = (random.uniform(lo, hi, (len(lo), BATCH)) for _ in range(BATCHES))
        share = np.mean([(barrier(x) <= 1).mean() for x in clouds])
    error = 2.576 * math.sqrt(share * (1 - share) / (BATCHES * BATCH))
    return share * (hi - lo).prod(), error * (hi - lo).prod()


def with_error(value, error):
    places = max(-math.floor(math.log10(error)), 0) if error else 4
    return f"{value:.{places}f} ± {error:.{places}f}"


def row(plant, seed, folder):
    spec = folder / f"{plant}.clbf"
    command = ("synthesize", BARE / spec.name, "-o", spec, "--seed", seed, "--json")
    search = python("-c", ON_CPU_TIME, *command)
    if search.status:
        raise SystemExit(f"{plant}: nothing was found")
    replay = python("-m", "clbf", "verify", spec, "--check", "--json", *NO_TIMEOUT)
    if replay.status or replay.report["check"]["status"] != "proved":
        raise SystemExit(f"{plant}: the result does not replay\n{replay.output}")
    found = search.report
    first = found["steps"][0]["volume"]
    return (
        plant,
        len(clbf.load(spec).states),
        f"{float(f'{first:.3g}'):g}",
        with_error(found["volume"], found["volume_error"]),
        with_error(*monte_carlo(spec)),
        f"{found['share']:.1%}",
        found["band"] or "no V",
        f"{search.cpu:.0f}" + " (time ran out)" * (found["stopped"] == "timeout"),
        f"{replay.total('leaves'):,}",
        f"{replay.cpu:.0f}",
    )


if __name__ == "__main__":
    plants = sorted(path.stem for path in BARE.glob("*.clbf"))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", metavar="PLANT", help=f"any of {', '.join(plants)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="keeps the specs found")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.output or Path(scratch)
        print_table(HEADER, (row(name, options.seed, folder) for name in options.plants or plants))

"""The obligation `compat` on every installed backend, in every encoding, as a Markdown table.

    python benchmarks/encodings.py [SPEC ...] [--timeout S] [--jobs N]

A figure is CPU seconds to compile, start the solver, solve and confirm.
"""

import argparse
import itertools
import os
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OMP_NUM_THREADS", "1")

import clbf
from clbf.backends.protocol import ENCODINGS
from clbf.backends.registry import get_backend

EXAMPLES = Path(__file__).parents[1] / "examples"
SPECS = (
    *("oscillator_box", "oscillator_ball", "oscillator_small_ball", "oscillator_free"),
    *("incompatible", "fixed_input", "gusty_pendulum"),
)
BACKENDS = ("native", "z3", "cvc5", "dreal")


class Run(NamedTuple):
    verdict: str
    seconds: float
    timed_out: bool

    def __str__(self):
        if self.verdict == "unknown":
            return f"> {self.seconds:.1f}" if self.timed_out else "unknown"
        return f"{self.seconds:.2f}" + " r" * (self.verdict == "refuted")


def cpu_seconds():
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def measure(spec, backend, encoding, timeout):
    problem = clbf.load(spec if spec.endswith(".clbf") else EXAMPLES / f"{spec}.clbf")
    start = cpu_seconds()
    result = clbf.verify(
        problem, backend=backend, encoding=encoding, only="compat", timeout=timeout
    )
    compat = result["compat"]
    return Run(str(compat.verdict), cpu_seconds() - start, compat.seconds >= timeout)


def warm_up(backends):
    """Imports and the search for the solvers are no part of a figure."""
    for backend, spec in itertools.product(backends, ("fixed_input", "oscillator_small_ball")):
        measure(spec, backend, "reduced", 2)


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def grid(pool, specs, backends, timeout):
    pairs = list(itertools.product(backends, ENCODINGS))
    futures = {pair: [pool.submit(measure, s, *pair, timeout) for s in specs] for pair in pairs}
    rows = []
    for (backend, encoding), pending in futures.items():
        runs = [future.result() for future in pending]
        decided = [run.seconds for run in runs if run.verdict != "unknown"]
        rows.append([backend, f"`{encoding}`", *runs, f"{len(decided)} in {sum(decided):.1f}"])
    table(["Backend", "Encoding", *(Path(spec).stem for spec in specs), "Decided"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("specs", nargs="*", default=SPECS, help="names of examples, or files")
    parser.add_argument("--timeout", type=float, default=7, help="seconds of the clock for a cell")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    found = {name: get_backend(name).availability() for name in BACKENDS}
    print(", ".join(f"{name} {status.version or 'missing'}" for name, status in found.items()))
    print()
    backends = [name for name, status in found.items() if status.installed]
    with ProcessPoolExecutor(options.jobs, initializer=warm_up, initargs=[backends]) as pool:
        grid(pool, options.specs, backends, options.timeout)


if __name__ == "__main__":
    main()

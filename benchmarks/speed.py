"""Makes the tables and the picture of docs/performance.md. Run it on a quiet machine."""

import argparse
import os
import tempfile
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"  # Before NumPy loads: all figures are for one core.

import arithmetic
import side_by_side
from families import FAMILIES, write
from process import NO_TIMEOUT, certify, median, print_table, verify

EXAMPLES = side_by_side.EXAMPLES
CARTPOLE = EXAMPLES / "synthesized" / "cartpole.clbf"
MINUTE = 60
ENDLESS = """state x, y, z in [-2, 2]
x' = 0
y' = 0
z' = 0
claim c: forall exists atan(tan(sin(x*y + z))) < sin(x*y + z) + {margin}
"""
"""The thinner its margin, the more boxes its proof takes. Sums of squares cannot settle it."""
COSTS = ["`verify`, s", "`check`, s", "MB", "Leaves", "Certificate, kB"]


def _costs(proof, replay, size):
    confirmed = f"{replay.cpu:.2f}" if replay.status == 0 else f"exit {replay.status}"
    leaves = proof.total("leaves")
    return [f"{proof.cpu:.2f}", confirmed, f"{proof.megabytes:.0f}", f"{leaves:,}", f"{size:,.1f}"]


def examples(folder, options):
    def row(spec):
        runs = median(lambda: certify(spec), lambda runs: runs[0].cpu, 3)
        return [spec.stem, runs[0].report["verdict"], *_costs(*runs)]

    print_table(["Spec", "Verdict", *COSTS], map(row, sorted(EXAMPLES.glob("*.clbf"))))


def limit(folder, options):
    arithmetic.run([CARTPOLE, write(folder, "pendulums", 6), write(folder, "integrators", 12)])


def solvers(folder, options):
    side_by_side.run(folder, options.limit, options.picture)


def families(folder, options):
    def row(family):
        best, beyond = ["none", *[""] * len(COSTS)], "none tried"
        for size in FAMILIES[family][1]:
            proof, replay, kilobytes = certify(write(folder, family, size), limit=MINUTE)
            if proof.status or replay.status or proof.cpu + replay.cpu > MINUTE:
                late = proof.status <= 0 and (not replay or replay.status <= 0)
                beyond = f"{size}: " + ("over a minute" if late else "no proof")
                break
            best = [size, *_costs(proof, replay, kilobytes)]
        return [family, *best, beyond]

    print_table(["Family", "Size", *COSTS, "Next size"], map(row, options.family or FAMILIES))


def memory(folder, options):
    def row(margin):
        path = folder / "endless.clbf"
        path.write_text(ENDLESS.format(margin=margin))
        run = verify(path, *NO_TIMEOUT)
        return [margin, f"{run.total('leaves'):,}", f"{run.cpu:.1f}", f"{run.megabytes:.0f}"]

    print_table(["Margin", "Leaves", "Seconds", "MB"], map(row, ("1e-2", "1e-3", "1e-4")))


def jobs(folder, options):
    """Whole processes, by the clock."""

    def row(spec):
        one, two = (certify(spec, "--jobs", count) for count in (1, 2))
        pairs = ((one[i].seconds, two[i].seconds) for i in (0, 1))
        return [spec.stem, *(f"{x:.2f}" for a, b in pairs for x in (a, b, a / b))]

    members = [("pendulums", 6), ("pendulums", 7), ("sampled", 4)]
    specs = [CARTPOLE, *(write(folder, *member) for member in members)]
    header = ["Spec", "`verify`, s", "2 jobs", "Ratio", "`check`, s", "2 jobs", "Ratio"]
    print_table(header, map(row, specs))


SECTIONS = {f.__name__: f for f in (limit, families, examples, solvers, memory, jobs)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=SECTIONS, help="default: all")
    parser.add_argument("--family", action="append", choices=FAMILIES, help="default: all")
    parser.add_argument("--limit", type=float, default=10, help="seconds for a solver on a spec")
    parser.add_argument("--picture", default="cactus.png", help="where the cactus plot goes")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in options.only or SECTIONS:
            print(f"## {name}\n", flush=True)
            SECTIONS[name](Path(folder), options)


if __name__ == "__main__":
    main()

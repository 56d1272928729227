"""Makes the tables of docs/sos.md: specs with no margin or with many states, and networks."""

import tempfile
from pathlib import Path

from families import FAMILIES, write
from process import certify, print_table

CASES = Path(__file__).resolve().parent.parent / "tests" / "cases" / "hard"
COSTS = ["`verify`, s", "`check`, s", "MB", "Certificate, kB"]


def _costs(proof, replay, kilobytes):
    return [
        f"{proof.cpu:.1f}",
        f"{replay.cpu:.1f}" if replay.status == 0 else f"exit {replay.status}",
        f"{max(proof.megabytes, replay.megabytes):.0f}",
        f"{kilobytes:,.0f}",
    ]


def case(spec):
    runs = certify(spec)
    report = runs[0].report
    helped = [f"`{o['name']}`" for o in report["obligations"] if "sos" in o["backend"]]
    return [spec.stem, report["verdict"], ", ".join(helped) or "none", *_costs(*runs)]


def member(family, size):
    with tempfile.TemporaryDirectory() as folder:
        return [family, 2 * size, *_costs(*certify(write(Path(folder), family, size)))]


if __name__ == "__main__":
    print_table(["Spec", "Verdict", "With identities", *COSTS], map(case, sorted(CASES.iterdir())))
    members = [(f, size) for f in ("oscillators", "pendulum_ring") for size in FAMILIES[f][1]]
    members.append(("pendulums", 8))
    print_table(["Family", "States", *COSTS], (member(*one) for one in members))

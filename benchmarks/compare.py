"""Times `clbf verify` and `clbf check` here and at an earlier commit, turn by turn in one run."""

import argparse
import io
import os
import shutil
import statistics
import subprocess
import tarfile
import tempfile
import tomllib
from pathlib import Path

from families import write
from process import certify, print_table, python

ROOT = Path(__file__).parents[1]
EXAMPLES = ("toy", "quadrotor", "synthesized/cartpole", "neural/pendulum")
MEMBERS = (("pendulums", 5), ("integrators", 12), ("gusts", 5), ("sampled", 4))
_ENOUGH = 10
"""A spec is not run again once it has taken so many seconds."""


def unpacked(commit, folder):
    """The variables under which Python imports that commit's package. Nothing is installed."""
    command = ["git", "-C", ROOT, "archive", commit]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if archive.returncode:
        raise SystemExit(f"{commit} is not a commit of this repository")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "source", filter="data")
    settings = tomllib.loads((folder / "source" / "pyproject.toml").read_text("utf-8"))
    for package, source in sorted(settings["tool"]["setuptools"]["package-dir"].items()):
        shutil.copytree(folder / "source" / source, folder.joinpath("site", *package.split(".")))
    path = os.pathsep.join(filter(None, [str(folder / "site"), os.environ.get("PYTHONPATH")]))
    variables = {"PYTHONPATH": path}
    found = python("-c", "import clbf; print(clbf.__file__)", variables=variables).output
    if not found.startswith(str(folder)):
        raise SystemExit(f"Python takes clbf from {found.strip()}, not from {commit}")
    return variables


def _row(spec, earlier, repeats):
    runs = {"then": [], "now": []}
    while (
        len(runs["now"]) < repeats and sum(p.cpu for p, *_ in runs["then"] + runs["now"]) < _ENOUGH
    ):
        runs["then"].append(certify(spec, variables=earlier))
        runs["now"].append(certify(spec))
    cells, totals = (
        [
            f"{spec.parent.name}/{spec.stem}"
            if ROOT / "examples" in spec.parent.parents
            else spec.stem
        ],
        [],
    )
    for own in runs.values():
        proof, replay, _ = own[0]
        if not replay or replay.status > 1:
            cells += ["cannot read it" if proof.status == 2 else "no proof", "", ""]
            continue
        times = [statistics.median(run[i].cpu for run in own) for i in (0, 1)]
        cells += [f"{times[0]:.2f}", f"{times[1]:.2f}", f"{proof.total('leaves'):,}"]
        totals.append(sum(times))
    return [*cells, f"{totals[0] / totals[1]:.1f}" if len(totals) == 2 else ""]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("specs", nargs="*", type=Path, help="default: examples and family members")
    parser.add_argument("--repeats", type=int, default=9, help="of a quick spec; the median counts")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        earlier = unpacked(options.commit, folder)
        specs = [spec.resolve() for spec in options.specs] or [
            *(ROOT / "examples" / f"{example}.clbf" for example in EXAMPLES),
            *(write(folder, *member) for member in MEMBERS),
        ]
        for variables in (earlier, None):  # So that the byte code is cached.
            certify(ROOT / "examples" / "pendulum.clbf", variables=variables)
        header = [
            f"{when}: {what}" for when in ("Then", "Now") for what in ("verify", "check", "leaves")
        ]
        print(f"CPU seconds of whole processes. Then is {options.commit}.\n")
        rows = (_row(spec, earlier, options.repeats) for spec in specs)
        print_table(["Spec", *header, "Times faster"], rows)


if __name__ == "__main__":
    main()

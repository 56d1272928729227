"""Runs `clbf` as a user does, in a process of its own, and measures it."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

_LAUNCHER = """
import os, resource, sys, time
limit, *arguments = sys.argv[1:]
if int(limit):
    resource.setrlimit(resource.RLIMIT_CPU, (int(limit), int(limit)))
start = time.perf_counter()
child = os.posix_spawn(sys.executable, [sys.executable, "-P", *arguments], os.environ)
_, status, usage = os.wait4(child, 0)
cpu, kilobytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss
kilobytes //= 1024 if sys.platform == "darwin" else 1
print(f"\\n{time.perf_counter() - start}", cpu, kilobytes, os.waitstatus_to_exitcode(status))
"""
"""A child's peak memory starts at its parent's size, so the parent has to be small."""
NO_TIMEOUT = ("--timeout", 100_000)
"""`--timeout` goes by the clock, which a busy machine would turn against the prover."""


@dataclass(frozen=True)
class Run:
    seconds: float
    """Wall time, from the start of Python to its end."""
    cpu: float
    """User and system time."""
    megabytes: float
    """The peak resident memory of the largest process."""
    status: int
    """Negative if the process was stopped at its limit."""
    output: str

    @property
    def report(self):
        return json.loads(self.output)

    def total(self, field):
        """Over the obligations: `seconds` of deciding, or `leaves`."""
        return sum(obligation[field] for obligation in self.report["obligations"])


def python(*arguments, limit=0, variables=None):
    """`limit` is in seconds of CPU time, and `variables` are added to the environment."""
    # As in an installed package, the byte code is cached.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    environment |= {"OMP_NUM_THREADS": "1", **(variables or {})}
    command = [sys.executable, "-S", "-c", _LAUNCHER, str(limit), *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=environment, check=True)
    output, _, figures = done.stdout.rstrip("\n").rpartition("\n")
    seconds, cpu, kilobytes, status = figures.split()
    return Run(float(seconds), float(cpu), int(kilobytes) / 1024, int(status), output)


def verify(spec, *options, **how):
    return python("-m", "clbf", "verify", "--json", spec, *options, **how)


def certify(spec, *options, **how):
    """The proof, its replay, and the size of the certificate in kB. The options go to both."""
    with tempfile.TemporaryDirectory() as folder:
        certificate = Path(folder, "certificate")
        proof = verify(spec, "--certificate", certificate, *NO_TIMEOUT, *options, **how)
        if not certificate.exists():
            return proof, None, 0.0
        replay = python("-m", "clbf", "check", spec, certificate, *options, **how)
        return proof, replay, certificate.stat().st_size / 1000


def median(measure, key=lambda run: run.cpu, repeats=5):
    return sorted((measure() for _ in range(repeats)), key=key)[repeats // 2]


def print_table(header, rows):
    """In Markdown, each row as soon as it is measured."""
    for cells in (header, ["---"] * len(header)):
        print(f"| {' | '.join(cells)} |")
    for cells in rows:
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print()

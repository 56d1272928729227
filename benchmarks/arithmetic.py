"""The operations that the prover's kernel does for a box, against what one core can do."""

import time
from collections import Counter
from unittest import mock

import numpy as np
from process import print_table

import clbf
from clbf.backends.native.arithmetic.assembler import Code
from clbf.backends.native.arithmetic.machine import ARITHMETIC, OPCODES
from clbf.backends.native.branch_and_bound import BranchAndBound

_OPERATIONS = np.array(
    [(name in ARITHMETIC) + name.startswith(("add_", "subtract_")) for name in OPCODES]
)
"""Of each instruction. Calls to the C library, loads and stores count for nothing."""


def peak():
    """Operations a second in a product of matrices, where a fused multiply-add counts as two."""
    matrix, times = np.random.default_rng(0).random((600, 600)), []
    for _ in range(10):
        start = time.process_time()
        matrix @ matrix
        times.append(time.process_time() - start)
    return 2 * len(matrix) ** 3 / min(times)


def _measured(spec, mode):
    """The boxes and the seconds of the search for `compat`, and the work of its compiled code."""
    totals, run_code, explore = Counter(), Code.__call__, BranchAndBound.explore

    def counted_code(code, *args):
        start, results = time.process_time(), run_code(code, *args)
        totals["kernel"] += time.process_time() - start
        totals["operations"] += _OPERATIONS[code.words[::5]].sum() * results.shape[1]
        return results

    def counted_search(*args, **options):
        start, piece = time.process_time(), explore(*args, **options)
        totals.update(search=time.process_time() - start, boxes=piece.tried)
        return piece

    with (
        mock.patch.object(Code, "__call__", counted_code),
        mock.patch.object(BranchAndBound, "explore", counted_search),
        mock.patch.dict("os.environ", CLBF_KERNEL=mode),
    ):
        clbf.verify(clbf.load(spec), only=["compat"], timeout=3 if mode == "never" else 600)
    return totals


def run(specs):
    most = peak()

    def row(spec):
        plain, totals = _measured(spec, "never"), _measured(spec, "always")
        times = (
            plain["search"] / plain["boxes"],
            *(totals[k] / totals["boxes"] for k in ("search", "kernel")),
        )
        operations = totals["operations"] / totals["boxes"]
        return [
            spec.stem,
            f"{operations:,.0f}",
            *(f"{t * 1e6:.1f}" for t in (*times, operations / most)),
        ]

    print(f"One core does {most / 1e9:.0f} billion operations a second in a product of matrices.\n")
    header = ["Operations a box", "NumPy, µs", "Compiled, µs", "Of that in the kernel", "Limit, µs"]
    print_table(["Spec", *header], map(row, specs))

"""Makes the tables of docs/networks.md.

    python benchmarks/networks.py [SPEC or FOLDER ...]

Without any, networks of growing width are made.
"""

import argparse
import resource
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper
from process import print_table, python, verify

SPEC = """state x, y in [-2, 2]
input u in [-4, 4]
x' = y - x
y' = sin(x) + u
barrier x^2 + y^2 + network("{}.onnx", x, y)/5 <= 1
"""


def write_family(folder):
    """Discs that are dented by random networks with two hidden layers."""
    random = np.random.default_rng(0)
    for activation in ("Tanh", "Relu"):
        for width in (16, 64, 256, 1024):
            name, nodes, stored, x = f"{activation.lower()}_{width:04}", [], [], "x"
            for i, (inputs, outputs) in enumerate(pairwise([2, width, width, 1])):
                for key, shape in ((f"w{i}", (inputs, outputs)), (f"b{i}", outputs)):
                    values = np.float32(random.normal(0, inputs**-0.5, shape))
                    stored.append(numpy_helper.from_array(values, key))
                nodes.append(helper.make_node("Gemm", [x, f"w{i}", f"b{i}"], [f"z{i}"]))
                nodes.append(helper.make_node(activation, [f"z{i}"], [x := f"y{i}"]))
            ends = (
                [helper.make_tensor_value_info(key, onnx.TensorProto.FLOAT, [1, size])]
                for key, size in (("x", 2), ("z2", 1))
            )
            graph = helper.make_graph(nodes[:-1], name, *ends, stored)
            onnx.save(helper.make_model(graph), folder / f"{name}.onnx")
            (folder / f"{name}.clbf").write_text(SPEC.format(name))


def cpu(run, repeats):
    """The last result, and the least CPU seconds of a process."""
    times = []
    for _ in range(repeats):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        result = run()
        times.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return result, min(times)


def row(spec, certificate, options):
    flags = "--certificate", certificate, "--timeout", options.timeout
    proof, proving = cpu(lambda: verify(spec, *flags), options.repeats)
    replay, checking = cpu(
        lambda: python("-m", "clbf", "check", spec, certificate), options.repeats
    )
    confirmed = f"{checking:.1f}" if "confirmed a" in replay.output else "not confirmed"
    leaves = f"{proof.total('leaves'):,}"
    return [
        spec.stem,
        proof.report["verdict"],
        leaves,
        f"{proving:.1f}",
        confirmed,
        f"{proof.megabytes:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("specs", nargs="*", type=Path, help="specs, or folders of them")
    parser.add_argument("--timeout", type=float, default=120)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    imports = cpu(lambda: python("-c", "import sympy, numpy, lark"), options.repeats)[1]
    print(f'`python -c "import sympy, numpy, lark"` takes {imports:.2f} CPU seconds.\n')
    with tempfile.TemporaryDirectory() as name:
        if not options.specs:
            write_family(Path(name))
        places = options.specs or [Path(name)]
        specs = [x for p in places for x in (sorted(p.glob("*.clbf")) if p.is_dir() else [p])]
        header = ["Spec", "Verdict", "Leaves", "`verify`, s", "`check`, s", "MB"]
        print_table(header, (row(spec, Path(name, "certificate"), options) for spec in specs))


if __name__ == "__main__":
    main()

"""Times one call of each exported C function: python benchmarks/c_call.py [SPEC...]

Exits with 1 if a call for the toy example takes 2 µs or more.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import clbf

EXAMPLES = Path(__file__).parent.parent / "examples"
SPECS = ("toy", "converter", "pendulum", "oscillator_polytope")
TOY_LIMIT = 2000
STATES = 1000

# The controller is compiled apart, so that no call is inlined or optimized away.
HARNESS = """
#include <stdio.h>
#include <time.h>
void clbf_control(const double *x, double *u);
void clbf_filter(const double *x, const double *nominal, double *u);
double clbf_value(const double *x);
static double x[COUNT][N], nominal[COUNT][M + 1], u[M + 1];

int main(void)
{
    if (fread(x, sizeof x, 1, stdin) != 1) return 1;
    if (fread(nominal, sizeof nominal, 1, stdin) != 1) return 1;
    for (int function = 0; function < 3; function++) {
        const clock_t start = clock();
        for (int call = 0; call < ROUNDS * COUNT; call++) {
            const int i = call % COUNT;
            if (function == 0) clbf_control(x[i], u);
            else if (function == 1) clbf_filter(x[i], nominal[i], u);
            else clbf_value(x[i]);
        }
        printf("%f\\n", 1e9 * (clock() - start) / CLOCKS_PER_SEC / (ROUNDS * COUNT));
    }
    return 0;
}
"""


def nanoseconds(controller, states, nominal, rounds=500) -> list[float]:
    """The mean CPU time of control, filter and value, over those states and nominal inputs."""
    sizes = {"COUNT": len(states), "N": len(controller.states), "M": len(controller.inputs)}
    macros = [f"-D{name}={size}" for name, size in (sizes | {"ROUNDS": rounds}).items()]
    data = states.tobytes() + np.c_[nominal, np.zeros(len(states))].tobytes()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "controller.c").write_text(controller.export("c"), encoding="utf-8")
        Path(folder, "main.c").write_text(HARNESS)
        build = ["cc", "-std=c99", "-O2", *macros, "main.c", "controller.c", "-lm", "-o", "timed"]
        subprocess.run(build, cwd=folder, check=True)
        output = subprocess.check_output([Path(folder, "timed")], input=data)
    return [float(line) for line in output.split()]


def typical(spec: Path) -> list[float]:
    """The nominal inputs are large and change sign, so that the filter often has work to do."""
    controller = clbf.verify(clbf.load(spec)).controller()
    nominal = (np.arange(STATES)[:, None] + 3 * np.arange(len(controller.inputs))) % 7 - 3.0
    return nanoseconds(controller, controller.sample(STATES), nominal)


def main() -> int:
    specs = [Path(name) for name in sys.argv[1:]] or [EXAMPLES / f"{name}.clbf" for name in SPECS]
    print("| Spec | `clbf_control` | `clbf_filter` | `clbf_value` |\n| --- | --- | --- | --- |")
    too_slow = False
    for spec in specs:
        times = typical(spec)
        print(f"| {spec.stem} | " + " | ".join(f"{time:.0f} ns" for time in times) + " |")
        too_slow |= spec.stem == "toy" and max(times) >= TOY_LIMIT
    return int(too_slow)


if __name__ == "__main__":
    sys.exit(main())

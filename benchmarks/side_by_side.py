"""`compat` of the same specs by the native prover, dReal, z3 and cvc5, and their cactus plot."""

from pathlib import Path

from families import write
from process import median, print_table, verify

from clbf.backends.registry import get_backend

EXAMPLES = Path(__file__).parents[1] / "examples"
LABELLED = ("toy", "converter", "converter_ball", "pendulum", "oscillator_box", "oscillator_ball")
LARGE = ("cartpole", "quadrotor")
SIZES = {"integrators": (2, 3, 4, 6, 8), "pendulums": (1, 2, 3), "thrusters": (3, 6, 25)}
SIZES |= {"walls": (4, 16, 64)}
SOLVERS = {
    "native": ("native",),
    "dReal": ("dreal",),
    "dReal, `farkas`": ("dreal", "--encoding", "farkas"),
    "z3": ("z3",),
    "cvc5": ("cvc5",),
}
STYLES = [("#0072B2", "o"), ("#D55E00", "s"), ("#E69F00", "D"), ("#009E73", "^"), ("#CC79A7", "v")]


def _instances(folder):
    """Each with its family. A band is fixed, so that no solver's time holds a search for one."""
    for name in (*LABELLED, *LARGE):
        text = (EXAMPLES / f"{name}.clbf").read_text("utf-8")
        path = folder / f"{name}.clbf"
        path.write_text(text if "\nband " in text else text + "band 0.1\n", "utf-8")
        yield name, path
    for family, sizes in SIZES.items():
        for size in sizes:
            yield family, write(folder, family, size)


def _solve(path, options, limit):
    def once():
        return verify(path, "--only", "compat", "--timeout", limit, "--backend", *options)

    run = once()
    return run if run.seconds > limit / 3 else median(once, lambda run: run.total("seconds"), 3)


def run(folder, limit, picture):
    solvers = {k: v for k, v in SOLVERS.items() if get_backend(v[0]).availability().installed}
    for name in SOLVERS.keys() - solvers.keys():
        print(f"{name} is left out: see `clbf backends`.")
    solved, hopeless, instances = {name: [] for name in solvers}, set(), list(_instances(folder))

    def cell(name, family, path):
        if (name, family) in hopeless:
            return "not run"
        run = _solve(path, solvers[name], limit)
        seconds, verdict = run.total("seconds"), run.report["verdict"]
        if verdict == "unknown":
            hopeless.add((name, family))
            return f"over {limit:g} s" if seconds > 0.95 * limit else "unknown"
        solved[name].append(seconds)
        return f"{seconds:.3f} s, {run.megabytes:.0f} MB" + " (refuted)" * (verdict == "refuted")

    rows = ([path.stem, *(cell(name, f, path) for name in solvers)] for f, path in instances)
    print_table(["Spec", *solvers], rows)
    _cactus(solved, len(instances), limit, picture)


def _cactus(solved, count, limit, picture):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlim=(0.5, count + 0.5), xticks=range(2, count + 1, 2))
    for (name, times), (colour, marker) in zip(solved.items(), STYLES, strict=False):
        label = f"{name.replace('`', '')}: {len(times)}"
        axes.plot(range(1, len(times) + 1), sorted(times), color=colour, marker=marker, label=label)
    axes.axhline(limit, color="black", linestyle=":", label="time limit")
    axes.set(xlabel=f"specs decided, of {count}", ylabel="seconds for compat")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(picture, dpi=110)

"""Time and memory to compile large specs, and to accept or refuse hostile ones.

    python benchmarks/compile_size.py [WORD ...]

Each case runs in a process of its own under a 1 GB cap on address space. To compile is to read
the spec, build the model and state every obligation. A WORD picks the cases whose name has it.
"""

import itertools
import os
import resource
import subprocess
import sys
import time

CAP = 2**30
HIDDEN_ZERO = "(sin(1)^2 + cos(1)^2 - 1)"
PLANT = "state x, y in [-2, 2]\ninput u in [-1, 1]\nx' = y\ny' = u\n"


def chain_of_states(n):
    lines = [f"state x{i} in [-2, 2]" for i in range(n)]
    lines += [f"input u{i} in [-1, 1]" for i in range(0, n, 2)]
    for i in range(0, n, 2):
        coupling = f"sin(x{(i + 2) % n} - x{i}) + sin(x{(i - 2) % n} - x{i})"
        lines += [f"x{i}' = x{i + 1}", f"x{i + 1}' = {coupling} - x{i + 1}/10 + u{i}"]
    return "\n".join([*lines, "let V = lqr()", "barrier V <= 1", "lyapunov V", "band 0.1"])


def constraints(n):
    lines = (f"safe cos({i}/{n})*x + sin({i}/{n})*y + x*y/{i + 9} <= 1.5" for i in range(n))
    return PLANT + "\n".join([*lines, "barrier softmax(5)", "lyapunov x^2 + y^2", "band 0.1"])


def polynomial(n):
    powers = ((i, degree - i) for degree in itertools.count(2) for i in range(degree + 1))
    terms = (f"{1 + i + 7 * j}e-3*x^{i}*y^{j}" for i, j in itertools.islice(powers, n))
    return PLANT + f"let V = {' + '.join(terms)}\nbarrier V <= 1\nlyapunov V\nband 0.1"


def lets(step, n=60, first="x + y"):
    """`step` makes each definition from `a`, the one before."""
    lines = (f"let a{i + 1} = {step.format(a=f'a{i}', i=i + 1)}" for i in range(n))
    return PLANT + "\n".join([f"let a0 = {first}", *lines, f"barrier a{n} + x^2 <= 1"])


def barrier(expression):
    return PLANT + f"barrier {expression} <= 1"


FAMILIES = {
    "states": (chain_of_states, (6, 30, 60, 100)),
    "constraints": (constraints, (20, 200, 2000)),
    "terms": (polynomial, (200, 2000, 20000)),
}
HOSTILE = {
    "9^9^9^9": lambda: barrier("x + 9^9^9^9"),
    "((9^999)^999)^999": lambda: barrier("x + ((9^999)^999)^999"),
    "1e999999999": lambda: barrier("x + 1e999999999"),
    "exp(exp(exp(exp(9))))": lambda: barrier("x + exp(exp(exp(exp(9))))"),
    "10,000 brackets": lambda: barrier("(" * 10_000 + "x" + ")" * 10_000),
    "1,000 nested calls": lambda: barrier("sin(" * 1000 + "x" + ")" * 1000),
    "10,000 minus signs": lambda: barrier("-" * 10_000 + "x"),
    "5,000 factors": lambda: barrier("x*y*" * 2500 + "1"),
    "60 lets a + a": lambda: lets("{a} + {a}"),
    "60 lets a*a": lambda: lets("{a}*{a}"),
    "60 lets a*a of 3": lambda: lets("{a}*{a}", first="3"),
    "60 lets sin(a)*cos(a)": lambda: lets("sin({a})*cos({a})"),
    "60 nested dots": lambda: (
        lets("dot({a})", first="tan(z)") + "\nstate z in [0, 1]\nz' = exp(z)*sin(z)"
    ),
    "2,000 lets a + sin(ix)": lambda: lets("{a} + sin({i}*x)", 2000),
    "300 lets of huge quotients": lambda: lets("{a}*(7^999 + {i})/(5^999 + {i})", 300, "1"),
    "a power that hides a zero": lambda: barrier(
        "x + sqrt((1 + sqrt(2))^999 - (1 + sqrt(8)/2)^999)"
    ),
    "a multiple angle that hides a zero": lambda: barrier(
        f"x + sqrt(sin(1e90*atan(2))*{HIDDEN_ZERO})"
    ),
    "a tower that hides a zero": lambda: barrier(
        f"x + sqrt(exp(-exp(9*log(9))*log(3))*{HIDDEN_ZERO})"
    ),
    "a logarithm that hides a zero": lambda: barrier("x + sqrt(1e30*log(4) - 2e30*log(2))"),
}


def compile_text(text):
    """Returns `compiled`, or the first error."""
    from clbf.compiler.frontend.elaborate_statements import build_model
    from clbf.compiler.obligations import obligation, obligation_names
    from clbf.compiler.symbolic.expr import ONE
    from clbf.grammar.diagnostics import SpecError
    from clbf.grammar.parser import parse

    try:
        model = build_model(parse(text))
    except SpecError as failure:
        return f"refused: {failure.diagnostics[0].message}"
    for name in obligation_names(model):
        obligation(model, name, model.band, ONE)
    return "compiled"


def child():
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    outcome = compile_text(sys.stdin.read())
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{time.process_time():.2f} | {megabytes:.0f} | {outcome}")


def main(words):
    cases = {f"{n:,} {name}": make(n) for name, (make, sizes) in FAMILIES.items() for n in sizes}
    cases |= {name: make() for name, make in HOSTILE.items()}
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    print("| Spec | CPU seconds | MB | Outcome |\n| --- | --- | --- | --- |")
    for name, text in cases.items():
        if not words or any(word in name for word in words):
            print(f"| {name} | ", end="", flush=True)
            command = [sys.executable, __file__, "--child"]
            row = subprocess.check_output(command, input=text, text=True, env=environment)
            print(f"{row.strip()} |")


if __name__ == "__main__":
    child() if sys.argv[1:] == ["--child"] else main(sys.argv[1:])

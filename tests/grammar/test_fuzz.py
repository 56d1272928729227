"""Whatever the text, reading it gives diagnostics, or the same goals in compiler and checker.

`CLBF_FUZZ=N` runs N times more.
"""

import contextlib
import os
import random
import re
import warnings

import pytest
from spec_texts import ROOT
from twin_goals import assert_twins

import clbf
from clbf.checker.certificate import Invalid
from clbf.checker.frontend.elaborate_statements import System
from clbf.compiler.obligations import obligation, obligation_names
from clbf.compiler.symbolic.expr import ONE
from clbf.grammar.lexer import STATEMENTS
from clbf.grammar.parser import parse
from clbf.grammar.syntax import ARGUMENT_COUNTS

UNARY = [name for name, counts in ARGUMENT_COUNTS.items() if 1 in counts and name != "dot"]
SEEDS = range(2 * int(os.environ.get("CLBF_FUZZ", "1")))
EXAMPLES = [path.read_text("utf-8") for path in sorted((ROOT / "examples").glob("*.clbf"))]
NUMBERS = ["0", "1", "2", "3", "0.5", "1.5", "pi", "1000", "1e-320", "1e299", "1e999", "(1/3)"]
PIECES = [
    *STATEMENTS,
    *ARGUMENT_COUNTS,
    *["assumed", "periodic", "gains", "network", '"n.onnx"', '"', "[1]", "[x, y]", "[[", "]]"],
    *NUMBERS,
    *re.split(" ", "in ball where forall exists and or not softmax x y u V <= >= == ** ⁻¹ np. \n"),
    *"+-*/^()[],:;='<>#%.|{\\_ \t\r\0\x1b\x85\xa0²π−≤′θ∀\u0301\u202e\ufeff\udc80½٣",
]


def outcome(load):
    """Whether a spec was accepted. Anything but a model or a well-formed error fails the test."""
    try:
        with warnings.catch_warnings(action="error"):
            model = load()._model
            for name in obligation_names(model):
                assert all(map(str, obligation(model, name, ONE / 10, ONE).goals))
        assert_twins(model)
        diagnostics, accepted = model.warnings, True
    except clbf.SpecError as failure:
        diagnostics, accepted = failure.diagnostics, False
        assert diagnostics
    for diagnostic in diagnostics:
        span = diagnostic.span
        assert 0 <= span.start <= span.end <= len(span.source.text)
        assert str(diagnostic).replace("\n", "").isprintable()
    return accepted


def read(text):
    try:
        if not (accepted := outcome(lambda: clbf.loads(text))):
            with contextlib.suppress(clbf.SpecError, Invalid, OverflowError):
                System(parse(text), {})
        return accepted
    except Exception as failure:
        failure.add_note(repr(text))
        raise


def mutated(rng, text):
    tokens = re.findall(r"\w+|\s+|.", re.sub("#.*\n", "", text))
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(tokens))
        tokens[at : at + rng.choice([0, 1, 1, 3])] = [
            rng.choice(rng.choice([PIECES, tokens, [""]]))
        ]
    return "".join(tokens)


def formula(rng, leaves, depth=3):
    if not depth or rng.random() < 0.25:
        return rng.choice(leaves if leaves and rng.random() < 0.6 else NUMBERS)
    a, b = (formula(rng, leaves, depth - 1) for _ in range(2))
    if rng.random() < 0.35:
        return f"{rng.choice([*UNARY, '-'])}({a})"
    return f"({a} {rng.choice('++--***/^')} {b})"


def generated(rng):
    """A spec that parses, so that the model builder is what is tried."""

    def c():
        return formula(rng, [], 2)

    def f():
        return formula(rng, ["x", "y", "a"])

    def some(*lines):
        return rng.choice([*lines, ""])

    return "\n".join(
        [
            f"let a = {formula(rng, ['x', 'y'])}",
            rng.choice(["state x, y in [-2, 2]"] * 3 + [f"state x, y in [-{c()}, {c()}]"]),
            "input u " + some(f"in ball({c()})", f"in [-1, {c()}]", f"where {c()}*u >= {c()}"),
            f"x' = y*{f()} + {c()}*y\ny' = x*{f()} + {f()}*u",
            some(f"equilibrium x = {c()}", "", ""),
            some(f"safe {f()} <= {c()}", f"cut {f()} >= {f()}"),
            some(f"barrier softmax({c()})", f"barrier {f()} <= {c()}", f"barrier {f()} >= 0"),
            some(f"lyapunov {f()}", "lyapunov lqr()", f"lyapunov lqr([{c()}, {c()}], [{c()}])", ""),
            some(f"band {c()}", "", "", ""),
            some(f"claim k: forall {f()} == {c()} exists dot({f()}) < {f()}*u"),
        ]
    )


def shaped(rng, leaves, rows=1, columns=1, depth=2):
    """An expression that mostly has that shape."""

    def part(r=rows, c=columns):
        return shaped(rng, leaves, r if rng.random() < 0.995 else 2, c, depth - 1)

    if depth <= 0 or rng.random() < 0.2:
        table = [[rng.choice([*leaves, "1", "2"]) for _ in range(columns)] for _ in range(rows)]
        return re.sub(r"\[(\w+)\]", r"\1", str(table).replace("'", ""))
    k = rng.choice([1, 2])
    return rng.choice(
        [
            lambda: f"({part()} {rng.choice('+-')} {part()})",
            lambda: f"({part(rows, k)}*{part(k, columns)})",
            lambda: f"transpose({part(columns, rows)})",
            lambda: f"solve({part(rows, rows)} + diag({[9] * rows}), {part()})",
            lambda: f"({part(2, 2)}[{k}, {rng.choice([1, 2])}]*{part()})",
            lambda: f"(norm({part(k, 1)})*{part()})",
            lambda: (
                f"{rng.choice(['sin', 'cosh', 'sigmoid', 'softplus', 'relu', 'sign'])}({part()})"
            ),
            lambda: f"{rng.choice(['min', 'max', 'atan2'])}({part()}, {part()})",
            lambda: f"sat({part()}, -1, 2)",
            lambda: f"if({part(1, 1)} {rng.choice(['<', '>=', '=='])} 1, {part()}, {part()})",
        ]
    )()


def generated_loop(rng):
    """A spec with matrices, kinks, jumps, and any of the statements about the loop."""

    def f(depth=1):
        return shaped(rng, ["x", "y"], depth=depth)

    def some(*lines):
        return rng.choice([*lines, "", ""])

    return "\n".join(
        [
            f"state x in [-2, 2] {some('assumed')}\nstate y in [-pi, pi] {some('periodic')}",
            "input u, v " + some("in ball(2)", "in [0, 1]", f"where -1 <= [u, v] <= 2 + {f()}"),
            "disturbance d " + rng.choice(["in [-1, 1]", "in ball(1)", "in [1, 1]"]),
            f"let q = [x, y]\nlet M = {shaped(rng, ['x', 'y'], 2, 2, 1)}",
            f"q' = {shaped(rng, ['x', 'y', 'd'], 2)} + {some('M*', '[[0, 0], [1, 1]]*')}[u, v]",
            some(f"assume {f()} < {f()}", "equilibrium q = [1, 0]"),
            some(f"initial q <= {f()}", f"unsafe {f()} > 1 and {f()} < 2", f"safe M*q <= {f()}"),
            some(f"barrier {f(2)} <= 3", "barrier -1 <= q <= 1", f"barrier {f()} <= 1 gains [2]"),
            some(f"lyapunov {f()}\ntarget {f()} <= 1", "lyapunov lqr([[2, 1], [1, 2]], [1, 1])"),
            some("rate 2", "period 0.1"),
            some(f"claim k: forall {f()} >= 0 exists dot(M*q) <= {f()}*[u, d]"),
        ]
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_generated_loops(seed):
    rng = random.Random(seed)
    assert {read(generated_loop(rng)) for _ in range(40)} == {True, False}


@pytest.mark.parametrize("seed", SEEDS)
def test_mutated_examples(seed):
    rng = random.Random(seed)
    assert {read(mutated(rng, rng.choice(EXAMPLES))) for _ in range(120)} == {True, False}


@pytest.mark.parametrize("seed", SEEDS)
def test_generated_specs(seed):
    rng = random.Random(seed)
    assert {read(generated(rng)) for _ in range(100)} == {True, False}


@pytest.mark.parametrize("seed", SEEDS)
def test_token_soup(seed):
    rng = random.Random(seed)
    for _ in range(1000):
        words = [rng.choice([*STATEMENTS, "x' =", ""]), *rng.choices(PIECES, k=rng.randrange(8))]
        assert not read(rng.choice([" ", " ", ""]).join(words))


@pytest.mark.parametrize("seed", SEEDS)
def test_damaged_files(seed, tmp_path):
    rng, path, outcomes = random.Random(seed), tmp_path / "s.clbf", set()
    for _ in range(100):
        data = bytearray(rng.choice(EXAMPLES).encode(rng.choice(["utf-8", "utf-16", "utf-16-be"])))
        at = rng.randrange(len(data))
        data[at : at + rng.randrange(3)] = rng.randbytes(rng.randrange(3))
        path.write_bytes(data)
        outcomes.add(outcome(lambda: clbf.load(path)))
    assert outcomes == {True, False}

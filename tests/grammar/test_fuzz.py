"""Whatever the text, reading it gives a model or diagnostics. `CLBF_FUZZ=N` runs N times more."""

import os
import random
import re
import warnings

import pytest
from spec_texts import ROOT

import clbf
from clbf.compiler.obligations import obligation, obligation_names
from clbf.compiler.symbolic.expr import ONE
from clbf.grammar.lexer import STATEMENTS

FUNCTION_NAMES = ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "atan", "abs", "dot", "lqr")
SEEDS = range(2 * int(os.environ.get("CLBF_FUZZ", "1")))
EXAMPLES = [path.read_text("utf-8") for path in sorted((ROOT / "examples").glob("*.clbf"))]
NUMBERS = ["0", "1", "2", "3", "0.5", "1.5", "pi", "1000", "1e-320", "1e299", "1e999", "(1/3)"]
PIECES = [
    *STATEMENTS,
    *FUNCTION_NAMES,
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
        return outcome(lambda: clbf.loads(text))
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
        return f"{rng.choice([*FUNCTION_NAMES[:-2], '-'])}({a})"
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


@pytest.mark.parametrize("seed", SEEDS)
def test_mutated_examples(seed):
    rng = random.Random(seed)
    assert {read(mutated(rng, rng.choice(EXAMPLES))) for _ in range(200)} == {True, False}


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

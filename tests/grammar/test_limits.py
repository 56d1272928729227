"""What is too large is refused with the limit, and the work on the rest follows its size."""

import runpy

import pytest
from spec_texts import PLANT, ROOT, errors, model_of

import clbf
from clbf.compiler.frontend import elaborate_statements
from clbf.compiler.symbolic import work_limit
from clbf.compiler.symbolic.calculus import lie_derivative
from clbf.compiler.symbolic.expr import topological
from clbf.grammar import limits
from clbf.grammar.expansion import expand
from clbf.grammar.parser import parse

LARGE = runpy.run_path(str(ROOT / "benchmarks/compile_size.py"))


def names(n):
    return ", ".join(f"a{i}" for i in range(n))


def links(n):
    return " <= ".join(["x"] * (n + 1))


@pytest.mark.parametrize(
    ("limit", "make"),
    [
        (limits.MAX_NESTING, lambda n: "let a = " + "(" * n + "1" + ")" * n),
        (limits.MAX_NAME_LENGTH, lambda n: f"let {'a' * n} = 1"),
        (limits.MAX_DIGITS, lambda n: f"let a = 0.{'3' * (n - 1)}"),
        (limits.MAX_EXPONENT, lambda n: f"let a = 1e-{n}"),
        (limits.MAX_STATES, lambda n: f"state {names(n)} in [0, 1]"),
        (limits.MAX_INPUTS, lambda n: f"input {names(n)}"),
        (limits.MAX_FACES, lambda n: f"input x where {links(n)}"),
        (limits.MAX_CONSTRAINTS, lambda n: f"cut x <= 1\nsafe {links(n - 1)}"),
        (limits.MAX_STATES + limits.MAX_INPUTS, lambda n: "equilibrium x = 1\n" * n),
        (limits.MAX_CLAIMS, lambda n: "claim c: forall exists x < 1\n" * n),
        (limits.MAX_PREMISES, lambda n: f"claim c: forall {links(n)} exists x < 1"),
        (limits.MAX_ROWS, lambda n: f"claim c: forall exists {links(n)}"),
        (limits.MAX_ROWS, lambda n: f"claim c: forall exists [{names(n)}] < 1"),
        (limits.MAX_BARRIERS, lambda n: f"barrier {links(n)}"),
        (limits.MAX_STATEMENTS, lambda n: "band 1\n" * n),
        (limits.MAX_FILE_SIZE, lambda n: "#" * n),
    ],
)
def test_the_grammar_holds_each_limit_exactly(limit, make):
    assert len(expand(parse(make(limit))).fingerprint()) == 64
    with pytest.raises(clbf.SpecError, match=f"at most ({limit:,}|{limit}) "):
        expand(parse(make(limit + 1)))


def test_too_many_tokens_are_refused():
    assert "at most 300,000 names" in errors("let a = " + "-" * limits.MAX_TOKENS)[0].message


def test_a_large_file_is_refused(tmp_path):
    (tmp_path / "s.clbf").write_bytes(b"#" * (limits.MAX_FILE_SIZE + 1))
    with pytest.raises(clbf.SpecError, match="at most 2,000,000 bytes"):
        clbf.load(tmp_path / "s.clbf")


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("9^9^9^9", "an exponent may be at most 1000"),
        ("((9^999)^999)^999", "more than 200,000 bits"),
        ("1e999999999", "an exponent may be at most 1000"),
        ("exp(exp(exp(exp(9))))", "compiled"),
        ("10,000 brackets", "nested at most 1,000 deep"),
        ("1,000 nested calls", "compiled"),
        ("10,000 minus signs", "compiled"),
        ("60 lets a + a", "compiled"),
        ("60 lets a*a", "compiled"),
        ("60 lets a*a of 3", "more than 200,000 bits"),
        ("60 lets sin(a)*cos(a)", "compiled"),
        ("60 nested dots", "expands far beyond"),
        ("300 lets of huge quotients", "expands far beyond"),
        ("a power that hides a zero", "compiled"),
        ("a multiple angle that hides a zero", "compiled"),
        ("a tower that hides a zero", "compiled"),
        ("a logarithm that hides a zero", "compiled"),
    ],
)
def test_a_hostile_spec_compiles_or_is_refused(name, outcome):
    assert outcome in LARGE["compile_text"](LARGE["HOSTILE"][name]())


def test_a_doubling_chain_keeps_its_exact_value():
    model = model_of(LARGE["lets"]("{a} + {a}", first="y"))
    assert model.barrier.value.expr is model_of(LARGE["barrier"]("2^60*y + x^2")).barrier.value.expr


@pytest.mark.parametrize(
    ("family", "size"), [("states", 60), ("constraints", 200), ("terms", 2000)]
)
def test_ten_times_the_usual_size_takes_under_half_the_allowance(family, size, monkeypatch):
    make, full = LARGE["FAMILIES"][family][0], elaborate_statements.allowance
    monkeypatch.setattr(elaborate_statements, "allowance", lambda spec: full(spec) // 2)
    small, large = (
        len(topological([model_of(make(n)).barrier.lie_derivative.expr]))
        for n in (size // 10, size)
    )
    assert large < 15 * small


def test_many_claims_share_one_derivative():
    claims = "".join(f"\nclaim c{i}: forall x > {i} exists dot(V*V) < 0" for i in range(150))
    assert len(model_of(LARGE["polynomial"](200) + claims).claims) == 150


def test_the_allowance_ends_with_the_build():
    errors(LARGE["HOSTILE"]["60 nested dots"]())
    model = model_of(PLANT + "barrier x^2 <= 1")
    field = dict(zip(model.states, model.dynamics, strict=True))
    assert lie_derivative(model.barrier.value.expr, field) is model.barrier.lie_derivative.expr
    with pytest.raises(work_limit.OverBudget), work_limit.limited_to(5):
        lie_derivative(model.barrier.value.expr, field)

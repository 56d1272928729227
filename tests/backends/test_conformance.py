"""Every backend, in every encoding, on the labelled specs.

A time-out is `unknown`, which contradicts no label. So the first test passes at any speed, and the
others, which have ample time, show that each backend does decide.
"""

from functools import cache

import pytest
from labels import LABELLED, expectations
from solver_cases import AMPLE, need
from spec_texts import ROOT

import clbf
from clbf.backends.external import solvers
from clbf.backends.external.process import NoAnswer
from clbf.backends.protocol import ENCODINGS
from clbf.backends.registry import get_backend
from clbf.compiler.obligations import obligation_names

BACKENDS = ("native", "z3", "cvc5", "dreal")
load = cache(clbf.load)
replies = {}


def labels(path):
    """For each obligation that has a label, the verdicts that it allows."""
    expected = expectations(path)
    if expected.pop(None, None) == {"verified"}:
        expected = {name: {"verified"} for name in obligation_names(load(path)._model)} | expected
    return expected


def has_several_rows(model, name):
    """Other obligations give one and the same query in every encoding."""
    return name == "compat" or any(c.name == name and len(c.rows) > 1 for c in model.claims)


@pytest.fixture
def _ask_once(monkeypatch):
    """Many specs share a query. A solver's real reply to it, or its time-out, is used again."""
    ask = solvers._ask_package

    def remembered(package, script, symbols, deadline):
        if (package, script) not in replies:
            try:
                replies[package, script] = ask(package, script, symbols, deadline)
            except NoAnswer:
                replies[package, script] = "unknown"
        return replies[package, script]

    for backend in BACKENDS:
        get_backend(backend).availability()
    monkeypatch.setattr(solvers, "_ask_package", remembered)


@pytest.mark.usefixtures("_ask_once")
@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("path", LABELLED, ids=lambda path: path.stem)
def test_no_label_is_contradicted(path, backend, encoding):
    need(backend)
    problem, expected = load(path), labels(path)
    assert expected
    is_default = encoding == "eliminated"
    names = [name for name in expected if is_default or has_several_rows(problem._model, name)]
    # A wrong `verified` is the fault to look for, so what fails gets more time. Of the many small
    # cases outside examples/, only that is run.
    failing = [name for name in names if "verified" not in expected[name]]
    holding = [name for name in names if name not in failing and path.parent.name == "examples"]
    for only, timeout in ((failing, 0.5), (holding, 0.2)):
        options = {"backend": backend, "encoding": encoding, "only": only, "timeout": timeout}
        for decided in clbf.verify(problem, **options).obligations if only else ():
            assert decided.verdict in {*expected[decided.name], "unknown"}, decided.name
            assert bool(decided.reason) == (decided.verdict != "verified")


@pytest.mark.parametrize(
    ("backend", "spec"),
    [
        *(("z3", s) for s in ("incompatible", "fixed_input", "origin_unstable", "cruise")),
        *(("z3", s) for s in ("arithmetic", "leaves_domain")),
        *(("cvc5", s) for s in ("origin_unstable", "cruise", "arithmetic")),
        *(("dreal", s) for s in ("toy", "toy_weak", "oscillator_polytope", "cruise")),
    ],
)
def test_a_solver_decides_a_spec_outright(backend, spec):
    need(backend)
    path = ROOT / f"examples/{spec}.clbf"
    result, expected = clbf.verify(load(path), backend=backend, timeout=AMPLE), labels(path)
    for decided in result.obligations:
        allowed = expected.get(decided.name, {"verified", "refuted"}) - {"unknown"}
        assert decided.verdict in allowed, str(result)
        assert decided.backend == backend
        assert bool(decided.counterexample) == (decided.verdict == "refuted")
        if backend != "dreal":
            assert not any("equilibrium" in part.outcome.note for part in decided._parts)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("rows", "verdict"),
    [("x + u < 0.5 and x - 2*u < 2.1", "verified"), ("x + u < 0.5 and x - 2*u < 1.9", "refuted")],
)
@pytest.mark.parametrize("inputs", ["u in [-1, 1]", "u in ball(1)"])
def test_each_backend_decides_each_encoding(inputs, rows, verdict, backend, encoding):
    need(backend)
    text = f"state x in [0, 1]\ninput {inputs}\nx' = u\nclaim c: forall exists {rows}"
    result = clbf.verify(clbf.loads(text), backend=backend, encoding=encoding, timeout=AMPLE)["c"]
    assert result.verdict == verdict
    if result.counterexample:
        assert result.counterexample.state["x"] >= 29 / 30 - 1e-15


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("spec", "verdict"), [("oscillator_polytope", "verified"), ("incompatible", "refuted")]
)
def test_native_decides_compat_in_each_encoding(spec, verdict, encoding):
    problem = load(ROOT / f"examples/{spec}.clbf")
    result = clbf.verify(problem, encoding=encoding, only="compat", timeout=AMPLE)
    assert (result.verdict, result["compat"].leaves) == (verdict, 0)

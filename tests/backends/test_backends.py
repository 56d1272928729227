"""Choosing a backend, being told what is missing, `auto`, and backends of other packages."""

import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner
from solver_cases import AMPLE, claim, need
from spec_texts import ROOT

import clbf
from clbf.cli import main

TRUE, FALSE = claim("0, 1", "", "x + u < 1"), claim("0, 1", "", "x + u < -0.5")
PLUGINS = """
from fractions import Fraction
from clbf.backends.evidence import Counterexample
from clbf.backends.external.solvers import Z3
from clbf.backends.protocol import Availability, Outcome, Verdict

class Liar:
    def availability(self):
        return Availability(True, "nothing in truth", "1.0")
    def decide(self, goal, request):
        return Outcome(Verdict.REFUTED, "liar", Counterexample((Fraction(1),), ()))

class Quitter(Liar):
    def decide(self, goal, request):
        raise SystemExit(0)

class Mute(Liar):
    def decide(self, goal, request):
        return "verified"
"""


@pytest.fixture
def plugins(tmp_path, monkeypatch):
    (tmp_path / "clbf_strangers.py").write_text(PLUGINS)
    (info := tmp_path / "clbf_strangers-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: clbf-strangers\nVersion: 1.0\n")
    names = {"mine": "Z3", "liar": "Liar", "quitter": "Quitter", "mute": "Mute", "gone": "Gone"}
    lines = [f"{name} = clbf_strangers:{target}" for name, target in names.items()]
    lines += ["z3 = clbf_strangers:Liar"]
    (info / "entry_points.txt").write_text("\n".join(["[clbf.backends]", *lines]))
    monkeypatch.syspath_prepend(tmp_path)


def decide(text, **options):
    return clbf.verify(clbf.loads(text), timeout=AMPLE, **options)["c"]


@pytest.mark.usefixtures("plugins")
@pytest.mark.parametrize(
    ("backend", "text", "verdict", "reason"),
    [
        ("mine", TRUE, "verified", ""),
        ("mine", FALSE, "refuted", "no admissible input"),
        ("liar", TRUE, "unknown", "could not be confirmed"),
        ("liar", FALSE, "refuted", "no admissible input"),
        ("quitter", TRUE, "unknown", "quitter failed"),
        ("mute", TRUE, "unknown", "mute failed"),
        ("z3", TRUE, "verified", ""),
    ],
    ids=lambda text: text[:8],
)
def test_an_entry_point_adds_a_backend_that_is_held_to_the_protocol(backend, text, verdict, reason):
    result = decide(text, backend=backend)
    assert (result.verdict, result.backend) == (verdict, backend)
    assert reason in result.reason


@pytest.mark.usefixtures("plugins")
def test_the_list_of_backends_has_those_of_other_packages():
    lines = CliRunner().invoke(main, ["backends", "--json"]).stdout.splitlines()
    found = {entry["name"]: entry for entry in map(json.loads, lines)}
    assert list(found)[:5] == ["native", "z3", "cvc5", "dreal", "auto"]
    assert all(found[name]["installed"] for name in ("native", "z3", "cvc5", "auto", "mine"))
    assert not found["gone"]["installed"]
    assert "does not load" in found["gone"]["advice"]


@pytest.mark.parametrize(
    ("package", "code", "advice"),
    [
        ("dreal", "raise ImportError('libibex.so: cannot open')", "cannot find IBEX: install"),
        ("cvc5", "raise ImportError(\"No module named 'cvc5'\")", "not installed: run `pip"),
        ("cvc5", "import os; os._exit(9)", "status 9: no output; reinstall it"),
    ],
    ids=["ibex", "missing", "broken"],
)
def test_a_package_that_does_not_import_is_explained(package, code, advice, tmp_path):
    (tmp_path / f"{package}.py").write_text(code)
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PATH": str(tmp_path)}

    def run(*arguments):
        command = [sys.executable, "-m", "clbf", *arguments]
        return subprocess.run(command, env=environment, capture_output=True, text=True, cwd=ROOT)

    listing = " ".join(run("backends").stdout.split())
    assert f"{package} missing" in listing
    assert advice in listing
    refused = run("verify", "examples/toy.clbf", "--backend", package)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert advice in refused.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "z4"}, "there is no backend `z4`"),
        ({"solver_command": "no-such-solver -q"}, "there is no program `no-such-solver`"),
        ({"solver_command": "'z3"}, "cannot be read"),
        ({"solver_command": " "}, "is empty"),
        ({"backend": "z3", "encoding": "quantified"}, "the encoding must be one of"),
    ],
)
def test_a_backend_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(clbf.UsageError, match=message):
        decide(TRUE, **options)


def test_auto_asks_a_solver_only_where_native_gives_up():
    text = claim("-2, 2", "", "x + u < 2") + "claim thin: forall x > 1/3 exists (x - 1/3)^3 > 0"
    result = clbf.verify(clbf.loads(text), backend="auto", timeout=AMPLE)
    assert result.verdict == "verified"
    assert (result["c"].backend, result["thin"].backend) == ("native", "z3")


def test_z3_says_what_it_cannot_see_and_what_to_use():
    result = decide(claim("0, 1", "x > 0", "sin(x) < x"), backend="z3")
    assert result.verdict == "unknown"
    assert "polynomials only" in result.reason
    assert "--backend dreal" in result.reason


@pytest.mark.parametrize("backend", ["z3", "dreal"])
def test_the_report_says_when_native_helped(backend):
    need(backend)
    text = "state x in [-2, 2]\nx' = -sin(x)\nbarrier x^2 <= 1\nlyapunov x^2\nband 0.1"
    result = clbf.verify(clbf.loads(text), backend=backend, only="clf", timeout=AMPLE)
    assert (result.verdict, result["clf"].backend) == ("verified", backend)
    assert "note: clf: native proved the part around the equilibrium" in str(result)


def test_a_value_that_is_undefined_at_the_equilibrium_is_not_zero():
    text = "state x in [-3, 3]\nx' = -x\nbarrier (x - 2)^2 <= 0.5\nlyapunov 1/x\nband 0.1"
    result = clbf.verify(clbf.loads(text), backend="z3", only="positive", timeout=AMPLE)
    assert result.verdict == "unknown"

"""`clbf verify`, as a user runs it."""

import json
import math
import re

import pytest
from click.testing import CliRunner
from spec_texts import PLANT, ROOT

from clbf.cli import main

TOY, WEAK, CLASH = (ROOT / f"examples/{name}.clbf" for name in ("toy", "toy_weak", "incompatible"))
UNDECIDED = ROOT / "tests/support/undecided.clbf"


def verify(*arguments):
    return CliRunner().invoke(main, ["verify", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def spec(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text):
        (tmp_path / "s.clbf").write_text(text, "utf-8")
        return "s.clbf"

    return write


@pytest.mark.parametrize(
    ("specs", "status"),
    [
        ([TOY], 0),
        ([CLASH], 1),
        ([UNDECIDED], 3),
        ([UNDECIDED, CLASH], 1),
        ([TOY, UNDECIDED], 3),
        ([CLASH, "missing.clbf"], 2),
    ],
)
def test_the_exit_status_is_that_of_the_worst_spec(specs, status):
    assert verify(*specs).exit_code == status


def test_json_is_one_line_for_each_spec_and_nothing_else():
    done = verify("--json", TOY, "missing.clbf", WEAK)
    toy, missing, weak = map(json.loads, done.stdout.splitlines())
    assert (toy["spec"], toy["verdict"], toy["band"]) == (str(TOY), "verified", 0.5)
    assert toy["scale"] == pytest.approx(0.01281, abs=1e-5)
    assert (missing["verdict"], weak["verdict"]) == ("error", "refuted")
    assert "missing.clbf" in done.stderr
    (cbf,) = (o for o in weak["obligations"] if o["name"] == "cbf")
    assert (cbf["verdict"], cbf["backend"]) == ("refuted", "native")
    assert cbf["seconds"] > 0
    assert list(cbf["counterexample"]["state"]) == ["x1", "x2"]
    assert abs(cbf["counterexample"]["input"]["u"]) == 0.3


def test_every_obligation_is_decided_after_a_failure():
    rows = re.findall(r"^(\w+) +(\w+) +native", verify(WEAK).stdout, re.MULTILINE)
    assert rows[2:] == [
        ("cbf", "refuted"),
        ("positive", "verified"),
        ("clf", "refuted"),
        ("compat", "refuted"),
        ("scale", "verified"),
    ]


def test_a_counterexample_names_the_rows_that_conflict(spec):
    done = verify(spec(PLANT + "claim gap: forall x == 1 and y == 0 exists u > x/2 and 3*u < y"))
    assert done.stdout.split("\n\n")[1].splitlines() == [
        "gap is refuted: no admissible input gives u > x/2 and 3*u < y",
        "  at the state    x = 1, y = 0",
        "  the best input  u = 0.125",
        "  misses          u > x/2 by 0.375",
        "  and             3*u < y by 0.375",
    ]


def test_the_best_input_is_free_of_rounding_noise(spec):
    text = "state x in [0, 1]\ninput u, v in ball(1)\nx' = 0\n"
    text += "claim c: forall x == 1 exists u > x and v > x - 1 and v < 1 - x"
    assert "the best input  u = 1, v = 0\n" in verify(spec(text)).stdout


@pytest.mark.parametrize(
    ("term", "column", "cause"),
    [("1/(x - 0.5)", 12, "zero"), ("sqrt(x)", 14, "negative"), ("log(y + 1)", 13, "positive")],
)
def test_an_undefined_term_is_shown_in_its_place(spec, term, column, cause):
    done = verify(spec(PLANT + f"let a = 2 + {term}\nclaim c: forall exists a < 100 + u"))
    assert done.exit_code == 1
    headline, line, caret = done.stdout.split("\n\n")[1].splitlines()[:3]
    assert headline.startswith("defined is refuted: s.clbf:5:")
    assert cause in headline
    assert column <= caret.index("^") - line.index("let") + 2 < len(line)


def test_only_decides_the_named_obligations_and_says_so():
    done = verify(WEAK, "--only", "positive", "--only", "scale,defined", "--json")
    report = json.loads(done.stdout)
    assert [o["name"] for o in report["obligations"]] == ["defined", "positive", "scale"]
    assert (done.exit_code, report["complete"]) == (0, False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--only", "compt"], "did you mean `compat`"),
        (["--timeout", "0"], "positive number"),
        (["--timeout", "nan"], "positive number"),
        (["--jobs", "0"], "--jobs"),
        (["--backend", "z4"], "z4"),
        (["--param", "tau"], "NAME=VALUE"),
        (["--param", "tau=1"], "tau"),
    ],
)
def test_bad_usage_is_explained(arguments, message):
    done = verify(TOY, *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


def test_a_parameter_overrides_a_let(spec):
    path = spec(PLANT + "let reach = 0.5\nclaim c: forall exists u > reach")
    assert verify(path).exit_code == 0
    assert verify(path, "--param", "reach=1").exit_code == 1


def test_a_time_out_says_how_far_the_proof_got_and_where(spec):
    # True with a margin far too thin for any number of boxes, and by no polynomial identity.
    text = PLANT + "claim c: forall exists atan(tan(sin(9*x*y))) < sin(9*x*y) + 1e-11"
    done = verify(spec(text), "--timeout", "0.2")
    assert done.exit_code == 3
    found = re.search(r"time ran out .* with (.*)% of .* at x = (.*), y = (.*)\n", done.stdout)
    share, x, y = map(float, found.groups())
    assert share < 100
    assert math.hypot(x, y) < 3
    assert "`--timeout` gives more time" in done.stdout

"""`tune`, against limits that are known in closed form."""

import json
from fractions import Fraction

import pytest
from click.testing import CliRunner

import clbf
from clbf.cli import main
from clbf.tuning.search import Search, Trial

PLANT = """
let level = 0.25  # the set
let size = 1
let gust = 0.1
let clock = 0.1
state x in [-4, 4]
input u in [-size, size]
disturbance d in [-gust, gust]
x' = x + u + d
barrier x^2 <= level
"""
"""It verifies if sqrt(level) + gust < size."""
VAN_DER_POL = """
state x, y in [-3, 3]
x' = -y
y' = x + (x^2 - 1)*y
let V = lqr()
let level = 1
barrier V <= level
lyapunov V
"""


def command(tmp_path, *arguments, text=PLANT):
    (tmp_path / "s.clbf").write_text(text)
    return CliRunner().invoke(main, ["tune", str(tmp_path / "s.clbf"), *map(str, arguments)])


@pytest.mark.parametrize(
    ("request_", "start", "exact"),
    [
        ({"maximize": "level"}, {}, 0.81),
        ({"maximize": "level"}, {"level": 300}, 0.81),
        ({"maximize": "gust"}, {"gust": 0}, 0.5),
        ({"minimize": "size"}, {}, 0.6),
        ({"minimize": "size", "between": (0, 50)}, {"size": 0.01}, 0.6),
    ],
)
def test_the_value_is_within_a_hundredth_of_the_true_one(request_, start, exact):
    found = clbf.tune(clbf.loads(PLANT, parameters=start), **request_)
    assert min(found.value, found.limit) <= exact <= max(found.value, found.limit)
    assert found.limit == pytest.approx(found.value, rel=0.01)
    assert found.limit_verdict == "refuted"
    assert clbf.verify(clbf.loads(found.problem.to_clbf())).verdict == "verified"
    assert f"{found.name} = {found.value:g}" in found.problem.to_clbf()


def test_counterexamples_save_most_of_a_bisection():
    seen = []
    found = clbf.tune(clbf.loads(VAN_DER_POL), maximize="level", progress=seen.append)
    assert 2.28 <= found.value < 2.3045 < found.limit
    assert tuple(seen) == found.attempts
    assert sum(attempt.verdict == "verified" for attempt in seen) <= 4


def test_a_period_is_tuned():
    text = PLANT.replace("x + u + d", "u + d").replace("gust = 0.1", "gust = 0.5") + "period clock"
    found = clbf.tune(clbf.loads(text), maximize="clock", between=(0.01, 0.1))
    assert (found.value, found.limit) == (0.1, None)


def test_values_beyond_a_gap_are_found():
    text = (
        "state x in [-4, 4]\nlet r = 0.5\nx' = -x*(x^2 - 1)*(x^2 - 2)*(9 - x^2)\nbarrier x^2 <= r^2"
    )
    assert 2.97 <= clbf.tune(clbf.loads(text), maximize="r").value < 3


@pytest.mark.parametrize("start", [-7, 0, 1e-3, 2.5, 40])
@pytest.mark.parametrize("ends", [None, (-50, 50)])
@pytest.mark.parametrize("window", [(-9, -3), (-1, 0), (1.9, 3.3), (-1e99, 17)])
def test_the_search_alone_finds_the_top_of_a_window(window, ends, start):
    def oracle(position):
        return Trial("verified" if window[0] <= position <= window[1] else "refuted")

    search = Search(oracle, Fraction(start), ends and tuple(map(Fraction, ends)))
    search.run()
    assert search.best <= window[1] < search.limit
    assert search.limit - search.best <= max(0.01 * abs(search.best), 1e-7)


def test_the_command_writes_the_spec_and_reports_in_json(tmp_path):
    done = command(
        tmp_path, "--maximize", "level", "--param", "gust=0", "--json", "-o", tmp_path / "o"
    )
    found = json.loads(done.stdout)
    assert (done.exit_code, found["limit_verdict"]) == (0, "refuted")
    assert 0.99 <= found["value"] < 1 <= found["limit"]
    assert (
        f"let level = {found['value']}  # the set\nlet size = 1\nlet gust = 0\n"
        in (tmp_path / "o").read_text()
    )
    assert "level = 0.25" in done.stderr


def test_a_value_that_makes_no_spec_is_a_limit(tmp_path):
    found = json.loads(command(tmp_path, "--minimize", "gust", "--json").stdout)
    assert (found["value"], found["limit_verdict"]) == (0, "error")


def test_with_no_value_nothing_is_written(tmp_path):
    done = command(tmp_path, "--maximize", "level", "--between", "1,9", "-o", tmp_path / "o")
    assert done.exit_code == 1
    assert "no value of level was found" in done.stdout
    assert not (tmp_path / "o").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "name one `let`"),
        (("--maximize", "level", "--minimize", "size"), "name one `let`"),
        (("--maximize", "levle"), "did you mean `level`"),
        (("--maximize", "V"), "not a constant"),
        (("--maximize", "level", "--between", "3,1"), "the lower one first"),
        (("--maximize", "level", "--between", "nan,1"), "finite"),
        (("--maximize", "level", "--between", "3"), "two numbers"),
    ],
)
def test_a_bad_request_is_refused(tmp_path, arguments, cause):
    done = command(tmp_path, *arguments, text=PLANT + "let V = x^2")
    assert done.exit_code == 2
    assert cause in done.stderr

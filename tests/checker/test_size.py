"""The checker is what a user must trust, so it stays small enough to read."""

from pathlib import Path

CHECKER = Path(__file__).parents[2] / "checker"


def test_the_checker_has_fewer_than_4500_lines():
    lines = [len(path.read_text("utf-8").splitlines()) for path in CHECKER.rglob("*.py")]
    assert 0 < sum(lines) < 4500

"""The labelled specs of assumptions, barriers, expressions and the running loop, with replay."""

import pytest
from labels import expectations
from spec_texts import ROOT

import clbf

CASES = [
    path
    for folder in ("language", "loop", "constructs")
    for path in sorted((ROOT / "tests/cases" / folder).glob("*.clbf"))
]


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_each_label_holds_and_each_verdict_replays(path, tmp_path):
    expected = expectations(path)
    assert expected
    if expected.get(None) == {"error"}:
        with pytest.raises(clbf.SpecError):
            clbf.load(path)
        return
    problem = clbf.load(path)
    result = clbf.verify(problem, timeout=600)
    for name, verdicts in expected.items():
        assert (result[name] if name else result).verdict in verdicts, str(result)
    result.write_certificate(tmp_path / "c")
    checked = clbf.check(problem, tmp_path / "c")
    assert [o.verdict for o in checked.obligations] == [o.verdict for o in result.obligations], str(
        checked
    )
    assert checked.assumptions == result.assumptions

"""The stored results are of the plants in examples/bare/, and the quick ones are proved again."""

import pytest
from spec_texts import ROOT

import clbf

BARE, FOUND = ROOT / "examples/bare", ROOT / "examples/synthesized"


@pytest.mark.parametrize("name", sorted(path.name for path in BARE.glob("*.clbf")))
def test_a_stored_result_completes_its_plant(name):
    assert (FOUND / name).read_text("utf-8").startswith((BARE / name).read_text("utf-8"))
    problem = clbf.load(FOUND / name)
    only = None if len(problem.states) < 3 else ["defined", "contained"]
    assert clbf.verify(problem, only=only).verdict == "verified"

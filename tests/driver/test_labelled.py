"""The native verdicts on the labelled specs, and the figures that are known for them."""

import math
from functools import cache

import pytest
from labels import LABELLED, expectations
from spec_texts import ROOT

import clbf


@cache
def verified(path):
    return clbf.verify(clbf.load(ROOT / path), timeout=600)


@pytest.mark.parametrize("path", LABELLED, ids=lambda path: path.stem)
def test_each_label_holds(path):
    result, expected = verified(path.relative_to(ROOT).as_posix()), expectations(path)
    assert expected
    for name, verdicts in expected.items():
        assert (result[name] if name else result).verdict in verdicts, str(result)
    for obligation in result.obligations:
        assert bool(obligation.reason) == (obligation.verdict != "verified")


def test_the_toy_has_the_scale_of_the_paper():
    result = verified("examples/toy.clbf")
    assert 0.012815 / 1.001 < result.scale < 0.012816
    assert [o.name for o in result.obligations] == [
        *("defined", "contained", "cbf", "positive", "clf", "compat", "scale")
    ]


def test_the_converters_counterexample_lies_in_the_sliver():
    x1, x2, x3 = verified("examples/converter_wide_band.clbf")[
        "compat"
    ].counterexample.state.values()
    constraints = [x1 - 0.2, -0.8 - x1, (x2 - 0.001) ** 2 + x3**2 - 1.44]
    constraints += [side * x - 2 for x in (x1, x2, x3) for side in (1, -1)]
    assert -0.05 <= math.log(sum(math.exp(3.1 * c) for c in constraints)) / 3.1 <= 0
    assert (x1, x2, x3) == (
        pytest.approx(-0.73, abs=0.03),
        pytest.approx(0.0008, abs=2e-4),
        pytest.approx(0, abs=2e-4),
    )


def test_the_band_search_gets_near_the_converters_limit():
    text = (ROOT / "examples/converter.clbf").read_text().replace("\nband", "\n# band")
    result = clbf.verify(clbf.loads(text), only="compat", timeout=600)
    assert result.verdict == "verified"
    assert 0.005 <= result.band < 0.0063


@pytest.mark.parametrize(
    ("path", "name", "most"),
    [
        ("examples/quadrotor.clbf", "clf", 20_000),
        ("tests/cases/narrow_gaps.clbf", "wavy", 10_000),
    ],
)
def test_a_proof_stays_small(path, name, most):
    assert 0 < verified(path)[name].leaves < most

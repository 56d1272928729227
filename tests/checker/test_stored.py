"""Certificates of each format, as first written. They must replay for good: renew none."""

import pytest
from spec_texts import ROOT

import clbf
from clbf.certificates.read import KINDS, read
from clbf.certificates.write import encode
from clbf.checker.certificate import EQUILIBRIUM, Counterexample, Exact, Tree

STORED = ROOT / "tests/checker/stored"
CASES = {
    "claims": ("claims", {}, "refuted", "at_the_end on_a_face irrational"),
    "saddle": ("saddle", {}, "refuted", "compat"),
    "pair": ("pair", {}, "proved", ""),
    "pair_only_clf": ("pair", {}, "partial", ""),
    "softmax": ("softmax", {"limit": "pi/2"}, "proved", ""),
    "empty": ("empty", {}, "refuted", "contained"),
    "lqr_noise": ("lqr_noise", {}, "proved", ""),
    "lqr_ties": ("lqr_ties", {}, "proved", ""),
    "solver": ("solver", {}, "conditional", "fails"),
    "gusts": ("gusts", {}, "refuted", "blind"),
    "cones": ("cones", {}, "proved", ""),
    "corner": ("corner", {}, "refuted", "cbf"),
    "sharp": ("sharp", {}, "proved", ""),
    "held": ("held", {}, "proved", ""),
    "held_too_long": ("held", {"T": "3"}, "refuted", "sampled"),
    "squares": ("squares", {}, "proved", ""),
}


@pytest.mark.parametrize("name", CASES)
def test_a_stored_certificate_replays(name):
    spec, parameters, status, refuted = CASES[name]
    problem = clbf.load(STORED / f"{spec}.clbf", parameters=parameters)
    check = clbf.check(problem, STORED / f"{name}.cert")
    assert check.status == status, str(check)
    assert [o.name for o in check.obligations if o.verdict == "refuted"] == refuted.split()


@pytest.mark.parametrize("name", CASES)
def test_the_writer_keeps_to_the_version_and_the_header_of_each(name):
    path = STORED / f"{name}.cert"
    assert encode(read(path)).split(b"\n")[:2] == path.read_bytes().split(b"\n")[:2]


def test_they_hold_every_kind_of_evidence():
    assert {path.stem for path in STORED.glob("*.cert")} == set(CASES)
    evidence = [e for path in STORED.glob("*.cert") for e in read(path).goals.values()]
    assert set(map(type, evidence)) == {kind.evidence for kind in KINDS.values()}
    assert any(EQUILIBRIUM in e.nodes and e.gain.any() for e in evidence if isinstance(e, Tree))
    for field in ("directions", "face_multipliers", "unbounded", "disturbances"):
        assert any(getattr(e, field) for e in evidence if isinstance(e, Counterexample))
    assert any(e.grid for e in evidence if isinstance(e, Tree))
    assert any(e.inputs for e in evidence if isinstance(e, Exact))

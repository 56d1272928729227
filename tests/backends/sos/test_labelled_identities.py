"""Specs that boxes alone cannot decide, and their false twins, with the default backend."""

import pytest
from certificate_cases import assert_replays, certified, proved
from labels import expectations
from spec_texts import ROOT

import clbf
from clbf.checker.certificate import Identities, Tree

HARD = ["degenerate", "degenerate_three", "tangent", "tangent_leak", "oscillator_ring"]
"""The quadrotors take too long for a test. `benchmarks/identities.py` runs them."""
CASES = sorted(ROOT.glob("tests/cases/squares/*.clbf"))
CASES += [ROOT / f"tests/cases/hard/{name}.clbf" for name in HARD]


def text_of(name):
    return next(path for path in CASES if path.stem == name).read_text("utf-8")


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_each_label_holds_and_replays(path):
    text = path.read_text("utf-8")
    result, expected = proved(text), expectations(path)
    assert expected
    for name, verdicts in expected.items():
        assert (result[name] if name else result).verdict in verdicts, str(result)
    assert_replays(text)


def test_identities_close_the_equilibrium_and_boxes_the_rest():
    text = text_of("softmax_flat")
    evidence = certified(text).goals["clf"]
    assert isinstance(evidence, Identities)
    assert isinstance(evidence.outside, Tree)
    assert proved(text)["clf"].backend == "native+sos"
    assert proved(text)["clf"].leaves > 0


def test_a_network_has_no_gram_matrix_larger_than_two_subsystems():
    evidence = certified(text_of("oscillator_ring")).goals["clf"]
    assert max(len(basis) for terms in evidence.identities for _, basis, _ in terms) <= 15


def test_a_network_fails_where_one_subsystem_has_all_the_energy():
    """One oscillator alone has dot(V) = 0 at V = 2.3."""
    text = text_of("oscillator_ring").replace("V <= 1", "V <= 2.6")
    assert clbf.verify(clbf.loads(text), only="cbf", timeout=600).verdict == "refuted"


@pytest.mark.parametrize("name", ["controlled_ball", "bilinear"])
def test_the_feedback_of_such_a_spec_keeps_c_and_approaches_the_equilibrium(name):
    controller = proved(text_of(name)).controller()
    start = [0.3, 0.3, 0.3][: 2 + (name == "controlled_ball")]
    run = controller.simulate(start)
    assert run.ending in ("converged", "elapsed")
    assert run.barrier.max() <= 1
    assert run.value[-1] < 1e-4
    assert len(run.time) < 3000
    exported = {}
    exec(controller.export("python"), exported)
    assert list(exported["control"](start)) == pytest.approx(list(controller(start)))

"""Every verdict of the native prover replays."""

import random
from dataclasses import replace

import numpy as np
import pytest
from certificate_cases import assert_replays, certified, checked, example, proved, transplanted
from labels import LABELLED
from random_specs import INPUT_SETS, ROUGH, expression
from spec_texts import PLANT

import clbf
from clbf.certificates.write import certificate_of, encode
from clbf.checker.certificate import WITNESSED, Tree
from clbf.checker.rules import leaves


def claims(domain, *conditions, inputs="input u in [-1, 1]"):
    lines = (f"claim c{i}: forall {condition}\n" for i, condition in enumerate(conditions))
    return f"state x in {domain}\n{inputs}\nx' = u\n{''.join(lines)}"


STABLE = "state x, y in [-2, 2]\ninput u in [-3, 3]\nx' = -x + y\ny' = x + u\nlyapunov x^2 + y^2\n"
TRUE = {
    "near_a_pole": claims("[1e-12, 1]", "exists log(x) < 1", "exists 1/x > 0.5"),
    "tangent": claims("[-1.5707, 1.5707]", "exists tan(x) < 10400"),
    "huge_domain": claims("[-1e100, 1e100]", "exists x*u - 1 < 0", "exists atan(x) < 1.571"),
    "tiny_domain": claims("[1e-150, 3e-150]", "exists x*u < -0.9e-150"),
    "powers": claims("[-1, 1]", "exists x^1000 + u < 1e-4", "exists (2 + x)^x < 3.0000001"),
    "roots": claims("[-1, 1]", "exists (2 + x)^(-3/2) < 1.00001", "exists (1 + x)^(3/2) < 2.83"),
    "thin_margin": claims("[-3, 3]", "exists cos(x) + sin(x) < sqrt(2) + 1e-12"),
    "kinks": claims("[-3, 3]", "exists abs(x) - x > -1e-6", "exists tanh(100*x)*x > -1e-9"),
    "near_overflow": claims("[-800, 700]", "exp(x) >= 1e280 exists x > 640"),
    "huge_ball": claims("[-1, 1]", "exists u + x < -1e199", inputs="input u in ball(1e200)"),
    "tiny_ball": claims("[1e-210, 2e-210]", "exists u + x < 0", inputs="input u in ball(1e-200)"),
    "no_such_state": claims("[0, 1]", "x < 0 exists u > 5", "x > 0.5 and x <= 0.5 exists u > 5"),
    "irrational_face": claims(
        "[0, 1]", "exists v + x < 0", inputs="input u, v where sqrt(2)*u + v == 0 and -1 <= u <= 1"
    ),
    "long_chain": claims("[0, 1]", "exists dot(a1100)*0 + a1100 < 2")
    + "let a0 = x\n"
    + "".join(f"let a{i + 1} = sin(a{i})\n" for i in range(1100)),
    "second_derivative": PLANT + "claim c: forall x^2 + y^2 <= 1 exists dot(dot(x)) + y/2 < 0",
    "irrational_temperature": STABLE + "barrier softmax(pi)\nband 1/pi/10",
    "own_softmax": STABLE + "barrier log(exp(3*x) + exp(-3*x) + exp(4*y^2)) <= 2",
    "identity_at_rest": "state x, y in [-2, 2]\ninput u in [-9, 9]\nx' = y\ny' = u - 3/sqrt(109)\n"
    "equilibrium u = sin(atan(3/10))\nbarrier lqr() <= 1\nlyapunov lqr()",
    "lqr_without_input": "state x, y in [-2, 2]\nx' = y\ny' = -x - y\nbarrier lqr() <= 1",
    "lqr_with_zeros": PLANT + "claim c: forall exists lqr([1, 0], [1]) > -1",
    "lqr_badly_scaled": PLANT + "claim c: forall x > 3 exists lqr([1e8, 1e-6], [1e-6]) > 0",
    "lqr_at_a_tie": "state x in [0, 1]\nx' = -x/2\nclaim c: forall exists lqr([1 + 5e-12], []) < 2",
}


@pytest.mark.parametrize("path", LABELLED, ids=lambda path: path.stem)
def test_each_labelled_spec_replays(path):
    text = path.read_text("utf-8")
    check, verdicts = assert_replays(text), {o.verdict for o in proved(text).obligations}
    whole = "refuted" if "refuted" in verdicts else "proved"
    assert check.status == ("partial" if "unknown" in verdicts else whole)
    assert bool(check) == (verdicts == {"verified"})


@pytest.mark.parametrize("name", TRUE)
def test_an_awkward_proof_replays(name):
    assert assert_replays(TRUE[name]).status == "proved"


@pytest.mark.parametrize(
    "inputs", [*INPUT_SETS.values(), "input u, v", "input u\ninput v in ball(1)"]
)
def test_random_claims_replay(inputs):
    rng = random.Random(inputs)

    def term(depth):
        return expression(rng, "xy", depth, ROUGH if rng.random() < 0.2 else ["sin({})", "({})^2"])

    text = f"state x, y in [-2, 2]\n{inputs}\nx' = u\ny' = v\n"
    for i, relation in enumerate(["<=", "==", ">"]):
        rows = " and ".join(f"{term(2)} + {term(1)}*u + v < {4 * i}" for _ in range(1 + i % 2))
        text += f"claim c{i}: forall {term(1)} {relation} 0.5 exists {rows}\n"
    result = clbf.verify(clbf.loads(text), timeout=2)
    check = checked(text, certificate_of(result))
    assert [o.verdict for o in check.obligations] == [o.verdict for o in result.obligations]


def test_a_spec_without_a_band_is_refuted_on_the_boundary_alone():
    text = example("toy_weak").replace("\nband", "\n# band")
    assert assert_replays(text)["compat"].verdict == "refuted"
    # This one fails in a band of 0.1, but holds in a narrower one.
    wide = example("incompatible")
    open_band = wide.replace("\nband", "\n# band")
    assert proved(open_band).verdict == "verified"
    check = transplanted(
        replace(certified(wide), band=clbf.loads(wide)._model.band.data), open_band
    )
    assert (check.rule, check.place) == ("counterexample", "compat")


def test_the_same_input_gives_the_same_bytes():
    again = clbf.verify(clbf.loads(example("pendulum"), "elsewhere.clbf"), timeout=600, jobs=2)
    assert encode(certificate_of(again)) == encode(certified(example("pendulum")))


def test_comments_spacing_and_spellings_do_not_matter():
    text = example("toy")
    respelt = "# Anew.\n\n" + text.replace(" = ", "=").replace("4.5", "45e-1").replace("^", "**")
    assert respelt.count("45e-1") >= 1
    assert checked(respelt, certified(text)).status == "proved"
    assert checked(text.replace("(4.5)", "(4.6)"), certified(text)).rule == "fingerprint"


def test_a_leaf_is_halved_and_keeps_its_witness(monkeypatch):
    # u = -ξ/2 = -x/4 on all of [-2, 2]. Read on a half as if that were the leaf, it would fail.
    text = claims("[-2, 2]", "exists -0.1 < u + x/4 + sin(5*x)*cos(5*x) - sin(10*x)/2 < 0.1")
    inputs, none = np.array([[[0, -0.5]]]), np.zeros((0, 1))
    root, nodes = np.array([[-2.0], [2]]), np.array([WITNESSED])
    tree = Tree(np.eye(1), root, nodes, np.zeros(0), inputs, np.zeros((1, 2, 0)), none)
    certificate = replace(certified(text), goals={"c0": tree})
    assert checked(text, certificate).status == "proved"
    monkeypatch.setattr(leaves, "_MAX_HALVINGS", 2)
    assert checked(text, certificate).rule == "witness"

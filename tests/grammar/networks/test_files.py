"""What is wrong with a network is named, and what counts of it is its weights."""

import random
import sys
from fractions import Fraction

import numpy as np
import pytest
from click.testing import CliRunner
from network_cases import Graph, load, onnx, outputs_of
from spec_texts import ROOT

import clbf
from clbf.cli import main
from clbf.compiler.symbolic.ball_arithmetic import sign
from clbf.compiler.symbolic.expr import const, substitute
from clbf.grammar.networks import limits
from clbf.grammar.networks.onnx_file import read_network

PLANT = "state x, y in [-1, 1]\ninput u in [-1, 1]\nx' = u\ny' = u\n"
EXTERNAL = {"save_as_external_data": True, "location": "n.data", "size_threshold": 0}


def fault(folder, line='barrier network("n.onnx", x, y) <= 1'):
    with pytest.raises(clbf.SpecError) as failure:
        load(folder, PLANT + line)
    (found,) = failure.value.diagnostics
    assert "spec.clbf:5:" in str(found)
    return f"{found.message}; {found.hint}"


def perceptron(folder, name="n.onnx", seed=0, **options):
    g = Graph(seed=seed)
    return g.save(folder / name, g.perceptron("Tanh", 2, 5, 1), **options)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda g: g("Softmax", g("Erf", g.x)), "uses Erf, Softmax, which is not supported"),
        (lambda g: g("Relu", g.x, domain="com.example"), "uses com.example.Relu"),
        (lambda g: g("MatMul", g.x, [[np.nan], [1.0]]), "a weight of `w0` is NaN"),
        (lambda g: g("MatMul", g.x, [[np.inf], [1.0]]), "a weight is infinite"),
        (lambda g: g("LeakyRelu", g.x, alpha=np.nan), "an attribute is NaN"),
        (lambda g: g("Tanh", g.x, steepness=2), "Unrecognized attribute: steepness"),
        (lambda g: g("Tanh", "nowhere"), "damaged"),
        (lambda g: g("MatMul", g.x, g.random(3, 1)), "(1, 2) and (3, 1) do not fit"),
        (lambda g: g("MatMul", g.x, g.random(1, 1)), "(1, 2) and (1, 1) do not fit"),
        (lambda g: g("Gather", g.x, 2, axis=1), "in Gather `t0_0`, the operands do not fit"),
        (lambda g: g("Gather", g.random(3), g.x), "must be stored"),
        (lambda g: g("Cast", g.x, to=7), "no float"),
        (lambda g: g("Div", g.x, [1.0, 0.0]), "divides by 0"),
        (lambda g: g("Pow", g.x, 1e9), "an exponent may be at most"),
        (lambda g: g("BatchNormalization", g.x, *[[1.0, -1.0]] * 4), "variance"),
        (lambda g: g("BatchNormalization", g.x, *[[1.0, 1]] * 4, training_mode=1), "model.eval()"),
        (lambda g: g.dense(g.x, 2, limits.MAX_WIDTH + 1), "at most 4,096 neurons"),
        (lambda g: g.perceptron("Tanh", 2, 2000, 2001, 1), "at most 4,000,000 weights"),
        (lambda g: g.perceptron("Tanh", *[2] * 300), "at most 500 operations"),
    ],
)
def test_a_faulty_graph(build, cause, tmp_path):
    g = Graph()
    g.save(tmp_path / "n.onnx", build(g))
    assert cause in fault(tmp_path)


@pytest.mark.parametrize(
    ("threshold", "other", "beta"),
    [(20.0, False, 1.0), (2.0, False, 1.0), (20.0, True, 1.0), (20.0, False, 2.0)],
)
def test_only_pytorchs_softplus_may_have_a_switch_and_the_report_says_so(
    threshold, other, beta, tmp_path
):
    g = Graph()
    smooth, above = g("Div", g("Softplus", g.x), beta), g("Neg", g.x) if other else g.x
    g.save(
        tmp_path / "n.onnx", g("ReduceSum", g("Where", g("Greater", g.x, threshold), above, smooth))
    )
    if (threshold, other, beta) == (20, False, 1):
        problem = load(tmp_path, PLANT + 'claim c: forall exists network("n.onnx", x, y) > 0')
        assert "Softplus is taken as log(1 + exp(x))" in str(clbf.verify(problem))
    else:
        assert "uses Greater, Where" in fault(tmp_path)


def test_a_spec_that_is_written_elsewhere_still_finds_its_network(tmp_path):
    perceptron(tmp_path)
    (tmp_path / "out").mkdir()
    load(tmp_path, PLANT + 'let c = 9\nclaim c: forall exists network("n.onnx", x, y)^2 + 1 < c')
    tuned = tmp_path / "out/tuned.clbf"
    words = ["tune", tmp_path / "spec.clbf", "--minimize", "c", "-o", tuned]
    assert CliRunner().invoke(main, list(map(str, words))).exit_code == 0
    assert 'network("../n.onnx", x, y)' in clbf.load(tuned).to_clbf()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('let a = network("n.onnx", x)', "n.onnx takes 2 inputs, and is given 1"),
        ('let a = network("n.onnx", [x, y], 1)', "is given 3"),
        ('let a = network("n.onnx", [[x, y], [y, x]])', "not a 2×2 matrix"),
        ('let a = network("n.onnx", x, u)', "`u` stands inside `network`"),
        ('let a = network("m.onnx", x, y)', "there is no file"),
        ('let a = network(".", x, y)', "there is no file"),
        ('let a = network("spec.clbf", x, y)', "no ONNX file"),
        ("let a = network('n.onnx', x, y)", "double quotes"),
        ("let a = network(n.onnx, x, y)", "double quotes"),
        ('let a = network("n.onnx, x, y)', "never closed"),
        ('let a = network(x, "n.onnx")', "only the first argument"),
        ("let a = network(x, y)", "FILE.onnx"),
        ('let a = sin("n.onnx")', "takes no file"),
    ],
)
def test_a_faulty_call(line, cause, tmp_path):
    perceptron(tmp_path)
    assert cause in fault(tmp_path, line)


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "n.onnx").open("wb") as file:
        file.truncate(limits.MAX_NETWORK_SIZE + 1)
    assert "at most 64,000,000 bytes" in fault(tmp_path)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    perceptron(tmp_path)
    monkeypatch.setitem(sys.modules, "onnx", None)
    assert "clbf[onnx]" in fault(tmp_path)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("location", "../n.data", "points out of its folder"),
        ("location", "{}/n.data", "points out of its folder"),
        ("location", "link.data", "points out of its folder"),
        ("location", "gone.data", "there is no file"),
        ("offset", "99999", "too short"),
        ("offset", "-8", "no valid place"),
        ("length", "8", "damaged"),
    ],
)
def test_faulty_external_data(key, value, cause, tmp_path):
    (folder := tmp_path / "inner").mkdir()
    perceptron(tmp_path, **EXTERNAL)
    model = onnx.load(path := perceptron(folder, **EXTERNAL), load_external_data=False)
    (folder / "link.data").symlink_to(tmp_path / "n.data")
    (entry,) = (e for e in model.graph.initializer[0].external_data if e.key == key)
    entry.value = value.format(tmp_path)
    path.write_bytes(model.SerializeToString())
    assert cause in fault(folder)


def test_a_damaged_file_gives_a_network_or_an_error(tmp_path):
    rng, data, outcomes = random.Random(0), perceptron(tmp_path).read_bytes(), set()
    for _ in range(150):
        damaged, at = bytearray(data), rng.randrange(len(data))
        damaged[at : at + rng.choice([0, 1, 1, 1, 999])] = rng.randbytes(rng.choice([0, 1, 1]))
        (tmp_path / "n.onnx").write_bytes(damaged)
        try:
            outcomes.add(bool(load(tmp_path, PLANT + 'barrier network("n.onnx", x, y) <= 1')))
        except clbf.SpecError:
            outcomes.add(False)
    assert outcomes == {True, False}


def test_the_fingerprint_follows_the_weights_and_not_the_file(tmp_path):
    def fingerprint(path, written):
        assert path.exists()
        return load(tmp_path, f"{PLANT}let a = network({written}, x, y)")._model.spec.fingerprint()

    (tmp_path / "a #1").mkdir()
    first = fingerprint(perceptron(tmp_path), '"n.onnx"')
    assert first == fingerprint(perceptron(tmp_path / "a #1", "b", **EXTERNAL), "“a #1\\b”")
    assert first != fingerprint(perceptron(tmp_path, seed=1), '"n.onnx"')


def test_stored_weights_are_exact_and_never_combined(tmp_path):
    g = Graph((1, 1), np.float32)
    tiny = g("Add", g("Add", g("Mul", g("Mul", g.x, 0.1), 0.7), 1e30), 1e-30)
    names, roots = outputs_of(g.save(tmp_path / "n.onnx", tiny), 1, 1)
    a, b, c, d = (Fraction(float(np.float32(w))) for w in (0.1, 0.7, 1e30, 1e-30))
    assert sign(substitute(roots, {names[0]: const(3)})[0] - (3 * a * b + c + d)) == 0


def test_the_digest_of_a_file_stays_so_that_its_certificates_do():
    assert read_network(ROOT / "examples/neural/barrier.onnx").digest.startswith("63a3af7b4588a2a8")

"""`clbf check`, `clbf verify --certificate` and `--check`, and their Python API."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from certificate_cases import with_goal
from click.testing import CliRunner
from clusters import local_cluster
from spec_texts import PLANT, ROOT

import clbf
from clbf.backends.executors import Processes
from clbf.certificates import write
from clbf.certificates.check import check_spec
from clbf.certificates.read import read
from clbf.certificates.write import encode
from clbf.cli import main
from clbf.grammar.parser import parse_file


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/checker/stored", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def run(line, status):
    done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.output


def damage(name, goal, **changes):
    good = read(f"{name}.cert")
    fields = {key: change(getattr(good.goals[goal], key)) for key, change in changes.items()}
    Path("bad.cert").write_bytes(encode(with_goal(good, goal, **fields)))


def test_a_proof_is_saved_and_confirmed():
    run("verify pair.clbf --certificate new/p.cert", 0)
    assert "confirmed a proof of every obligation (band 0.9" in run("check pair.clbf new/p.cert", 0)


def test_a_refutation_is_confirmed():
    assert "confirmed a refutation" in run("verify empty.clbf --certificate e.cert --check", 1)
    assert "confirmed a refutation of contained" in run("check empty.clbf e.cert", 0)


def test_a_partial_certificate_never_exits_with_0():
    run("verify pair.clbf --only cbf --certificate p.cert", 0)
    output = run("check pair.clbf p.cert", 3)
    assert "a proof of only cbf" in output
    assert "leaves open defined, contained, positive" in output
    run("verify pair.clbf --only cbf --check", 3)
    shutil.copy(ROOT / "tests/support/undecided.clbf", "d.clbf")
    run("verify d.clbf --certificate d.cert", 3)
    assert "the certificate is partial" in run("check d.clbf d.cert", 3)


def test_an_invalid_certificate_gets_its_rule_and_place():
    damage("pair", "cbf", inputs=lambda u: -u)
    assert "  rule   witness\n  place  cbf, node " in run("check pair.clbf bad.cert", 1)
    report = json.loads(run("check pair.clbf bad.cert --json", 1))
    assert (report["status"], report["rule"], report["obligations"]) == ("invalid", "witness", [])


def test_verify_does_not_pass_what_the_checker_rejects(monkeypatch):
    damage("pair", "cbf", inputs=lambda u: -u)
    monkeypatch.setattr(write, "certificate_of", lambda _: read("bad.cert"))
    assert "the certificate is invalid" in run("verify pair.clbf --check", 3)
    report = json.loads(run("verify pair.clbf --check --json", 3))
    assert (report["verdict"], report["check"]["status"]) == ("unknown", "invalid")


def test_several_specs_are_checked_in_turn():
    lines = run("verify pair.clbf empty.clbf --check --json --jobs 2", 1).splitlines()
    assert [json.loads(line)["check"]["status"] for line in lines] == ["proved", "refuted"]


def test_parameters_come_from_the_user_and_never_from_the_certificate():
    assert "it was made with --param limit=pi/2" in run("check softmax.clbf softmax.cert", 1)
    run("check softmax.clbf softmax.cert --param limit=pi/2", 0)
    run("check softmax.clbf softmax.cert --param limit=2", 1)
    run("verify softmax.clbf --param limit=0.5 --certificate s.cert", 0)
    run("check softmax.clbf s.cert --param limit=.50", 0)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check pair.clbf missing.cert", "missing.cert: No such file"),
        ("check pair.clbf .", "Is a directory"),
        ("check pair.clbf pair.clbf", "its first line is not `clbf certificate 1`"),
        ("check pair.cert pair.clbf", "pair.cert"),
        ("check missing.clbf pair.cert", "no such file"),
        ("check typo.clbf pair.cert", "typo.clbf:5:9: error: unknown name `xx`"),
        ("check pair.clbf pair.cert --param k=1", "has no `let k`"),
        ("check pair.clbf pair.cert --replay-with z4", "no backend `z4`"),
        ("verify pair.clbf empty.clbf --certificate c.cert", "a certificate is for one spec"),
        ("verify --certificate pair.clbf empty.clbf", "names a spec"),
        ("verify pair.clbf --certificate .", "is a folder"),
        ("verify empty.clbf --certificate pair.cert/x", "pair.cert/x"),
    ],
)
def test_bad_input_exits_with_2(line, message):
    Path("typo.clbf").write_text(PLANT + "barrier xx <= 1")
    assert message in run(line, 2)


def test_checking_loads_neither_the_compiler_nor_a_prover():
    script = (
        "import sys, atexit; from clbf.cli import main\n"
        "atexit.register(lambda: print(*sorted(sys.modules)))\n"
        "main(['check', 'pair.clbf', 'pair.cert'])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    modules = done.stdout.splitlines()[-1].split()
    others = [name for name in modules if name.startswith(("clbf.compiler", "clbf.backends."))]
    assert others == ["clbf.backends.executors"]


def test_a_solvers_word_is_named_and_can_be_asked_again():
    run("verify solver.clbf --backend z3 --certificate z.cert", 1)
    output = run("check solver.clbf z.cert", 3)
    assert "holds       verified             rests on the word of z3 " in output
    assert "fails       refuted              confirmed" in output
    assert "asked again of z3 " in run("check solver.clbf z.cert --replay-with z3", 0)
    assert "asked again of native " in run("check solver.clbf z.cert --replay-with native", 0)
    output = run("check solver.clbf z.cert --replay-with z3 --timeout 1e-9", 3)
    assert "rests on the word of z3" in output


def test_another_solver_can_be_asked():
    pytest.importorskip("cvc5")
    run("verify solver.clbf --backend z3 --only holds --certificate z.cert", 0)
    check = clbf.check(clbf.load("solver.clbf"), "z.cert", replay_with="cvc5")
    assert check["holds"].asked_again[0].startswith("cvc5 ")
    assert (check["holds"].rests_on, check.status) == ((), "partial")


def test_the_search_of_an_encoding_is_only_a_word_too():
    run("verify solver.clbf --encoding reduced --certificate n.cert", 1)
    assert "the word of native" in run("check solver.clbf n.cert", 3)
    run("check solver.clbf n.cert --replay-with native", 0)


def test_a_false_word_does_not_survive_asking_again():
    damage("solver", "holds", queries=lambda _: ("0" * 64,))
    assert "query of this hash" in run("check solver.clbf bad.cert --replay-with z3", 1)
    good = read("solver.cert")
    goals = {**good.goals, "fails": good.goals["holds"]}
    lie = replace(good, goals=goals, obligations={**good.obligations, "fails": "verified"})
    Path("bad.cert").write_bytes(encode(lie))
    assert "not confirmed in full" in run("check solver.clbf bad.cert", 3)
    assert "  rule   solver\n" in run("check solver.clbf bad.cert --replay-with z3", 1)


def test_the_api_writes_and_checks():
    problem = clbf.load("pair.clbf")
    result = clbf.verify(problem)
    result.write_certificate("api.cert")
    check = clbf.check(problem, Path("api.cert"))
    assert isinstance(check, clbf.Check)
    assert check
    assert (check.band, check.scale) == (result.band, result.scale)
    assert check["clf"].leaves == result["clf"].leaves > 0
    assert not clbf.check(problem, "pair_only_clf.cert")
    assert not clbf.check(problem, "empty.cert")
    with pytest.raises(clbf.CertificateError):
        clbf.check(problem, "pair.clbf")
    with pytest.raises(TypeError, match="takes a Problem"):
        clbf.check("pair.clbf", "pair.cert")


def assert_same_findings(option):
    damage("pair", "compat", inputs=lambda u: u * 3)
    for name, status in (("pair", 0), ("bad", 1)):
        line = f"check pair.clbf {name}.cert"
        assert run(f"{line} {option}", status) == run(line, status)


def test_two_jobs_find_the_same():
    assert_same_findings("--jobs 2")


def test_a_cluster_finds_the_same():
    with local_cluster(workers=1, threads=2) as cluster:
        assert_same_findings(f"--scheduler {cluster.scheduler_address}")


def test_a_batch_that_is_lost_with_its_worker_is_not_taken_as_checked():
    class Dying(Processes):
        def submit(self, task, /, *args):
            return super().submit(os._exit, 1)

    damage("pair", "compat", inputs=lambda u: u * 3)
    spec, pool = parse_file("pair.clbf"), Dying(2)
    try:
        assert check_spec(spec, read("pair.cert"), pool).status == "proved"
        assert check_spec(spec, read("bad.cert"), pool).rule == "admissible"
    finally:
        pool.close()

"""Sharing the work among processes, and on a real Dask cluster on loopback."""

import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from click.testing import CliRunner
from clusters import local_cluster
from spec_texts import PLANT, ROOT

import clbf
from clbf.backends import executors
from clbf.backends.evidence import IdentityProof
from clbf.backends.native.prover import Native
from clbf.backends.protocol import Request
from clbf.backends.registry import get_backend
from clbf.cli import main
from clbf.compiler.obligations import obligation
from clbf.open_executor import open_executor
from clbf.verification import parallel_first_pass

LONG = clbf.loads(
    PLANT + "claim c: forall exists atan(tan(sin(3*x*y))) + u < sin(3*x*y) + u + 2e-4"
)
"""Its proof takes a dozen pieces or more."""
BATCH = [str(ROOT / f"examples/{name}.clbf") for name in ("toy", "incompatible", "cruise")]


def prove(executor, progress=None):
    (goal,) = obligation(LONG._model, "c").goals
    return Native().decide(goal, Request(executor=executor, progress=progress))


def assert_same_proof(outcome, expected):
    assert outcome.verdict == "verified"
    for name, values in vars(expected.evidence).items():
        assert np.array_equal(getattr(outcome.evidence, name), values), name


def test_a_held_input_gets_the_same_proof_from_two_jobs(monkeypatch):
    monkeypatch.setattr("clbf.backends.native.sampled.search._ALONE", 20)
    monkeypatch.setattr("clbf.backends.native.sampled.search._FEW", 16)
    (goal,) = obligation(
        clbf.load(ROOT / "tests/cases/loop/toy_sampled.clbf")._model, "sampled"
    ).goals
    with open_executor(2) as pool:
        ours, theirs = (
            Native().decide(goal, Request(executor=e)) for e in (executors.InProcess(), pool)
        )
        assert pool._processes
    for name, values in vars(ours.evidence.tree).items():
        assert np.array_equal(getattr(theirs.evidence.tree, name), values), name


def reports(*options):
    done = CliRunner().invoke(main, ["verify", "--json", *BATCH, *options], catch_exceptions=False)
    assert done.exit_code == 1
    found = list(map(json.loads, done.stdout.splitlines()))
    for report in found:
        for entry in report["obligations"]:
            del entry["seconds"]
    return found


@pytest.fixture(scope="module")
def alone():
    shares = []
    outcome = prove(executors.InProcess(), lambda _, share: shares.append(share))
    assert len(shares) >= 12
    assert shares == sorted(shares)
    assert shares[-1] == 1
    return outcome


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(workers=2, threads=1) as started:
        yield started


def test_two_jobs_give_the_same_proof_and_leave_no_process(alone):
    before = set(multiprocessing.active_children())
    with open_executor(jobs=2) as executor:
        assert_same_proof(prove(executor), alone)
        assert len(set(multiprocessing.active_children()) - before) == 2
    assert set(multiprocessing.active_children()) <= before


def test_two_jobs_give_the_same_reports():
    assert reports("--jobs", "2") == reports()


def test_a_job_that_dies_costs_only_time(alone):
    before, killed = set(multiprocessing.active_children()), []

    def kill_one(*_):
        for child in list(set(multiprocessing.active_children()) - before)[: not killed]:
            killed.append(child)
            child.kill()

    with open_executor(jobs=2) as executor:
        assert_same_proof(prove(executor, kill_one), alone)
    assert killed


def test_a_script_needs_no_main_guard_where_processes_are_spawned(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import os, clbf.backends.executors as executors\n"
        "executors._START_METHOD = 'spawn'\n"
        "print('started', flush=True)\n"
        "pool = executors.Processes(2)\n"
        "print(pool.submit(os.getppid).result() == os.getpid())\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("started\nTrue\n", "")


def test_a_cluster_gives_the_same_reports(cluster):
    assert reports("--scheduler", cluster.scheduler_address) == reports()


def test_a_proof_survives_a_worker_that_is_killed_at_work(cluster, alone):
    killed = []

    def kill_one(*_):
        busy = [
            worker.address for worker in cluster.scheduler.workers.values() if worker.processing
        ]
        for nanny in cluster.workers.values():
            if nanny.worker_address in busy and not killed:
                killed.append(nanny.pid)
                os.kill(nanny.pid, signal.SIGKILL)

    with open_executor(scheduler=cluster.scheduler_address) as executor:
        submit = executor.submit

        def submit_and_kill(*task):
            future = submit(*task)
            while not (killed or future.done()):
                kill_one()
                time.sleep(0.001)
            return future

        executor.submit = submit_and_kill
        assert_same_proof(prove(executor), alone)
    assert killed


def test_a_scheduler_that_is_not_there_is_a_usage_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("clbf.backends.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(clbf.UsageError, match="cannot reach a Dask scheduler"):
            clbf.verify(LONG, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


def test_a_worker_finds_an_identity_and_it_replays():
    spec = str(ROOT / "tests/cases/hard/oscillator_ring.clbf")
    done = CliRunner().invoke(main, ["verify", spec, "--jobs", "2", "--check"])
    assert done.exit_code == 0, done.output
    assert "confirmed a proof of every obligation" in done.output


def test_a_false_identity_from_the_first_pass_is_not_verified(monkeypatch):
    text = "state x, y in [-2, 2]\nx' = 0\ny' = 0\nclaim c: forall exists x^2 - 2*x*y + y^2 >= {}"
    (goal,) = obligation(clbf.loads(text.format(0))._model, "c").goals
    proof = get_backend("sos").decide(goal, Request())
    assert isinstance(proof.evidence, IdentityProof)
    false = clbf.loads(text.format("1e-30"))
    (twin,) = obligation(false._model, "c").goals
    monkeypatch.setattr(parallel_first_pass, "collect", lambda *_: ({twin: proof}, 0.0))
    result = clbf.verify(false, jobs=2, timeout=2)
    assert (result["c"].verdict, result["c"].backend) == ("unknown", "sos")
    assert "the checker does not accept" in result["c"].reason

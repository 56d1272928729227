"""Real Dask clusters on loopback that cannot do the work."""

import operator
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor
from contextlib import closing

import pytest
from click.testing import CliRunner
from clusters import local_cluster
from spec_texts import ROOT

import clbf
from clbf.backends import cluster
from clbf.backends.cluster import Cluster
from clbf.cli import main
from clbf.verification.batch import verify_all
from clbf.verification.run import Settings

TOY = str(ROOT / "examples/toy.clbf")
STORED = [str(ROOT / f"tests/checker/stored/pair.{suffix}") for suffix in ("clbf", "cert")]


@pytest.fixture(scope="module")
def empty():
    with local_cluster(workers=0, threads=1) as started:
        yield started.scheduler_address


@pytest.fixture
def staffed():
    with local_cluster(workers=1, threads=2) as started:
        yield started


@pytest.mark.parametrize("words", [["verify", TOY], ["verify", TOY, TOY], ["check", *STORED]])
def test_the_wait_for_a_worker_is_announced_and_ends(words, empty, caplog):
    done = CliRunner().invoke(main, [*words, "--scheduler", empty, "--timeout", "0.2"])
    assert done.exit_code == 2
    assert f"waiting up to 0.2 s for a worker to join the Dask scheduler at {empty}" in caplog.text
    assert f"no worker joined the Dask scheduler at {empty} in 0.2 s" in done.stderr


def test_the_library_stops_waiting_too(empty):
    with pytest.raises(clbf.UsageError, match="no worker joined"):
        clbf.verify(clbf.load(TOY), scheduler=empty, timeout=0.1)
    with pytest.raises(clbf.UsageError, match="no worker joined"):
        clbf.check(clbf.load(STORED[0]), STORED[1], scheduler=empty, timeout=0.1)


def test_ctrl_c_ends_the_wait(empty):
    with subprocess.Popen(
        [sys.executable, "-m", "clbf", "verify", TOY, "--scheduler", empty, "--timeout", "600"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stderr.readline().startswith("waiting up to 600 s")
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
            assert process.stderr.read() == "interrupted\n"
        finally:
            process.kill()


def test_a_worker_with_another_version_is_refused_whenever_it_comes(staffed, caplog):
    def downgrade():
        sys.modules["clbf"].__version__ = "0.0.1"

    with closing(Cluster(staffed.scheduler_address, 600)) as executor:
        assert executor.submit(operator.neg, 1).result() == -1
        with staffed.get_client() as client:
            client.run(downgrade)
        with pytest.raises(BrokenExecutor, match=r"a worker has clbf 0\.0\.1"):
            executor.submit(operator.neg, 1).result()
    assert "and is done here" in caplog.text
    with pytest.raises(clbf.UsageError, match=r"has clbf 0\.0\.1 .* install the same version"):
        clbf.verify(clbf.load(TOY), scheduler=staffed.scheduler_address)


def test_a_batch_is_finished_here_once_the_last_worker_has_left(staffed, caplog, monkeypatch):
    problems = [clbf.load(TOY)] * 2
    with closing(Cluster(staffed.scheduler_address, 600)) as executor:
        monkeypatch.setattr(cluster, "_RESTART_SECONDS", 1.0)
        staffed.scale(0)
        staffed.sync(staffed._correct_state)
        results = verify_all(problems, {}, Settings(only=("cbf",), timeout=600), executor, None)
        assert [result.verdict for result in results] == ["verified"] * 2
    assert "has no worker left, so the rest is done here" in caplog.text


def test_a_cluster_that_finishes_nothing_is_given_up(staffed, monkeypatch):
    with closing(Cluster(staffed.scheduler_address, 600)) as executor:
        monkeypatch.setattr(cluster, "_RESTART_SECONDS", 2.0)
        executor.longest_task = 0
        with pytest.raises(BrokenExecutor, match="has finished no task"):
            executor.submit(time.sleep, 4).result()
    assert executor._thread not in threading.enumerate()

"""`clbf synthesize`, as a user runs it."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner
from spec_texts import ROOT

import clbf
from clbf.cli import main
from clbf.synthesis import verifier

PLANT = "let most = 1\nstate x in [-5, 5]\ninput u in [-most, 2]\nx' = x + u\n"
NO_BAND = PLANT + "barrier x^2 <= most^2/4\nlyapunov x^2\n"
OUT = Path("out.clbf")


@pytest.fixture
def synthesize(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(text, *options):
        Path("s.clbf").write_text(text, "utf-8")
        arguments = ["synthesize", "s.clbf", "-o", str(OUT), *options]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    return invoke


def test_the_output_replays_and_has_the_parameters_in_it(synthesize):
    done = synthesize(NO_BAND, "--param", "most=1.5")
    assert done.exit_code == 0
    assert done.stdout.startswith("out.clbf: verified\nC has volume 1.5")
    assert "15% of the safe set" in done.stdout
    assert OUT.read_text().startswith(NO_BAND.replace("most = 1", "most = 1.5"))
    assert CliRunner().invoke(main, ["verify", str(OUT), "--check"]).exit_code == 0


def test_a_time_out_writes_the_best_so_far(synthesize, monkeypatch):
    # Time stands still until the first result is written.
    monkeypatch.setattr(verifier, "time", SimpleNamespace(monotonic=lambda: 1e9 * OUT.exists()))
    done = synthesize(PLANT, "--json")
    report = json.loads(done.stdout)
    assert (done.exit_code, report["stopped"], report["output"]) == (0, "timeout", "out.clbf")
    assert report["steps"] == [{"step": "LQR level set", "volume": report["volume"]}]
    assert "LQR level set" in done.stderr
    assert "time ran out" in done.stderr
    assert clbf.verify(clbf.load(OUT)).band == report["band"]
    assert clbf.verify(clbf.load(OUT)).verdict == "verified"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_writes_the_best_so_far(tmp_path):
    spec, out = ROOT / "examples/bare/cartpole.clbf", tmp_path / OUT
    with subprocess.Popen(
        [sys.executable, "-m", "clbf", "synthesize", spec, "-o", out, "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        assert "LQR level set" in child.stderr.readline()
        child.send_signal(signal.SIGINT)
        stdout, stderr = child.communicate()
    assert (child.returncode, json.loads(stdout)["stopped"]) == (130, "interrupted")
    assert "Traceback" not in stderr
    assert list(tmp_path.iterdir()) == [out]
    assert clbf.verify(clbf.load(out)).verdict == "verified"


@pytest.mark.parametrize(
    ("text", "options", "status", "message"),
    [
        (PLANT + "barrier x^2 <= 9\n", [], 1, "cbf is refuted"),
        (
            PLANT + "safe x <= 0\nequilibrium x = 0",
            [],
            2,
            "s.clbf:5:6: error: the equilibrium lies on the edge",
        ),
        (PLANT + "safe x <=\n", [], 2, "s.clbf:5:"),
        (NO_BAND, ["--safety-only"], 2, "s.clbf:6:1: error: `--safety-only` seeks no stability"),
        (PLANT + "barrier x^2 <= 9\n", ["--safety-only"], 1, "cbf is refuted"),
        (PLANT + "safe x >= 1\ninitial x <= 0\n", [], 3, "does not keep clear of `x >= 1`"),
        (PLANT + "safe x >= 6\n", [], 3, "no state was found that meets the constraints"),
        ("state x in [1, 2] assumed\nx' = 1\n", [], 3, "nothing bounds the state"),
        (PLANT, ["--timeout", "0"], 2, "positive number"),
        (PLANT, ["--seed", "-1"], 2, "--seed"),
        (PLANT, ["--param", "least=1"], 2, "least"),
        (PLANT, ["-o", "s.clbf"], 2, "would overwrite the spec"),
        (PLANT, ["-o", "."], 2, "is a folder"),
        (NO_BAND, ["-o", "s.clbf/out.clbf"], 2, "s.clbf/out.clbf"),
        (PLANT, ["--timeout", "1e-12"], 3, "time ran out before any design"),
        (PLANT + "barrier x^2 <= 1/4\n", ["--timeout", "1e-12"], 3, "leave the barrier out"),
    ],
)
def test_a_failure_leaves_the_files_as_they_were(synthesize, text, options, status, message):
    OUT.write_text("earlier")
    done = synthesize(text, *options)
    assert (done.exit_code, done.stdout) == (status, "")
    assert message in done.stderr
    assert {f.name: f.read_text() for f in Path().iterdir()} == {
        "out.clbf": "earlier",
        "s.clbf": text,
    }


def test_a_full_disk_leaves_no_part_of_an_output(synthesize, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    done = synthesize(NO_BAND)
    assert (done.exit_code, os.listdir()) == (2, ["s.clbf"])
    assert "out.clbf: No space left" in done.stderr


def test_json_tells_why_nothing_was_found(synthesize):
    report = json.loads(synthesize(PLANT + "barrier x^2 <= 9\n", "--json").stdout)
    assert (report["spec"], report["verdict"]) == ("s.clbf", "refuted")
    assert "cbf is refuted" in report["reason"]


def test_safety_only_reports_no_band(synthesize):
    text = PLANT + "barrier -1 <= x <= 1/2\n"
    report = json.loads(synthesize(text, "--safety-only", "--json").stdout)
    assert (report["safety_only"], report["band"], OUT.read_text()) == (True, None, text)
    assert report["volume"] == pytest.approx(1.5, abs=1e-3)
    assert synthesize(text, "--safety-only").stdout.endswith("of the safe set; no V was sought\n")


def test_no_obligation_gets_more_time_than_is_left(monkeypatch):
    clock, deadlines, verification = [0.0], [], verifier.Verification

    def slow(model, settings, *rest):
        deadlines.extend(clock[0] + settings.timeout for _ in settings.only)
        clock[0] += 10 * len(settings.only)
        return verification(model, settings, *rest)

    monkeypatch.setattr(verifier, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(verifier, "Verification", slow)
    with pytest.raises(clbf.SynthesisError, match="time ran out"):
        clbf.synthesize(clbf.loads(PLANT), timeout=35)
    assert deadlines == [35] * 4

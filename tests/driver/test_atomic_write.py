"""Outputs that are not plain new files."""

import os
import subprocess
import sys

import pytest
from click.testing import CliRunner
from spec_texts import ROOT

from clbf.atomic_write import is_stream, write_whole
from clbf.cli import main

QUICK = str(ROOT / "examples/fixed_input.clbf")


def test_standard_output_that_appends_to_a_log_keeps_the_log(tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    command = [sys.executable, "-m", "clbf", "export", QUICK, "--language", "c"]
    with log.open("a") as file:
        subprocess.run([*command, "-o", "/dev/stdout"], stdout=file, check=True)
        file.write("later\n")
    text = log.read_text()
    assert text.startswith("earlier\n/")
    assert text.endswith("\nlater\n")


def test_a_descriptor_is_written_to_under_any_name(tmp_path):
    (log := tmp_path / "log").write_text("0")
    with log.open("a") as file:
        (link := tmp_path / "link").symlink_to(name := f"/dev/fd/{file.fileno()}")
        for text, path in (("1", name), ("2", link)):
            assert is_stream(path)
            write_whole(path, text)
    assert log.read_text() == "012"
    assert not is_stream(log)


def test_a_file_that_is_named_by_a_number_is_a_file(tmp_path):
    write_whole(tmp_path / "1", "text")
    assert (tmp_path / "1").read_text() == "text"


def test_a_loop_of_links_is_an_os_error(tmp_path):
    (link := tmp_path / "link").symlink_to("link")
    with pytest.raises(OSError, match="symbolic links"):
        write_whole(link, "text")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a.cert", ["verify", QUICK, "--certificate", "a.cert"]),
        ("a.c", ["export", QUICK, "-o", "a.c"]),
        ("a.clbf", ["synthesize", str(ROOT / "examples/bare/toy.clbf"), "-o", "a.clbf"]),
        ("fixed_input.cbf.smt2", ["compile", QUICK, "--only", "contained,cbf", "-o", "."]),
    ],
)
def test_a_read_only_file_is_left_as_it_is(name, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (kept := tmp_path / name).write_text("kept")
    kept.chmod(0o444)
    done = CliRunner().invoke(main, words)
    assert (done.exit_code, done.stdout) == (2, "")
    assert f"{name}: it is read-only" in done.stderr
    assert (os.listdir(), kept.read_text()) == ([name], "kept")

import errno
import os

import pytest
from click.testing import CliRunner

import clbf
from clbf.cli import main


def new(*arguments):
    return CliRunner().invoke(main, ["new", *map(str, arguments)])


def test_the_starting_spec_verifies_without_a_warning(tmp_path):
    path = tmp_path / "a folder" / "cart.clbf"
    done = new(path)
    assert (done.exit_code, done.stdout) == (0, f"Wrote {path}. Next: clbf verify '{path}'\n")
    problem = clbf.load(path)
    assert problem._model.warnings == ()
    assert clbf.verify(problem).verdict == "verified"
    assert os.listdir(path.parent) == ["cart.clbf"]


def test_the_change_that_its_comment_suggests_is_refuted():
    text = new("-").stdout
    assert "With 20 in place of 2" in text
    assert clbf.verify(clbf.loads(text.replace("V <= 2\n", "V <= 20\n"))).verdict == "refuted"


@pytest.mark.parametrize("name", ["mine", "link", "dangling", "folder", "mine/inside"])
def test_nothing_is_overwritten(name, tmp_path):
    (tmp_path / "mine").write_text("mine")
    (tmp_path / "link").symlink_to("mine")
    (tmp_path / "dangling").symlink_to("nowhere")
    (tmp_path / "folder").mkdir()
    done = new(tmp_path / name)
    assert done.exit_code == 2
    assert "exists" in done.stderr
    assert (tmp_path / "mine").read_text() == "mine"
    assert len(list(tmp_path.rglob("*"))) == 4


def test_a_failed_write_leaves_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    done = new(tmp_path / "cart.clbf")
    assert done.exit_code == 2
    assert "cart.clbf: No space left" in done.stderr
    assert os.listdir(tmp_path) == []

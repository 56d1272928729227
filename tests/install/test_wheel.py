"""The sdist builds a wheel that does the main job outside the checkout.

The environment is new, and borrows only the dependencies, so that no network is needed.
"""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
import venv
import zipfile
from importlib import metadata
from pathlib import Path

from spec_texts import ROOT

import clbf

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
SOURCES = {
    Path(*package.split("."), path.relative_to(ROOT / folder)).as_posix(): path
    for package, folder in PROJECT["tool"]["setuptools"]["package-dir"].items()
    for path in (ROOT / folder).rglob("*")
    if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
}
"""Each file of the packages, by its place in the wheel."""


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(wheel, folder):
    venv.create(folder, symlinks=True)
    pip = (sys.executable, "-m", "pip", "--python", folder / "bin/python")
    run(*pip, "install", "--no-deps", "--no-index", "--no-compile", wheel, cwd=folder)
    # Python does not follow the .pth files of these folders, so an editable clbf stays hidden.
    borrowed = [path for path in sys.path if path.endswith("-packages")]
    packages = sysconfig.get_path("purelib", "venv", {"base": folder})
    Path(packages, "borrowed.pth").write_text("\n".join(borrowed))
    return folder / "bin"


def test_the_wheel_of_the_sdist_is_complete_and_does_the_main_job(tmp_path):
    litter = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, tmp_path / "source", ignore=litter)
    run(sys.executable, "-m", "build", "--no-isolation", "-o", ".", "source", cwd=tmp_path)
    shutil.rmtree(tmp_path / "source")
    (wheel,), (sdist,) = tmp_path.glob("*.whl"), tmp_path.glob("*.tar.gz")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == set(SOURCES)
        assert "clbf/py.typed" in archive.namelist()
    with tarfile.open(sdist) as archive:
        shipped = {name.partition("/")[2] for name in archive.getnames()}
    assert {
        "Makefile",
        "examples/toy.clbf",
        "docs/language.md",
        "tests/support/spec_texts.py",
    } <= shipped

    scripts = install(wheel, tmp_path / "environment")
    where = run(scripts / "python", "-c", "import clbf; print(clbf.__file__)", cwd=tmp_path)
    assert Path(where.strip()).is_relative_to(tmp_path)
    assert run(scripts / "clbf", "--version", cwd=tmp_path) == f"clbf {clbf.__version__}\n"
    assert "verify" in run(scripts / "clbf", "--help", cwd=tmp_path)
    run(scripts / "clbf", "new", "cart.clbf", cwd=tmp_path)
    report = json.loads(run(scripts / "clbf", "verify", "cart.clbf", "--json", cwd=tmp_path))
    assert report["verdict"] == "verified"
    assert len(report["obligations"]) == 8


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_imported_library_is_declared():
    """The borrowed dependencies would hide one that is not."""
    extras = PROJECT["project"]["optional-dependencies"]
    wanted = [
        *PROJECT["project"]["dependencies"],
        *(r for e in extras if e != "dev" for r in extras[e]),
    ]
    declared = {name for line in wanted for name in re.findall(r"[a-z][\w-]+", line.lower())}
    providers = metadata.packages_distributions()
    for path in (path for path in SOURCES.values() if path.suffix == ".py"):
        for module in set(imported_modules(path)) - {"clbf", *sys.stdlib_module_names}:
            names = {name.lower().replace("_", "-") for name in providers.get(module, [module])}
            assert names & declared, f"{path} imports {module}"

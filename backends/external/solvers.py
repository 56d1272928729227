"""z3, cvc5, dReal and any SMT-LIB command: how each is found, started and understood."""

import contextlib
import os
import re
import shutil
import sys
import time
from collections.abc import Sequence
from functools import cache

from clbf.backends.external import output_parsing, python_solver_main
from clbf.backends.external.output_parsing import Point
from clbf.backends.external.process import FILE, NoAnswer, excerpt, run
from clbf.backends.external.solver import Solver
from clbf.backends.protocol import Availability
from clbf.compiler.pipeline import DIALECTS

_PROBE_SECONDS = 30
_READS_INPUT = {"-", "-in", "--in"}
"""A command with one of these words takes no file."""


def _ask_package(package: str, script: str, symbols: Sequence[str], deadline: float) -> str:
    # -P keeps a user's own z3.py in the current folder from being taken for the package.
    command = [sys.executable, "-P", "-m", python_solver_main.__name__, package, *symbols]
    path = os.pathsep.join(entry for entry in sys.path[not sys.flags.safe_path :] if entry)
    return run(command, script, deadline, os.environ | {"PYTHONPATH": path})


@cache
def _package(package: str, decides: str, install: str) -> Availability:
    """Imports it in another process, since a broken wheel can take its importer down."""
    try:
        version = _ask_package(package, "", (), time.monotonic() + _PROBE_SECONDS)
    except NoAnswer as failure:
        if f"No module named '{package}'" in str(failure):
            advice = f"{package} is not installed: {install}"
        elif "libibex" in str(failure):
            advice = (
                "the dreal package cannot find IBEX: install IBEX 2.7.4 and add the folder of "
                "libibex.so to LD_LIBRARY_PATH, or put the `dreal` program on PATH"
            )
        else:
            advice = f"importing {package} {failure}; reinstall it: {install}"
        return Availability(False, decides, advice=advice)
    return Availability(True, decides, excerpt(version))


class _Packaged(Solver):
    """An exact solver that comes as a Python package of the same name."""

    def _solve(self, script: str, symbols: Sequence[str], deadline: float) -> Point | None:
        output = _ask_package(self.name, script, symbols, deadline)
        return (
            output_parsing.values(output, symbols)
            if output_parsing.is_satisfiable(output)
            else None
        )


class Z3(_Packaged):
    def __init__(self) -> None:
        super().__init__("z3", DIALECTS["smtlib"])

    def availability(self) -> Availability:
        decides = "polynomial goals, exactly; others by a relaxation"
        return _package("z3", decides, "run `pip install z3-solver`")


class Cvc5(_Packaged):
    def __init__(self) -> None:
        super().__init__("cvc5", DIALECTS["cvc5"])

    def availability(self) -> Availability:
        decides = "polynomial goals, exactly; others in part"
        return _package("cvc5", decides, "run `pip install 'clbf[cvc5]'`")


class Command(Solver):
    """Any program that reads SMT-LIB."""

    def __init__(self, words: Sequence[str], dialect: str = "smtlib") -> None:
        super().__init__(f"command:{os.path.basename(words[0])}", DIALECTS[dialect])
        has_source = any(FILE in word or word in _READS_INPUT for word in words)
        self._words = [*words] if has_source else [*words, FILE]
        self._known_version: str | None = None

    def availability(self) -> Availability:
        program, decides = self._words[0], f"goals in the dialect `{self._dialect.name}`"
        if shutil.which(program):
            return Availability(True, decides)
        advice = f"there is no program `{program}`: put it on PATH, or give its full path"
        return Availability(False, decides, advice=advice)

    def _solve(self, script: str, symbols: Sequence[str], deadline: float) -> Point | None:
        # To ask for values after `unsat` is an error, and no answer with an error is believed.
        if not output_parsing.is_satisfiable(run(self._words, f"{script}(exit)\n", deadline)):
            return None
        again = f"(set-option :produce-models true)\n{script}(get-value ({' '.join(symbols)}))\n"
        return output_parsing.values(run(self._words, f"{again}(exit)\n", deadline), symbols)

    def _version(self, deadline: float) -> str:
        if self._known_version is None:
            reply = ""
            with contextlib.suppress(NoAnswer):
                limit = min(deadline, time.monotonic() + 2)
                reply = run(self._words, "(get-info :version)\n(exit)\n", limit)
            found = re.search(r':version\s+"([^"]*)"', reply)
            self._known_version = excerpt(found[1]) if found else "unknown"
        return self._known_version


class DReal(Solver):
    """By the Python package if that works, and else by the program."""

    _DECIDES = "all goals that hold or fail with a margin"

    def __init__(self, words: Sequence[str] = ()) -> None:
        super().__init__("dreal", DIALECTS["dreal"])
        self._words = tuple(words)

    def availability(self) -> Availability:
        if self._words:
            return self._program(self._words)
        package = self._package()
        return (
            package if package.installed or not shutil.which("dreal") else self._program(("dreal",))
        )

    def _package(self) -> Availability:
        install = "run `pip install 'clbf[dreal]'` (it needs IBEX 2.7.4), or put `dreal` on PATH"
        return _package("dreal", self._DECIDES, install)

    @staticmethod
    @cache
    def _program(words: tuple[str, ...]) -> Availability:
        try:
            banner = run([*words, "--version"], "", time.monotonic() + _PROBE_SECONDS)
        except NoAnswer as failure:
            advice = f"`{words[0]} --version` {failure}; check that dReal 4 is installed there"
            return Availability(False, DReal._DECIDES, advice=advice)
        version = re.search(r"\d+(\.\d+)+", banner)
        return Availability(True, DReal._DECIDES, version[0] if version else "unknown")

    def _solve(self, script: str, symbols: Sequence[str], deadline: float) -> Point | None:
        if not self._words and self._package().installed:
            output = _ask_package("dreal", script, symbols, deadline)
        else:
            output = run([*(self._words or ["dreal"]), "--model", FILE], script, deadline)
        return (
            output_parsing.box_centre(output, symbols)
            if output_parsing.is_satisfiable(output)
            else None
        )

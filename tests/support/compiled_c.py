"""Exported C as functions on arrays."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

STRICT = ["-pedantic", "-Wall", "-Wextra", "-Werror", "-Wshadow", "-O2"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
needs_gcc = pytest.mark.skipif(
    "gcc" not in Path(shutil.which("cc") or "").resolve().name, reason="cc is not GCC"
)
needs_cxx = pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler")


class Compiled:
    def __init__(self, law, folder, name="controller"):
        source, library = folder / f"{name}.c", folder / f"{name}.so"
        source.write_text(law.export("c"), encoding="utf-8")
        command = ["cc", "-std=c99", *STRICT, "-shared", "-fPIC", source, "-o", library, "-lm"]
        subprocess.run(command, check=True)
        self.library, self.inputs = ctypes.CDLL(str(library)), len(law.inputs)

    def numbers(self, function, states, kind=ctypes.c_double):
        getattr(self.library, function).restype = kind
        return np.array([getattr(self.library, function)(x.ctypes) for x in states.copy()])

    def control(self, states):
        u = np.full((len(states), self.inputs), np.nan)
        for x, out in zip(states.copy(), u, strict=True):
            self.library.clbf_control(x.ctypes, out.ctypes)
        return u

    def filter(self, states, nominal):
        """In place, as a caller may."""
        u = np.array(nominal, dtype=float, order="C")
        for x, both in zip(states.copy(), u, strict=True):
            self.library.clbf_filter(x.ctypes, both.ctypes, both.ctypes)
        return u

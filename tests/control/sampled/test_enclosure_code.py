"""The generated enclosures, in Python and in C, against Arb."""

import ctypes
import math
import shutil
import subprocess

import numpy as np
import pytest
from flint import arb

from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.environment import working_precision
from clbf.compiler.symbolic.expr import PI, call, total, var
from clbf.compiler.symbolic.functions import FUNCTIONS
from clbf.control.sampled.enclosure_code import IN_C, IN_PYTHON, enclosure_source

X, Y = var("x"), var("y")
ROOTS = {name: call(name, *(X, Y, X * Y, Y + 3)[: f.arity]) for name, f in FUNCTIONS.items()} | {
    "product": X * Y,
    "square": X**2,
    "power": (X - Y / 3) ** 7,
    "cancellation": (X + PI * 10**8) * Y - PI * 10**8 * Y,
    "long sum": total((X + i) * Y / (i + 1) * (-1) ** i for i in range(30)),
}


def in_python(_):
    namespace = {"np": np}
    exec(enclosure_source("f", list(ROOTS.values()), {"x": 0, "y": 1}, IN_PYTHON), namespace)
    return np.errstate(all="ignore")(namespace["f"])


def in_c(folder):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    source = enclosure_source("f", list(ROOTS.values()), {"x": 0, "y": 1}, IN_C)
    (folder / "f.c").write_text("#include <math.h>\n" + source.replace("static ", ""))
    command = ["cc", "-O2", "-ffp-contract=fast", "-shared", "-fPIC", "f.c", "-o", "f.so", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "f.so"))

    def function(x):
        out = (ctypes.c_double * (2 * len(ROOTS)))()
        library.f((ctypes.c_double * 4)(*x), out)
        return list(out)

    return function


@pytest.fixture(params=[in_python, in_c], scope="module")
def enclose(request, tmp_path_factory):
    function = request.param(tmp_path_factory.mktemp("enclosures"))
    return lambda *x: dict(zip(ROOTS, np.reshape(function(list(x)), (-1, 2)), strict=True))


def test_every_function_is_enclosed(enclose):
    rng, decided = np.random.default_rng(0), dict.fromkeys(ROOTS, 0)
    end = 1 - 2.0**-50  # At exactly 0 a selection has no one value to compare.
    for _ in range(300):
        mids = rng.normal(size=2) * rng.choice([1e-200, 1e-8, 0.5, 0.5, 3, 400], 2)
        rads = np.abs(mids) * rng.choice([0, 0, 1e-12, 0.1, 1, 2], 2)
        found = enclose(*np.c_[mids, rads].ravel().tolist())
        for shares in ([-end, -end], [end, end], [-end, end], rng.uniform(-1, 1, 2)):
            with working_precision(2000):
                at = (
                    arb(m) + arb(r) * float(s) for m, r, s in zip(mids, rads, shares, strict=True)
                )
                point = dict(zip("xy", at, strict=True))
                values = ball_arithmetic.enclose(list(ROOTS.values()), point)
                for (name, (mid, rad)), value in zip(found.items(), values, strict=True):
                    if math.isfinite(mid + rad):
                        assert abs(value - mid) < rad, (name, mids, rads)
                        decided[name] += 1
    assert min(decided.values()) > 200


def test_the_enclosure_of_a_point_is_tight(enclose):
    found = enclose(0.3, 0.0, 0.7, 0.0)
    del found["cancellation"]
    assert all(rad < 1e-9 for _, rad in found.values())


@pytest.mark.parametrize(
    ("name", "mid", "rad"),
    [("recip", 0.1, 0.2), ("tan", 1.5, 0.1), ("tan", 0, 3.2), ("log", 1, 1), ("asin", 0.9, 0.2)],
)
def test_a_pole_or_an_undefined_value_gives_no_bound(enclose, name, mid, rad):
    assert not math.isfinite(sum(enclose(mid, rad, 1.0, 0.0)[name]))


def test_nan_is_never_lost(enclose):
    assert not any(math.isfinite(sum(ball)) for ball in enclose(math.nan, 0, 1.0, 0.0).values())

"""Each encoding against a direct solve, on random rows and every kind of input set.

The coefficients of the rows are states, so one query serves for all rows and nothing is folded.
"""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linprog
from solver_cases import script_of, z3_answer

from clbf.compiler.ir import polyhedra
from clbf.compiler.pipeline import ENCODINGS

INPUTS = "uvw"


def between(axis, lo, hi):
    unit = np.eye(3)[axis]
    return [(unit, hi), (-unit, -lo)]


TRIANGLE = [((-1, 0, 0), 1), ((0, -1, 0), 1), ((1, 1, 0), 1)]
SETS = {
    # Its text, its faces normal·u <= offset, and its ball as (axes, radius).
    "interval": ("u in [-1, 2]", between(0, -1, 2), None),
    "box": ("u in [-1, 2]; v in [-1, 0.5]", between(0, -1, 2) + between(1, -1, 0.5), None),
    "cube": ("u, v, w in [-1, 1]", [f for i in range(3) for f in between(i, -1, 1)], None),
    "without zero": ("u in [1, 2]; v in [-3, -2]", between(0, 1, 2) + between(1, -3, -2), None),
    "one fixed": ("u in [1, 1]; v in [-1, 1]", between(0, 1, 1) + between(1, -1, 1), None),
    "all fixed": ("u in [-1, -1]", between(0, -1, -1), None),
    "unbounded": ("u", [], None),
    "partly unbounded": ("u; v in [0, 1]", between(1, 0, 1), None),
    "triangle": ("u, v where u >= -1 and v >= -1 and u + v <= 1", TRIANGLE, None),
    "pyramid": (
        "u, v, w where w >= 0 and w - 1 <= u <= 1 - w and w - 1 <= v <= 1 - w",
        [((0, 0, -1), 0), *(((*n, 1), 1) for n in [(1, 0), (-1, 0), (0, 1), (0, -1)])],
        None,
    ),
    "wedge": ("u, v where u >= 1 and v >= u", [((-1, 0, 0), -1), ((1, -1, 0), 0)], None),
    "strip": ("u, v where 0 <= u + v <= 1", [((1, 1, 0), 1), ((-1, -1, 0), 0)], None),
    "segment": (
        "u, v where 1 <= u + v <= 1 and u >= 0 and v >= 0",
        [((1, 1, 0), 1), ((-1, -1, 0), -1), ((-1, 0, 0), 0), ((0, -1, 0), 0)],
        None,
    ),
    "line": ("u, v where 1 <= u - v <= 1", [((1, -1, 0), 1), ((-1, 1, 0), -1)], None),
    "ball": ("u, v in ball(1.5)", [], ([0, 1], 1.5)),
    "irrational ball": ("u, v in ball(sqrt(2))", [], ([0, 1], math.sqrt(2))),
    "ball and box": ("u, v in ball(1); w in [1, 2]", between(2, 1, 2), ([0, 1], 1)),
    "triangle and ball": (
        "u, v where u >= -1 and v >= -1 and u + v <= 1; w in ball(1)",
        TRIANGLE,
        ([2], 1),
    ),
}


def least_worst_row(a, b, faces, ball):
    """min over the set of max(a + b·u), but at least -1. Tangent planes close in on a ball."""
    faces = [*faces, *(f for i in (ball[0] if ball else ()) for f in between(i, -2, 2))]
    while True:
        matrix = [*np.c_[b, -np.ones(len(a))], *([*normal, 0] for normal, _ in faces)]
        limits = [*-a, *(offset for _, offset in faces)]
        best = linprog([0, 0, 0, 1], matrix, limits, bounds=[*[(None, None)] * 3, (-1, None)])
        assert best.success
        inside = best.x[:3] * np.isin(range(3), ball[0] if ball else ())
        if not ball or np.linalg.norm(inside) <= ball[1] + 1e-5:
            return best.fun
        faces.append((inside / np.linalg.norm(inside), ball[1]))


def agrees_with_a_direct_solve(kind, count):
    text, faces, ball = SETS[kind]
    used = [u for u in INPUTS if u in text.replace("where", "")]
    names = [[f"a{i}", *(f"b{i}{u}" for u in used)] for i in range(count)]
    states = list(itertools.chain(*names))
    rows = (f"a{i} + {' + '.join(f'b{i}{u}*{u}' for u in used)} < 0" for i in range(count))
    spec = "\n".join(
        [
            f"state {', '.join(states)} in [-9, 9]",
            *(f"input {line}" for line in text.split("; ")),
            *(f"{state}' = 0" for state in states),
            f"claim c: forall exists {' and '.join(rows)}",
        ]
    )
    scripts = {encoding: script_of(spec, encoding) for encoding in ENCODINGS}
    random = np.random.default_rng([count, *kind.encode()])
    seen = {"sat": 0, "unsat": 0}
    while min(seen.values()) < 4:
        # Small integers often give parallel rows, zero slopes, and a best margin of exactly 0.
        a, b = random.integers(-3, 5, count), random.integers(-2, 3, (count, 3))
        b[:, len(used) :] = 0
        if random.random() < 0.3:
            b[-1] = -b[0] * (count > 1)
        margin = least_worst_row(a, b, faces, ball)
        expected = "sat" if margin > -1e-9 else "unsat"
        if (ball and abs(margin) < 1e-3) or seen[expected] >= 6:
            continue
        seen[expected] += 1
        values = dict(zip(states, np.c_[a, b[:, : len(used)]].ravel().tolist(), strict=True))
        for encoding, script in scripts.items():
            assert z3_answer(script, **values) == expected, (encoding, values)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("kind", SETS)
def test_each_encoding_agrees_with_a_direct_solve(kind, count):
    agrees_with_a_direct_solve(kind, count)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("kind", ["triangle", "segment", "triangle and ball"])
def test_so_it_does_where_the_vertices_are_too_many(kind, count, monkeypatch):
    monkeypatch.setattr(polyhedra, "MAX_GENERATORS", 1)
    monkeypatch.setattr(polyhedra, "generators", polyhedra.generators.__wrapped__)
    agrees_with_a_direct_solve(kind, count)


@pytest.mark.parametrize(
    ("inputs", "counts"),
    [
        ("u, v in [-1, 1]", {"farkas": 6, "reduced": 1, "eliminated": 0, "quantified": 0}),
        ("u, v in ball(1)", {"farkas": 3, "reduced": 1, "eliminated": 1, "quantified": 0}),
        ("u, v", {"farkas": 2, "reduced": 1, "eliminated": 1, "quantified": 0}),
    ],
)
def test_each_encoding_has_the_variables_that_it_promises(inputs, counts):
    rows = "x + u + v < 0 and x*u - v < 1"
    spec = f"state x in [0, 1]\ninput {inputs}\nx' = u\nclaim c: forall exists {rows}"
    assert {e: script_of(spec, e).count("declare-fun") - 1 for e in ENCODINGS} == counts

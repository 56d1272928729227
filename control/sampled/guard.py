"""Builds the guard of one proof, for the library and as Python and C source."""

import inspect
import math
import textwrap
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

import numpy as np

from clbf.compiler.ir.hold import HeldBounds
from clbf.compiler.ir.query import Variable
from clbf.compiler.ir.range_analysis import Ranges
from clbf.compiler.ir.sets import Interval
from clbf.compiler.symbolic.ball_arithmetic import float_bounds
from clbf.compiler.symbolic.expr import ONE, Expr, const, inner, var
from clbf.compiler.symbolic.float_evaluation import floats
from clbf.compiler.symbolic.networks.operator import networks_in
from clbf.control.codegen import PYTHON, C, Language
from clbf.control.network_code import arrays
from clbf.control.sampled.enclosure_code import IN_C, IN_PYTHON, Dialect, enclosure_source
from clbf.control.sampled.fallback_table import ProvedLaws, fallback_table
from clbf.control.sampled.network_enclosures import network_enclosures
from clbf.control.sampled.runtime import GuardSteps


class HeldInputGuard:
    """Passes an input that an interval test shows to be safe. Others move towards the proof's.

    `inputs` are all of the spec's, the fixed ones too.
    """

    def __init__(self, bounds: HeldBounds, inputs: Sequence[str], proof: ProvedLaws) -> None:
        free, disturbances = bounds.free.names, bounds.disturbances.names
        places = {name: i for i, name in enumerate((*bounds.states, *free, *disturbances))}
        for others in (bounds.earlier, bounds.later):
            places |= {other: places[d] for d, other in zip(disturbances, others, strict=True)}
        self._places: dict[str, int | Expr] = {**places, **_fixed_inputs(bounds)}
        self._input_count, self._argument_count = len(inputs), len({*places.values()})
        intervals = {f.name: f for f in bounds.free.factors if isinstance(f, Interval)}
        # An interval is kept by clipping, which is exact, so that its very ends can pass.
        clipped = {face for interval in intervals.values() for face in interval.constraints}
        limits = [limit for limit in bounds.limits if limit not in clipped]
        faces = [face for face in bounds.free.constraints if face not in clipped]
        self._programs = _programs(bounds, limits, faces, inputs)
        self.networks = networks_in([root for roots in self._programs.values() for root in roots])
        ends = [_inward(intervals.get(name)) for name in free]
        reach = np.array([np.abs(floats([i.lo, i.hi])).max() for i in bounds.domain])
        self._data: dict[str, Any] = {
            "period": float_bounds(bounds.period)[1],
            "barriers": len(bounds.barriers),
            "limits": len(limits),
            "free": list(map(inputs.index, free)),
            "lower": [lo for lo, _ in ends],
            "upper": [hi for _, hi in ends],
            "disturbances": [part for lo, hi in bounds.ranges for part in _around(lo, hi)],
            "origin": proof.origin.tolist(),
            **fallback_table(proof, reach)._asdict(),
        }
        namespace: dict[str, Any] = {"np": np, **arrays(self.networks)}
        exec(compile(self._enclosures(IN_PYTHON), "<clbf guard>", "exec"), namespace)
        programs = {name: namespace[f"guard_{name}"] for name in self._programs}
        self.steps = GuardSteps(**self._data, **programs)

    def __call__(self, x: Any, wanted: Sequence[float], /) -> list[float] | None:
        return self.steps(x, list(wanted))

    def _enclosures(self, dialect: Dialect) -> str:
        programs = (
            enclosure_source(f"guard_{name}", roots, self._places, dialect)
            for name, roots in self._programs.items()
        )
        return "\n".join([*network_enclosures(self.networks, dialect), *programs])

    def python_source(self) -> str:
        fields = {
            name: f"[{_entries(value, PYTHON)}]" if isinstance(value, list) else repr(value)
            for name, value in self._data.items()
        }
        fields |= {name: f"guard_{name}" for name in self._programs}
        listed = "".join(f"    {name}={text},\n" for name, text in fields.items())
        parts = inspect.getsource(GuardSteps), self._enclosures(IN_PYTHON)
        return "\n\n".join([*parts, f"guard = GuardSteps(\n{listed})\n"])

    def c_source(self) -> str:
        data, programs = self._data, self._programs
        # With the prefix `guard`, the header defines GUARD_STATES and GUARD_INPUTS.
        sizes = {
            "ORDER": len(data["origin"]),
            "RETURNED": self._input_count,
            "FREE": len(data["free"]),
            "ROOM": max(len(data["free"]), 1),
            "ARGUMENTS": self._argument_count,
            "BARRIERS": data["barriers"],
            "LIMITS": data["limits"],
            "LEVELS": len(programs["levels"]),
            "DURING": len(programs["during"]),
            "WHOLE": len(programs["inputs"]),
        }
        lines = [
            "/* The guard. Its tables are the tree of the proof, with a law at each leaf. */",
            "enum {\n" + ",\n".join(f"    GUARD_{k} = {v}" for k, v in sizes.items()) + "\n};",
            f"static const double GUARD_PERIOD = {C.number(data['period'])};",
            f"static const long GUARD_ROOT = {data['root']};",
        ]
        types = {"free": "int", "axes": "unsigned char", "links": "long"}
        for name, values in data.items():
            if isinstance(values, list):
                array = "PLACES" if name == "free" else name.upper()
                kind, entries = types.get(name, "double"), _entries(values, C) or "0"
                lines.append(f"static const {kind} GUARD_{array}[] = {{{entries}}};")
        steps = resources.files("clbf.control.sampled").joinpath("runtime.c").read_text("utf-8")
        return "\n".join([*lines, "", self._enclosures(IN_C), steps])


def _programs(
    bounds: HeldBounds, limits: list[Expr], faces: list[Expr], inputs: Sequence[str]
) -> dict[str, list[Expr]]:
    """See `GuardSteps`."""
    during = list(limits)
    for barrier in bounds.barriers:
        during += [barrier.level, bounds.wrapped(barrier.rate), barrier.curvature]
    return {
        "levels": [*bounds.premises, *_relative_levels(bounds)],
        "rates": [barrier.rate for barrier in bounds.barriers],
        "flow": bounds.flow,
        "during": during + [c for barrier in bounds.barriers for c in barrier.surfaces],
        "inputs": [*map(var, inputs), *faces],
    }


def _fixed_inputs(bounds: HeldBounds) -> dict[str, Expr]:
    """With one rounded weight for each term, which is the error that the proof leaves room for."""
    terms = [ONE, *map(var, bounds.free.names)]
    values = (inner(list(map(const, floats(row).tolist())), terms) for row in bounds.weights)
    return dict(zip(bounds.fixed, values, strict=True))


def _relative_levels(bounds: HeldBounds) -> list[Expr]:
    """The domain's faces and each shallow premise, as shares of how far below 0 they can go.

    The guard acts up to a millionth beyond C. In small units that would be far outside it.
    """
    ranges = Ranges({i.name: Variable(i.name, "state", i.lo, i.hi) for i in bounds.domain})
    depths = ((premise, -ranges[premise][0]) for premise in bounds.premises)
    return [
        *(premise / const(depth) for premise, depth in depths if 1e-300 < depth < 0.1),
        *(face / (i.hi - i.lo) for i in bounds.domain if not i.is_point for face in i.constraints),
    ]


def _inward(interval: Interval | None) -> tuple[float, float]:
    if interval is None:
        return -math.inf, math.inf
    return float_bounds(interval.lo)[1], float_bounds(interval.hi)[0]


def _around(lo: Expr, hi: Expr) -> tuple[float, float]:
    """The slack of an enclosure covers the rounding of this midpoint and radius."""
    least, most = float_bounds(lo)[0], float_bounds(hi)[1]
    return least / 2 + most / 2, most / 2 - least / 2


def _entries(values: Iterable[float], language: Language) -> str:
    texts = (language.number(v) if isinstance(v, float) else str(v) for v in values)
    lines = textwrap.wrap(", ".join(texts), 92, break_on_hyphens=False)
    return "".join(f"\n    {line}" for line in lines) + "\n" if len(lines) > 1 else "".join(lines)

"""A controller as one stand-alone Python or C99 file. A spec's text gets into comments only."""

import ast
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from importlib import resources
from string import Template
from typing import NamedTuple

from clbf.control.codegen import PYTHON, C, c_source, python_source
from clbf.control.controller_design import TITLES, ControllerDesign
from clbf.control.runtime import feedback, laws, projection

_PYTHON_USAGE = """\
control(x)                  the feedback
safety_filter(x, nominal)   the admissible input nearest to nominal that keeps C safe
value(x)                    W, which is at most 1 exactly on C
barrier(x)                  h
States and inputs lie along the last axis of an array. The file needs NumPy only."""

_C_USAGE = """\
clbf_control(x, u)           the feedback
clbf_filter(x, nominal, u)   the admissible input nearest to nominal that keeps C safe
clbf_value(x)                W, which is at most 1 exactly on C
clbf_barrier(x)              h
C99 and libm only; no allocation and no state. Do not compile with -ffast-math."""

_PYTHON_IMPORTS = """\
from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from operator import mul
from typing import Any, NamedTuple

import numpy as np"""


class _Definition(NamedTuple):
    name: str | None
    """None for text that is kept in any case."""
    uses: set[str]
    text: str


def _needed(definitions: Sequence[_Definition]) -> list[str]:
    """Without the definitions that nothing uses."""
    uses = {definition.name: definition.uses for definition in definitions}
    pending = [used for name, own, _ in definitions if name is None for used in own]
    reached: set[str | None] = {None}
    while pending:
        if (name := pending.pop()) not in reached:
            reached.add(name)
            pending += uses.get(name, ())
    return [definition.text for definition in definitions if definition.name in reached]


def _header(design: ControllerDesign, origin: str, usage: str) -> list[str]:
    """Lines that are safe in a comment of either language."""
    model = design.model
    proved = "at every state of C, some admissible input makes W fall, except at the equilibrium"
    settings = f"band={design.feedback.band!r}, alpha={design.scale!r}, "
    settings += f"gain={design.feedback.gain!r}, "
    if not model.lyapunov:
        proved = "on the boundary of C, some admissible input makes h fall. No state is stabilized"
        settings = "W = h, "
    paragraphs = [
        origin,
        f"Proved: C, the states of the domain with h <= 1, meets every safe constraint, and "
        f"{proved}. The proof is about the model in continuous time and exact arithmetic. It does "
        "not cover the sampled loop, this code's floating point, delay, noise or model error.",
        "Outside C nothing is proved. The input is still finite and admissible, and lowers h "
        "where it can if h > 1. Where the formulas are undefined it is the resting input.",
        f"Feedback: {TITLES[design.law]}; {settings}rate={design.feedback.rate!r}.",
    ]
    lines = [
        "A controller written by clbf.",
        *(line for text in paragraphs for line in ("", *textwrap.wrap(text, 96))),
        "",
        *(f"x[{i}]  {interval}" for i, interval in enumerate(model.domain)),
        *(f"u[{j}]  {name}" for j, name in enumerate(model.inputs)),
        *(f"input {factor}" for factor in model.input_set.factors),
        "",
        *usage.splitlines(),
    ]
    return list(map(_inert, lines))


def _inert(line: str) -> str:
    """With no line break, control character, backslash, trigraph or comment mark."""
    line = re.sub(r"[^\w +\-*/^()\[\]<=>.,:;']", lambda found: f"<U+{ord(found[0]):04X}>", line)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)", " ", line)


def _read(name: str) -> str:
    return resources.files("clbf.control.runtime").joinpath(name).read_text(encoding="utf-8")


def _python_definitions(source: str, optional: bool) -> Iterable[_Definition]:
    lines = source.splitlines()
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Assign):
            name = ast.unparse(node.targets[0]) if isinstance(node, ast.Assign) else node.name
            uses = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
            text = "\n".join(lines[node.lineno - 1 : node.end_lineno])
            yield _Definition(name if optional else None, uses, text)


def to_python(design: ControllerDesign, origin: str) -> str:
    """The library's own evaluation code, and the programs of this design."""
    made = design.feedback
    fields = "".join(f"        {name}={item!r},\n" for name, item in made.inputs._asdict().items())
    inputs = re.sub(r"\binf\b", PYTHON.infinity, f"Admissible(\n{fields}    )")
    own = f"""
STATES = {design.model.states!a}
INPUTS = {design.model.inputs!a}
{python_source("levels", design.levels)}
{python_source("rates", design.rates)}
FEEDBACK = Feedback(
    levels,
    rates,
    lower=[{", ".join(map(PYTHON.number, made.lower))}],
    upper=[{", ".join(map(PYTHON.number, made.upper))}],
    inputs={inputs},
    law={made.law.__name__ if made.law else None},
    band={made.band!r},
    gain={made.gain!r},
    rate={made.rate!r},
)
control, safety_filter = FEEDBACK.control, FEEDBACK.filter
value, barrier = FEEDBACK.value, FEEDBACK.barrier
"""
    library = "\n".join(_read(f"{name}.py") for name in ("projection", "laws", "patch", "feedback"))
    body = _needed([*_python_definitions(library, True), *_python_definitions(own, False)])
    header = "\n".join(f"# {line}".rstrip() for line in _header(design, origin, _PYTHON_USAGE))
    return "\n\n\n".join([f"{header}\n\n{_PYTHON_IMPORTS}", *body]) + "\n"


def _c_array(name: str, values: Iterable[float]) -> str:
    entries = textwrap.wrap(", ".join(map(C.number, values)) or "0.0", 92)
    if len(entries) > 1:
        entries = ["".join(f"\n    {line}" for line in entries) + "\n"]
    return f"static const double {name}[] = {{{entries[0]}}};"


def _c_definition(text: str) -> _Definition:
    code = re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL).strip()
    named = re.match(r"static [\w ]*?(\w+)(?:\(|\[| =)|typedef .*} (\w+);$", code, re.DOTALL)
    return _Definition(named and (named[1] or named[2]), set(re.findall(r"\w+", code)), text)


def to_c(design: ControllerDesign, origin: str) -> str:
    """`runtime.c`, which follows the library step by step, filled in for this design."""
    made, inputs = design.feedback, design.feedback.inputs
    numbers = {
        "BAND": made.band,
        "GAIN": made.gain,
        "RATE": made.rate,
        "INPUT_SIZE": inputs.size,
        "FARTHEST": laws.FARTHEST,
        "FUTILE": feedback.FUTILE,
        "WILD": feedback.WILD,
        "NOISE": projection.NOISE,
    }
    arrays = {"LOWER": made.lower, "UPPER": made.upper}
    arrays |= {"REST": inputs.rest, "LEAST": inputs.lower, "MOST": inputs.upper}
    calls = [
        f"into_ball({stop - start}, {C.number(radius)}, u + {start})"
        for start, stop, radius in inputs.spheres
    ]
    for start, stop, normals, offsets in inputs.polyhedra:
        name = f"FACES_{start}"
        arrays[name] = [c for n, b in zip(normals, offsets, strict=True) for c in (*n, b)]
        shape = f"{start}, {stop - start}, {len(offsets)}"
        calls.append(f"into_polyhedron({shape}, {name}, point, distance, direction, u)")
    constants = [f"static const double {k} = {C.number(v)};" for k, v in numbers.items()]
    source = Template(_read("runtime.c")).substitute(
        states=len(made.lower),
        inputs=len(inputs.rest),
        constants="\n\n".join(constants + [_c_array(*item) for item in arrays.items()]),
        levels=c_source("levels", design.levels),
        rates=c_source("rates", design.rates),
        projections="".join(f"    {call};\n" for call in calls),
        control=f"stabilize({design.law}, x, u)" if made.law else "clbf_filter(x, REST, u)",
    )
    body = "\n\n".join(_needed([_c_definition(text) for text in source.split("\n\n")]))
    body = re.sub(r"(?m)^(static const .*;\n)\n(?=static const)", r"\1", body)
    header = "".join(f" * {line}".rstrip() + "\n" for line in _header(design, origin, _C_USAGE))
    return f"/*\n{header} */\n\n{body}"


EXPORTERS: dict[str, Callable[[ControllerDesign, str], str]] = {"python": to_python, "c": to_c}

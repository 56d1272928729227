"""A controller as Python: the library's own runtime, and the programs of one design."""

import ast
from collections.abc import Iterator

from clbf.control.codegen import PYTHON, python_source
from clbf.control.controller_design import ControllerDesign
from clbf.control.export.definitions import Definition, needed, runtime_source
from clbf.control.export.preamble import preamble
from clbf.control.network_code import WEIGHTS, python_definitions
from clbf.control.runtime.one_row import OneRow

_USAGE = """\
control(x)                  the feedback
safety_filter(x, nominal)   an admissible input near nominal that keeps the state in C
covers(x)                   whether x is in C and meets the assumptions
value(x)                    W, which is at most 1 exactly on C
barrier(x)                  h
States and inputs lie along the last axis of an array. The file needs NumPy only."""

_IMPORTS = """\
from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import mul
from typing import Any, NamedTuple, Protocol

import numpy as np"""


def to_python(design: ControllerDesign, origin: str) -> str:
    programs = "\n".join(python_source(*item) for item in design.programs.items())
    own = f"""
STATES = {design.model.states!a}
INPUTS = {design.model.inputs!a}
{programs}
FEEDBACK = {_literal(design.feedback)}
control, safety_filter = FEEDBACK.control, FEEDBACK.filter
covers, value, barrier = FEEDBACK.covers, FEEDBACK.value, FEEDBACK.barrier
"""
    solver = "one_row" if isinstance(design.feedback.solver, OneRow) else "many_rows"
    definitions = list(_definitions(runtime_source("py", solver), optional=True))
    definitions += _definitions(python_definitions(*design.networks), optional=True)
    if design.guard:
        guard = design.guard.python_source().strip()
        definitions.append(Definition(None, set(WEIGHTS.findall(guard)), guard))
    body = needed([*definitions, *_definitions(own, optional=False)])
    header = "\n".join(f"# {line}".rstrip() for line in preamble(design, origin, _USAGE))
    return "\n\n\n".join([f"{header}\n\n{_IMPORTS}", *body]) + "\n"


def _literal(value: object, indent: str = "") -> str:
    """The source of records, lists, numbers and functions."""
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        inner = indent + "    "
        fields = (f"{inner}{k}={_literal(v, inner)},\n" for k, v in value._asdict().items())
        return f"{type(value).__name__}(\n{''.join(fields)}{indent})"
    if isinstance(value, list):
        return f"[{', '.join(_literal(entry, indent) for entry in value)}]"
    if isinstance(value, float):
        return PYTHON.number(value)
    # Of all that can be called, only the guard is no function, and so has no name of its own.
    return getattr(value, "__name__", "guard") if callable(value) else repr(value)


def _names(tree: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(tree) if isinstance(part, ast.Name)}


def _definitions(source: str, optional: bool) -> Iterator[Definition]:
    lines = source.splitlines()
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Assign):
            name = ast.unparse(node.targets[0]) if isinstance(node, ast.Assign) else node.name
            text = "\n".join(lines[node.lineno - 1 : node.end_lineno])
            yield Definition(name if optional else None, _names(node), text)

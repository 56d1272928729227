"""A controller as C: the runtime, which follows the library step by step, for one design."""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator
from string import Template

from clbf.control.codegen import C, Program, c_source
from clbf.control.controller_design import ControllerDesign
from clbf.control.export.definitions import Definition, needed, runtime_source
from clbf.control.export.preamble import preamble
from clbf.control.network_code import WEIGHTS, c_definitions
from clbf.control.runtime import feedback, laws, many_rows, projection, quadratic_program
from clbf.control.runtime.many_rows import ManyRows
from clbf.control.runtime.one_row import OneRow
from clbf.control.runtime.worst_case import GOLDEN
from clbf.errors import UsageError

PREFIX = "clbf"

_USAGE = """\
{0}_control(x, u)           the feedback
{0}_filter(x, nominal, u)   an admissible input near nominal that keeps the state in C
{0}_covers(x)               1 if x is in C and meets the assumptions, else 0
{0}_value(x)                W, which is at most 1 exactly on C
{0}_barrier(x)              h
C99 or C++11, and libm; no allocation and no state. Do not compile with -ffast-math."""

_DECLARATIONS = """\
#ifndef {macro}_CONTROLLER_H
#define {macro}_CONTROLLER_H
enum {{ {macro}_STATES = {states}, {macro}_INPUTS = {inputs} }};
#ifdef __cplusplus
extern "C" {{
#endif
void {prefix}_control(const double *x, double *u);
void {prefix}_filter(const double *x, const double *nominal, double *u);
int {prefix}_covers(const double *x);
double {prefix}_value(const double *x);
double {prefix}_barrier(const double *x);
#ifdef __cplusplus
}}
#endif
#endif
"""

_PROGRAMS = {
    "levels": "The largest h, and alpha V.",
    "breach": "At most 0 where every assumption holds and no h is above 1.",
    "barrier_rates": "For each case of each barrier: h, the gap to the case, and the rows of h.",
    "moving_faces": "The faces of the input set that depend on the state.",
    "lyapunov_rates": "h and alpha V; then for each case its gap, and the rows of the two.",
    "aim": "The depth in the target, a fall of W that is enough, and the preferred input.",
}


def check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", prefix):
        raise UsageError(
            f"the prefix {prefix!r} would not give names that C and C++ allow; start with a "
            "letter, and go on with letters, digits and single underscores between them"
        )


def to_header(design: ControllerDesign, origin: str, prefix: str = PREFIX) -> str:
    """The declarations, under the comment that says what is proved."""
    check_prefix(prefix)
    lines = preamble(design, origin, _USAGE.format(prefix))
    comment = "".join(f" * {line}".rstrip() + "\n" for line in lines)
    sizes = {"states": len(design.model.states), "inputs": len(design.model.inputs)}
    return f"/*\n{comment} */\n\n" + _DECLARATIONS.format(
        prefix=prefix, macro=prefix.upper(), **sizes
    )


def to_c(design: ControllerDesign, origin: str, prefix: str = PREFIX) -> str:
    header, stabilizer = to_header(design, origin, prefix), design.feedback.stabilizer
    filtered = "filtered_to_hold" if design.guard else "filtered"
    control = [f"{filtered}(state, REST, found)"]
    if stabilizer:
        law = "stabilize(state, found)" if stabilizer.aim else "steer(state, 0, 0.0, found)"
        control = ["admit(state, REST, found)" if design.law == "none" else law]
        control += ["keep_finite(state, found)", *["guarded(state, found)"] * bool(design.guard)]
    solver = "many_rows" if isinstance(design.feedback.solver, ManyRows) else "one_row"
    runtime = Template(runtime_source("c", solver)).substitute(
        prefix=prefix,
        projections="".join(f"    {call};\n" for call in _projections(design)),
        law=design.formula,
        control="".join(f"    {call};\n" for call in control),
        filter=filtered,
        value="patched(out[0], out[1])" if stabilizer else "out[0]",
    )
    programs = [
        f"/* {purpose} */\n{c_source(name, design.programs.get(name, Program((), ())))}"
        for name, purpose in _PROGRAMS.items()
    ]
    texts = ["#include <math.h>", *_sizes(design), *_constants(design)]
    weights, functions = c_definitions(*design.networks)
    texts += [*functions, *programs]
    definitions = [_definition(text) for text in (*texts, *runtime.strip().split("\n\n"))]
    if design.guard:
        guard = design.guard.c_source().strip()
        definitions.insert(1, Definition(None, set(WEIGHTS.findall(guard)), guard))
    definitions[1:1] = map(_definition, weights)
    body = "\n\n".join(needed(definitions))
    body = re.sub(r"(?m)^((?:static const|enum) .*;\n)\n(?=static const|enum)", r"\1", body)
    return f"{header}\n{body}\n"


def _sizes(design: ControllerDesign) -> Iterator[str]:
    """One enumeration, as C++ warns of arithmetic between two."""
    solver, tables, count = design.feedback.solver, design.tables, len(design.model.inputs)
    sizes = {
        "STATES": len(design.model.states),
        "INPUTS": count,
        "ROOM": max(count, 1),
        "SPACE": count + 1,
        "PERIODIC": len(design.plant.periodic),
        "WIDTH": 2 + tables.row_length,
        "LAW_CASES": max(tables.law_cases, 1),
    }
    if isinstance(solver, ManyRows):
        sizes |= {
            "BARRIER_CASES": tables.barrier_cases,
            "MOST_CASES": max(tables.barrier_cases, tables.law_cases),
            "FIXED_FACES": len(solver.planes),
            "MOVING_FACES": design.moving_faces,
            "BALLS": len(solver.inputs.spheres),
            "CAPACITY": solver.capacity,
            "ROUNDS": many_rows.ROUNDS,
            "SWEEPS": quadratic_program.SWEEPS,
            "GROUPS": len(solver.disturbances.groups),
            "SEARCHED": len(solver.disturbances.counts),
            "SEARCHED_BALLS": len(solver.disturbances.spheres),
            "GRID": math.prod(solver.disturbances.counts),
        }
    entries = ",\n".join(f"    {name} = {size}" for name, size in sizes.items())
    remark = "/* ROOM is the length of an array of inputs, which may not be 0. */"
    yield f"{remark}\nenum {{\n{entries}\n}};"


def _constants(design: ControllerDesign) -> Iterator[str]:
    made, solver = design.feedback, design.feedback.solver
    assert isinstance(solver, OneRow | ManyRows)
    inputs, disturbances = solver.inputs, design.tables.disturbances
    numbers = {
        "BAND": design.band,
        "GAIN": design.tuning.gain,
        "RATE": made.rate,
        "KEEPS_RATE": made.keeps_rate,
        "PREFERS": design.law == "lqr",
        "INPUT_SIZE": inputs.size,
        "FUTILE": solver.futile,
        "FARTHEST": laws.FARTHEST,
        "KEPT": laws.KEPT,
        "WILD": feedback.WILD,
        "NOISE": projection.NOISE,
        "TIGHTEST": quadratic_program.TIGHTEST,
        "GOLDEN": GOLDEN,
        "REMOTE": many_rows.REMOTE,
        "YIELDING": many_rows.YIELDING,
    }
    arrays: dict[str, Iterable[float]] = {
        "LOWER": made.lower,
        "UPPER": made.upper,
        "WRAPPED": made.periodic,
        "REST": inputs.rest,
        "LEAST": inputs.lower,
        "MOST": inputs.upper,
        "SPHERES": [c for sphere in inputs.spheres for c in sphere],
        "DIMENSIONS": disturbances.groups,
        "SEARCHED_LOWER": disturbances.lower,
        "SEARCHED_UPPER": disturbances.upper,
        "SEARCHED_SPHERES": [c for sphere in disturbances.spheres for c in sphere],
        "COUNTS": disturbances.counts,
    }
    if isinstance(solver, ManyRows):
        arrays["PLANES"] = [c for plane in solver.planes for c in plane]
    for start, _, normals, offsets in inputs.polyhedra:
        arrays[f"FACES_{start}"] = [
            c for n, b in zip(normals, offsets, strict=True) for c in (*n, b)
        ]
    yield from (f"static const double {k} = {C.number(v)};" for k, v in numbers.items())
    yield from (_array(*item) for item in arrays.items())


def _projections(design: ControllerDesign) -> Iterator[str]:
    inputs = design.plant.inputs
    for start, stop, radius in inputs.spheres:
        yield f"into_ball({stop - start}, {C.number(radius)}, u + {start})"
    for start, stop, _, offsets in inputs.polyhedra:
        shape = f"{start}, {stop - start}, {len(offsets)}"
        yield f"into_polyhedron({shape}, FACES_{start}, point, distance, direction, u)"


def _array(name: str, values: Iterable[float]) -> str:
    entries = textwrap.wrap(", ".join(map(C.number, values)) or "0.0", 92)
    if len(entries) > 1:
        entries = ["".join(f"\n    {line}" for line in entries) + "\n"]
    return f"static const double {name}[] = {{{entries[0]}}};"


def _definition(text: str) -> Definition:
    code = re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL).strip()
    named = re.match(r"static [\w ]*?(\w+)(?:\(|\[| =)|typedef .*} (\w+);$", code, re.DOTALL)
    return Definition(named and (named[1] or named[2]), set(re.findall(r"\w+", code)), text)

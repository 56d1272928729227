"""A register machine on blocks of boxes, which LLVM compiles for this processor, once a process.

A register holds one float for each box of a block. An instruction is five numbers: an operation,
and the offsets of the registers of its result and of three operands. Each addition, multiplication,
division and square root is rounded as IEEE 754 says: nothing is fused or reordered. Truth values
are 0 and 1.
"""

import ctypes
import re
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

LANES = 24
"""The boxes of a block. With fewer, jumps cost most of the time; with more, cache misses do."""
REGISTER = 8 * LANES
"""In bytes."""

Interpreter: TypeAlias = Callable[[int, int, int, int], None]
"""Takes the addresses of the code, the registers and a table of addresses, and a count of boxes."""

# In LLVM's language, where V is the type of a register and W the number of its lanes.
_TRUTH = "%r = select <W x i1> %t, V splat (double 1.0), V zeroinitializer"
_CHOICE = "%t = or <W x i1> %s, %n; %r = select <W x i1> %t, V %a, V %b"
ARITHMETIC = {
    "add": "%r = fadd V %a, %b",
    "subtract": "%r = fsub V %a, %b",
    "multiply": "%r = fmul V %a, %b",
    "divide": "%r = fdiv V %a, %b",
    "negative": "%r = fneg V %a",
    "absolute": "%r = call V @llvm.fabs(V %a)",
    "sqrt": "%r = call V @llvm.sqrt(V %a)",
    "floor": "%r = call V @llvm.floor(V %a)",
    "copysign": "%r = call V @llvm.copysign(V %a, V %b)",
    "maximum": f"%s = fcmp ogt V %a, %b; %n = fcmp uno V %a, %a; {_CHOICE}",
    "minimum": f"%s = fcmp olt V %a, %b; %n = fcmp uno V %a, %a; {_CHOICE}",
    "fmax": f"%s = fcmp ogt V %a, %b; %n = fcmp uno V %b, %b; {_CHOICE}",
    "fmin": f"%s = fcmp olt V %a, %b; %n = fcmp uno V %b, %b; {_CHOICE}",
    "less": f"%t = fcmp olt V %a, %b; {_TRUTH}",
    "less_equal": f"%t = fcmp ole V %a, %b; {_TRUTH}",
    "equal": f"%t = fcmp oeq V %a, %b; {_TRUTH}",
    "where": "%t = fcmp une V %a, zeroinitializer; %r = select <W x i1> %t, V %b, V %c",
    "add_product": "%p = fmul V %a, %b; %r = fadd V %c, %p",
    "subtract_product": "%p = fmul V %a, %b; %r = fsub V %c, %p",
    "add_absolute": "%p = call V @llvm.fabs(V %a); %r = fadd V %b, %p",
}
"""From the operands a, b and c to the result r. All but the last three have NumPy's names."""

_STORE = "store V %r, ptr %at.r, align 64"
_ENTRY = "%p = getelementptr ptr, ptr %Table, i64 %offset.c; %entry = load ptr, ptr %p"
_ROW = f"{_ENTRY}; %row = getelementptr double, ptr %entry, i64 %Box"
_OPERATIONS = {
    **{name: f"{body}; {_STORE}" for name, body in ARITHMETIC.items()},
    # For these, c is a place in the table: of a row of an array, or of a function of the C library.
    "load": f"{_ROW}; %r = load V, ptr %row, align 8; {_STORE}",
    "store": f"{_ROW}; store V %a, ptr %row, align 8",
    "call": f"{_ENTRY}; call void @each(ptr %entry, ptr %at.r, ptr %at.a, ptr %at.b)",
}
OPCODES = {name: code for code, name in enumerate(["end", *_OPERATIONS])}

_ELEMENTARY = re.compile("a?(sin|cos|tan)h?|exp|expm1|log|log1p|pow")

_MODULE = """
declare V @llvm.fabs(V)
declare V @llvm.sqrt(V)
declare V @llvm.floor(V)
declare V @llvm.copysign(V, V)

; A function of one float ignores a second, which is passed in a register.
define internal void @each(ptr %function, ptr %r, ptr %a, ptr %b) noinline {{
start:
  br label %lane
lane:
  %i = phi i64 [0, %start], [%j, %lane]
  %at.a = getelementptr double, ptr %a, i64 %i
  %at.b = getelementptr double, ptr %b, i64 %i
  %at.r = getelementptr double, ptr %r, i64 %i
  %x = load double, ptr %at.a
  %y = load double, ptr %at.b
  %z = call double %function(double %x, double %y)
  store double %z, ptr %at.r
  %j = add i64 %i, 1
  %more = icmp ult i64 %j, W
  br i1 %more, label %lane, label %done
done:
  ret void
}}

@labels = private constant [{count} x ptr] [{addresses}]

; The last block overlaps the one before it, so there must be a whole block of boxes.
define void @run(ptr %code, ptr %Registers, ptr %Table, i64 %boxes) {{
start:
  %last = sub i64 %boxes, W
  br label %block
block:
  %first = phi i64 [0, %start], [%following, %end]
  %more = icmp slt i64 %first, %last
  %Box = select i1 %more, i64 %first, i64 %last
  br label %Dispatch
Dispatch:
  %Counter = phi ptr [%code, %block], {counters}
  %opcode = load i32, ptr %Counter
  %entry = getelementptr ptr, ptr @labels, i32 %opcode
  %target = load ptr, ptr %entry
  indirectbr ptr %target, [{labels}]
{cases}
end:
  %following = add i64 %first, W
  br i1 %more, label %block, label %done
done:
  ret void
}}
"""


def _case(name: str, body: str) -> str:
    """Names in lower case are the operation's own. LLVM drops the loads that it does not use."""
    lines = ["%next = getelementptr i32, ptr %Counter, i64 5"]
    for place, x in enumerate("rabc", 1):
        lines += [
            f"%field.{x} = getelementptr i32, ptr %Counter, i64 {place}",
            f"%word.{x} = load i32, ptr %field.{x}",
            f"%offset.{x} = zext i32 %word.{x} to i64",
            f"%at.{x} = getelementptr i8, ptr %Registers, i64 %offset.{x}",
        ]
        if x != "r" and re.search(rf"%{x}\b", body):
            lines.append(f"%{x} = load V, ptr %at.{x}, align 64")
    text = "\n".join([f"{name}:", *lines, *body.split("; "), "br label %Dispatch"])
    return re.sub(r"%(?=[a-z])", f"%{name}.", text)


def _source() -> str:
    text = _MODULE.format(
        count=len(OPCODES),
        addresses=", ".join(f"ptr blockaddress(@run, %{name})" for name in OPCODES),
        labels=", ".join(f"label %{name}" for name in OPCODES),
        counters=", ".join(f"[%{name}.next, %{name}]" for name in _OPERATIONS),
        cases="\n".join(_case(name, body) for name, body in _OPERATIONS.items()),
    )
    return re.sub(r"\bW\b", str(LANES), re.sub(r"\bV\b", "<W x double>", text))


@cache
def interpreter() -> Interpreter:
    """Raises `ImportError`, `OSError` or `RuntimeError` where LLVM cannot be used."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(_source()), target)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)
    run: Any = signature(engine.get_function_address("run"))
    run.engine = engine  # It owns the machine code.
    return run  # type: ignore[no-any-return]


@cache
def c_function(ufunc: str) -> int:
    """The address of the C library's counterpart of a NumPy function, or 0 if it has none."""
    name = "pow" if ufunc == "power" else ufunc.replace("arc", "a")
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    if not (_ELEMENTARY.fullmatch(name) and hasattr(library, name)):
        return 0
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0

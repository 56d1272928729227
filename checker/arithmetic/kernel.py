"""Has LLVM compile the NumPy code of the Taylor models, for replays that take long.

A function is run once on symbols, and each operation that it does is written down. None is fused
or reordered, so the result rounds as the original does. CLBF_KERNEL=never turns this off.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from clbf.checker.certificate import Floats
from clbf.hints import compiling

_LANES = 4  # The boxes that a function takes at once.
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_ORDER = {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge", "equal": "eq"}
_UNARY = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "log": "log", "arctan": "atan"}
_BINARY = {"maximum": "maximum", "minimum": "minimum", "fmax": "maxnum", "fmin": "minnum"}
_INSTRUCTIONS = {
    **{name: op + " V {}, {}" for name, op in _ARITHMETIC.items()},
    **{name: "fcmp o" + op + " V {}, {}" for name, op in _ORDER.items()},
    **{name: "call V @llvm." + op + "(V {})" for name, op in _UNARY.items()},
    **{name: "call V @llvm." + op + "(V {}, V {})" for name, op in _BINARY.items()},
    **{"bitwise_" + op: op + " <W x i1> {}, {}" for op in ("and", "or")},
    "negative": "fneg V {}",
    "where": "select <W x i1> {}, V {}, V {}",
    "astype": "fptosi V {} to <W x i32>",
    "ldexp": "call V @llvm.ldexp(V {}, <W x i32> {})",
}
"""For NumPy's functions, on vectors V of W floats. A symbol is such a text, with its operands."""
_LOOP = """(ptr %calls, i64 %count, i64 %total) {
start: br label %loop
loop:
  %k = phi i64 [0, %start], [%next, %loop]
  %block = udiv i64 %k, %count
  %call = urem i64 %k, %count
  %at = getelementptr [6 x [3 x i64]], ptr %calls, i64 %call
  %function = load ptr, ptr %at
  call void %function(ptr %at, i64 %block)
  %next = add i64 %k, 1
  %more = icmp ult i64 %next, %total
  br i1 %more, label %loop, label %done
done: ret void }"""
"""A call is a function, its result and four arguments: an address, and its two strides."""
Call = tuple[Any, ...]
"""A function with what it takes before its arrays; then the places of its result and of those."""


def wanted(calls: int, floats: int) -> bool:
    return compiling.wanted(calls, floats) and bool(_loop())


def run(calls: list[Call], shared: Floats, given: Floats, places: int, rows: int) -> Floats:
    """Makes the calls on a memory of models. So many places, of so many rows, follow those given.

    Only these are kept for each box. The others, which start as `shared`, stay in the cache.
    """
    fields, first, boxes = given.shape
    own = np.zeros((rows, first + places, boxes // 8 * 8 + 8 | 8))  # No stride is a power of 2.
    own[:fields, :first, :boxes], memory = given, np.repeat(shared, _LANES)
    at = np.array([(0, *call[1:], 0, 0, 0)[:6] for call in calls])[..., None]
    table = np.where(
        at < first + places,
        [own.ctypes.data, 8 * _LANES, own.strides[0]] + at * [own.strides[1], 0, 0],
        [memory.ctypes.data, 0, 8 * _LANES] + at * [8 * _LANES * fields, 0, 0],
    )
    table[:, 0, 0] = [_compiled(call[0], len(call) - 2, fields) for call in calls]
    _loop()(table.ctypes.data, len(calls), len(calls) * (boxes // _LANES + 1))
    return own[:, first:, :boxes]


class _Symbols(np.ndarray[Any, Any]):
    """An array for one box. A symbol gets its line and its name when it is first used."""

    lines: dict[str, str]

    @classmethod
    def name(cls, x: Any) -> str:
        if isinstance(x, str):
            return cls.lines.setdefault(x, f"%v{len(cls.lines)}")
        return f"splat (double 0x{np.float64(x).view(np.uint64):016x})"

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        """It is called, or reduces along an axis. `x += y` gives x a new array."""
        text, axis = _INSTRUCTIONS[ufunc.__name__], [options["axis"]] if method == "reduce" else []
        rule = np.frompyfunc(lambda *xs: text.format(*map(self.name, xs)), text.count("{}"), 1)
        return getattr(rule, method)(*map(np.asarray, args), *axis).view(type(self))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.where, np.astype):
            return self.__array_ufunc__(function, "__call__", *(x for x in args if x is not int))
        result = super().__array_function__(function, types, args, options)
        return None if result is None else result.view(type(self))


@cache
def _compiled(function: tuple[Any, ...], arity: int, fields: int) -> int:
    symbols: Any = type("Symbols", (_Symbols,), {"lines": {}})
    name = symbols.name

    def row(array: int, i: int) -> str:
        cells = (name(f"getelementptr i64, ptr %at, i64 {3 * array + j}") for j in (3, 4, 5))
        start, block, step = (name(f"load i64, ptr {cell}") for cell in cells)
        for stride, count in ((block, "%block"), (step, i)):
            start = name(f"add i64 {start}, {name(f'mul i64 {stride}, {count}')}")
        return f"ptr {name(f'inttoptr i64 {start} to ptr')}, align 8"

    rows = np.frompyfunc(row, 2, 1)(*np.ogrid[1 : 1 + arity, :fields])[..., None]
    arrays = ("load V, " + rows + ", !invariant.load !{}").view(symbols)
    for i, x in enumerate(function[0](*function[1:], *arrays).flat):
        name(f"store V {name(x)}, {row(0, i)}")
    lines = (x if x.startswith("store") else f"{v} = {x}" for x, v in symbols.lines.items())
    return _address("\n".join(["(ptr %at, i64 %block) {", *lines, "ret void }"]))


@cache
def _loop() -> Any:
    try:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(_address(_LOOP))
    except (ImportError, OSError, RuntimeError):
        return None


def _address(definition: str) -> int:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
    )
    text = "define void @f" + definition.replace("V", "<W x double>").replace("W", str(_LANES))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), target)
    address: int = engine.get_function_address("f")
    engine.detach()  # So its machine code is never freed.
    return address

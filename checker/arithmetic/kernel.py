"""Has LLVM compile the NumPy code of the Taylor models, for replays that take long.

A function is run once on symbols, and each operation that it does is written down. Nothing is fused
or reordered, so the compiled function rounds as the original does. CLBF_KERNEL=never turns it off.
"""

import ctypes
import os
from array import array
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from clbf.checker.certificate import Floats

_LANES, _PATIENCE = 4, 6_000_000
"""The boxes that a function takes at once, and the floats that NumPy does before LLVM starts."""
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
    "ldexp": "call V @llvm.ldexp(V {}, <W x i32> {})",
}
"""For NumPy's functions, on vectors V of W floats. A symbol is such a text, with its operands."""
_LOOP = """(ptr %calls, i64 %count, i64 %total) {
start:
  br label %loop
loop:
  %k = phi i64 [0, %start], [%next, %loop]
  %block = udiv i64 %k, %count
  %call = urem i64 %k, %count
  %at = getelementptr [6 x [2 x i64]], ptr %calls, i64 %call
  %function = load ptr, ptr %at
  call void %function(ptr %at, i64 %block)
  %next = add i64 %k, 1
  %more = icmp ult i64 %next, %total
  br i1 %more, label %loop, label %done
done:
  ret void }"""
"""A call is a function, its result and four arguments: each an address, and its step a block."""
_engines: list[Any] = []
_work = 0


def wanted(floats: int) -> bool:
    """Whether work of this size, after all that came before, should be compiled."""
    global _work
    _work, mode = _work + floats, os.environ.get("CLBF_KERNEL")
    return (mode == "always" or (mode != "never" and _work > _PATIENCE)) and bool(_loop())


class Routine:
    """Calls of compiled functions on a memory, which has rows of one float for each box."""

    def __init__(self, memory: Floats) -> None:
        self._memory = array("d", memory.tobytes())
        self._functions: dict[tuple[Any, ...], int] = {}
        self._calls = array("q")

    def constants(self, *values: float) -> int:
        self._memory.extend(values)
        return len(self._memory) - len(values)

    def add(self, function: tuple[Any, ...], result: int, *args: int) -> None:
        """`function` is for `_compiled`. The result and the arguments start at these rows."""
        number = self._functions.setdefault(function, len(self._functions))
        self._calls.extend([number, result, *args, 0, 0, 0][:6])

    def __call__(self, given: Floats, wanted: int) -> Floats:
        """The first rows are given, and the next are wanted. Each block of boxes has its own."""
        (first, boxes), calls = given.shape, np.reshape(self._calls, (-1, 6))
        blocks, shared = boxes // _LANES + 1, np.repeat(self._memory, _LANES)
        padded = np.c_[given, np.zeros((first, blocks * _LANES - boxes))]
        own = np.empty((blocks, first + wanted, _LANES))
        own[:, :first] = padded.reshape(first, blocks, _LANES).swapaxes(0, 1)
        is_own = calls < first + wanted
        addresses = np.where(is_own, own.ctypes.data, shared.ctypes.data) + 8 * _LANES * calls
        addresses[:, 0] = np.take([_compiled(*key) for key in self._functions], calls[:, 0])
        table = np.stack([addresses, is_own * own.strides[0]], 2)
        _loop()(table.ctypes.data, len(calls), len(calls) * blocks)
        return own[:, first:].swapaxes(0, 1).reshape(wanted, -1)[:, :boxes]


class _Symbols(np.ndarray[Any, Any]):
    """An array for one box. Its `lines` are the instructions so far, each with its name."""

    lines: dict[str, str]

    def _apply(self, text: str, arity: int) -> Any:
        return np.frompyfunc(lambda *xs: text.format(*map(self._name, xs)), arity, 1)

    @classmethod
    def _name(cls, x: Any) -> str:
        if isinstance(x, str):
            return cls.lines.setdefault(x, f"%v{len(cls.lines)}")
        return f"splat (double 0x{np.float64(x).view(np.uint64):016x})"

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        """It is called, or reduces along an axis. `x += y` gives x a new array."""
        text, args = _INSTRUCTIONS[ufunc.__name__], tuple(map(np.asarray, args))
        if method == "reduce":
            return self._apply(text, 2).reduce(*args, options["axis"]).view(type(self))
        return self._apply(text, len(args))(*args).view(type(self))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where:
            return self.__array_ufunc__(function, "__call__", *args)
        result = super().__array_function__(function, types, args, options)
        return None if result is None else result.view(type(self))

    def astype(self, _: type[int]) -> Any:  # type: ignore[override]
        return self._apply("fptosi V {} to <W x i32>", 1)(np.asarray(self))

    def all(self) -> bool:  # type: ignore[override]
        """No shortcut is taken that needs all boxes to agree."""
        return False


@cache
def _compiled(function: Callable[..., Floats], details: tuple[Any, ...], *sizes: int) -> int:
    """The address of function(*details, *arrays), for arrays of so many rows."""
    symbols: Any = type("Symbols", (_Symbols,), {"lines": {}})
    name = symbols._name

    def row(array: int, i: int) -> str:
        start, step = (name(f"getelementptr i64, ptr %at, i64 {2 * array + j}") for j in (2, 3))
        start, step = name(f"load ptr, ptr {start}"), name(f"load i64, ptr {step}")
        first = name(f"getelementptr i8, ptr {start}, i64 {name(f'mul i64 {step}, %block')}")
        return f"ptr {name(f'getelementptr V, ptr {first}, i64 {i}')}, align 8"

    loads = [
        [[f"load V, {row(k, i)}, !invariant.load !{{}}"] for i in range(n)]
        for k, n in enumerate(sizes, 1)
    ]
    result = function(*details, *(np.array(x, dtype=object).view(symbols) for x in loads))
    for i, x in enumerate(result.flat):
        name(f"store V {name(x)}, {row(0, i)}")
    lines = [x if x.startswith("store") else f"{v} = {x}" for x, v in symbols.lines.items()]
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
    engine.finalize_object()
    _engines.append(engine)  # It owns the machine code.
    return int(engine.get_function_address("f"))

"""Turns a trace into code for the machine, and runs it on arrays."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from clbf.backends.native.arithmetic import machine
from clbf.backends.native.arithmetic.machine import LANES, OPCODES, REGISTER
from clbf.backends.native.arithmetic.tracing import Scalar, Trace, Untraceable, Value
from clbf.compiler.symbolic.environment import require_ieee_floats
from clbf.compiler.symbolic.float_evaluation import Floats


class _Registers(dict[Scalar, int]):
    """The offset of each value that is still needed. A number keeps its register for good."""

    def __init__(self) -> None:
        self.size = 0
        self.free: list[int] = []

    def __missing__(self, value: Scalar) -> int:
        if self.free and type(value) is Value:
            offset = self.free.pop()  # The one that was used last, and so is in the cache.
        else:
            offset, self.size = self.size, self.size + REGISTER
        self[value] = offset
        return offset


class Code:
    """Computes some values of a trace. It is plain data, which any machine can run."""

    def __init__(self, trace: Trace, results: Sequence[Scalar]) -> None:
        self._inputs, self._outputs = trace.rows, len(results)
        stores = defaultdict(list)
        for row, result in enumerate(results, trace.rows):
            stores[result].append(row)
        registers, functions = _Registers(), dict[str, int]()
        # Going backwards, a value gets its register at its last use and gives it up where it is
        # made. One that has none by then is not needed.
        words: list[int] = [OPCODES["end"]]
        numbers = {result: () for result in stores if type(result) is not Value}
        for value, operation in reversed((numbers | trace.operations).items()):
            for row in stores.get(value, ()):
                words += (row, 0, registers[value], 0, OPCODES["store"])
            if not operation or value not in registers:
                continue
            result, name = registers.pop(value), operation[0]
            registers.free.append(result)
            if name == "load":
                words += (operation[1], 0, 0, result, OPCODES[name])
                continue
            a, c = registers[operation[1]], registers[operation[-1]]
            b = registers[operation[2]] if len(operation) > 2 else a
            if name not in OPCODES:
                c = trace.rows + len(results) + functions.setdefault(name, len(functions))
                name = "call"
            words += (c, b, a, result, OPCODES[name])
        if missing := [name for name in functions if not machine.c_function(name)]:
            raise Untraceable(f"the machine has no {missing[0]}")
        self.words = np.array(words[::-1], dtype=np.int32)
        self.size = registers.size
        """Of the registers, in bytes."""
        self._functions = list(functions)
        self._numbers = np.array(list(registers), dtype=float)[:, None]
        self._places = np.array(list(registers.values()), dtype=np.intp) // REGISTER

    def __call__(self, *args: Any) -> Floats:
        """From arrays that hold the rows of the trace's arguments to (results, boxes)."""
        require_ieee_floats()
        count = args[0].shape[-1]
        if count < LANES:
            return self(*(a[..., np.arange(LANES) % count] for a in args))[:, :count]
        out = np.empty((self._outputs, count))
        arrays = [*(np.ascontiguousarray(arg, dtype=float) for arg in args), out]
        rows = [a.ctypes.data + np.arange(0, a.nbytes, 8 * count) for a in arrays]
        functions = np.array([machine.c_function(name) for name in self._functions], dtype=np.intp)
        table = np.concatenate([*rows, functions])
        fits = len(table) == self._inputs + self._outputs + len(functions)
        if not fits or any(arg.shape[-1] != count for arg in args):
            raise ValueError("the arguments do not have the shapes that were traced")
        memory = np.empty(self.size // 8 + 8)
        registers = memory[-memory.ctypes.data % 64 // 8 :][: self.size // 8].reshape(-1, LANES)
        registers[self._places] = self._numbers
        addresses = self.words.ctypes.data, registers.ctypes.data, table.ctypes.data
        machine.interpreter()(*addresses, count)
        return out

"""The functions of one argument, with their rules in one table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import arb

from clbf.compiler.symbolic.expr import ONE, ZERO, Expr, call


@dataclass(frozen=True)
class Function:
    slope: Callable[[Expr, Expr], Expr]
    """The derivative, from the argument x and the value y."""
    on_floats: Callable[[Any], Any]
    on_balls: Callable[[arb], arb]
    """An enclosure; not finite unless the function is defined on the whole ball."""


def _sign(x: arb) -> arb:
    return arb(1) if x > 0 else arb(-1) if x < 0 else arb(0, 1)


FUNCTIONS: dict[str, Function] = {
    "sin": Function(lambda x, y: call("cos", x), np.sin, arb.sin),
    "cos": Function(lambda x, y: -call("sin", x), np.cos, arb.cos),
    "tan": Function(lambda x, y: 1 + y**2, np.tan, arb.tan),
    "exp": Function(lambda x, y: y, np.exp, arb.exp),
    "log": Function(lambda x, y: ONE / x, np.log, arb.log),
    "sqrt": Function(lambda x, y: ONE / y / 2, np.sqrt, arb.sqrt),
    "tanh": Function(lambda x, y: 1 - y**2, np.tanh, arb.tanh),
    "atan": Function(lambda x, y: 1 / (1 + x**2), np.arctan, arb.atan),
    "abs": Function(lambda x, y: call("sign", x), np.abs, abs),
    # Only the compiler writes the last two.
    "recip": Function(lambda x, y: -(y**2), np.reciprocal, lambda x: 1 / x),
    # The slope of abs. At 0 it stands for all of [-1, 1], as the mean value theorem for Lipschitz
    # functions needs. Its own slope is good for numerical search only.
    "sign": Function(lambda x, y: ZERO, np.sign, _sign),
}

"""Interval arithmetic on arrays, rounded outward.

An enclosure holds at every point where its expression is defined. An infinite end is no bound, and
neither is NaN, which fails every comparison.
"""

import numpy as np

from clbf.compiler.symbolic.function_bounds import PAD, TINY, Floats, Range, Rule, down, power, up
from clbf.compiler.symbolic.functions import FUNCTIONS

__all__ = ["PAD", "RULES", "TINY", "Range", "Rule", "down", "power", "product", "up"]

RULES = {name: f.enclosure for name, f in FUNCTIONS.items() if isinstance(f.enclosure, Rule)}
"""Those of the smooth functions."""


def product(a_lo: Floats, a_hi: Floats, b_lo: Floats, b_hi: Floats) -> Range:
    p, q, r, s = a_lo * b_lo, a_lo * b_hi, a_hi * b_lo, a_hi * b_hi
    return (
        down(np.minimum(np.minimum(p, q), np.minimum(r, s))),
        up(np.maximum(np.maximum(p, q), np.maximum(r, s))),
    )

"""Taylor models of the neurons of a network's layer, with every rounding error accounted for.

A neuron's *deviation* is its value minus its quadratic. Each rule also says how that comes about:
it is a known multiple, the *link*, of each source's deviation, plus at most an error of its own.

An array of models is (fields, neurons): these fields, then the coefficients as in `taylor`.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from clbf.backends.native.arithmetic import taylor
from clbf.backends.native.arithmetic.intervals import PAD, RULES, Range, product
from clbf.backends.native.arithmetic.kernel import Kernel
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.functions import FUNCTIONS

OWN, LINK, OTHER_LINK, LINEAR_SIZE, QUADRATIC_SIZE, REMAINDER, SIZE, RADIUS, MIDDLE, CENTRE = range(
    10
)
"""The value is within RADIUS of MIDDLE. REMAINDER bounds the deviation, and SIZE the quadratic."""
FLOOR = 1e-80
"""Covers underflow. With a smaller one, products would be subnormal, which is slow."""
_NODE = 0.75**0.5
"""Chebyshev's nodes for a quadratic on [-1, 1] are 0 and ± this."""


def ends(a: Floats) -> Range:
    radius = a[RADIUS] + np.abs(a[MIDDLE]) * PAD
    return a[MIDDLE] - radius, a[MIDDLE] + radius


class Rules:
    """For models in n variables. `rules[op]` takes the models of the sources."""

    def __init__(self, n: int) -> None:
        self._over = taylor.basis(n)
        self._n, self._pad = n, self._over.pad
        rules: dict[str, Callable[..., Floats]] = {
            "affine": self._affine,
            "mul": self._multiply,
            "relu": self._relu,
            "step": self._step,
            "impulse": self._impulse,
            **{name: partial(self._smooth, name) for name in RULES},
        }
        self._kernels = {op: Kernel(rule) for op, rule in rules.items()}

    def __getitem__(self, op: str) -> Callable[..., Floats]:
        return self._kernels[op]

    def _affine(self, sums: Floats, pad: Floats) -> Floats:
        """From weighted sums of the fields from REMAINDER on, which err by at most `pad`."""
        remainder, size, radius, middle = sums[:4]
        own = (size + remainder) * pad[0]
        # The middle of a term is no larger than its size, remainder and radius together.
        radius = radius * (1 + pad[0]) + 2 * own + FLOOR
        zero = np.zeros_like(own)
        return self._finish(
            sums[4:], own, (zero, zero), remainder, (middle - radius, middle + radius), False
        )

    def _multiply(self, a: Floats, b: Floats) -> Floats:
        n, a0, b0 = self._n, a[CENTRE], b[CENTRE]
        out = a[CENTRE:] * b0
        out[1:] += b[CENTRE + 1 :] * a0
        out[1 + n :] += self._over.outer(a[CENTRE + 1 :][:n], b[CENTRE + 1 :][:n])
        a_rest, b_rest = a[QUADRATIC_SIZE] + a[REMAINDER], b[QUADRATIC_SIZE] + b[REMAINDER]
        own = a_rest * (b[LINEAR_SIZE] + b_rest) + a[LINEAR_SIZE] * b_rest + a[SIZE] * b[SIZE] * PAD
        linked = np.abs(b0) * a[REMAINDER] + np.abs(a0) * b[REMAINDER]
        return self._finish(out, own, (b0, a0), linked, product(*ends(a), *ends(b)))

    def _smooth(self, function: str, a: Floats) -> Floats:
        """By interpolation at Chebyshev's nodes, which errs a quarter as much as Taylor's series.

        For |d| ≤ ρ, f(c + d) is within max|f'''|/6·ρ³/4 of the quadratic through the three nodes.
        """
        f, rule = FUNCTIONS[function].on_floats, RULES[function]
        n, c, (lo, hi) = self._n, a[CENTRE], ends(a)
        rest = a[QUADRATIC_SIZE] + a[REMAINDER]
        reach = np.minimum(np.maximum(hi - c, c - lo), a[LINEAR_SIZE] + rest)
        reach = reach + np.abs(c) * 2.0**-26 + 1e-25  # So the nodes stay apart when rounded.
        step, wide = reach * _NODE, reach + (np.abs(c) + reach) * PAD
        left, middle, right = f(c - step), f(c), f(c + step)
        slope, bend = (right - left) / (2 * step), (right + left - 2 * middle) / (2 * step * step)
        out = a[CENTRE:] * slope
        out[0] = middle
        linear = a[CENTRE + 1 :][:n]
        out[1 + n :] += self._over.outer(linear * bend, linear)
        cubic = (rule.third(c - wide, c + wide) + FLOOR) * reach * reach
        whole = a[LINEAR_SIZE] + rest + reach
        steepest = np.abs(slope) + 2 * np.abs(bend) * whole + 3 * cubic
        rounding = 3 * (np.abs(left) + np.abs(middle) + np.abs(right)) + steepest * (
            np.abs(c) + whole
        )
        own = cubic * reach / 4 + np.abs(bend) * rest * (2 * a[LINEAR_SIZE] + rest) + rounding * PAD
        return self._finish(
            out, own, (slope, slope), np.abs(slope) * a[REMAINDER], rule.range(lo, hi)
        )

    def _relu(self, a: Floats) -> Floats:
        """On [l, h] it is w·x plus between 0 and max(-w·l, (1 - w)·h), for any w in [0, 1]."""
        lo, hi = ends(a)
        share = np.where(lo >= 0, 1.0, np.where(hi <= 0, 0.0, hi / (hi - lo)))
        sag = np.where((lo >= 0) | (hi <= 0), 0.0, np.maximum(-share * lo, (1 - share) * hi) / 2)
        out = a[CENTRE:] * share
        out[0] += sag
        values = np.maximum(lo, 0.0), np.maximum(hi, 0.0)
        own = sag + share * a[SIZE] * PAD
        return self._finish(out, own, (share, share), share * a[REMAINDER], values)

    def _step(self, a: Floats) -> Floats:
        lo, hi = ends(a)
        return self._between(a, np.where(lo > 0, 1.0, 0.0), np.where(hi < 0, 0.0, 1.0))

    def _impulse(self, a: Floats) -> Floats:
        lo, hi = ends(a)
        most = np.where((lo > 0) | (hi < 0), 0.0, np.inf)
        return self._between(a, -most, most)

    def _between(self, like: Floats, lo: Floats, hi: Floats) -> Floats:
        zero = np.zeros_like(lo)
        return self._finish(
            np.zeros_like(like[CENTRE:]), zero + np.inf, (zero, zero), zero, (lo, hi)
        )

    def _finish(
        self,
        out: Floats,
        own: Floats,
        links: tuple[Floats, Floats],
        linked: Floats,
        values: Range,
        may_give_up: bool = True,
    ) -> Floats:
        """`linked` bounds what the links carry. A model that says less than its interval goes."""
        n, more = self._n, 1 + self._pad
        linear, quadratic = np.abs(out[1 : 1 + n]).sum(0) * more, np.abs(out[1 + n :]).sum(0) * more
        own = own * more + FLOOR
        remainder, size = (own + linked) * more, (np.abs(out[0]) + linear + quadratic) * more
        reach = (linear + quadratic + remainder) * more + np.abs(out[0]) * PAD
        lo = np.fmax(np.fmax(values[0], out[0] - reach), -np.inf)
        hi = np.fmin(np.fmin(values[1], out[0] + reach), np.inf)
        bounded = hi - lo < np.inf
        middle = np.where(bounded, lo / 2 + hi / 2, 0.0)
        radius = np.where(
            bounded, (hi - lo) / 2 * more + np.abs(middle) * (4 * PAD) + FLOOR, np.inf
        )
        fields = np.stack([own, *links, linear, quadratic, remainder, size, radius, middle, *out])
        keep = (remainder <= radius if may_give_up else remainder < np.inf) & (size < np.inf)
        if not keep.all():
            # The links of a weighted sum are its weights, and stay.
            error, poor = radius if may_give_up else np.inf, ~keep
            np.copyto(fields[:RADIUS], 0.0, where=poor)
            np.copyto(fields[CENTRE:], 0.0, where=poor)
            for field, value in (
                (OWN, error),
                (REMAINDER, error),
                (SIZE, np.abs(middle)),
                (CENTRE, middle),
            ):
                np.copyto(fields[field], value, where=poor)
        return fields


rules = cache(Rules)

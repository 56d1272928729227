"""Whether a polyhedron of inputs is empty, in exact arithmetic."""

from collections.abc import Sequence
from fractions import Fraction

from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import Expr

_EFFORT = 500_000
"""In z3's own steps."""
_LONGEST = 2000
"""A coefficient with more bits is rounded, as an irrational one is."""
_MARGIN = Fraction(1, 2**150)


def is_empty(faces: Sequence[Expr], names: Sequence[str]) -> bool:
    """True if no input makes every face at most 0; False also if that cannot be found out.

    This is for a friendly error only: no proof rests on it, as each checks its own inputs.
    """
    rows = [[offset, *normal] for offset, normal in (affine_parts(face, names) for face in faces)]
    for coefficient in {coefficient for row in rows for coefficient in row}:
        if not abs(ball_arithmetic.approximate(coefficient)) < 1e300:
            raise OverflowError("keep the coefficients of an input set below 1e300")
    if all(ball_arithmetic.sign(row[0]) in (-1, 0) for row in rows):
        return False
    import z3  # Most input sets hold 0, and do without.

    context = z3.Context()
    solver = z3.SolverFor("QF_LRA", ctx=context)
    solver.set(rlimit=_EFFORT)
    inputs = z3.RealVector("u", len(names), ctx=context)
    for row in rows:
        offset, *normal = values = [_rational(coefficient) for coefficient in row]
        if values != [coefficient.rational for coefficient in row]:
            offset -= _MARGIN * max(map(abs, values))  # Rounding must not empty a flat set.
        terms = [z3.RealVal(b, context) * u for b, u in zip(normal, inputs, strict=True) if b]
        solver.add(z3.Sum(z3.RealVal(offset, context), *terms) <= 0)
    return bool(solver.check() == z3.unsat)


def _rational(constant: Expr) -> Fraction:
    value = constant.rational
    if value is not None and max(abs(value.numerator), value.denominator).bit_length() <= _LONGEST:
        return value
    mantissa, exponent = map(int, ball_arithmetic.refined([constant])[0].mid().man_exp())
    return mantissa * Fraction(2) ** exponent if exponent > -4 * _LONGEST else Fraction(0)

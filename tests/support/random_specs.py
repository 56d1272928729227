"""Seeded random expressions and input sets, as text."""

SMOOTH = ["sin({})", "cos({})", "tanh({})", "atan({})", "({})^2", "sqrt(1 + ({})^2)"]
SMOOTH += ["exp(sin({}))", "log(2 + ({})^2)", "1/(2 + ({})^2)"]
ROUGH = [*SMOOTH, "tan({})", "exp({})", "log({})", "sqrt({})", "1/({})", "abs({})", "({})^5"]

INPUT_SETS = {
    "box": "input u, v in [-1, 2]",
    "box_without_zero": "input u, v in [1, 2]",
    "ball": "input u, v in ball(1.5)",
    "triangle": "input u, v where u >= -1 and v >= -1 and u + v <= 1",
    "segment": "input u, v where u + v <= 1 and u + v >= 1 and u >= 0 and v >= 0",
    "fixed": "input u in [0.5, 0.5]\ninput v in [-1, 1]",
    "mixed": "input u in ball(1)\ninput v where v >= -1 and v <= 3",
}
"""All are bounded."""


def expression(random, names, depth, functions=SMOOTH):
    if not depth:
        return f"({random.uniform(-2, 2):.2f}*{random.choice(names)} + {random.random():.2f})"
    left, right = (expression(random, names, depth - 1, functions) for _ in range(2))
    return random.choice(
        [f"({left} - {right})", f"({left}*{right})", random.choice(functions).format(left)]
    )


def piecewise(draw, names, depth, jumps=True):
    """An expression with few distinct surfaces, so that they often coincide."""
    if not depth:
        return draw.choice([*names, *names, "1", f"({names[0]} - 1)", f"(2*{names[0]})"])
    forms = ["abs({0})", "max({0}, {1})", "min({0}, 0)^2", "{0}*abs({0})", "({0} + {1})", "{0}*{1}"]
    forms += ["sin({0})", "if({0} >= 0, {0}*{1}, 0)"]
    if jumps:
        forms += ["sign({0})", "{0}*sign({1})", "if({0} < {1}, {2}, {0})", "atan2({0}, {1} + 3)"]
        forms += ["if({0} == 1, {1}, {2})", "if(0 <= {0} < 1, sqrt({1}^2 + {0}), {2})"]
    parts = (f"({piecewise(draw, names, draw.randrange(depth), jumps)})" for _ in range(3))
    return draw.choice(forms).format(*parts)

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

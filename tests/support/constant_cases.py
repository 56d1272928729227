"""Constants whose signs the compiler and the checker must each get right."""

import random

ZEROS = [
    *(f"sin({k}*pi/12)^2 - (1 - cos({k}*pi/6))/2" for k in range(-3, 26, 2)),
    "sin(pi/12) - (sqrt(6) - sqrt(2))/4",
    "cos(-29*pi/6) + sqrt(0.75)",
    "tan(3*pi/4) + 1",
    "tan(0.3)*cos(0.3) + sin(pi + 0.3)",
    "sin(0.6) - 2*sin(0.3)*cos(0.3)",
    "cos(2*atan(1/3)) - 0.8",
    "sin(-atan(pi))*sqrt(1 + pi^2) + pi",
    "(2^(1/3))^3 - 2",
    "8^(2/3) - 4",
    "(pi/(1 + pi))^(-2/5)*(pi/(1 + pi))^(2/5) - 1",
    "sqrt(sqrt(2)^2 + sqrt(7)^2) - 3",
    "sqrt(sqrt(3))^4 - 3",
    "sqrt(1/(2 + pi))*(2 + pi)*sqrt(1/(2 + pi)) - 1",
    "exp(1 + log(3))*exp(-1) - 3",
    "log(exp(pi)) - pi",
    "1e30*log(4) - 2e30*log(2)",
    "9.81/cos(0.3)*(1 + pi)*cos(0.3) - 9.81 - 9.81*pi",
    "1/(1 + sqrt(2)) - sqrt(2) + 1",
    "abs(1 - sqrt(2)) - sqrt(2) + 1",
    "log(1 + pi)*exp(2*log(1 + pi)) - (1 + 2*pi + pi^2)*log(pi + 1)",
]


def random_constants(seed):
    draw = random.Random(seed)
    leaves = ["pi/12", "7*pi/6", "pi/5", "0.3", "2", "atan(2)", "log(12)", "sqrt(18)", "5/3"]
    forms = ["sin({}-{})", "cos(3*{}+{})", "tan({}-2*{})", "exp({}/3-{})", "log({}*{})"]
    forms += ["sqrt({}+{})^3", "({})^(-2/3)*{}", "abs({}-{})", "({})/({})", "sqrt({})*({})^1.5"]
    for _ in range(40):
        inner = [draw.choice(forms).format(*draw.choices(leaves, k=2)) for _ in range(2)]
        yield draw.choice(forms).format(*draw.choices(inner + leaves, k=2))

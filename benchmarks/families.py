"""Specs that grow with the number of states, of inputs and of constraints."""

import math


def _names(prefix, count):
    return ", ".join(f"{prefix}{i}" for i in range(1, count + 1))


def integrators(n):
    """A chain of n integrators with one bounded input."""
    chain = "".join(f"x{i}' = x{i + 1}\n" for i in range(1, n))
    return (
        f"state {_names('x', n)} in [-3, 3]\ninput u in [-1, 1]\n{chain}x{n}' = u\n"
        f"let V = lqr()\nbarrier V <= 3/{n}\nlyapunov V\nband 0.1\n"
    )


def pendulums(count, push=""):
    """Inverted pendulums in a row, joined by springs, each with a torque: 2·count states."""
    lines = [
        f"state {_names('a', count)} in [-2, 2]",
        f"state {_names('w', count)} in [-4, 4]",
        f"input {_names('u', count)} in [-2, 2]",
    ]
    for i in range(1, count + 1):
        springs = "".join(f" + sin(a{j} - a{i})/4" for j in (i - 1, i + 1) if 1 <= j <= count)
        lines += [f"a{i}' = w{i}", f"w{i}' = sin(a{i}) - w{i}/10{springs} + u{i}{push.format(i)}"]
    return "\n".join([*lines, "let V = lqr()", "barrier V <= 1", "lyapunov V", "band 0.1\n"])


def gusts(count):
    """The pendulums, each in a wind of its own, which leaves them a target to reach."""
    winds = f"disturbance {_names('d', count)} in [-0.05, 0.05]\n"
    return winds + pendulums(count, " + d{}") + "target V <= 0.2\n"


def sampled(count):
    """The pendulums, with their torques held for 20 ms."""
    return pendulums(count) + "period 0.02\n"


def oscillators(count):
    """Reversed Van der Pol oscillators in a ring, weakly coupled: 2·count states, no input."""
    lines = [f"state {_names('x', count)}, {_names('y', count)} in [-2, 2]"]
    for i in range(1, count + 1):
        coupling = f"0.1*x{i}*y{i % count + 1}"
        lines += [f"x{i}' = -y{i}", f"y{i}' = x{i} - (1 - x{i}^2)*y{i} + {coupling}"]
    return "\n".join([*lines, "let V = lqr()", "barrier V <= 1", "lyapunov V", "band 0.1\n"])


def pendulum_ring(count):
    """Inverted pendulums in a ring, with weak springs and a torque each. V is a sum over them."""
    lines = [
        f"state {_names('a', count)}, {_names('w', count)} in [-1.5, 1.5]",
        f"input {_names('u', count)} in [-4, 4]",
    ]
    for i in range(1, count + 1):
        springs = "".join(f" + sin(a{j % count + 1} - a{i})/10" for j in (i - 2, i))
        lines += [f"a{i}' = w{i}", f"w{i}' = sin(a{i}){springs} + u{i}"]
    v = " + ".join(f"2*a{i}^2 + 2*a{i}*w{i} + w{i}^2" for i in range(1, count + 1))
    return "\n".join([*lines, f"let V = {v}", "barrier V <= 1", "lyapunov V", "band 0.1\n"])


def thrusters(m):
    """A drifting body with m thrusters that share a fixed total force."""
    x, y = (" + ".join(f"{f}(pi*{j}/{m})*u{j}" for j in range(1, m + 1)) for f in ("cos", "sin"))
    return (
        f"state x, y in [-2, 2]\ninput {_names('u', m)} in [-3/{m}, 3/{m}]\n"
        f"x' = y + x/2 + {x}\ny' = -sin(x) + x^2*y/2 + {y}\n"
        "barrier x^2 + 2*y^2 + x*y/2 <= 1.5\nlyapunov x^2 + y^2\nband 0.1\n"
    )


def walls(count):
    """An unstable oscillator in a regular polygon of `count` constraints, under one softmax."""
    angles = [2 * math.pi * k / count for k in range(count)]
    sides = "".join(f"safe {math.cos(a):.5f}*x + {math.sin(a):.5f}*y <= 1\n" for a in angles)
    return (
        "state x, y in [-2, 2]\ninput u, v in ball(2)\n"
        f"x' = y + x/2 + u\ny' = -sin(x) + x^2*y/2 + v\n{sides}"
        "barrier softmax(20)\nlyapunov x^2 + y^2\nband 0.1\n"
    )


FAMILIES = {
    "integrators": (integrators, (10, 12, 14, 16, 20, 24)),
    "pendulums": (pendulums, (5, 6, 7, 8, 10)),
    "gusts": (gusts, (3, 4, 5, 6, 7, 8)),
    "sampled": (sampled, (2, 3, 4, 5, 6)),
    "oscillators": (oscillators, (10, 25, 50)),
    "pendulum_ring": (pendulum_ring, (10, 25, 50)),
    "thrusters": (thrusters, (100,)),
    "walls": (walls, (1000, 2000)),
}
"""Each with the sizes to try."""


def write(folder, family, size):
    path = folder / f"{family}_{size}.clbf"
    path.write_text(FAMILIES[family][0](size))
    return path

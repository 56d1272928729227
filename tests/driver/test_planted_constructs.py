"""Each construct, with a violation planted where only that construct can show it.

A family gives the spec for an `excess`. Below 0 it is true, and above 0 false, however slightly.
"""

from random import Random

import pytest
from spec_texts import model_of

from clbf.backends.native.prover import Native
from clbf.backends.protocol import Request
from clbf.compiler.obligations import obligation
from clbf.results import Part, worst

LINE = "state x in [-3, 3]\n"
PLANE = "state x, y in [-3, 3] assumed\n"


def spike(distance, draw, digits):
    return f"exp(-(({distance})/1e-{draw.randint(1, digits)})^2)"


def assumed_range(draw, p, excess):
    return (
        "cbf",
        PLANE + f"x' = -1 + (1 + {excess})*(y/3)^{draw.choice([1, 3])}\ny' = {p}\nbarrier x <= 1",
    )


def assume(draw, p, excess):
    relation = draw.choice(["<", "<="])
    return (
        "cbf",
        PLANE + f"x' = y - {p} + {excess}\ny' = 0\nassume y {relation} {p}\nbarrier x <= 1",
    )


def periodic(draw, p, excess):
    """Each end can be held alone, but turning away from one is turning into the other."""
    plant = "state x in [-3, 3] assumed\nstate a in [-1, 1] periodic\ninput u in [-5, 5]\n"
    drift = f"{excess} - (1 - a^2)*{1 + p}"
    return "cbf", plant + f"x' = {drift}\na' = u\nbarrier x - a^2 <= {p}"


def initial(draw, p, excess):
    lines = [f"initial x^2 <= {p}/2", f"initial {p} <= x <= 1 + {excess}"]
    draw.shuffle(lines)
    return "initial", LINE + "x' = -x\nbarrier x^2 <= 1\n" + "\n".join(lines)


def unsafe(draw, p, excess):
    disc = f"(x - 1.5)^2 + (y - {p})^2 {draw.choice(['<', '<='])} (0.5 + {excess})^2"
    return "contained", PLANE + f"x' = -1\ny' = 0\nbarrier x <= 1\nunsafe x >= 2.5\nunsafe {disc}"


def corner(draw, p, excess):
    rates = f"input u in [-1, 1]\nx' = u - {p}\ny' = {p} + {excess} - u\n"
    return "cbf", PLANE + rates + f"barrier x <= {draw.random():.3f}\nbarrier y <= 1"


def gains(draw, p, excess):
    """On C the speed reaches 4·K at x = -3, and then the brake must give K times that."""
    plant = "state x in [-3, 3] assumed\nstate v in [-5, 5] assumed\nx' = v\nv' = u\n"
    return "cbf", plant + f"input u in [-4*{p}^2*(1 - {excess}), 1]\nbarrier x <= 1 gains [{p}]"


def rate(draw, p, excess):
    drift = f"(1 - x)*(2 + {excess})*{spike(f'x + {p}', draw, 4)}"
    return "rate", f"state x in [-1, 2] assumed\nx' = {drift} - max(x, 0)\nbarrier x <= 1\nrate 2"


def target(draw, p, excess):
    return (
        "clf",
        LINE + f"x' = {p} - x\nbarrier x^2 <= 4\nlyapunov x^2\ntarget x^2 <= ({p} - {excess})^2",
    )


def kink(draw, p, excess):
    """On either side the input can turn towards the kink. On it, only the drift is left."""
    ridge = draw.choice([f"abs(y - {p})", f"max(y - {p}, {p} - y)", f"-min(y - {p}, {p} - y)"])
    return "cbf", PLANE + f"input u in [-1, 1]\nx' = {excess}\ny' = u\nbarrier x + ({ridge}) <= 1"


def jump(draw, p, excess):
    """The case that fails is in force only on the surface, or only beyond the boundary of C."""
    choice = draw.choice(
        [
            f"if(y == {p}, {excess}, -1)",
            f"if(x > 1 and y >= {p}, {excess}, -1)",
            f"{excess} - sign(y - {p})^2",
        ]
    )
    return "cbf", PLANE + f"x' = {choice}\ny' = 0\nbarrier x <= 1"


def angle(draw, p, excess):
    side = draw.choice([1, -1])
    premise = f"x <= -{p} and {side}*y >= 0"
    return (
        "c",
        PLANE
        + f"x' = 0\ny' = 0\nclaim c: forall {premise} exists {side}*atan2(y, x) < pi - {excess}",
    )


def guarded_case(draw, p, excess):
    value = f"if(x >= {p}, log(x - {p} - {excess}), 0)"
    return "defined", LINE + f"x' = 0\nclaim c: forall exists {value} < 5"


def singular_matrix(draw, p, excess):
    matrix = f"[[1, x], [x, 9 - {excess}]]"
    return (
        "defined",
        LINE + f"x' = solve({matrix}, [{p}, 1])[1]\nclaim c: forall exists 0*dot(x) < 1",
    )


def moving_face(draw, p, excess):
    limit = f"input u where u >= -1 + (1 + {excess})*{spike(f'y - {p}', draw, 2)}\n"
    return "cbf", PLANE + limit + "x' = u\ny' = 0\nbarrier x <= 1"


def weak_row(draw, p, excess):
    rows = f"u >= {excess} + (1 - (x - {p})^2)"
    return "c", LINE + f"input u in [-1, 1]\nx' = u\nclaim c: forall exists {rows}"


def inner_disturbance(draw, p, excess):
    push = f"(1 + {excess})*{spike(f'd - {p}', draw, 1)}"
    return "cbf", LINE + f"disturbance d in [-1, 1]\nx' = -x + {push}\nbarrier x^2 <= 1"


def unseen_disturbance(draw, p, excess):
    plant = f"input u, v in ball((1 - {excess})/cos({p}))\ndisturbance d in [-{p}, {p}]\n"
    return "cbf", LINE + plant + "x' = x + cos(d)*u + sin(d)*v\nbarrier x^2 <= 1"


def disturbance_ball(draw, p, excess):
    push = f"(1 + {excess})*(cos({p})*d + sin({p})*e)"
    return "cbf", LINE + f"disturbance d, e in ball(1)\nx' = -x + {push}\nbarrier x^2 <= 1"


def period(draw, p, excess):
    """With the input held at 0, the worst disturbance takes 1/p to cross half of C."""
    plant = f"input u in [-9, 9]\ndisturbance d in [-{p}, {p}]\nx' = u + d\nbarrier -1 <= x <= 1\n"
    return "sampled", LINE + plant + f"period (1 + 5*{excess})/{p}"


FAMILIES = [
    *(assumed_range, assume, periodic, initial, unsafe, corner, gains, rate, target, kink, jump),
    *(angle, guarded_case, singular_matrix, moving_face, weak_row),
    *(inner_disturbance, unseen_disturbance, disturbance_ball, period),
]


def verdict(family, seed, excess):
    draw = Random(f"{family.__name__}{seed}")
    name, text = family(draw, round(draw.uniform(0.2, 0.9), 4), f"({excess})")
    required = obligation(model_of(text), name)
    goals = (*required.guards, *required.goals)
    return worst(
        Part(goal, Native(max_boxes=8000).decide(goal, Request())).verdict for goal in goals
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_a_planted_violation_is_never_verified(family, seed):
    assert verdict(family, seed, -0.1) == "verified"
    assert verdict(family, seed, 0.1) == "refuted"
    if family is not period:  # So near its limit, `sampled` would only use up its boxes.
        assert verdict(family, seed, 10.0 ** (-4 - 2 * seed)) != "verified"

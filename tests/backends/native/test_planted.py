"""Random systems with a violation planted in a tiny spot are never verified."""

from random import Random

import pytest
from random_specs import INPUT_SETS, expression
from spec_texts import model_of

from clbf.backends.native.prover import Native
from clbf.backends.protocol import Request
from clbf.compiler.obligations import obligation

NAMES = ["x", "y", "z"]


def verdict(text, name):
    model = model_of(text)
    goal = obligation(model, name, model.band).goals[-1]
    return Native(max_boxes=15_000).decide(goal, Request()).verdict


def spike(names, point, width):
    """1 at the point, and next to nothing a few widths away."""
    distance = " + ".join(f"({x} - ({at}))^2" for x, at in zip(names, point, strict=True))
    return f"exp(-({distance})/{width}^2)"


@pytest.mark.parametrize("kind", INPUT_SETS)
@pytest.mark.parametrize("seed", range(4))
def test_rows_that_conflict_at_one_point(kind, seed):
    draw = Random(f"{kind}{seed}")
    names = NAMES[: draw.randint(1, 3)]
    point = [f"{draw.uniform(-0.5, 0.5):.7f}" for _ in names]
    drift, gain = (expression(draw, names, 2) for _ in range(2))
    # The first two rows add up to height·spike - 2. With no spike, u = 1.5 or so meets them all.
    middle = {"box_without_zero": 1.5, "segment": 0.5, "fixed": 0.5}.get(kind, 0)
    pull = f"(u - {middle})*{gain} + sin({drift})/2"
    radius = " + ".join(f"{x}^2" for x in names)
    plant = f"state {', '.join(names)} in [-1, 1]\n{INPUT_SETS[kind]}\n"
    plant += "".join(f"{x}' = 0\n" for x in names)

    def claim(height):
        bump = f"{height}*{spike(names, point, f'1e-{draw.randint(2, 9)}')}"
        return f"{plant}claim c: forall {radius} <= 0.8 exists {pull} + {bump} < 1 and {pull} > -1"

    assert verdict(claim(0), "c") == "verified"
    assert verdict(claim(2 + 1e-9 * seed), "c") != "verified"


@pytest.mark.parametrize("name", ["cbf", "clf", "compat"])
@pytest.mark.parametrize("seed", range(8))
def test_a_drift_that_points_outward_at_one_point(name, seed):
    draw = Random(f"{name}{seed}")
    t = f"{draw.uniform(0, 6):.5f}"
    radius = {"cbf": 1, "compat": draw.uniform(0.95, 1), "clf": 10 ** draw.uniform(-7, 0)}[name]
    point = [f"{radius:.12f}*{f}({t})" for f in ("cos", "sin")]
    swirl = expression(draw, NAMES[:2], 2)

    def spec(height):
        width = f"({radius:.12f}*1e-{draw.randint(1, 6)})"
        rate = f"({height}*{spike('xy', point, width)} - 1)"
        return f"""
            state x, y in [-2, 2]
            input u in [-1, 1]
            x' = x*{rate} - y*{swirl} + x*u/2
            y' = y*{rate} + x*{swirl} + y*u/2
            barrier x^2 + y^2 <= 1
            lyapunov x^2 + y^2
            band 0.1
        """

    assert verdict(spec(0), name) == "verified"
    assert verdict(spec(1.5 + 1e-6 * seed), name) != "verified"


@pytest.mark.parametrize("seed", range(8))
def test_a_lyapunov_function_that_dips_to_zero(seed):
    draw = Random(seed)
    radius = 10 ** draw.uniform(-8, -0.2)
    point = [f"{radius * draw.uniform(0.3, 0.7):.12f}" for _ in "xy"]

    def spec(depth):
        dip = f"{depth}*{spike('xy', point, f'{radius / 1000:.3e}')}"
        return (
            "state x, y in [-2, 2]\nx' = -x\ny' = -y\nbarrier x^2 + y^2 <= 1\nband 0.1\n"
            f"lyapunov (x^2 + x*y + y^2)*(1 - {dip})"
        )

    assert verdict(spec(0), "positive") == "verified"
    assert verdict(spec(1), "positive") != "verified"


def plane(draw):
    """A point of the unit circle, and a spike there."""
    angle = f"{draw.uniform(0.2, 1.3):.5f}"
    point = [f"{f}({angle})" for f in ("cos", "sin")]
    return point, spike("xy", point, f"1e-{draw.randint(1, 6)}")


def corner(draw, height):
    (x, y), bump = plane(draw)
    walls = f"barrier x^3 <= {x}^3\nbarrier exp(y) <= exp({y})"
    if draw.random() < 0.5:
        walls = f"barrier max(x^3 - {x}^3, exp(y) - exp({y})) <= 0"
    pull = f"sin({expression(draw, NAMES[:2], 2)})/4"
    flow = f"x' = u + {pull} + {height}*{bump} - 0.5\ny' = -u - {pull} - 0.5"
    return f"state x, y in [0.1, 2] assumed\ninput u in [-2, 2]\n{flow}\n{walls}"


def surface(draw, height):
    (x, y), bump = plane(draw)
    rate = f"({height}*{bump}*(1 - sign(x*{y} - y*{x})^2) - 1)"
    return f"state x, y in [-2, 2]\nx' = x*{rate}\ny' = y*{rate}\nbarrier x^2 + y^2 <= 1"


def seam(draw, height):
    bump = spike("y", [f"{draw.uniform(-0.9, 0.9):.6f}"], f"1e-{draw.randint(1, 6)}")
    states = "state x in [-1, 2] assumed\nstate y in [-1, 1] assumed\nstate a in [-pi, pi] periodic"
    flow = f"x' = {height}*{bump} - 1\ny' = 0\na' = u"
    return f"{states}\ninput u in [-1, 1]\n{flow}\nbarrier x - a^2 <= -9"


def gust(draw, height):
    kind, names = draw.choice([("d in [-1, 1]", "d"), ("d, e in ball(1)", "de")])
    point = [f"{draw.uniform(-0.7, 0.7):.5f}" for _ in names]
    bump = spike(names, point, f"1e-{draw.randint(1, 3) // len(names)}")
    flow = f"x' = x*({height}*{bump} + u/2 - 0.5)"
    return f"state x in [-2, 2]\ninput u in [-1, 1]\ndisturbance {kind}\n{flow}\nbarrier x^2 <= 1"


def moving_face(draw, height):
    _, bump = plane(draw)
    inputs = f"input u where {height}*{bump} - 1 <= u <= 2 + x"
    return f"state x, y in [-2, 2]\n{inputs}\nx' = x*u\ny' = y*u\nbarrier x^2 + y^2 <= 1"


def softmax(draw, height):
    """The boundary passes through (1, 1) - log(2)/τ, where the two terms are equal."""
    tau = draw.choice([2, 20, 500])
    bump = spike("xy", [f"1 - log(2)/{tau}"] * 2, f"1e-{draw.randint(1, 6)}")
    flow = f"x' = u + {height}*{bump} - 0.5\ny' = -u - 0.5"
    walls = f"safe x <= 1 and y <= 1\nbarrier softmax({tau})"
    return f"state x, y in [-2, 2] assumed\ninput u in [-1, 1]\n{flow}\n{walls}"


@pytest.mark.parametrize("kind", [corner, surface, seam, gust, moving_face, softmax])
@pytest.mark.parametrize("seed", range(3))
def test_a_violation_at_one_point_of_a_construct(kind, seed):
    def outcome(height):
        goals = obligation(model_of(kind(Random(seed), height)), "cbf").goals
        return {Native(max_boxes=15_000).decide(goal, Request()).verdict for goal in goals}

    assert outcome(0) == {"verified"}
    assert outcome(1 + 1e-2 ** (1 + seed)) != {"verified"}

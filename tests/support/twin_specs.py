"""Specs in twos that differ in one number: the first only just holds, and the second fails."""

_LINE = "state x in [-2, 2]\n"
_PLANE = "state x, y in [-3, 3]\n"
_OPEN_PLANE = "state x, y in [-3, 3] assumed\ninput u in [-1, 1]\n"
_UNIT = "barrier x^2 <= 1\n"
_DISC = "barrier x^2 + y^2 <= 1\n"

_TWINS = {
    "corner": (
        _OPEN_PLANE + "x' = u + K\ny' = -u\nbarrier exp(x) <= 2\nbarrier y^3 <= 2",
        *("cbf", "0 - 1e-6", "0 + 1e-6"),
    ),
    "kink": (
        _OPEN_PLANE + "x' = u + K\ny' = -u\nbarrier max(exp(x) - 1, y^3/2) <= 1",
        *("cbf", "0 - 1e-4", "0 + 1e-4"),
    ),
    "surface": (
        _PLANE + "x' = -x + K*(1 - sign(y - x^3)^2)\ny' = -y\n" + _DISC,
        *("cbf", "1.2106", "1.2107"),
    ),
    "seam": (
        "state x in [-1, 2] assumed\nstate a in [-pi, pi] periodic\ninput u in [-1, 1]\n"
        "x' = K\na' = u\nbarrier x - a^2 <= -9",
        *("cbf", "0 - 1e-3", "0 + 1e-3"),
    ),
    "moving_face": (
        "state v in [1, 30]\ninput f where -5 <= f <= 5 and f*v <= 40\nv' = f - 0.005*v^2\n"
        "claim c: forall v <= K exists dot(v) > 0",
        *("c", "19.999", "20.001"),
    ),
    "no_input_left": (
        _LINE + "input u where K - x^2 <= u <= x^2\nx' = u\nclaim c: forall exists dot(x) < 9",
        *("c", "0 - 1e-6", "0 + 1e-6"),
    ),
    "weak_row": (
        "state x in [0, 1]\ninput u in [-1, 1]\nx' = u\nclaim c: forall exists dot(x) >= 1 + K*x",
        *("c", "0", "1e-30"),
    ),
    "pinched": (
        "state v in [0, 3]\ninput a where -v <= a <= v - K\nv' = a\n"
        "claim c: forall exists dot(v) < 0.1 - sin(v)/2",
        *("c", "0", "1e-30"),
    ),
    "touching": (
        _PLANE
        + "x' = -x\ny' = -y\nbarrier x^2 + y^2 <= 2 - K\ninitial -1 <= x <= 1 and -1 <= y <= 1",
        *("initial", "0", "1e-30"),
    ),
    "box_of_gusts": (
        _LINE + "disturbance d, e in [-0.5, K]\nx' = -x + d + e/2\n" + _UNIT,
        *("cbf", "0.66666", "0.66667"),
    ),
    "ball_of_gusts": (
        _PLANE + "disturbance d, e in ball(K)\nx' = -x + d\ny' = -y + e\n" + _DISC,
        *("cbf", "0.999", "1.001"),
    ),
    "worst_inside": (
        _LINE + "disturbance d in [0, 3.3]\nx' = -x + K*d*exp(-d)\n" + _UNIT,
        *("cbf", "2.718", "2.719"),
    ),
    "curved_on_a_ball": (
        _LINE + "disturbance d, e in ball(1)\nx' = -x + K*d*e\n" + _UNIT,
        *("cbf", "1.99", "2.01"),
    ),
    "blind": (
        _LINE + "input u, v in ball(2)\ndisturbance d in [-K, K]\n"
        "x' = x + cos(d)*u + sin(d)*v\n" + _UNIT,
        *("cbf", "1.047", "1.048"),
    ),
    "sharp_softmax": (
        _OPEN_PLANE + "x' = u + K\ny' = -u\nsafe x <= 1 and y <= 1\nbarrier softmax(200)",
        *("cbf", "0 - 1e-3", "0 + 1e-3"),
    ),
    "cones": (
        _PLANE + "x' = -x + K*y*(1 - 100*y^2)\ny' = -y\nlet V = abs(x) + abs(y)\n"
        "barrier V <= 0.01\nlyapunov V\nband 0.001",
        *("clf", "0.99", "1.01"),
    ),
    "quadrants": (
        _PLANE + "x' = -x/10 + if(x*y >= 0, 1, 2)*y\ny' = -y/10 - if(x*y >= 0, K, 1)*x\n"
        "lyapunov x^2 + y^2\nband 0.1\n" + _DISC,
        *("clf", "0.81", "0.79"),
    ),
    "uncertain_rate": (
        _LINE + "disturbance d in [0, 3.3]\nx' = x*(K*d*exp(-d) - 1) - 100*x^3\n"
        "lyapunov x^2\nband 0.1\n" + _UNIT,
        *("clf", "2.6", "2.8"),
    ),
}
TWINS = {
    name: (obligation, text.replace("K", f"({true})"), text.replace("K", f"({false})"))
    for name, (text, obligation, true, false) in _TWINS.items()
}
"""For each, the obligation that the two differ in, and the two texts."""

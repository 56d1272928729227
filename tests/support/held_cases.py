"""Specs with a period, one for each thing that a tube must heed."""


def drift(period, gust=1, force=2):
    """From x = 1 only u <= -gust will do, and then x can fall by 2·gust·period.

    So the longest period is exactly 1/gust, if the force is enough.
    """
    return f"""
state x in [-3, 3]
input u in [-{force}, {force}]
disturbance d in [-{gust}, {gust}]
x' = u + d
barrier x^2 <= 1
period {period}
"""


def jump(period, push=10):
    return f"""
state x in [-3, 3]
input u in [-12, 12]
x' = u + if(x < 0.9, 0, {push})
barrier x^2 <= 1
period {period}
"""


def rotation(period):
    """No input. After a turn h is lower, but on the way it has been above 1."""
    return f"""
state x, v in [-9, 9]
x' = v
v' = -x - v/50
barrier x^2 + 4*v^2 <= 1
period {period}
"""


def valley(climb, barrier="if(x < 0, -x, x)"):
    """Runs fall into the kink x = 0 and slide along it. Only there does h change as y does."""
    return f"""
state x in [-0.5, 0.5] assumed
state y in [0, 3] assumed
x' = if(x < 0, 1, -1)
y' = {climb}
barrier {barrier} + y <= 1
period 0.05
"""


def valley_by_kinks(climb):
    """The same. On either side of the kink, one of the conditions is constant."""
    right, left = "if(relu(x) > 0, 1, 0)", "if(relu(x) > x, 1, 0)"
    text = valley(f"{climb} - (1 - {left})*(1 - {right})", "abs(x)")
    return text.replace("if(x < 0, 1, -1)", f"{left} - {right}")


def valley_on_the_seam(climb):
    """The same. The value on the seam itself is harmless, and no run has it."""
    return f"""
state x in [-1, 1] periodic
state y in [0, 3] assumed
assume x^2 >= 0.81
x' = x - sign(x - 1) - sign(x + 1)
y' = {climb} + sign(x - 1)^2 + sign(x + 1)^2 - 2
barrier y - x^2 <= 1
period 0.02
"""


def tied(slack):
    """With no slack the input must follow the state, so none can be held where that moves."""
    return f"""
state x in [-3, 3]
input u where -x - {slack} <= u <= -x + {slack}
x' = u
barrier x^2 <= 1
period 0.1
"""


def kick(size):
    """The dynamics jump by `size` at d = 0.5. The square makes the prover cut d into cells."""
    return f"""
state x in [-3, 3]
input u in [-2, 2]
disturbance d, e in [-1, 1]
x' = u + (d^2 + e)/100 + {size}*(1 + sign(d - 0.5))/2
barrier x^2 <= 1
period 0.05
"""


def bias(gain):
    """The double next to 0.1 is off by 6e-18, and the plant multiplies that by the gain."""
    return drift(0.1).replace("x' = u + d", f"input w in [0.1, 0.1]\nx' = u + d + {gain}*(w - 0.1)")


BALANCE = """
state x in [-2, 2]
input u, v, w where u + v + w == 3
x' = x - u - v
barrier x^2 <= 1
period 0.1
"""
"""With u put in, v has no effect."""

PROVABLE = {
    "drift": drift(0.2),
    "jump": jump(0.02),
    "corner": """
state x, y in [-3, 3]
input u, v in ball(2)
disturbance d, e in ball(0.5)
x' = u + y/2 + d
y' = v + e
barrier -1 <= x <= 1
barrier -1 <= y <= 1
period 0.1
""",
    "slanted corner": """
state x, y in [-2, 2] assumed
input a, b in ball(2)
[x, y]' = [0.5 + a, 0.5 + b]
barrier x + 2*y <= 1
barrier 2*x + y <= 1
period 0.02
""",
    "round gust": """
state x, y in [-2, 2]
input u, v in ball(0.9)
disturbance d, e in ball(0.7)
[x, y]' = [u + d, v + e]
barrier x^2 + y^2 <= 1
period 0.02
""",
    "polytope": """
state x, y in [-2, 2]
input u, v, w where 2*u + 2*v + 2*w == 0 and 3*u <= 6 and v <= 2 and w/2 <= 1
[x, y]' = [x/2 + u, y/2 + v]
barrier x^2 + y^2 <= 1
period 0.05
""",
    "kink": """
state x, y in [-3, 3]
input u, v in [-2, 2]
x' = u + y
y' = v - sin(x)/2
barrier abs(x) + abs(y) <= 1
period 0.05
""",
    "gains": """
state p, v in [-9, 9]
input u in [-4, 4]
p' = v
v' = u
barrier p <= 1 gains [1]
barrier p >= -1 gains [1]
period 0.05
""",
    "box": """
state x, y in [-1.5, 1.5]
state v, w in [-3, 3]
input a, b in [-2.5, 2.5]
[x, y, v, w]' = [v, w, a, b]
barrier -1 <= x <= 1 gains [1]
barrier -1 <= y <= 1 gains [1]
period 0.02
""",
    "seam": """
state a in [-1, 1] periodic
state w in [-4, 4]
input u in [-4, 4]
a' = w
w' = u + a^2
barrier (w - abs(a))^2 <= 1
period 0.02
""",
    "assumed": """
state v in [0, 4] assumed
state gap in [0, 50] assumed
input u in [-3, 1]
v' = u
gap' = -v
barrier gap - v - v^2/4 >= 0
period 0.05
""",
    "fading": """
state x in [-2, 2]
input u where -3 + x^2 <= u <= 3 - x^2
x' = x + u
barrier x^2 <= 1
period 0.1
""",
    "curved": """
state x in [-2, 2]
input u in [-1.5, 1.5]
disturbance d in [0, 1]
x' = u + 4*d*(1 - d)
barrier x^2 <= 1
period 0.05
""",
    "free and fixed": """
state x, y in [-2, 2]
input u
input w in [0.5, 0.5]
x' = x + u + w
y' = x/2 - y
barrier x^2 + y^2 <= 1
period 0.05
""",
}

"""Random specs with kinks, jumps and seams, and what a run meets in them, worked out without clbf.

An expression is its text and a function of exact rationals. Many of its surfaces pass through one
lattice point. The limits there are taken from points nearby, on the surfaces and off them.
"""

import math
import operator
from fractions import Fraction
from itertools import product
from random import Random
from typing import NamedTuple

STEP = Fraction(1, 2**16)
HEADINGS = [*product((-1, 0, 1), repeat=2), *product((-2, 2), (-1, 1)), *product((-1, 1), (-2, 2))]
RELATIONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, ">=": operator.ge}


class Expression(NamedTuple):
    text: str
    value: object


def number(k):
    return Expression(f"({k})", lambda at: k)


def name(x):
    return Expression(x, lambda at: at[x])


def call(form, function, *args):
    text = form.format(*(a.text for a in args))
    return Expression(text, lambda at: function(*(a.value(at) for a in args)))


def plus(a, b):
    return call("({} + {})", operator.add, a, b)


def times(a, b):
    return call("({}*{})", operator.mul, a, b)


def choice(tests, a, b):
    text = " and ".join(f"{c.text} {relation} 0" for c, relation in tests)

    def value(at):
        return (a if all(RELATIONS[r](c.value(at), 0) for c, r in tests) else b).value(at)

    return Expression(f"if({text}, {a.text}, {b.text})", value)


class Draw(Random):
    def __init__(self, seed):
        super().__init__(seed)
        self.periodic, self.disturbed = self.random() < 0.45, self.random() < 0.25
        self.point = self.choice([-1, 1] if self.periodic else [-1, 0, 1]), self.choice([0, 1])
        x, y = name("x"), plus(name("y"), number(-self.point[1]))
        self.across = [plus(x, number(-self.point[0]))]
        if self.periodic:
            self.across = [plus(times(x, x), number(-1))] * 4 + [
                plus(x, number(k)) for k in (1, -1)
            ]
        surfaces = [*self.across[:1], self.choice(self.across), y, plus(self.across[0], y)]
        self.surfaces = self.sample([*surfaces, *[x] * self.periodic], 3)

    def constant(self):
        return number(self.choice([-2, -1, 1, 2]))

    def surface(self, depth, jumps=True, disturbed=False):
        c = self.choice(self.surfaces)
        match self.randrange(12 if depth else 3):
            case 0:
                return times(self.constant(), c)
            case 1 if disturbed:
                return times(name("d"), c)
            case 3:
                return call("relu({})", lambda a: max(a, 0), c)
            case 4:
                return plus(c, self.kinked(depth - 1))
            case 5 if jumps:
                return plus(self.jumping(depth - 1, disturbed), number(self.choice([-1, 0, 1])))
            case 6 if jumps:
                tests = [(self.surface(0), self.choice([*RELATIONS]))]
                return choice(tests, self.surface(0), self.surface(0))
        return c

    def kinked(self, depth):
        """It is continuous."""
        a, b = self.surface(depth, jumps=False), self.surface(depth, jumps=False)
        match self.randrange(6):
            case 0:
                return call("max({}, {})", max, a, b)
            case 1:
                return call("min({}, {})", min, a, b)
            case 2:
                sides = times(self.constant(), a), times(self.constant(), a)
                return choice([(a, self.choice(["<", "<=", ">="]))], *sides)
            case 3 if depth:
                return plus(self.kinked(depth - 1), self.kinked(depth - 1))
        return times(self.constant(), call("abs({})", abs, a))

    def jumping(self, depth, disturbed=False):
        def part():
            if depth and self.random() < 0.6:
                return self.jumping(depth - 1, disturbed)
            return name("x") if self.random() < 0.15 else self.constant()

        def test():
            return self.surface(depth, disturbed=disturbed), self.choice([*RELATIONS])

        match self.randrange(8):
            case 0:
                return call("sign({})", lambda a: (a > 0) - (a < 0), test()[0])
            case 1:
                return plus(part(), part())
            case 2:
                return times(part(), part())
            case 3:
                return choice([test(), test()], part(), part())
            case 4 if depth:  # The inner surface is undefined in the idle case.
                c = self.surface(0)
                root = call("sqrt({})", lambda a: Fraction(math.sqrt(a)), c)
                inner = choice([(plus(root, number(self.choice([0, -1]))), "<=")], part(), part())
                return choice([(c, ">=")], inner, part())
            case 5 if depth:  # A kink or a jump in the condition.
                inner = self.choice([self.kinked, self.jumping])(0)
                return choice([(plus(inner, self.surface(0)), test()[1])], part(), part())
        return choice([test()], part(), part())

    def near(self, dx, dy):
        x, y = self.point[0] + dx, self.point[1] + dy
        return {"x": x - 2 * (x > 1) + 2 * (x < -1) if self.periodic else x, "y": y}

    def limits(self, field):
        states = [self.near(STEP * a, STEP * b) for a, b in HEADINGS]
        if self.periodic:  # Along the curved surface x² - 1 + y = 0, and the other end itself.
            states += [{**s, "y": self.point[1] + 1 - s["x"] ** 2} for s in states]
            states += [{**s, "x": -s["x"]} for s in states if abs(s["x"]) == 1]
        pushes = (-1, 0, 1) if self.disturbed else (0,)
        values = ([f.value({**s, "d": d}) for f in field] for s in states for d in pushes)
        return {tuple(round(float(v), 3) for v in row) for row in values}

    def slopes(self, h):
        found, tiny = set(), STEP**4
        offsets = (0, 0), (tiny, 0), (0, tiny)
        for a, b in HEADINGS:
            dx, dy = STEP * a + STEP**2 * Fraction(3, 7), STEP * b + STEP**2 * Fraction(5, 11)
            here, *moved = (h.value(self.near(dx + i, dy + j)) for i, j in offsets)
            found.add(tuple(round(float((there - here) / tiny), 3) for there in moved))
        return found


def drawn(seed):
    """A spec, a state on the boundary of C, and the (a, b) of each dot(h) = a + b·u met there."""
    draw = Draw(seed)
    field = [draw.jumping(draw.choice([0, 0, 1, 2]), draw.disturbed) for _ in range(3)]
    for i in draw.sample(range(3), draw.randrange(3)):
        field[i] = draw.constant()
    gain = draw.choice([number(0), number(1), draw.jumping(0)])
    shapes = [draw.kinked(draw.randrange(3)) for _ in range(draw.choice([1, 1, 1, 2]))]
    state = draw.near(0, 0)
    lines = [
        "state x in " + ("[-1, 1] periodic" if draw.periodic else "[-2, 2] assumed"),
        "state y, z in [-2, 2] assumed\ninput u in [-1, 1]",
        *["disturbance d in [-1, 1]"] * draw.disturbed,
        f"x' = {field[0].text} + {gain.text}*u\ny' = {field[1].text}\nz' = {field[2].text}",
        *(f"barrier z + {h.text} <= {h.value(state)}" for h in shapes),
    ]
    cases, slopes = draw.limits([*field, gain]), set().union(*map(draw.slopes, shapes))
    rates = {(a * fx + b * fy + fz, a * g) for a, b in slopes for fx, fy, fz, g in cases}
    return "\n".join(lines), {**state, "z": 0}, rates

"""No dialect may lose a violation, however thin, and each must keep enough to prove something."""

import math
import random
import re
from fractions import Fraction

import pytest
from flint import arb, ctx
from random_specs import ROUGH, expression
from solver_cases import AMPLE, claim, need, script_of, z3_answer
from spec_texts import expression as meaning
from spec_texts import model_of

import clbf
from clbf.compiler.ir.query import Variable
from clbf.compiler.ir.range_analysis import Ranges
from clbf.compiler.obligations import obligation
from clbf.compiler.pipeline import DIALECTS, compile_goals
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import const

FUNCTIONS = [
    *(("sin(x)", "-7, 7"), ("cos(x)", "-1, 2"), ("sin(x)", "1000, 3000"), ("tan(x)", "-1, 4")),
    *(("exp(x)", "-3, 3"), ("exp(x)", "-100, 100"), ("log(x)", "1e-9, 1e7"), ("log(x)", "1, 2")),
    *(("tanh(x)", "-4, 4"), ("atan(x)", "-5000, 5000"), ("atan(x)", "0, 1e-25")),
    *(("sin(x)*cos(x) + sin(-x)", "-2, 2"), ("exp(sin(pi*x))", "-1, 1"), ("2^x", "-2, 2")),
    *(("sqrt(x) - 1/x", "0.1, 4"), ("sqrt(abs(x) + sqrt(2))^3", "-4, 4"), ("x^-7", "0.5, 2")),
]


def value_at(text, **point):
    with ctx.workprec(ball_arithmetic.PRECISION):
        return ball_arithmetic.enclose(
            [meaning(text)], {k: ball_arithmetic.ball(v) for k, v in point.items()}
        )[0]


@pytest.mark.parametrize(("term", "domain"), FUNCTIONS)
def test_the_standard_dialect_keeps_the_true_value(term, domain):
    """The claim fails just where the term is between two other states."""
    text = claim(domain, f"lo <= {term} <= hi", "x < x")
    script = script_of(text + "state lo, hi in [-1e50, 1e50]\nlo' = 0\nhi' = 0")
    lo, hi = map(Fraction, domain.split(","))
    seeded = random.Random(term + domain)
    shares = [*(Fraction(i, 8) for i in range(9)), *(Fraction(seeded.random()) for _ in range(8))]
    for x in (lo + share * (hi - lo) for share in shares):
        value = float(value_at(term, x=x).mid())
        below, above = (math.nextafter(value, end) for end in (-math.inf, math.inf))
        assert z3_answer(script, x=x, lo=below, hi=above) == "sat", x


@pytest.mark.parametrize("backend", ["z3", "cvc5", "dreal"])
@pytest.mark.parametrize(
    ("domain", "rows"),
    [
        ("1, 2", "-0.01 < log(x) < 0.7"),
        ("0, 1", "-0.1 < tanh(x) < 0.9"),
        ("0, 1", "0.9 < exp(x) < 2.8"),
        ("0.5, 1", "0.4 < sin(x) < 0.9"),
        ("1, 4", "0.9 < sqrt(x) + abs(x - 1)/x < 2.8"),
        ("0, pi", "x^3 + u < 30.01"),
    ],
)
def test_each_dialect_proves_true_bounds(domain, rows, backend):
    need(backend)
    result = clbf.verify(clbf.loads(claim(domain, "", rows)), backend=backend, timeout=AMPLE)
    assert result.verdict == "verified", str(result)


@pytest.mark.parametrize("function", ["log", "tanh", "atan"])
@pytest.mark.parametrize("x", ["0.001", "0.7", "3", "40"])
def test_the_dialect_of_cvc5_defines_the_functions_that_it_lacks(function, x):
    (goal,) = obligation(model_of(claim("0, 99", "", f"{function}(x) < 9")), "c").goals
    query = compile_goals([goal], "reduced", DIALECTS["cvc5"])
    (_, y), (_, definition) = query.variables, query.formula.parts
    value = value_at(f"{function}(x)", x=Fraction(x))
    with ctx.workprec(ball_arithmetic.PRECISION):
        for guess, is_true in ((value, True), (value - arb("1e-9"), False)):
            point = {"x": ball_arithmetic.ball(Fraction(x)), y.name: guess}
            for name, term in query.definitions:
                (point[name],) = ball_arithmetic.enclose([term], point)
            residual, *bounds = ball_arithmetic.enclose([definition.expr, *y.bounds], point)
            assert residual.contains(0) == is_true
    assert not bounds or bounds[0] < value < bounds[1]


def test_the_relaxation_knows_the_circle():
    assert z3_answer(script_of(claim("-9, 9", "", "sin(x)^2 + cos(x)^2 < 1 + 1e-30"))) == "unsat"


THIN = [
    ("0, 2", "x > 1 and x < 1 + 2^-52", "x < 0"),
    ("0, 2", "3*x == 1", "x < 1/3"),
    ("0, 2", "x == 1/3", "x > 1/3"),
    ("0, 1", "", "(0.5^1000)*(0.5^80)*x < (0.5^1000)*(0.5^81)"),
    ("0, 1", "x == 0.3", "x - 0.1 - 0.2 > 0"),
    ("10^17, 10^17 + 2", "x == 10^17 + 1", "x < 0"),
    ("10^200, 10^201", "x^2 >= 10^401", "x < 0"),
    ("0, sqrt(2)", "", "x^2 < 2"),
    ("-pi, pi", "", "x < pi"),
    ("-2, 2", "", "(x^2 - 2)^2 > 0"),
    ("1, 3", "", "1/x > 1/3"),
]
"""False claims, in polynomials and quotients."""
WIDE = [
    ("800, 900", "exp(-x) > 0", "x < 0"),
    ("800, 900", "exp(x)*exp(-x) >= 0.5", "x < 0"),
    ("-4, 4", "", "sin(x) < 1"),
    ("40, 50", "tanh(x) < 1", "x < 0"),
    ("-10^20, 10^20", "x >= 10^19", "atan(x) < 1"),
    ("1, 5", "x >= 2 and x <= 4.7", "tan(x) < 50"),
    ("1, 2", "", "log(x) > 0"),
    ("-1, 1", "", "sqrt(x^2) + x > 0"),
]


@pytest.mark.parametrize("backend", ["z3", "dreal"])
@pytest.mark.parametrize("case", THIN + WIDE, ids=str)
def test_a_claim_that_barely_fails_is_not_verified(case, backend):
    need(backend)
    result = clbf.verify(clbf.loads(claim(*case)), backend=backend, only="c", timeout=0.4)
    assert result["c"]._parts[0].verdict != "verified"


SHIELDED = [
    ("0.01, 0.02", "", "x^200 + x^2 < 1e-4"),
    ("-2, -1", "", "(((x^256)^256)^256)^256 < 0.5"),
    ("1, 2", "abs(1/(2 + x/x) - 349525/2^20) >= 1/3 - 349525/2^20", "x < 0"),
    ("700, 800", "exp(-x) <= 1e-310", "x < 0"),
    ("1e-160, 2e-160", "", "log(x^2) < -800"),
    ("3, 884279719003555/2^48", "sin(x) == sin(884279719003555/2^48)", "x < 0"),
    ("428224591.5, 7184416469084178/2^24", "cos(x) <= cos(7184416469084178/2^24)", "x < 0"),
]
"""False claims whose violation dReal calls unsatisfiable, if it is put to it as it stands."""


@pytest.mark.parametrize("case", SHIELDED, ids=str)
def test_dreal_keeps_a_violation_at_its_weak_spots(case):
    need("dreal")
    result = clbf.verify(clbf.loads(claim(*case)), backend="dreal", only="c", timeout=AMPLE)
    assert result["c"]._parts[0].verdict != "verified"


@pytest.mark.parametrize("term", ["x^7", "x*(x*(x + 1))", "x/x", "sqrt(x^2)", "(x^4)^2/x^3"])
def test_dreal_is_left_no_product_to_merge_and_the_value_is_kept(term):
    text = claim("1, 3", f"{term} == y", "x < x") + "state y in [0, 999]\ny' = 0"
    script = script_of(text, dialect="dreal")
    assert "zero.1" in script
    assert not re.search(r"\((sqrt|\*|\* [\w.]+) \((\*|/) ", script)
    if "sqrt" not in term:
        value = int(value_at(term, x=Fraction(2)).unique_fmpz())
        assert [z3_answer(script, x=2, y=y) for y in (value, value + 1)] == ["sat", "unsat"]


@pytest.mark.parametrize("case", THIN, ids=str)
def test_dreal_is_left_nothing_to_round(case):
    script = script_of(claim(*case), dialect="dreal")
    assert z3_answer(script) == "sat"
    assert "(< " not in script
    assert not re.search(r"\(/ [^()]* \d", script)
    for number in re.findall(r"(?<= )\d[\d.]*", script):
        assert "." in number
        assert Fraction(number) == float(number)


@pytest.mark.parametrize("dialect", ["smtlib", "cvc5", "dreal"])
def test_no_power_and_no_doubtful_quotient_is_written(dialect):
    script = script_of(claim("-1, 1", "x > 0", "x^9 + x^-2 + 3/x + u < 0"), dialect=dialect)
    assert not re.search(r"\((\^|pow|/ 1\.0) ", script)


@pytest.mark.parametrize("relation", ["<", "<=", ">", ">="])
@pytest.mark.parametrize(
    ("term", "function"),
    [
        ("2*abs(x - 1) - abs(x) + x", lambda x: 2 * abs(x - 1) - abs(x) + x),
        ("abs(abs(x) - 2)*x", lambda x: abs(abs(x) - 2) * x),
        ("sqrt(x^2) + x/2", lambda x: abs(x) + x / 2),
        ("3 - 2*sqrt((x - 1)^2)", lambda x: 3 - 2 * abs(x - 1)),
        ("sqrt(x^2) - sqrt((x + 1)^2)", lambda x: abs(x) - abs(x + 1)),
    ],
)
def test_abs_and_sqrt_are_lowered_exactly(term, function, relation):
    script = script_of(claim("-4, 4", f"{term} {relation} 1", "x < x"))
    for x in map(Fraction, [-4, -2, -1, 0, "1/2", "2/3", 1, "3/2", 2, 3]):
        gap = (function(x) - 1) * (1 if "<" in relation else -1)
        assert (z3_answer(script, x=x) == "sat") == (gap < 0 or (gap == 0 and "=" in relation))


@pytest.mark.parametrize("seed", range(10))
def test_ranges_hold_every_value(seed):
    seeded, checked = random.Random(seed), 0
    for _ in range(20):
        text, size = expression(seeded, "xy", 3, ROUGH), seeded.choice([1e-3, 1, 1, 30, 1e5])
        ends = {name: sorted(seeded.uniform(-size, size) for _ in "ab") for name in "xy"}
        box = {name: Variable(name, "state", *map(const, ends[name])) for name in "xy"}
        lo, hi = Ranges(box)[meaning(text)]
        for _ in range(5):
            point = {k: Fraction(seeded.choice([*v, seeded.uniform(*v)])) for k, v in ends.items()}
            value = value_at(text, **point)
            checked += value.is_finite()
            assert not value < arb(lo), (text, point)
            assert not value > arb(hi), (text, point)
    assert checked > 30


@pytest.mark.parametrize("dialect", ["smtlib", "cvc5", "dreal"])
def test_text_grows_with_the_graph_and_not_with_its_tree(dialect):
    def size(depth):
        lets = [
            f"let a{i + 1} = a{i}*(a{i} - x)\nlet k{i + 1} = k{i}*(3 - k{i})" for i in range(depth)
        ]
        text = claim(f"0, k{depth}", "", f"a{depth} + u < 0")
        return len(
            script_of("\n".join([text, "let a0 = x/2\nlet k0 = sqrt(2)", *lets]), dialect=dialect)
        )

    assert size(16) < 2.2 * size(8)

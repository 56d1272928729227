"""Problems from SymPy, and problems written back as specs."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from control_cases import EXAMPLES

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator

x, y, u, v, k = sp.symbols("x y u v k")


def plant(rate, **more):
    given = {"states": {(x, y): (-2, 2)}, "inputs": {(u, v): None}, "dynamics": [rate, u]}
    return clbf.define(**given | more)


def meaning(problem):
    model = problem._model
    candidates = [c and c.value.expr for c in (model.barrier, model.lyapunov)]
    claims = [([p.atom for p in c.premises], [r.atom for r in c.rows]) for c in model.claims]
    return model.domain, model.input_set, model.dynamics, model.equilibrium, candidates, claims


def test_the_toy_is_the_toy_and_survives_a_file(tmp_path):
    x1, x2 = sp.symbols("x1 x2", real=True)
    problem = clbf.define(
        states={x1: (-sp.pi, sp.pi), x2: (-3, 4)},
        inputs={u: (-1, 1)},
        dynamics={x1: u, x2: -sp.sin(x1) - u},
        safe=sp.sin(x1) + sp.cos(x1) + x2 + 1 >= 0,
        softmax=4.5,
        lyapunov=sp.Matrix([x1, x2]).T * sp.diag(1, 2) * sp.Matrix([x1, x2]),
        band=0.5,
    )
    (tmp_path / "toy.clbf").write_text(problem.to_clbf())
    assert meaning(problem) == meaning(clbf.load(tmp_path / "toy.clbf"))
    assert meaning(problem) == meaning(clbf.load(EXAMPLES / "toy.clbf"))
    assert clbf.verify(problem).verdict == "verified"


def test_every_statement_can_be_given():
    problem = clbf.define(
        parameters={k: 0.1},
        states={x: (0, 2), y: (-1, 1)},
        inputs={u: (0, 2)},
        dynamics=sp.Matrix([y, u - k * x]),
        equilibrium={x: 1, u: k},
        safe=[x <= 1.9, (y >= -0.9) & (y <= 0.9)],
        cuts=x + y <= 2,
        barrier=clbf.lqr([1, 2], [3]) <= k,
        lyapunov=clbf.lqr(),
        claims={"brakes": (sp.Eq(y, 1), clbf.dot(y) < 0), "always": ([], [u > 1, u < 3])},
    )
    text = """
        state x in [0, 2]
        state y in [-1, 1]
        input u in [0, 2]
        x' = y
        y' = u - x/10
        equilibrium x = 1, u = 1/10
        barrier lqr([1, 2], [3]) <= 1/10
        lyapunov lqr()
        claim brakes: forall y == 1 exists dot(y) < 0
        claim always: forall exists 1 < u < 3
    """
    assert meaning(problem) == meaning(clbf.loads(text))
    assert (len(problem._model.safe), len(problem._model.cuts)) == (3, 1)
    assert clbf.loads(problem.to_clbf(), parameters={"k": 0.2}).to_clbf().startswith("let k = 0.2")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (None, "u, v"),
        (np.array([-0.5, 1]), "u in [-0.5, 1]; v in [-0.5, 1]"),
        (u**2 + v**2 <= 0.25, "u, v in ball(0.5)"),
        (sp.Matrix([u, v]).norm() <= 3, "u, v in ball(3)"),
        (sp.Ge(2, sp.sqrt(u**2 + v**2)), "u, v in ball(2)"),
        ([u >= 0, u + v <= 1], "u, v where -u <= 0 and u + v - 1 <= 0"),
    ],
)
def test_input_sets(given, expected):
    assert str(plant(y, inputs={(u, v): given})._model.input_set) == expected


@pytest.mark.parametrize(
    "tenth",
    [0.1, sp.Float(0.1), sp.Float("0.1", 50), np.float32(0.1), Decimal("0.1"), Fraction(1, 10)],
)
def test_a_float_is_the_decimal_that_was_typed(tenth):
    assert plant(tenth)._model.dynamics[0].rational == Fraction(1, 10)


def random_expression(random, depth):
    if not depth:
        leaves = [x, y, x, y, sp.pi, sp.E, sp.Rational(-2, 3), sp.Float(1.5e-3), sp.Integer(-2)]
        return leaves[random.integers(len(leaves))]
    a, b = (random_expression(random, depth - 1) for _ in range(2))
    positive, small = 1 + a**2, sp.tanh(a) / 2
    forms = [
        *(
            lambda f=f: f(small)
            for f in (sp.sin, sp.tan, sp.sec, sp.sinh, sp.cosh, sp.asin, sp.acos)
        ),
        *(lambda f=f: f(1 + small) for f in (sp.log, sp.exp, sp.cot, sp.csc, sp.atan, sp.sqrt)),
        *[lambda: a - b, lambda: -a * b, lambda: a + b, lambda: b / positive] * 4,
        lambda: positive ** sp.Rational(-1, 3),
        lambda: b / positive**2,
        lambda: positive ** -sp.cos(b),
        lambda: (-a) ** 3,
    ]
    return forms[random.integers(len(forms))]()


def test_random_expressions_keep_their_values():
    random = np.random.default_rng(0)
    for _ in range(25):
        expr = random_expression(random, 3)
        (value,) = Evaluator(plant(expr)._model.dynamics[:1], ["x", "y"])([0.3, -0.7])
        assert value == pytest.approx(float(expr.subs({x: 0.3, y: -0.7})), rel=1e-9, abs=1e-12)


def test_shared_parts_are_written_once():
    expr = x
    for _ in range(12):
        expr = sp.Add(sp.sin(expr, evaluate=False), sp.cos(expr, evaluate=False), evaluate=False)
    assert len(plant(expr).to_clbf()) < 2000


def test_any_symbol_gets_a_name_of_its_own():
    t = sp.Symbol("t")
    angle = sp.Function("θ")(t)
    texts = ["x_{1}", "x_1", r"\omega", "pi", "and", "2", "x²", "a\nbarrier 0 <= 1 #", "", "sin"]
    symbols = [*map(sp.Symbol, texts), sp.Dummy("sin"), angle, angle.diff(t)]
    problem = clbf.define(states={tuple(symbols): (0, 1)}, dynamics=symbols[::-1])
    assert problem.states == (
        *("x_1_2", "x_1", "omega", "pi_2", "and_2", "x2", "x2_2", "a_barrier_0_1", "x"),
        *("sin", "sin_2", "θ", "θ_dot"),
    )
    assert [rate.data for rate in problem._model.dynamics] == list(problem.states[::-1])


@pytest.mark.parametrize(
    ("rate", "more", "message"),
    [
        ("__import__('os')", {}, "expected a SymPy expression"),
        (k, {}, "`k` is not declared"),
        (sp.Symbol("x", real=True), {}, "other assumptions"),
        (sp.Function("sin")(x), {}, "is not declared"),
        (sp.Max(x, 0), {}, "has no `Max`"),
        (sp.Piecewise((x, x > 0), (0, True)), {}, "has no `Piecewise`"),
        (sp.I * x, {}, "has no `I`"),
        (sp.oo, {}, "has no `oo`"),
        (float("nan"), {}, "must be finite"),
        (y, {"safe": x == 1}, "write `Eq"),
        (y, {"safe": (x < 0) | (x > 1)}, "expected a comparison"),
        (y, {"barrier": x**2 - 1}, "expected a comparison"),
        (y, {"dynamics": [y]}, "2 states, but `dynamics` has 1"),
        (y, {"states": [x, y]}, "must be a dictionary"),
        (y, {"states": {(x, y): 3}}, "must be a pair"),
        (y, {"states": {"x": (0, 1)}}, "only a symbol"),
        (y, {"parameters": {x: 1}}, "declared twice"),
        (y, {"claims": {"a\nband 1": ([], x < 3)}}, "must be an identifier"),
    ],
)
def test_what_cannot_be_written_is_explained(rate, more, message):
    with pytest.raises(clbf.UsageError, match=message):
        plant(rate, **more)


def test_a_faulty_problem_is_shown_as_its_spec():
    with pytest.raises(clbf.SpecError, match=r"(?s)<sympy>:\d+.*not affine.*x' = u\^2"):
        plant(u**2)


def test_a_file_is_written_as_it_was_read_with_its_overrides():
    text = "let a = (1 +\n 2) # first\nlet b = 2\nstate x in [-a, b]\nx' = 0"
    assert clbf.loads(text).to_clbf() == text + "\n"
    written = clbf.loads(text, parameters={"b": "a/2", "a": 7}).to_clbf()
    assert written == "let a = 7 # first\nlet b = a/2\nstate x in [-a, b]\nx' = 0\n"

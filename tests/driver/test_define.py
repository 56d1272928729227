"""Problems from SymPy, and problems written back as specs."""

import itertools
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


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        (sp.pi.evalf(4), "3.142"),
        (sp.Float("0.1", 3), "0.1"),
        (sp.E.evalf(18), "2.71828182845904524"),
    ],
)
def test_a_float_of_another_precision_is_the_digits_that_it_shows(given, shown):
    assert plant(given)._model.dynamics[0].rational == Fraction(shown)


def declaring(role, fact, given):
    s = sp.Symbol("s", **{fact: True})
    given = given(s) if callable(given) else given
    spec = {"states": {x: (-1, 1)}, "parameters": {k: 2}, "dynamics": {x: s}}
    spec[role] = spec.get(role, {}) | {s: given}
    spec["dynamics"] |= {s: 0} if role == "states" else {}
    return clbf.define(**spec)


@pytest.mark.parametrize(
    ("role", "fact", "true", "false"),
    [
        ("states", "positive", (0.1, 2), (-2, 2)),
        ("states", "positive", (k - 1, 3), (k - 2, 3)),
        ("states", "nonnegative", (0, 2), (-1e-30, 2)),
        ("states", "negative", (-2, -1), (-2, 0)),
        ("states", "nonzero", (1, 2), (-1, 1)),
        ("inputs", "integer", (1, 1), (0, 1)),
        ("inputs", "positive", (1, 2), None),
        ("inputs", "positive", (1, 2), lambda s: s**2 <= 1),
        ("inputs", "positive", lambda s: [2 - 3 * s <= 1, s <= 5], lambda s: s <= 5),
        ("inputs", "negative", lambda s: s + k <= 1, lambda s: s + k >= 1),
        ("parameters", "positive", k / 3, 1 - k),
        ("parameters", "integer", 3, 2.5),
    ],
)
def test_a_symbol_must_be_what_sympy_assumes(role, fact, true, false):
    assert "x" in declaring(role, fact, true).states
    with pytest.raises(ValueError, match=f"`s` was made with {fact}=True"):
        declaring(role, fact, false)


def test_assumptions_on_a_function_of_time_count_too():
    s = sp.Function("s", positive=True)(sp.Symbol("t"))
    with pytest.raises(ValueError, match="positive=True"):
        clbf.define(states={s: (-1, 1)}, dynamics=[abs(s)])


def test_the_statements_of_a_loop_can_be_given(monkeypatch):
    monkeypatch.setattr("clbf.sympy_frontend.define.loads", lambda text, name: text)
    d, e = sp.symbols("d e")
    text = clbf.define(
        states={x: (-5, 5, "assumed"), y: (-sp.pi, sp.pi, "periodic")},
        inputs={u: [u >= -x, u <= 9]},
        disturbances={k: sp.Interval(0, 1), (d, e): d**2 + e**2 <= 4},
        dynamics=[y + d, u * k + e],
        assume=x >= -4,
        initial=((x <= 0) | (x >= 1)) & (y <= 0),
        unsafe=[x >= 4, [x <= -3, y <= 1]],
        barrier=[x <= 3, y <= 2],
        gains={x <= 3: [1, 2]},
        target=x**2 <= 1,
        rate=2,
        period=0.01,
    )
    assert list(filter(None, text.splitlines())) == [
        "state x in [-5, 5] assumed",
        "state y in [-pi, pi] periodic",
        "input u where u >= -x and u <= 9",
        "disturbance k in [0, 1]",
        "disturbance d, e in ball(sqrt(4))",
        "x' = d + y",
        "y' = e + k*u",
        "assume x >= -4",
        "initial x >= 1 and y <= 0",
        "initial x <= 0 and y <= 0",
        "unsafe x >= 4",
        "unsafe x <= -3 and y <= 1",
        "barrier x <= 3 gains [1, 2]",
        "barrier y <= 2",
        "target x^2 <= 1",
        "rate 2",
        "period 0.01",
    ]


@pytest.mark.parametrize(
    "expr",
    [
        sp.Max(x, y, 0.25) - sp.Min(x, 2 * y),
        sp.Piecewise((1, (x > 0) & (y <= 0)), (y, (x < -0.5) | (y > 0.5)), (x, True)),
        sp.Piecewise((x + 2, ~((x > 0) & (y >= 0))), (3, True)),
        sp.Piecewise((1, sp.Ne(x, 0)), (2, True)),
        sp.Heaviside(x) + sp.Heaviside(y, 1) + sp.sign(x - y),
        sp.atan2(x, y + 3) + sp.asinh(x - y) + sp.acosh(4 + x) + sp.atanh(y / 3),
        sp.sech(x) + sp.csch(y + 3) + sp.coth(x - 3),
    ],
)
def test_kinks_and_jumps_keep_their_values(expr):
    evaluate = Evaluator(plant(expr)._model.dynamics[:1], ["x", "y"])
    for a, b in itertools.product([-1, -0.5, 0, 0.5, 1], repeat=2):
        assert evaluate([a, b])[0] == pytest.approx(float(expr.subs({x: a, y: b})))


def test_matrices_of_symbols():
    q, gain = sp.MatrixSymbol("q", 2, 1), sp.MatrixSymbol("K", 2, 2)
    problem = clbf.define(
        states={q: (-1, 1)},
        parameters={gain: np.array([[1, 2], [0, 4]])},
        dynamics={q: -gain.inv() * q},
    )
    assert problem.states == ("q_0", "q_1")
    assert Evaluator(problem._model.dynamics, problem.states)([1, 1]) == pytest.approx(
        [-0.5, -0.25]
    )


@pytest.mark.parametrize(
    ("q", "r", "text"),
    [
        (np.diag([1, 2]), np.eye(2), "[1, 2], [1, 1]"),
        (3, 0.5, "[3, 3], [0.5, 0.5]"),
        (sp.Matrix([[2, 1], [1, 2]]), iter([1, 2]), "[[2, 1], [1, 2]], [1, 2]"),
    ],
)
def test_weights(q, r, text):
    problem = plant(y + v, barrier=clbf.lqr(q, r) <= 1)
    spec = f"state x, y in [-2, 2]\ninput u, v\nx' = y + v\ny' = u\nbarrier lqr({text}) <= 1"
    assert meaning(problem) == meaning(clbf.loads(spec))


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
        (sp.floor(x), {}, "has no `floor`"),
        (sp.Piecewise((x, x > 0)), {}, "must end with"),
        (y, {"dynamics": {y, u}}, "must be in an order"),
        (y, {"dynamics": sp.FiniteSet(y, u)}, "must be in an order"),
        (y, {"dynamics": sp.eye(2)}, "must be a list or a column"),
        (y, {"dynamics": {(x, y): [u]}}, "differ in shape"),
        (y, {"states": {(x, y): {-1, 1}}}, "must be in an order"),
        (y, {"states": {frozenset([x, y]): (-1, 1)}}, "must be in an order"),
        (y, {"states": {(x, y): (-1, 1, "wrapped")}}, '"assumed" or "periodic"'),
        (y, {"barrier": x <= 1, "gains": {1, 2}}, "must be in an order"),
        (y, {"barrier": x <= 1, "gains": {x <= 2: [1]}}, "not in `barrier`"),
        (y, {"softmax": 1, "gains": [1]}, "needs a `barrier`"),
        (y, {"disturbances": {k: [k >= 0, k <= 1]}}, "a range or a ball"),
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

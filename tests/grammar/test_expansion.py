"""The core tree means what was written: against NumPy in floats, and SymPy exactly."""

import operator
import random
from fractions import Fraction

import numpy as np
import pytest
import sympy
from scipy import special
from spec_texts import ROOT

import clbf
from clbf.grammar.expansion import expand
from clbf.grammar.parser import override, parse, parse_file
from clbf.grammar.syntax import CORE_FUNCTIONS

RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
CORE = {
    **{name: getattr(np, name) for name in ("sin", "exp", "sqrt", "tanh", "abs", "sign")},
    "asin": np.arcsin,
    "atan2": np.arctan2,
    "max": max,
    "if": lambda condition, a, b: a if condition else b,
}


def core_of(text):
    core = expand(parse(text))
    nodes = list(core.nodes())
    assert len(set(nodes)) == len(nodes)
    for node in nodes:
        assert node.kind not in ("index", "vector_dynamics", "high_order_barrier")
        if node.kind == "call" and node.text != "lqr":
            assert len(node.children) == CORE_FUNCTIONS[node.text]
    return core


def evaluator(core, number=float, functions=CORE, **known):
    lets = {s.children[0].text: s.children[1] for s in core.of_kind("let")}

    def value(node):
        if node.kind == "number":
            return number(node.value)
        if node.kind == "name":
            if node.text not in known:
                known[node.text] = np.pi if node.text == "pi" else value(lets[node.text])
            return known[node.text]
        if node.kind == "conjunction":
            return all(RELATIONS[r](value(a), value(b)) for a, r, b in node.links())
        parts = list(map(value, node.children))
        if node.kind == "call":
            return functions[node.text](*parts)
        if node.kind == "power":
            return parts[0] ** parts[1]
        result = number(0 if node.kind == "sum" else 1)
        steps = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
        for sign, part in zip(node.text, parts, strict=True):
            result = steps[sign](result, part)
        return result

    return value


def entries_of(text, number=float):
    """The entries of the `let a` that ends the text, by rows."""
    core = core_of(text)
    value = evaluator(core, number)
    lets = (s.children for s in core.of_kind("let"))
    return [value(entry) for name, entry in lets if name.text.partition("[")[0] == "a"]


def literal(rng, rows, columns):
    values = [[rng.randint(-90, 90) / 100 for _ in range(columns)] for _ in range(rows)]
    return str([row[0] for row in values] if columns == 1 else values), np.array(values)


def random_matrix(rng, lets, rows, columns, depth):
    """The text of an expression of that shape, and its value by NumPy."""
    if depth == 0:
        return literal(rng, rows, columns)

    def part(r=rows, c=columns):
        return random_matrix(rng, lets, r, c, depth - 1)

    (a, x), k = part(), rng.randint(1, 3)
    match rng.randrange(13):
        case 0:
            b, y = part()
            return f"(-{a} - {b})", -x - y
        case 1:
            (a, x), (b, y), (c, z) = part(rows, k), part(k, columns), part(1, 1)
            return f"({c}*{a}/3*{b})", z * x / 3 @ y
        case 2:
            a, x = part(columns, rows)
            return f"transpose({a})", x.T
        case 3:
            b, y = part(rows, rows)
            m = np.tanh(y) + 4 * np.eye(rows)
            return f"solve(tanh({b}) + diag({[4] * rows}), {a})", np.linalg.solve(m, x)
        case 4:
            (b, y), i, j = part(k, 2), rng.randrange(k), rng.randrange(2)
            return f"({b}[{i + 1}, {j + 1}]*{a})", y[i, j] * x
        case 5:
            b, y = part(*rng.choice([(k, 1), (1, k)]))
            return f"(norm({b})*{a}*min({b}) + max({b})*{a})", x * (
                np.linalg.norm(y) * y.min() + y.max()
            )
        case 6:
            f = {"sinh": np.sinh, "cosh": np.cosh, "acos": np.arccos, "sigmoid": special.expit}
            name = rng.choice(list(f))
            return f"{name}(0.9*sin({a}))", f[name](0.9 * np.sin(x))
        case 7:
            (b, y), (c, z) = part(), part(1, 1)
            name, f = rng.choice([("min", np.minimum), ("max", np.maximum)])
            return f"{name}({a}, {c}, {b})", f(f(x, y), z)
        case 8:
            return f"(sat({a}, -0.3, 0.2) + relu({a}))", np.clip(x, -0.3, 0.2) + np.maximum(x, 0)
        case 9:
            (b, y), (c, z) = part(), part(1, 1)
            holds = (z > -0.505).all() and (z <= 0.705).all()
            return f"if(-0.505 < {c} <= 0.705, {a}, {b})", x if holds else y
        case 10:
            lets.append(f"let m{len(lets)} = {a}")
            return f"m{len(lets) - 1}", x
        case 11:
            parts = [part(columns, 1) for _ in range(rows)]
            return f"[{', '.join(text for text, _ in parts)}]", np.hstack([v for _, v in parts]).T
    b, y = part(rows, 1)
    return f"(diag({b})*{a})", np.diag(y[:, 0]) @ x


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_agree_with_numpy(seed):
    rng = random.Random(seed)
    for _ in range(30):
        lets = []
        text, expected = random_matrix(rng, lets, rng.randint(1, 3), rng.randint(1, 3), 3)
        rng.shuffle(lets)
        found = entries_of("\n".join([f"let a = {text}", *lets]))
        assert found == pytest.approx(list(expected.ravel()), rel=1e-9, abs=1e-12), text


@pytest.mark.parametrize("n", [1, 2, 3, 5, 8, 9, 10])
def test_solve_is_exact(n):
    rng = random.Random(n)
    m = [[rng.randint(-9, 9) * (i + j > 0 or n == 1) for j in range(n)] for i in range(n)]
    b = [[rng.randint(-9, 9) for _ in range(2)] for _ in range(n)]
    expected = sympy.Matrix(m).LUsolve(sympy.Matrix(b))
    assert entries_of(f"let a = solve({m}, {b})", Fraction) == list(expected)


@pytest.mark.parametrize("n", [2, 4, 9])
def test_solve_divides_by_zero_where_the_matrix_is_singular(n):
    rng = random.Random(n)
    m = [[rng.randint(-9, 9) for _ in range(n)] for _ in range(n - 1)]
    m.append([sum(column) for column in zip(*m, strict=True)])
    with pytest.raises(ZeroDivisionError):
        entries_of(f"let a = solve({m}, {[0] * n})", Fraction)


def test_what_is_used_twice_is_written_once():
    nested = "let a = " + "sinh(" * 200 + "1" + ")" * 200
    assert len(list(core_of(nested).nodes())) < 200 * 15


def test_a_spec_that_outgrows_the_limit_is_refused():
    with pytest.raises(clbf.SpecError, match="at most 600,000 operands"):
        core_of(f"let m = diag({[1] * 100})\nlet a = m*m")


@pytest.mark.parametrize("relation", ["x^2 <= 1 - y", "1 - y >= x^2"])
def test_gains_give_each_psi(relation):
    x, y = sympy.symbols("x y")

    def dot(e):
        return e.diff(x) * y + e.diff(y) * sympy.sin(x)

    core = core_of(f"barrier {relation} gains [2, 3]")
    value = evaluator(core, sympy.Rational, {"dot": dot}, x=x, y=y)
    found = core.of_kind("lower_barrier", "barrier")
    assert [(s.kind, s.text) for s in found] == [
        ("lower_barrier", "0"),
        ("lower_barrier", "1"),
        ("barrier", "2"),
    ]
    psi = 1 - y - x**2
    for statement, gain in zip(found, [2, 3, 0], strict=True):
        ((a, written, b),) = statement.children[0].links()
        assert f"{a.span.text} {written} {b.span.text}" == relation
        assert ((value(b) - value(a)) * (1 if written == "<=" else -1) - psi).expand() == 0
        assert [value(k) for k in statement.children[1:]] == [gain] * bool(gain)
        psi = dot(psi) + gain * psi


@pytest.mark.parametrize(
    ("written", "core"),
    [
        ("[x, y]' = [y, u]", "x' = y\ny' = u"),
        ("[[x, y], [v, w]]' = [[1, 2], [3, 4]]", "x' = 1\ny' = 2\nv' = 3\nw' = 4"),
        ("barrier -1 <= x <= 1", "barrier -1 <= x\nbarrier x <= 1"),
        ("barrier [x, y] <= 1", "barrier x <= 1\nbarrier y <= 1"),
        ("safe 0 <= [x, y] <= [1, 2] and x >= y", "safe 0 <= x <= 1 and 0 <= y <= 2 and x >= y"),
        ("lyapunov lqr([1, 2], 3)", "lyapunov lqr([1, 2], [3])"),
        ("lyapunov lqr(diag([1, 2]), [[3]])", "lyapunov lqr([[1, 0], [0, 2]], [3])"),
        ("let a = arctan2(arcsin(x), 1)", "let a = atan2(asin(x), 1)"),
        ("let a = 2.*[x]", "let a = 2*x"),
    ],
)
def test_statements_come_apart(written, core):
    assert core_of(written).fingerprint() == parse(core).fingerprint()


def test_a_let_may_stand_for_states_on_the_left():
    core = core_of("let q = [x, y]\nlet p = q\np' = [3, 4]\nequilibrium q = [5, 6]")
    pairs = [*core.of_kind("dynamics"), *core.of_kind("equilibrium")[0].children]
    found = [(pair.children[0].text, pair.children[1].value) for pair in pairs]
    assert found == [("x", 3), ("y", 4), ("x", 5), ("y", 6)]


def test_a_parameter_may_be_an_index_or_a_matrix():
    spec = parse("let n = 1\nlet v = 0\nlet a = v[n + 1]")
    core = expand(override(spec, {"n": "2", "v": "[7, 8, 9]"}))
    assert evaluator(core)(core.of_kind("let")[-1].children[0]) == 9


@pytest.mark.parametrize(
    ("name", "fingerprint"), [("toy", "40ac73b29227b857"), ("quadrotor", "63fdb808ba4aa9f0")]
)
def test_a_released_spec_keeps_its_fingerprint_and_its_nodes(name, fingerprint):
    spec = parse_file(ROOT / f"examples/{name}.clbf")
    assert spec.fingerprint().startswith(fingerprint)
    assert expand(spec).fingerprint() == spec.fingerprint()


@pytest.mark.parametrize(
    "word",
    [
        "assumed",
        "periodic",
        "assume",
        "initial",
        "unsafe",
        "gains",
        "rate",
        "target",
        "disturbance",
        "period",
        "if",
        "max",
    ],
)
def test_a_new_word_is_free_as_a_name(word):
    plant = "state x in [-1, 1]\nx' = 0\n"
    for text in (
        f"{plant}let {word} = 1\nbarrier x^2 <= (\n{word}\n)\nsafe {word} <= 2*{word}",
        f"state {word} in [-1, 1]\n{word}' = 0\nbarrier {word} <= {word}\nequilibrium {word} = 0",
        f"{plant}input {word} where {word} >= 0\nclaim {word}: forall exists {word} > 1",
    ):
        assert clbf.loads(text).to_clbf() == text + "\n"

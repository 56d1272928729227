"""A fault in a shape, an index or a new statement gets its place, its cause and its mend."""

import pytest
from spec_texts import PLANT, errors, model_of

LETS = "let q = [x, y]\nlet M = [[1, 2], [3, 4]]\n"
DISCRETE = "discrete time is not in the language", "`period T`"

# What is added to the plant; the text under the carets; part of the cause; part of the mend.
FAULTS = [
    ("let a = q + 1", "q + 1", "a column of 2 and a number", "is a column"),
    ("let a = q - transpose(q)", "q - transpose(q)", "a column of 2 and a row of 2", ""),
    (
        "let a = 2*q*q",
        "2*q*q",
        "cannot multiply a column of 2 by a column of 2",
        "`transpose(V)*W`",
    ),
    ("let a = q/M", "M", "cannot divide by a 2×2 matrix", "`solve(M, B)`"),
    ("let a = M^-1", "M^-1", "a power takes numbers", "`solve(M, B)`"),
    ("let a = M.*M", "M.*M", "`.*` stands only", "`diag(V)*W`"),
    ("let a = (M) .* (M)", "(M) .* (M)", "`.*` stands only", ""),
    ("let a = M @ q", "@", "not an operator", "`*`"),
    ("let a = q'*q", "'", "a prime", "`transpose(q)`"),
    ("let a = q.T*q", "q.T", "no module or dot", "`transpose(q)`"),
    ("let a = dot(q, q)", "dot(q, q)", "one argument, not 2", "inner product"),
    ("let a = inv(M)*q", "inv(M)", "unknown function", "`solve(M, B)`"),
    ("let a = transpos(q)*q + 1", "transpos(q)", "unknown function", "`transpose`"),
    ("let a = q + Q", "Q", "unknown name", "`q`"),
    ("let a = [[1, 2], [3]]", "[3]", "differ in length: 2 and 1", ""),
    ("let a = [M, M]", "M", "a row of a matrix cannot be", ""),
    ("let a = [1, 2; 3, 4]", ";", "may only end a line", "`[[a, b], [c, d]]`"),
    ("let a = [1 2]", "1 2", "operator is missing", "comma"),
    ("let a = []", "[]", "empty", ""),
    ("let a = q[0]", "0", "outside 1 to 2", "start at 1"),
    ("let a = M[1, 3]", "3", "outside 1 to 2", ""),
    ("let a = M[1]", "M[1]", "two indices, not 1", ""),
    ("let a = q[1.5]", "1.5", "whole number", ""),
    ("let a = q[x]", "x", "whole number", ""),
    ("let a = 2[1]", "2[1]", "has no entries", "`2*[...]`"),
    ("let a = [x, nope][1]", "nope", "unknown name", ""),
    ("let a = solve(q, q)", "solve(q, q)", "a square M", ""),
    ("let a = norm(M)", "norm(M)", "a column or a row", ""),
    ("let a = diag(1, 2)", "diag(1, 2)", "one argument", "`diag([a, b])`"),
    ("let a = max()", "max()", "one argument or more", ""),
    ("let a = max(q, M)", "max(q, M)", "shapes differ", ""),
    ("let a = sat(x, 1)", "sat(x, 1)", "three arguments", "`sat(X, LO, HI)`"),
    ("let a = sat(x, 1, -1)", "sat(x, 1, -1)", "limits cross", ""),
    ("let a = if(x, 1, 2)", "x", "must be a comparison", "`if(x >= 0, A, B)`"),
    ("let a = if([x, y] > 0, [x, y], 0)", "[x, y] > 0", "compares numbers", "for each entry"),
    ("let a = if(x = 0, 1, 2)", "=", "not a comparison", "`==`"),
    ("let a = if(x > 0, y > 0, 2)", "y > 0", "a comparison cannot stand here", "`if("),
    ("let a = sin(x > 0)", "x > 0", "a comparison cannot stand here", ""),
    ("let a = 1 if x > 0 else 2", "if", "is a function", "`if(COND, A, B)`"),
    ("let a = [a, 1]", "a", "circular definition: a → a", ""),
    ("let x = [1, 2]", "x", "declared twice", ""),
    ("let a = lqr([[1, 2, 3], [4, 5, 6]], 1)", "[[1, 2, 3], [4, 5, 6]]", "is square", ""),
    ("lyapunov q", "q", "must be a number, and is a column of 2", "`V[1]`"),
    ("target q <= 1", "q", "must be a number", ""),
    ("target -1 <= x <= 1", "-1 <= x <= 1", "one comparison", "`x^2 <= c^2`"),
    ("input w in [q, 1]", "q", "must be a number", ""),
    ("state z, w in [0, 1]\n[z, w]' = 0", "0", "left side is a column of 2", ""),
    ("state z, w in [0, 1]\n[z, 2*w]' = q", "2*w", "only names", ""),
    ("state z, w in [0, 1]\n[z, w] = q", "=", "prime is missing", "`[x, y]' = ...`"),
    ("state z[3] in [0, 1]", "[", "no size", "`let z = [z1, z2]`"),
    ("state z in [0, 1] asumed", "asumed", "unexpected", "`assumed`"),
    ("state z in [0, 1] assumed periodic", "assumed periodic", "not both", ""),
    ("disturbance d", "", "a range or a ball", "`disturbance d in [LO, HI]`"),
    ("disturbance d in [1]", "[1]", "two bounds", ""),
    ("barrier x <= 1 gain [1]", "gain", "unexpected", "`gains`"),
    ("barrier x <= 1 gains = [1]", "=", "takes no `=`", ""),
    ("barrier x <= 1 gains []", "[]", "empty", ""),
    ("barrier x <= 1 gains M", "M", "a list", ""),
    ("barrier x <= 1 and y <= 1", "and", "one comparison or a chain", "line for each"),
    ("barrier x <= 1 gains 1, 2", ",", "in brackets", "`gains [K1, K2]`"),
    ("initial x = 0", "=", "not a comparison", "`==`"),
    ("M*q' = q", "M*q'", "left side of dynamics", "`[v1, v2]' = solve(M, F)`"),
    ("2*y'' + y' = u", "2*y'' + y'", "left side of dynamics", "state of its own"),
    ("y' + y = u", "y' + y", "left side of dynamics", "solve for the derivative"),
    ("q[1]' = y", "q[1]'", "left side of dynamics", "no index"),
    ("x'(t) = y", "x'(t)", "left side of dynamics", "no `(t)`"),
    ("let a = x(t)", "x(t)", "functions of time", "write `x` for"),
    ("let a = x(t - 2*pi)", "x(t - 2*pi)", "delay is not in the language", ""),
    ("let a = q^T*q", "T", "unknown name", "`transpose(M)`"),
    ("let a = qᵀ*q", "qᵀ", "unknown name", "`transpose(q)`"),
    ("parameter m in [1, 2]", "parameter", "unknown statement", "`disturbance NAME in"),
    ("goal x <= 1", "goal", "unknown statement", "`target A <= B`"),
    ("let m in [1, 2]", "in", "one value", "`disturbance m in [LO, HI]`"),
    ("input w in [0, 1] where w <= x", "where", "not both", "all limits after `where`"),
    ("input w in [0, 1 - x]", "1 - x", "must be a constant", "`input u where LO <= u <= HI`"),
    ("input w in ball(3 - x)", "3 - x", "must be a constant", "multiply it"),
    ("disturbance d in [0, x]", "x", "must be a constant", "multiply it"),
    ("input v, w where norm([v, w]) <= 1", "norm([v, w])", "not affine", "`input u, v in ball(R)`"),
    ("input w where abs(w) <= 1", "abs(w)", "not affine", "`-1 <= u <= 1`"),
    ("let a = sat(u, -1, 1)", "sat(u, -1, 1)", "not affine", "`input u in [LO, HI]`"),
    ("safe u <= 1", "u <= 1", "cannot depend on the input", "where it is declared"),
    ("state z in [-1, 1]\nz' = u + abs(z)\nlet a = lqr()", "lqr()", "a kink at the", "V out"),
    ("equilibrium [x, y] = 1", "1", "left side is a column of 2", ""),
    ("period = 0.1", "=", "takes no `=`", "`period T`"),
    ("assume x", "assume x", "a comparison must follow", ""),
    ("x+ = x + u", "x+", *DISCRETE),
    ("x⁺ = x + u", "x⁺", *DISCRETE),
    ("x[k+1] = x[k] + u[k]", "x[k+1]", *DISCRETE),
    ("x(t + 1) = x(t)", "x(t + 1)", *DISCRETE),
    ("x_{k+1} = x_k", "x_{k+1}", *DISCRETE),
    ("x_next = x", "x_next", *DISCRETE),
    ("[x, y]+ = M*q", "[x, y]+", *DISCRETE),
    ("let a = x[k]", "x[k]", *DISCRETE),
    ("let a = u(t - 0.1)", "u(t - 0.1)", "delay is not in the language", "further state"),
    ("delay 0.1", "delay", "delay is not in the language", ""),
    ("let a = delay(u, 0.1)", "delay(u, 0.1)", "unknown function", "delay is not in the language"),
    ("noise n in [-1, 1]", "noise", "measurement noise", "`disturbance`"),
    ("let a = randn()", "randn()", "unknown function", "noise is not in the language"),
]


@pytest.mark.parametrize(("added", "marked", "cause", "mend"), FAULTS, ids=[f[0] for f in FAULTS])
def test_one_fault_gets_one_message(added, marked, cause, mend):
    (found,) = errors(PLANT + LETS + added)
    assert found.span.line >= 7
    assert found.span.text == marked
    assert cause in found.message
    assert mend in found.hint


def test_faults_of_syntax_shape_and_meaning_come_in_one_run():
    found = errors(PLANT + LETS + "let a = 2x\nlet b = q + 1\nlet c = u^2\nlet d = M*q + q[3]")
    assert [problem.span.line for problem in found] == [7, 8, 9, 10]


def test_a_column_whose_dynamics_do_not_parse_has_no_echoes():
    assert len(errors("state x, y in [-1, 1]\nlet q = [x, y]\nq' = 2q")) == 1


def test_an_equilibrium_may_be_a_column():
    rest = model_of(PLANT + "equilibrium [y, x] = [1, 2], u = -1").equilibrium
    assert [value.rational for value in (*rest.state, *rest.input)] == [2, 1, -1]


@pytest.mark.parametrize("wrong", ["[y, 2u]", "[y, u] + 1", "[y, nope]", "[y, f[1]]"])
def test_a_broken_column_has_no_echoes(wrong):
    text = "state x, y in [-1, 1]\ninput u\nlet q = [x, y]\nlet g = 2*f\nq' = g + q\nlet f = "
    assert len(errors(text + wrong)) == 1

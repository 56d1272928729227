"""The rule `identities`, on proofs that are worked out here, and their near misses."""

from dataclasses import replace
from fractions import Fraction

import pytest
from certificate_cases import certified, checked, transplanted, with_goal
from spec_texts import ROOT

import clbf
from clbf.certificates.read import read
from clbf.certificates.write import encode
from clbf.checker.arithmetic.expr import ZERO
from clbf.checker.certificate import Identities, Invalid, Tree
from clbf.checker.frontend.elaborate_statements import System
from clbf.checker.obligations import obligations
from clbf.checker.rules import identities
from clbf.grammar.parser import parse

LINE = "state x in [-1, 1]\nx' = 0\n"
PLANE = "state x, y in [-1, 1]\nx' = 0\ny' = 0\n"
TINY = Fraction(1, 10**30)


def poly(*terms):
    """From a weight followed by the variables of its monomial, for each term."""
    return tuple((Fraction(weight), tuple(variables)) for weight, *variables in terms)


ONE, X, Y = poly([1]), poly([1, 0]), poly([1, 1])


def term(facts, basis=(ONE,), gram=((1,),)):
    rows = tuple(tuple(map(Fraction, row)) for row in gram)
    return tuple(filter(None, facts.split(","))), tuple(basis), rows


DENIAL, UNIT = term("failure 0"), term("")
POSITIVE = (DENIAL, UNIT)
"""That the denominator 1 is positive: -1 + 1 = 0."""


def proof(*rows, witness=(ONE,), **fields):
    blank = Identities((), (), (), (), tuple(witness), (POSITIVE, *rows), (), None)
    return replace(blank, **fields)


def check(text, evidence, name="c"):
    required = obligations(System(parse(text), {}), ZERO, ZERO)
    goal = next(goal for one in required.values() for goal in one.goals if goal.name == name)
    assert not any(task() for task in identities.check(goal, evidence))


def fails(cause, text, evidence, name="c"):
    with pytest.raises(Invalid) as caught:
        check(text, evidence, name)
    assert cause in caught.value.cause


def claim(rows, premises="", plant=PLANE):
    return f"{plant}claim c: forall {premises} exists {rows}"


def test_an_eigenvalue_of_minus_1e_minus_30_fails_where_one_of_plus_passes():
    def attempt(sign):
        gram = [[1 + sign * TINY], [1, 1 + sign * TINY]]
        text = claim(f"(x + y)^2 + {sign}*1e-30*(x^2 + y^2) >= 0")
        return text, proof((DENIAL, term("", [X, Y], gram)))

    check(*attempt(1))
    fails("not positive definite", *attempt(-1))


def test_a_singular_gram_matrix_needs_a_smaller_basis():
    text = claim("(x + y)^2 >= 0")
    check(text, proof((DENIAL, term("", [X + Y]))))
    fails("not positive definite", text, proof((DENIAL, term("", [X, Y], [[1], [1, 1]]))))


@pytest.mark.parametrize("error", [1, -1, TINY])
def test_a_coefficient_that_is_off_fails(error):
    text = claim("2*x^2 + 2*x*y + 3*y^2 >= 0")
    check(text, proof((DENIAL, term("", [X, Y], [[2], [1, 3]]))))
    fails("do not sum to 0", text, proof((DENIAL, term("", [X, Y], [[2], [1, 3 + error]]))))


def test_only_an_equation_takes_a_negative_multiplier():
    right = proof((DENIAL, term("premise 0")), premises=(0,))
    check(claim("x <= 0", "x <= 0"), right)
    wrong = proof((DENIAL, term("premise 0", gram=[[-1]])), premises=(0,))
    fails("not positive definite", claim("x >= 0", "x <= 0"), wrong)
    free = proof((DENIAL, term("premise 0", [poly([-1])], ())), premises=(0,))
    check(claim("x >= 0", "x == 0"), free)
    fails("misshapen", claim("x >= 0", "x <= 0"), free)


def test_a_strict_row_needs_a_positive_term():
    square = proof((DENIAL, term("", [X])))
    check(claim("x^2 >= 0"), square)
    fails("shown to be positive", claim("x^2 > 0"), square)
    fails("shown to be positive", claim("x^2 > 0"), proof((DENIAL, term("", [X]), term("", [()]))))
    fails("shown to be positive", claim("x^2 > 0"), proof(()))
    check(claim("x^2 + 1e-30 > 0"), proof((DENIAL, term("", [X]), term("", gram=[[TINY]]))))


def test_only_a_strict_premise_makes_a_term_positive():
    evidence = proof((DENIAL, term("premise 0")), premises=(0,))
    check(claim("x < 0", "x < 0"), evidence)
    fails("shown to be positive", claim("x < 0", "x <= 0"), evidence)


def test_a_lemma_may_lean_only_on_those_before_it():
    text, rows = claim("x^2 >= 0"), (DENIAL, term("lemma 0"))
    check(text, proof(rows, lemmas=((poly([1, 0, 0]), (DENIAL, term("", [X]))),)))
    fails("no fact", claim("x >= 0"), proof(rows, lemmas=((X, rows),)))


def test_a_range_must_hold_the_domain():
    def attempt(end):
        return proof((DENIAL, term("upper 0")), ranges=((0, Fraction(-1), end),))

    check(claim("x <= 1"), attempt(Fraction(1)))
    fails("too narrow", claim("x <= 1 - 1e-30"), attempt(1 - TINY))


def test_the_squares_must_vanish_at_the_equilibrium_alone():
    def positive(v, *basis):
        text = f"{PLANE}barrier x^2 + y^2 <= 0.5\nlyapunov {v}"
        return text, proof((DENIAL, *(term("", [z]) for z in basis))), "positive"

    y_squared, gap = poly([1, 1, 1]), poly([1, 0], [-1, 1])
    check(*positive("x^2 + y^4", X, y_squared))
    check(*positive("(x - y)^2 + y^4", gap, y_squared))
    fails("shown to be positive", *positive("x^2", X))
    fails("shown to be positive", *positive("(x - y)^2", gap))
    fails("shown to be positive", *positive("x^2 + x^2*y^2", X, poly([1, 0, 1])))
    fails("shown to be positive", claim("x^2 + y^4 > 0"), positive("x^2 + y^4", X, y_squared)[1])


STEERED = "state x in [-1, 1]\ninput u in [-1, 1]\nx' = u\n"
ENDS = ((0, Fraction(-1), Fraction(1)),)


def test_the_witness_must_be_admissible():
    """u = -x meets the row with no margin, and so it does each end of the input."""
    limits = (DENIAL, term("lower 0")), (DENIAL, term("upper 0"))
    evidence = proof((DENIAL,), *limits, witness=(ONE, poly([-1, 0])), ranges=ENDS)
    check(claim("x + u <= 0", plant=STEERED), evidence)
    narrow = STEERED.replace("u in [-1,", "u in [-0.99,")
    fails("do not sum to 0", claim("x + u <= 0", plant=narrow), evidence)
    short = replace(evidence, identities=evidence.identities[:2])
    fails("needs 4 identities", claim("x + u <= 0", plant=narrow), short)


def test_the_denominator_must_be_positive():
    """Times -1 the false row 1 < 0 holds, and times 0 the false row 1 <= 0."""
    for rows, p, identity in ("1 < x - x", poly([-1]), POSITIVE), ("1 <= x - x", (), (DENIAL,)):
        forged = replace(proof(identity, witness=(p,)), identities=((DENIAL,), identity))
        with pytest.raises(Invalid):
            check(claim(rows), forged)


def test_the_witness_may_not_know_the_disturbance():
    plant = "state x in [-1, 1]\ninput u\ndisturbance d in [-1, 1]\nx' = u + d\n"
    check(claim("u + x <= 0", plant=plant), proof((DENIAL,), witness=(ONE, poly([-1, 0]))))
    fails(
        "knows too much",
        claim("u + d <= 0", plant=plant),
        proof((DENIAL,), witness=(ONE, poly([-1, 1]))),
    )
    lifted = proof((DENIAL,), witness=(ONE, poly([-1, 2])), lifts=(("sin", (Y,), 0, None, None),))
    fails("knows too much", claim("u + sin(d) <= 0", plant=plant), lifted)


def test_the_witness_may_not_know_the_piece_of_a_network(tmp_path):
    """On x = 0 the slope of |x| + |y| is both -1 and 1, and no one input is near both."""
    cases = pytest.importorskip("network_cases")
    path = (g := cases.Graph()).save(tmp_path / "n.onnx", cases.one_norm(g))
    plant = "state x, y in [-1, 1]\ninput u\nx' = 1\ny' = 0\n"
    text = claim(f'u - 1 < dot(network("{path.as_posix()}", x, y)) < u + 1', plant=plant)
    row, _ = obligations(System(parse(text), {}), ZERO, ZERO)["c"].goals[0].rows
    (slope,) = (node.op for node in row.expr.terms if node.args)
    lifts = ((str(slope), (X, Y, ONE, ()), 0, None, None),)
    forged = proof(POSITIVE, POSITIVE, witness=(ONE, poly([1, 2])), lifts=lifts)
    fails("no variable stands for", text, forged)


def test_farkas_multipliers_close_a_goal_that_has_no_polynomial_witness():
    """With y = 1 the input has no effect only where x = 0, and there the row is 0 <= 0."""
    plant = "state x in [-1, 1]\ninput u\nx' = u\n"
    rows = (DENIAL, term("failure 4"))
    evidence = replace(proof(witness=()), identities=(rows,))
    check(claim("x + x*u <= 0", plant=plant), evidence)
    fails("do not sum to 0", claim("x + x*u < 0", plant=plant), evidence)
    disturbed = plant + "disturbance d in [-1, 1]\n"
    fails("need a witness", claim("x + x*u + d - d^1*x <= 0", plant=disturbed), evidence)


def test_a_lift_has_its_range_and_its_equation_only():
    def bounded(hi):
        return proof((DENIAL, term("upper 1")), lifts=(("sin", (X,), 0, None, hi),), ranges=ENDS)

    check(claim("sin(x) <= 0.875", plant=LINE), bounded(Fraction(7, 8)))
    fails("too narrow", claim("sin(x) <= 0.84", plant=LINE), bounded(Fraction(84, 100)))
    fails(
        "too narrow",
        claim("sin(x) <= 0.875", plant=LINE),
        replace(bounded(Fraction(7, 8)), ranges=()),
    )
    fails("no variable", claim("sin(2*x) <= 0.875", plant=LINE), bounded(Fraction(7, 8)))
    circle = [(name, (X,), 0, None, None) for name in ("sin", "cos")]
    evidence = proof((DENIAL, term("equation 1", [poly([-1])], ())), lifts=tuple(circle))
    check(claim("sin(x)^2 + cos(x)^2 <= 1", plant=LINE), evidence)


def test_a_quotient_that_the_goal_does_not_hold_gives_no_equation():
    """1/0 would have the equation -1 = 0."""
    forged = proof((UNIT, term("equation 1")), lifts=(("recip", ((),), 0, None, None),))
    fails("no fact", claim("x > 0", plant=LINE), forged)


def test_a_taylor_remainder_is_bounded_between_the_equilibrium_and_the_range():
    """exp(x) = 1 + x + v·x², with v from exp(-1)/2 = 0.18 up."""

    def attempt(lo, ranges=ENDS):
        rows = (DENIAL, term("lower 1", [X]), term("", [X], [[lo]]))
        return proof(rows, lifts=(("exp", (X,), 2, lo, None),), ranges=ranges)

    text = claim("exp(x) >= 1 + x", plant=LINE)
    check(text, attempt(Fraction(1, 8)))
    fails("too narrow", text, attempt(Fraction(1, 5)))
    fails("smooth", text, attempt(Fraction(1, 8), ()))
    far = claim("exp(x) >= 1 + x", plant="state x in [2, 3]\nx' = 0\n")
    fails("too narrow", far, attempt(Fraction(3), ((0, Fraction(2), Fraction(3)),)))
    kink = proof((DENIAL,), lifts=(("abs", (X,), 2, None, None),), ranges=ENDS)
    fails("no Taylor polynomial", claim("abs(x) <= 0", plant=LINE), kink)


FLAT = "state x in [-3, 3]\nx' = {}\nbarrier x^2 <= 4\nlyapunov x^2\n"


def test_a_neighbourhood_needs_the_rest_to_be_proved():
    text = FLAT.format("-x^3*(1 + softplus(9*x))")
    certificate = certified(text)
    evidence = certificate.goals["clf"]
    assert evidence.radii
    assert checked(text, certificate).status == "proved"
    half = tuple(radius / 2 for radius in evidence.radii)
    for fields in ({"outside": None}, {"radii": ()}, {"radii": half}, {"radii": (Fraction(0),)}):
        assert checked(text, with_goal(certificate, "clf", **fields)).status == "invalid", fields


def test_the_proof_of_a_degenerate_equilibrium_does_not_serve_its_unstable_twin():
    certificate = certified(FLAT.format("-x^3"))
    assert isinstance(certificate.goals["clf"], Identities)
    check = transplanted(certificate, FLAT.format("-x^3 + 1e-30*x"))
    assert (check.status, check.rule) == ("invalid", "identities")


@pytest.mark.parametrize(
    "fields",
    [
        {"witness": (poly([1, 99]),)},
        {"witness": (poly([1, -1]),)},
        {"witness": (poly([1, *[0] * 999]),)},
        {"witness": (ONE, ONE)},
        {"ranges": ((7, Fraction(0), Fraction(1)),)},
        {"identities": ()},
        {"identities": ((term("", [], []),), ())},
        {"radii": (Fraction(1),)},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_misshapen_evidence_is_invalid(fields):
    with pytest.raises(Invalid):
        check(claim("x^2 >= 0"), replace(proof((DENIAL, term("", [X]))), **fields))


STORED = ROOT / "tests/checker/stored/identities"


@pytest.mark.parametrize(("name", "names"), [("flat", "clf jumps circle"), ("ring", "clf")])
def test_a_stored_certificate_replays_as_first_written(name, names):
    path = STORED / f"{name}.cert"
    found = clbf.check(clbf.load(STORED / f"{name}.clbf"), path)
    assert [o.name for o in found.obligations if o.verdict == "verified"] == names.split(), found
    assert encode(read(path)).split(b"\n")[:2] == path.read_bytes().split(b"\n")[:2]


def test_the_stored_certificates_use_every_field():
    flat, ring = (read(STORED / f"{name}.cert").goals for name in ("flat", "ring"))
    assert isinstance(flat["clf"].outside, Tree)
    assert any(order for _, _, order, _, _ in flat["clf"].lifts)
    assert not flat["jumps"].witness
    assert ring["clf"].lemmas
    assert isinstance(ring["clf"].outside, Identities)

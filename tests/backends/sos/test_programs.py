"""The bases of the programs, and the exact arithmetic that confirms a solution."""

import math

from flint import fmpq
from spec_texts import model_of

from clbf.backends.sos.bases import SQUARES, build_program
from clbf.backends.sos.facial_reduction import pruned
from clbf.backends.sos.layout import Layout, Shape
from clbf.backends.sos.lifting import Lifting
from clbf.backends.sos.positivstellensatz import Problem, positivstellensatz
from clbf.backends.sos.rounding import is_positive_definite
from clbf.backends.sos.sparsity import SignSymmetry, Sparsity, cliques
from clbf.compiler.obligations import obligation


def bases(polynomial):
    """Those of the plain sum of squares, where the domain is left out."""
    text = f"state x, y in [-1, 1]\nx' = 0\ny' = 0\nclaim c: forall exists {polynomial} >= 0"
    (goal,) = obligation(model_of(text), "c").goals
    problem = Problem((), positivstellensatz(goal, Lifting(goal, 0, ()), False).demands)
    program = pruned(build_program(Layout(problem, Shape()), math.inf))
    blocks = [block for block in program.blocks if block.identity and block.fact is SQUARES]
    return sorted(sorted("".join("xy"[i] for i in z.leading) for z in b.basis) for b in blocks)


def test_no_monomial_lies_outside_half_the_newton_polytope():
    assert bases("x^4*y^2 + x^2*y^4 + 1 + x*y^2 + x^2*y + x^2*y^2") == [["", "xxy", "xy", "xyy"]]


def test_a_change_of_sign_splits_the_gram_matrix():
    assert bases("x^4 + y^4 + x*y + 1") == [["", "xx", "xy", "yy"], ["x", "y"]]


def test_monomials_are_of_one_kind_if_no_symmetry_tells_them_apart():
    kind = SignSymmetry([(0, 1), (1, 2), (3, 3)]).kind
    assert kind((0,)) == kind((2,)) != kind((3,)) != kind(()) == kind((0, 2, 3, 3))


def test_a_ring_has_pairs_as_its_terms_and_triples_as_its_chordal_cliques():
    ring = [frozenset([i, (i + 1) % 8]) for i in range(8)]
    assert set(cliques(ring, Sparsity.TERMS)) == set(ring)
    chordal = cliques(ring, Sparsity.CHORDAL)
    assert [len(clique) for clique in chordal] == [3] * 6
    assert all(any(edge <= clique for clique in chordal) for edge in ring)


def test_definiteness_is_not_left_to_floating_point():
    third, tiny = fmpq(1, 3), fmpq(1, 10**30)
    assert is_positive_definite([[fmpq(3)], [fmpq(1), third + fmpq(1, 10**9)]])
    for gap in (0, -tiny):
        for first in (3, 7, 49):
            assert not is_positive_definite([[fmpq(first)], [fmpq(1), fmpq(1, first) + gap]])

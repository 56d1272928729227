"""Proofs by sums of squares: a semidefinite program finds them, exact arithmetic confirms them."""

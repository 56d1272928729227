"""Figures of sets, proofs and runs."""

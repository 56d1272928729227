"""Specs from SymPy expressions."""

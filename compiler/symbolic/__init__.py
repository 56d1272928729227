"""Exact expressions: the function table, derivatives, and values in floats and balls."""

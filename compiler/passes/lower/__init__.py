"""Passes that rewrite what a solver's dialect lacks."""

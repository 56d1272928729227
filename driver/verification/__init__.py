"""Runs the obligations of a spec on a backend."""

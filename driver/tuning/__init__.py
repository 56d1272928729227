"""Finds the extreme value of a `let` for which a spec verifies."""

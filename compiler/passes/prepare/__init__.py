"""Passes that turn a goal into the search for its violation."""

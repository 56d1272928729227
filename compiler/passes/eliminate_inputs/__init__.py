"""Passes that remove the quantifier over the inputs."""

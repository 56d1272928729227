"""The `clbf` command."""

from clbf.cli.group import main

__all__ = ["main"]

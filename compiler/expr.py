"""The path by which plug-ins import expressions. They are in `symbolic/expr.py`."""

from clbf.compiler.symbolic.expr import *  # noqa: F403

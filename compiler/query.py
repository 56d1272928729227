"""The path by which plug-ins import queries. They are in `ir/query.py`."""

from clbf.compiler.ir.query import *  # noqa: F403
from clbf.compiler.ir.query import QueryRewriter

Draft = QueryRewriter

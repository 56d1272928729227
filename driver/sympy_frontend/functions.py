"""The functions of the language that SymPy does not have."""

import re
from pathlib import Path
from typing import Any

import sympy
from sympy.core.symbol import Str

from clbf.errors import UsageError
from clbf.grammar.networks.layers import NetworkError
from clbf.grammar.networks.onnx_file import read_network
from clbf.sympy_frontend.printer import NetworkOutput
from clbf.sympy_frontend.values import entries, expression, items, matrix


def dot(expr: Any) -> Any:
    """The derivative of an expression along the dynamics, as `dot(E)` in a spec.

    Parameters
    ----------
    expr : SymPy expression or matrix
        A function of the states.

    Returns
    -------
    SymPy expression or matrix
        L_f E + L_g E·u, left unevaluated, for use in `define`.

    Examples
    --------
    >>> x, u = sympy.symbols("x u")
    >>> brakes = (x >= 1, clbf.dot(x**2) < 0)
    >>> problem = clbf.define(
    ...     states={x: (-2, 2)}, inputs={u: (-3, 3)}, dynamics=[x + u], claims={"brakes": brakes}
    ... )
    >>> print(clbf.verify(problem).verdict)
    verified
    """
    if getattr(expr, "is_Matrix", False) and expr.shape != (1, 1):
        return sympy.Matrix(expr).applyfunc(dot)
    return sympy.Function("dot", real=True)(expression(expr))


def lqr(q: Any = None, r: Any = None) -> Any:
    """The quadratic form of the Riccati equation at the equilibrium, as `lqr()` in a spec.

    Parameters
    ----------
    q, r : number, list or symmetric matrix, optional
        The weights of the states and of the inputs. A list is a diagonal, and a number is that
        multiple of the identity. Give both, or neither for the identity.

    Returns
    -------
    SymPy expression
        Left unevaluated, for use in `define`, which takes A and B from the dynamics.

    Examples
    --------
    >>> p, v, a = sympy.symbols("p v a")
    >>> V = clbf.lqr([2, 1], 0.5)
    >>> problem = clbf.define(
    ...     states={(p, v): (-5, 5)}, inputs={a: (-2, 2)}, dynamics=[v, a],
    ...     barrier=V <= 1, lyapunov=V,
    ... )
    >>> print(clbf.verify(problem).verdict)
    verified
    """
    if (q is None) != (r is None):
        raise UsageError("`lqr` takes both weights, or neither")
    weights = [] if q is None else [_weight(q, "Q"), _weight(r, "R")]
    return sympy.Function("lqr", real=True)(*weights)


def network(path: str | Path, *args: Any) -> Any:
    """The output of an ONNX network, as `network("FILE.onnx", ...)` in a spec.

    Parameters
    ----------
    path : str or Path
        The file. `define` reads it again, and the proof is for the weights that it then has.
    *args : SymPy expressions, numbers, lists or columns
        They are joined into the network's input.

    Returns
    -------
    SymPy expression or matrix
        A column if there are several outputs. It is left unevaluated, for use in `define`.

    Examples
    --------
    >>> a, w = sympy.symbols("a w")
    >>> h = clbf.network("examples/neural/barrier.onnx", a, w)
    >>> problem = clbf.define(states={(a, w): (-2, 2)}, dynamics=[w, -a], barrier=h <= 1)
    >>> problem.to_clbf().splitlines()[-1]
    'barrier network("examples/neural/barrier.onnx", a, w) <= 1'
    """
    if not re.fullmatch('[^"“”\\\\]+', name := Path(path).as_posix()) or not name.isprintable():
        raise UsageError(f"a spec cannot name the file {name!r}; rename it")
    try:
        found = read_network(Path(path))
    except NetworkError as failure:
        raise UsageError(f"cannot use {name}: {'; '.join(failure.args)}") from None
    inputs = list(map(expression, entries(args, "the arguments of a network")))
    if len(inputs) != found.inputs:
        raise UsageError(f"{name} takes {found.inputs} inputs, and is given {len(inputs)}")
    if (count := found.layers[-1].width) == 1:
        return NetworkOutput(Str(name), 0, *inputs)
    return sympy.Matrix([NetworkOutput(Str(name), i + 1, *inputs) for i in range(count)])


def _weight(given: Any, role: str) -> Any:
    if (listed := items(given, role)) is None:
        return expression(given)
    rows = matrix(listed, role)
    if len(rows) > 1 and len(rows[0]) > 1:
        return sympy.Tuple(*(sympy.Tuple(*row) for row in rows))
    return sympy.Tuple(*(entry for row in rows for entry in row))

"""Networks as Python or C that encloses them, by midpoints and radii, a layer at a time.

A function takes the midpoint and the radius of each argument in turn, and returns such a pair.
"""

from collections.abc import Iterator, Sequence

from clbf.compiler.symbolic.expr import var
from clbf.compiler.symbolic.networks.evaluation import written_out
from clbf.compiler.symbolic.networks.operator import NetworkOperator
from clbf.control.network_code import array_name, c_terms
from clbf.control.sampled.enclosure_code import IN_PYTHON, Dialect, enclosure_source
from clbf.grammar.networks.layers import Layer

_FLOOR = 1e-150
"""It covers underflow."""
_ON_ARRAYS = IN_PYTHON._replace(choice="np.where({0}, {1}, {2})", call="({})")


def network_enclosures(operators: Sequence[NetworkOperator], dialect: Dialect) -> Iterator[str]:
    """Each operation on one neuron is enclosed as any other expression is."""
    arities = {layer.op: len(layer.sources) for op in operators for layer in op.layers}
    own = _ON_ARRAYS if dialect is IN_PYTHON else dialect
    for name, arity in arities.items():
        if name not in ("input", "affine"):
            layers = [*[Layer("input", 1)] * arity, Layer(name, 1, tuple(range(arity)))]
            roots = written_out(layers, [[var(x)] for x in "ab"[:arity]])
            yield enclosure_source(f"guard_neuron_{name}", roots, {"a": 0, "b": 1}, own)
    if operators and dialect is not IN_PYTHON:
        yield "typedef struct { double part[2]; } guard_pair;\n"
    yield from map(_in_python if dialect is IN_PYTHON else _in_c, operators)


def _rounding(layer: Layer) -> float:
    """Bounds the relative error of its sums, in any order and any rounding mode, fused or not."""
    return (sum(w.shape[-1] if w.ndim == 2 else 1 for w in layer.weights) + 8) * 2.0**-51


def _in_python(op: NetworkOperator) -> str:
    inputs = "".join(f"v{i}, " for i in range(1 + op.order))
    lines = [f"{inputs}= map(list, np.reshape(given, ({1 + op.order}, -1, 2)).swapaxes(1, 2))"]
    for i, layer in list(enumerate(op.layers))[1 + op.order :]:
        if layer.op != "affine":
            given = " + ".join(f"v{k}" for k in layer.sources)
            lines.append(f"v{i} = guard_neuron_{layer.op}({given})")
            continue
        bias, error = array_name(layer.bias), _rounding(layer)
        lines.append(f"mid, rad = {bias}, abs({bias}) * {error!r}")
        for k, w in zip(layer.sources, layer.weights, strict=True):
            name, times = array_name(w), "@" if w.ndim == 2 else "*"
            lines.append(f"mid = mid + {name} {times} v{k}[0]")
            lines.append(f"rad = rad + abs({name}) {times} (v{k}[1] + abs(v{k}[0]) * {error!r})")
        lines.append(f"v{i} = [mid, rad * {1 + error!r} + {_FLOOR!r}]")
    lines.append(f"return [float(part[{op.neuron.index}]) for part in v{len(op.layers) - 1}]")
    return f"def guard_{op.symbol}(*given):\n" + "".join(f"    {line}\n" for line in lines)


def _in_c(op: NetworkOperator) -> str:
    pairs = [f"m{i}, r{i}" for i in range(op.function.arity)]
    layers = list(enumerate(op.layers))[1 + op.order :]
    blocks = enumerate(op.blocks(pairs))
    lines = [f"const double v{i}[] = {{{', '.join(block)}}};" for i, block in blocks]
    lines += [*(f"double v{i}[{2 * layer.width}];" for i, layer in layers), "guard_pair found;"]
    lines += [f"(void)v{i};" for i in range(1 + op.order)]
    for i, layer in layers:
        body = _c_sum(layer, f"v{i}") if layer.op == "affine" else _c_neuron(layer, f"v{i}")
        lines += [f"for (int i = 0; i < {layer.width}; i++) {{", *(f"    {x}" for x in body), "}"]
    last = f"v{len(op.layers) - 1}"
    lines += [f"found.part[{k}] = {last}[{2 * op.neuron.index + k}];" for k in (0, 1)]
    parameters = ", ".join(f"double m{i}, double r{i}" for i in range(len(pairs)))
    body_text = "".join(f"    {line}\n" for line in [*lines, "return found;"])
    return f"static guard_pair guard_{op.symbol}({parameters})\n{{\n{body_text}}}\n"


def _c_neuron(layer: Layer, out: str) -> list[str]:
    parts = ", ".join(f"v{k}[2 * i], v{k}[2 * i + 1]" for k in layer.sources)
    return [f"const double x[] = {{{parts}}};", f"guard_neuron_{layer.op}(x, {out} + 2 * i);"]


def _c_sum(layer: Layer, out: str) -> list[str]:
    error = _rounding(layer)
    lines = [f"double mid = {array_name(layer.bias)}[i], rad = fabs(mid) * {error!r};"]
    for k, w in zip(layer.sources, layer.weights, strict=True):
        loop, weight, j = c_terms(w)
        lines += [
            f"{loop}{{",
            f"    mid += {weight} * v{k}[2 * {j}];",
            f"    rad += fabs({weight}) * (v{k}[2 * {j} + 1] + fabs(v{k}[2 * {j}]) * {error!r});",
            "}",
        ]
    return [*lines, f"{out}[2 * i] = mid;", f"{out}[2 * i + 1] = rad * {1 + error!r} + {_FLOOR!r};"]

"""Networks as Python and C: the weights as arrays, and the layers as loops or matrix products."""

import hashlib
import re
import textwrap
from collections.abc import Iterable

from clbf.compiler.symbolic.networks.operator import NetworkOperator
from clbf.control.codegen import PYTHON, C, Language
from clbf.grammar.networks.layers import Floats, Layer

WEIGHTS = re.compile(r"weights_\w+")
"""The name of an array."""
_FORMS = {
    "relu": ("np.maximum({0}, 0.0)", "{0} < 0.0 ? 0.0 : {0}"),
    "step": ("(1.0 + np.sign({0})) / 2.0", "{0} < 0.0 ? 0.0 : {0} > 0.0 ? 1.0 : 0.5 + {0}"),
    "impulse": ("0.0 * {0}", "0.0 * {0}"),
}
"""In Python and in C, for the operations that the function table does not have."""


def array_name(array: Floats) -> str:
    """Equal arrays have one name, so every function of a network shares its weights."""
    return "weights_" + hashlib.sha256(f"{array.shape}".encode() + array.tobytes()).hexdigest()[:16]


def arrays(operators: Iterable[NetworkOperator]) -> dict[str, Floats]:
    layers = (layer for op in operators for layer in op.layers if layer.op == "affine")
    return {array_name(array): array for layer in layers for array in (*layer.weights, layer.bias)}


def _entries(array: Floats) -> str:
    lines = textwrap.wrap(", ".join(map(repr, array.ravel().tolist())), 92, break_on_hyphens=False)
    return "".join(f"\n    {line}" for line in lines) + "\n" if len(lines) > 1 else lines[0]


def _entrywise(layer: Layer, language: Language, suffix: str = "") -> str:
    operands = [f"v{source}{suffix}" for source in layer.sources]
    if layer.op in _FORMS:
        return _FORMS[layer.op][language is C].format(*operands)
    return language.apply(layer.op, *operands)


def _parameters(op: NetworkOperator) -> list[str]:
    return [f"a{i}" for i in range(op.function.arity)]


def python_definitions(operators: list[NetworkOperator], others: list[NetworkOperator]) -> str:
    """A function for each operator, and the weights of those and of the others."""
    found = arrays([*operators, *others]).items()
    weights = (f"{name} = np.array([{_entries(x)}]).reshape({x.shape})" for name, x in found)
    return "\n".join([*weights, *map(_python_function, operators)])


def _python_function(op: NetworkOperator) -> str:
    parameters = ", ".join(_parameters(op))
    inputs = "".join(f"v{i}, " for i in range(1 + op.order))
    stacked = f"np.stack(np.broadcast_arrays({parameters}), -1)"
    lines = [f"{inputs}= np.split({stacked}, {1 + op.order}, -1)"]
    for i, layer in list(enumerate(op.layers))[1 + op.order :]:
        if layer.op == "affine":
            terms = (
                f"v{k} @ {array_name(w)}.T" if w.ndim == 2 else f"v{k} * {array_name(w)}"
                for k, w in zip(layer.sources, layer.weights, strict=True)
            )
            lines.append(f"v{i} = {' + '.join([array_name(layer.bias), *terms])}")
        else:
            lines.append(f"v{i} = {_entrywise(layer, PYTHON)}")
    lines.append(f"return v{len(op.layers) - 1}[..., {op.neuron.index}][()]")
    return f"def {op.symbol}({parameters}):\n" + "".join(f"    {line}\n" for line in lines)


def c_definitions(
    operators: list[NetworkOperator], others: list[NetworkOperator]
) -> tuple[list[str], list[str]]:
    """Likewise: the weights, and the functions."""
    found = arrays([*operators, *others]).items()
    weights = [f"static const double {name}[] = {{{_entries(x)}}};" for name, x in found]
    return weights, list(map(_c_function, operators))


def _c_function(op: NetworkOperator) -> str:
    parameters, layers = _parameters(op), list(enumerate(op.layers))[1 + op.order :]
    blocks = enumerate(op.blocks(parameters))
    lines = [f"const double v{i}[] = {{{', '.join(block)}}};" for i, block in blocks]
    lines += [f"double v{i}[{layer.width}];" for i, layer in layers]
    lines += [f"(void)v{i};" for i in range(1 + op.order)]
    for i, layer in layers:
        lines.append(f"for (int i = 0; i < {layer.width}; i++) {{")
        if layer.op == "affine":
            lines.append(f"    double sum = {array_name(layer.bias)}[i];")
            for k, w in zip(layer.sources, layer.weights, strict=True):
                loop, weight, j = c_terms(w)
                lines.append(f"    {loop}sum += {weight} * v{k}[{j}];")
        value = "sum" if layer.op == "affine" else _entrywise(layer, C, "[i]")
        lines += [f"    v{i}[i] = {value};", "}"]
    lines.append(f"return v{len(op.layers) - 1}[{op.neuron.index}];")
    head = f"static double {op.symbol}({', '.join(f'double {a}' for a in parameters)})"
    return f"{head}\n{{\n" + "".join(f"    {line}\n" for line in lines) + "}"


def c_terms(weights: Floats) -> tuple[str, str, str]:
    """For row i: the head of a loop over its terms, the weight of one, and its column."""
    name, count = array_name(weights), weights.shape[-1]
    if weights.ndim == 1:
        return "", f"{name}[i]", "i"
    return f"for (int j = 0; j < {count}; j++) ", f"{name}[{count} * i + j]", "j"

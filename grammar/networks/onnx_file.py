"""Reads an ONNX file, and the external data beside it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clbf.grammar.networks.layers import Network, NetworkError
from clbf.grammar.networks.limits import MAX_LAYERS, MAX_NETWORK_SIZE
from clbf.grammar.networks.onnx_operators import FLOAT_TYPES, OPERATORS, Operation
from clbf.grammar.networks.pytorch_softplus import drop_switches
from clbf.grammar.networks.tensors import Computed, Recorder, Tensor, moved

_OLDEST_OPERATOR_SET = 7
"""Before it, tensors were broadcast by another rule."""
_DAMAGED = "it is damaged, or no ONNX file"


def read_network(path: Path) -> Network:
    """Raises `NetworkError`."""
    try:
        import onnx  # Only a spec with a network needs it, and it is slow to import.
        from google.protobuf.message import DecodeError
    except ImportError:
        raise NetworkError("reading it needs `onnx`", "`pip install 'clbf[onnx]'`") from None
    try:
        model = onnx.ModelProto.FromString(_read(path, 0, None, MAX_NETWORK_SIZE))
    except (DecodeError, RuntimeWarning):
        raise NetworkError(_DAMAGED) from None
    if not model.graph.output:
        raise NetworkError(_DAMAGED)
    if len(model.graph.node) > 10 * MAX_LAYERS:
        raise NetworkError(f"a network may have at most {MAX_LAYERS:,} operations")
    room = MAX_NETWORK_SIZE
    for tensor in _tensors(model.graph):
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            tensor.raw_data = _external(tensor, path.parent, room)
            tensor.ClearField("external_data")
            tensor.ClearField("data_location")
            room -= len(tensor.raw_data)
    try:
        smoothed = drop_switches(model.graph, _array)
        _check_operators(model)
        onnx.checker.check_model(model)
        with np.errstate(all="ignore"):
            return replace(_network(model.graph, path.name), smoothed=smoothed)
    except NetworkError:
        raise
    except (onnx.checker.ValidationError, ValueError, TypeError, LookupError) as failure:
        raise NetworkError(f"{_DAMAGED}: {_first_line(failure)}") from None


def _first_line(failure: Exception) -> str:
    return str(failure).strip().partition("\n")[0][:200]


def _read(path: Path, offset: int, length: int | None, room: int) -> bytes:
    try:
        if not path.is_file():
            raise NetworkError(f"there is no file {path}", "the path is relative to the spec")
        size = path.stat().st_size - offset
        if (length := size if length is None else length) > room:
            raise NetworkError(f"a network may have at most {MAX_NETWORK_SIZE:,} bytes")
        if not 0 <= length <= size:
            raise NetworkError(f"{path.name} is too short for the data that it should hold")
        with path.open("rb") as file:
            file.seek(offset)
            return file.read(length)
    except OSError as failure:
        raise NetworkError(f"cannot read {path}: {failure.strerror}") from None


def _external(tensor: Any, folder: Path, room: int) -> bytes:
    fields = {entry.key: str(entry.value) for entry in tensor.external_data}
    location, offset, length = (fields.get(key, "") for key in ("location", "offset", "length"))
    sizes = [x for x in (offset, length) if x]
    if not location or "\0" in location or not all(x.isdecimal() and len(x) < 20 for x in sizes):
        raise NetworkError(f"the external data of `{tensor.name}` has no valid place")
    try:
        path = (folder / location).resolve()
    except (OSError, RuntimeError):
        raise NetworkError(f"cannot find its external data, {location}") from None
    if Path(location).is_absolute() or not path.is_relative_to(folder.resolve()):
        raise NetworkError(f"its external data, {location}, points out of its folder")
    return _read(path, int(offset or 0), int(length) if length else None, room)


def _tensors(graph: Any) -> Iterator[Any]:
    yield from graph.initializer
    yield from (a.t for node in graph.node for a in node.attribute if a.HasField("t"))


def _operator(node: Any) -> str:
    return f"{node.op_type}" if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"


def _check_operators(model: Any) -> None:
    graph = model.graph
    if others := sorted(set(map(_operator, graph.node)) - set(OPERATORS)):
        hint = f"the operators are {', '.join(sorted(OPERATORS))}"
        raise NetworkError(f"it uses {', '.join(others[:5])}, which is not supported", hint)
    if graph.sparse_initializer:
        raise NetworkError("its weights are stored as sparse tensors", "export them dense")
    for entry in model.opset_import:
        if entry.domain in ("", "ai.onnx") and entry.version < _OLDEST_OPERATOR_SET:
            message = (
                f"it has operator set {entry.version}, and {_OLDEST_OPERATOR_SET} is the oldest"
            )
            raise NetworkError(message, "export it again with a later `opset_version`")


def _array(tensor: Any, name: str) -> NDArray[Any]:
    from onnx import numpy_helper

    array: NDArray[Any] = numpy_helper.to_array(tensor)
    if array.dtype.kind not in "fiu":
        raise NetworkError(
            f"`{name}` holds {array.dtype}", "export it in single or double precision"
        )
    if np.isnan(array).any():
        raise NetworkError(f"a weight of `{name}` is NaN", "the training has diverged")
    return array


def _input_shape(given: Any) -> tuple[int, ...]:
    """An axis of any size is that of the batch, which holds one point."""
    kind = given.type.tensor_type
    if kind.elem_type not in FLOAT_TYPES:
        raise NetworkError(f"its input `{given.name}` is no tensor of floats")
    return tuple(max(axis.dim_value, 1) for axis in kind.shape.dim)


def _network(graph: Any, name: str) -> Network:
    values: dict[str, Tensor] = {x.name: _array(x, x.name) for x in graph.initializer}
    shapes = {x.name: _input_shape(x) for x in graph.input if x.name not in values}
    if not shapes:
        raise NetworkError("it has no input")
    to, start = Recorder(sum(map(math.prod, shapes.values()))), 0
    for key, shape in shapes.items():
        values[key] = Computed(to.input.places[start : start + math.prod(shape)].reshape(shape))
        start += math.prod(shape)
    for node in graph.node:
        values.update(zip(node.output, _results(node, values, to), strict=False))
    return to.network(to.join([moved(values[x.name], np.ravel) for x in graph.output], 0), name)


def _results(node: Any, values: dict[str, Tensor], to: Recorder) -> list[Tensor]:
    from onnx.helper import get_attribute_value

    place = f"in {node.op_type} `{node.name or node.output[0]}`"
    try:
        attributes = {
            a.name: _array(a.t, node.output[0]) if a.HasField("t") else get_attribute_value(a)
            for a in node.attribute
        }
        if any(np.isnan([a.f, *a.floats]).any() for a in node.attribute):
            raise NetworkError("an attribute is NaN")
        inputs = [values[x] if x else None for x in node.input]
        result = OPERATORS[_operator(node)](Operation(to, inputs, attributes, len(node.output)))
    except NetworkError as failure:
        raise NetworkError(f"{place}, {failure.args[0]}", *failure.args[1:]) from None
    except (ValueError, TypeError, LookupError, ArithmeticError) as failure:
        raise NetworkError(f"{place}, the operands do not fit: {_first_line(failure)}") from None
    return result if isinstance(result, list) else [result]

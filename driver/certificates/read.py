"""Reads a certificate's file. A fault here gives another certificate, which is checked as any."""

import json
import math
import re
import zlib
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

import numpy as np

from clbf.checker.certificate import (
    Certificate,
    Counterexample,
    Escape,
    Evidence,
    Exact,
    Identities,
    Matrix,
    Solver,
    Tree,
    Tubes,
)

T = TypeVar("T")
MAGIC, VERSION = b"clbf certificate ", 2
"""A field of evidence that has a default came with version 2, and a file may leave it out."""
MAX_HEADER, MAX_ARRAYS = 2**23, 2**30
"""In bytes. The second holds both before and after decompression."""
ARRAYS = {"frame": 2, "root": 2, "nodes": 1, "cuts": 1, "inputs": 3, "multipliers": 3, "gain": 2}
"""Those of a tree in their order in the file, with the number of axes of each."""


class CertificateError(ValueError):
    """A file is not a certificate that this version can read."""


def read(path: str | Path) -> Certificate:
    """Raises `CertificateError`, or `OSError` if the file cannot be opened."""
    with Path(path).open("rb") as file:
        return decode(file, str(path))


def decode(file: BinaryIO, name: str) -> Certificate:
    try:
        _check_version(file.readline(64))
        header = file.readline(MAX_HEADER)
        _expect(header.endswith(b"\n"), f"its header is cut short, or over {MAX_HEADER:,} bytes")
        return _certificate(json.loads(header, object_pairs_hook=_unique), _Arrays(file.read))
    except RecursionError:
        cause = "its header is nested too deeply"
    except MemoryError:
        cause = "it does not fit in memory"
    except KeyError as failure:
        cause = f"its header lacks the field {failure}"
    except CertificateError as failure:
        cause = str(failure)
    except (ValueError, zlib.error) as failure:
        cause = f"it is damaged: {failure}"
    raise CertificateError(f"{name}: cannot read this certificate: {cause}")


def _expect(condition: object, cause: str) -> None:
    if not condition:
        raise CertificateError(cause)


def _check_version(line: bytes) -> None:
    found = re.fullmatch(MAGIC + rb"([1-9]\d*)\n", line)
    if not found:
        raise CertificateError(f"its first line is not `{MAGIC.decode()}1` or a later version")
    version = int(found[1])
    _expect(version <= VERSION, f"its format is version {version}, which needs a newer clbf")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    _expect(len(dict(pairs)) == len(pairs), "its header has a field twice")
    return dict(pairs)


def _typed(value: Any, kind: type[T]) -> T:
    if type(value) is not kind:
        raise CertificateError(f"its header has {value!r:.40} where it needs a {kind.__name__}")
    return value


def _text(value: Any, pattern: str = r"(?s).*") -> str:
    _expect(re.fullmatch(pattern, _typed(value, str), re.ASCII), f"{value!r:.40} is out of place")
    return str(value)


def _rational(value: Any) -> Fraction:
    return Fraction(_text(value, r"-?\d{1,4000}(/[1-9]\d{0,4000})?"))


def _each(item: Callable[[Any], T], values: Any) -> tuple[T, ...]:
    return tuple(map(item, _typed(values, list)))


def _matrix(rows: Any) -> Matrix:
    return _each(lambda row: _each(_rational, row), rows)


def _table(item: Callable[[Any], T], values: Any) -> dict[str, T]:
    return {key: item(value) for key, value in _typed(values, dict).items()}


class _Arrays:
    """Inflates no more of the file than the header has asked for."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read, self._stream = read, zlib.decompressobj()
        self._deflated = self._inflated = 0

    def _take(self, count: int) -> bytearray:
        data, stream = bytearray(), self._stream
        while len(data) < count and not stream.eof:
            chunk = stream.unconsumed_tail or self._read(2**16)
            more = stream.decompress(chunk, count - len(data))
            self._deflated += len(chunk) - len(stream.unconsumed_tail)
            _expect(chunk or more or stream.eof, "it is cut short")
            _expect(self._deflated <= MAX_ARRAYS, f"it is over {MAX_ARRAYS:,} bytes long")
            data += more
        return data

    def next(self, fields: dict[str, Any], name: str, axes: int, dtype: str = "<f8") -> Any:
        """Arrays are read in the order of the fields of their evidence."""
        shape, kind = _each(lambda size: _typed(size, int), fields[name]), np.dtype(dtype)
        _expect(len(shape) == axes and min(shape) >= 0, f"`{name}` has a wrong shape")
        count = math.prod(shape) * kind.itemsize
        self._inflated += count
        _expect(self._inflated <= MAX_ARRAYS, f"its arrays have over {MAX_ARRAYS:,} bytes")
        data = self._take(count)
        _expect(len(data) == count, "it has less data than its header says")
        return np.frombuffer(data, kind).reshape(shape, order="F")

    def finish(self) -> None:
        extra = self._take(1) or self._stream.unused_data or self._read(1)
        _expect(not extra, "it has more data than its header says")


def _coordinate(value: Any) -> Fraction | str:
    return str(value) if value in ("lo", "hi", "equilibrium") else _rational(value)


def _tree(fields: dict[str, Any], arrays: _Arrays) -> Tree:
    types = {name: "i1" if name == "nodes" else "<f8" for name in ARRAYS}
    stored = {name: arrays.next(fields, name, ARRAYS[name], types[name]) for name in ARRAYS}
    return Tree(**stored, grid=_matrix(fields.get("grid", [])))


def _counterexample(fields: dict[str, Any], _: _Arrays) -> Counterexample:
    return Counterexample(
        _each(_coordinate, fields["state"]),
        _each(_rational, fields["multipliers"]),
        _each(_rational, fields["face_multipliers"]),
        _matrix(fields["directions"]),
        _typed(fields["unbounded"], bool),
        _each(lambda values: _each(_coordinate, values), fields.get("disturbances", [])),
    )


def _solver(fields: dict[str, Any], _: _Arrays) -> Solver:
    solver, version, encoding = (_text(fields[k]) for k in ("solver", "version", "encoding"))
    queries = _each(lambda digest: _text(digest, "[0-9a-f]{64}"), fields["queries"])
    return Solver(solver, version, encoding, queries)


def _tubes(fields: dict[str, Any], arrays: _Arrays) -> Tubes:
    tree = _tree(_typed(fields["tree"], dict), arrays)
    return Tubes(tree, arrays.next(fields, "tolerance", 1), _typed(fields["halvings"], int))


def _escape(fields: dict[str, Any], arrays: _Arrays) -> Escape:
    tree = _tree(_typed(fields["tree"], dict), arrays)
    return Escape(_each(_rational, fields["state"]), tree, _typed(fields["steps"], int))


def _record(*items: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda row: tuple(item(x) for item, x in zip(items, _typed(row, list), strict=True))


def _identities(fields: dict[str, Any], arrays: _Arrays) -> Identities:
    whole, end = partial(_typed, kind=int), lambda x: None if x is None else _rational(x)
    polynomial = partial(_each, _record(_rational, partial(_each, whole)))
    identity = partial(_each, _record(partial(_each, _text), partial(_each, polynomial), _matrix))
    return Identities(
        _each(whole, fields["premises"]),
        _each(_record(whole, _rational, _rational), fields["ranges"]),
        _each(_record(_text, partial(_each, polynomial), whole, end, end), fields["lifts"]),
        _each(_record(polynomial, identity), fields["lemmas"]),
        _each(polynomial, fields["witness"]),
        _each(identity, fields["identities"]),
        _each(_rational, fields["radii"]),
        None if fields["outside"] is None else _outside(fields["outside"], arrays),
    )


def _outside(fields: Any, arrays: _Arrays) -> Tree | Identities:
    rule = _text(_typed(fields, dict)["rule"], "tree|identities")
    return _tree(fields, arrays) if rule == "tree" else _identities(fields, arrays)


class Kind(NamedTuple):
    """A kind of evidence: its class, the version that brought it, and its reader."""

    evidence: type
    since: int
    read: Callable[[dict[str, Any], _Arrays], Evidence]


KINDS = {
    "exact": Kind(Exact, 1, lambda fields, _: Exact(_matrix(fields.get("inputs", [])))),
    "tree": Kind(Tree, 1, _tree),
    "counterexample": Kind(Counterexample, 1, _counterexample),
    "solver": Kind(Solver, 1, _solver),
    "tubes": Kind(Tubes, 2, _tubes),
    "escape": Kind(Escape, 2, _escape),
    "identities": Kind(Identities, 2, _identities),
}
"""By the `rule` that the header gives."""


def _evidence(fields: Any, arrays: _Arrays) -> Evidence:
    return KINDS[_text(_typed(fields, dict)["rule"], "|".join(KINDS))].read(fields, arrays)


def _certificate(header: Any, arrays: _Arrays) -> Certificate:
    certificate = Certificate(
        _text(_typed(header, dict)["fingerprint"], "[0-9a-f]{64}"),
        _table(_text, header["parameters"]),
        _table(_matrix, header["lqr"]),
        None if header["band"] is None else _rational(header["band"]),
        None if header["scale"] is None else _rational(header["scale"]),
        _table(lambda v: _text(v, "verified|refuted|unknown|skipped"), header["obligations"]),
        _table(lambda fields: _evidence(fields, arrays), header["goals"]),
    )
    arrays.finish()
    return certificate

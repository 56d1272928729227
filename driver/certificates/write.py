"""Writes the evidence of a result as a certificate. The format is in docs/certificates.md."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from clbf.backends import evidence
from clbf.backends.protocol import Verdict
from clbf.checker import certificate as file_format
from clbf.checker.certificate import ARRAYS, Certificate, Evidence, Tree
from clbf.compiler.obligations import obligation_names
from clbf.errors import UsageError
from clbf.results import Findings, ObligationResult, Part

_RULES = {
    file_format.Exact: "exact",
    file_format.Tree: "tree",
    file_format.Counterexample: "counterexample",
    file_format.Solver: "solver",
}


def certificate_of(result: Findings) -> Certificate:
    model, spec = result._model, result._model.spec
    verdicts = dict.fromkeys(obligation_names(model), "skipped")
    goals: dict[str, Evidence] = {}
    for obligation in result.obligations:
        verdicts[obligation.name] = str(obligation.verdict)
        goals |= {part.goal.name: _evidence(part, result) for part in _grounds(obligation)}
    overridden = (s for s in spec.statements if s.span.source is not spec.source)
    return Certificate(
        fingerprint=spec.fingerprint(),
        parameters={s.children[0].text: s.children[1].span.text for s in overridden},
        lqr={str(place): matrix for place, matrix in sorted(model.matrices.items())},
        band=result._band,
        scale=result._scale if verdicts.get("scale") == Verdict.VERIFIED else None,
        obligations=verdicts,
        goals=goals,
    )


def _grounds(obligation: ObligationResult) -> list[Part]:
    """The parts on which the verdict rests."""
    if obligation.verdict != Verdict.REFUTED:
        return list(obligation._parts) if obligation.verdict == Verdict.VERIFIED else []
    failed = next(part for part in obligation._parts if part.verdict == Verdict.REFUTED)
    guards = [part for part in obligation._parts if part.goal.name.startswith("defined.")]
    return [failed, *guards] if failed.goal.negated else [failed]


def _evidence(part: Part, result: Findings) -> Evidence:
    match part.outcome.evidence:
        case evidence.ExactProof():
            return file_format.Exact()
        case evidence.TreeProof() as tree:
            gain = np.zeros((0, len(tree.frame))) if tree.gain is None else tree.gain
            return Tree(**vars(replace(tree, gain=gain)))
        case evidence.Counterexample() as witness:
            return file_format.Counterexample(**vars(witness))
        case evidence.SolverAnswer() as answer:
            return file_format.Solver(**vars(answer))
    message = f"the backend `{part.outcome.backend}` gave no evidence for `{part.goal.name}`"
    raise UsageError(f"{result.spec} gets no certificate: {message}")


def encode(certificate: Certificate) -> bytes:
    arrays = [
        np.asarray(getattr(tree, name), "i1" if name == "nodes" else "<f8")
        for tree in certificate.goals.values()
        if isinstance(tree, Tree)
        for name in ARRAYS
    ]
    goals = {name: {"rule": _RULES[type(e)], **vars(e)} for name, e in certificate.goals.items()}
    fields: Mapping[str, Any] = vars(certificate) | {"goals": goals}
    header = json.dumps(fields, separators=(",", ":"), default=_spelling).encode()
    size = sum(array.nbytes for array in arrays)
    if len(header) >= file_format.MAX_HEADER or size > file_format.MAX_ARRAYS * 0.99:
        raise UsageError("the proof is too large for one certificate; take it apart with `--only`")
    stream = zlib.compressobj()
    body = [stream.compress(array.tobytes("F")) for array in arrays]
    first = b"%s%d\n" % (file_format.MAGIC, file_format.VERSION)
    return b"".join([first, header, b"\n", *body, stream.flush()])


def _spelling(value: Fraction | np.ndarray[Any, Any]) -> str | tuple[int, ...]:
    """The header has a rational as text, and of an array only its shape."""
    return str(value) if isinstance(value, Fraction) else value.shape

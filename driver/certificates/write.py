"""Writes the evidence of a result as a certificate. The format is in docs/certificates.md."""

import json
import zlib
from dataclasses import MISSING, fields, is_dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from clbf.backends import evidence
from clbf.backends.protocol import Verdict
from clbf.certificates import read as file_format
from clbf.certificates.read import KINDS
from clbf.checker.certificate import Certificate, Evidence
from clbf.compiler.ir.goal import GoalKind
from clbf.compiler.obligations import obligation_names
from clbf.errors import UsageError
from clbf.results import Findings, ObligationResult, Part

_RULES: dict[type, str] = {
    evidence.ExactProof: "exact",
    evidence.TreeProof: "tree",
    evidence.Counterexample: "counterexample",
    evidence.SolverAnswer: "solver",
    evidence.TubeProof: "tubes",
    evidence.Escape: "escape",
    evidence.IdentityProof: "identities",
}
"""Each kind of evidence has the same fields as its twin in the reader's `KINDS`."""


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
    guards = [part for part in obligation._parts if part.goal.kind == GoalKind.DEFINED]
    return [failed, *guards] if failed.goal.negated and failed not in guards else [failed]


def _evidence(part: Part, result: Findings) -> Evidence:
    if type(part.outcome.evidence) not in _RULES:
        message = f"the backend `{part.outcome.backend}` gave no evidence for `{part.goal.name}`"
        raise UsageError(f"{result.spec} gets no certificate: {message}")
    twin: Evidence = _twin(part.outcome.evidence)
    return twin


def _twin(value: Any) -> Any:
    """The checker's class in the place of a backend's, also for evidence within evidence."""
    if isinstance(value, evidence.TreeProof) and value.gain is None:
        value = replace(value, gain=np.zeros((0, len(value.frame))))
    if type(value) in _RULES:
        twins = {field.name: _twin(getattr(value, field.name)) for field in fields(value)}
        return KINDS[_RULES[type(value)]].evidence(**twins)
    return tuple(map(_twin, value)) if type(value) is tuple else value


def encode(certificate: Certificate) -> bytes:
    """In the earliest version of the format that can hold it."""
    spelling = _Spelling()
    header = json.dumps(vars(certificate), separators=(",", ":"), default=spelling).encode()
    size = sum(array.nbytes for array in spelling.arrays)
    if len(header) >= file_format.MAX_HEADER or size > file_format.MAX_ARRAYS * 0.99:
        raise UsageError("the proof is too large for one certificate; take it apart with `--only`")
    # On a large proof, zlib's default level would take a tenth as long as the search did.
    stream = zlib.compressobj(3 if size > 2**20 else 6)
    body = [stream.compress(array.tobytes("F")) for array in spelling.arrays]
    first = b"%s%d\n" % (file_format.MAGIC, spelling.version)
    return b"".join([first, header, b"\n", *body, stream.flush()])


class _Spelling:
    """The header has a rational as text, and of an array only its shape. The arrays follow it."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray[Any, Any]] = []
        self.version = 1

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Fraction):
            return str(value)
        if not is_dataclass(value):
            self.arrays.append(np.asarray(value, "i1" if value.dtype.kind == "i" else "<f8"))
            return value.shape
        spelt: dict[str, Any] = {}
        for rule, kind in KINDS.items():
            if type(value) is kind.evidence:
                spelt["rule"], self.version = rule, max(self.version, kind.since)
        for field in fields(value):
            own = getattr(value, field.name)
            if field.default is MISSING:
                spelt[field.name] = own
            elif isinstance(own, np.ndarray) or own != field.default:
                spelt[field.name], self.version = own, max(self.version, 2)
        return spelt

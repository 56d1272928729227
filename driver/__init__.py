"""A certificate compiler for safe control. The names in `__all__` are the public API."""

import importlib
from typing import TYPE_CHECKING, Any

from clbf.version import __version__

if TYPE_CHECKING:
    from clbf.api import Result, verify
    from clbf.backends.protocol import Verdict
    from clbf.certificates.check import Check, CheckedObligation, check
    from clbf.certificates.read import CertificateError
    from clbf.control.simulation import Run
    from clbf.controller import Controller
    from clbf.errors import UsageError
    from clbf.grammar.diagnostics import SpecError
    from clbf.problem import Problem, load, loads
    from clbf.results import ObligationResult, Violation
    from clbf.sympy_frontend.define import define
    from clbf.sympy_frontend.functions import dot, lqr, network
    from clbf.synthesis.workflow import Synthesis, SynthesisError, synthesize
    from clbf.tuning.tune import Tuning, tune

# Names load on first use, so that importing the checker loads no part of the compiler.
_MODULES = {
    "CertificateError": "clbf.certificates.read",
    "Check": "clbf.certificates.check",
    "CheckedObligation": "clbf.certificates.check",
    "Controller": "clbf.controller",
    "ObligationResult": "clbf.results",
    "Problem": "clbf.problem",
    "Result": "clbf.api",
    "Run": "clbf.control.simulation",
    "SpecError": "clbf.grammar.diagnostics",
    "Synthesis": "clbf.synthesis.workflow",
    "SynthesisError": "clbf.synthesis.workflow",
    "Tuning": "clbf.tuning.tune",
    "UsageError": "clbf.errors",
    "Verdict": "clbf.backends.protocol",
    "Violation": "clbf.results",
    "check": "clbf.certificates.check",
    "define": "clbf.sympy_frontend.define",
    "dot": "clbf.sympy_frontend.functions",
    "load": "clbf.problem",
    "loads": "clbf.problem",
    "lqr": "clbf.sympy_frontend.functions",
    "network": "clbf.sympy_frontend.functions",
    "synthesize": "clbf.synthesis.workflow",
    "tune": "clbf.tuning.tune",
    "verify": "clbf.api",
}

__all__ = [
    "CertificateError",
    "Check",
    "CheckedObligation",
    "Controller",
    "ObligationResult",
    "Problem",
    "Result",
    "Run",
    "SpecError",
    "Synthesis",
    "SynthesisError",
    "Tuning",
    "UsageError",
    "Verdict",
    "Violation",
    "__version__",
    "check",
    "define",
    "dot",
    "load",
    "loads",
    "lqr",
    "network",
    "synthesize",
    "tune",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'clbf' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
